"""Keeps track of the stand-ins that a function sees while it is traced.

Passing traced arguments is not enough, because ``np.zeros(n)``, ``np.array([a, b])`` and
``table[i]`` never ask a traced value what to do. So a copy of the function is run, with other
globals and another closure, in which modules, arrays, objects and further functions are stand-ins.
NumPy itself is not touched, and other threads notice nothing.

What the copy assigns stays in the scope. That shows whether the function keeps state between calls.
"""

import builtins
import collections
import operator
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from itertools import islice
from types import CellType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.convert import TracedObject, values_of
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.frontend.cache_guards import ATOMS, Items
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.refusals import Variable
from tapebraid._compiler.ir.locations import is_library, line_changing
from tapebraid._compiler.ir.recording import current
from tapebraid._vectors.tree import Structure, Tree, tree_map

Key = tuple[int, str]
"""A variable, as the id of its holder and its name. For the entries of an array the name is ""."""

_DEEPEST = 8
"""How deeply containers and closures may be nested for `Scope.on_values` to copy them."""


class Namespace(dict[str, Any]):
    """The stand-in for a module's globals, or for the attributes of an object.

    As a dict it holds only what the function has assigned. Any other name is read from the real
    `holder` when it is first asked for, and its stand-in is kept in `read`.
    """

    def __init__(self, holder: Any, prefix: str = "") -> None:
        self.holder, self.prefix = holder, prefix
        self.read: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name not in self.read:
            holder, log = self.holder, current_log.get()
            log.read.add((id(holder), name))
            value = log.guards.read(_global if type(holder) is dict else getattr, holder, name)
            self.read[name] = current_scope.get().adapt(value, self.prefix + name)
        return self.read[name]

    def assigned(self) -> dict[str, Any]:
        """The names that the function has given a new value, with those values."""
        return {
            name: value
            for name, value in self.items()
            if not name.startswith("__") and value is not self.read.get(name, self)
        }

    def commit(self) -> None:
        """Make the assignments to the real holder."""
        put = dict.__setitem__ if type(self.holder) is dict else setattr
        for name, value in self.assigned().items():
            put(self.holder, name, current_scope.get().real(value))


def _global(names: dict[str, Any], name: str) -> Any:
    return names[name] if name in names else vars(builtins)[name]


class Wrapper:
    """A stand-in that is made on the fly, and so holds its original itself."""

    def __init__(self, real: Any) -> None:
        self._real = real


def unwrapped(value: Any) -> Any:
    return value._real if issubclass(type(value), Wrapper) else value


class _Watch(NamedTuple):
    """A closure cell or a container (`real`), its stand-in (`twin`), and its first contents."""

    name: str
    real: Any
    twin: Any
    first: list[Any]

    def has_changed(self) -> bool:
        now = _items(self.twin)
        return len(now) != len(self.first) or not all(map(operator.is_, now, self.first))


def _items(holder: Any) -> Items:
    """The contents of a cell or a container. For a dict, the keys come before the values."""
    if type(holder) is CellType:
        return Items([holder.cell_contents])
    return Items([*holder, *holder.values()] if isinstance(holder, dict) else holder)


def _refill(holder: Any, items: list[Any]) -> None:
    """The inverse of `_items`."""
    if type(holder) is CellType:
        [holder.cell_contents] = items
        return
    holder.clear()
    if isinstance(holder, dict):
        for key, item in zip(items, items[len(items) // 2 :], strict=False):
            holder[key] = item
    else:
        (holder.update if isinstance(holder, set) else holder.extend)(items)


class Scope:
    """The stand-ins of one run of a function. Inside a ``with`` block it is the `current_scope`.

    Parameters
    ----------
    make_stand_in
        Takes the scope, a value and the name of that value, and makes the value's stand-in.
    replacements
        The stand-ins that are the same in every run, by the id of the original.
    runs_user_code
        False if the code that is followed is NumPy's own.
    """

    def __init__(
        self,
        make_stand_in: Callable[["Scope", Any, str], Any],
        replacements: Mapping[int, Any],
        *,
        runs_user_code: bool,
    ) -> None:
        self._make_stand_in, self._replacements = make_stand_in, replacements
        self.runs_user_code = runs_user_code
        self._stand_ins: dict[int, Any] = {}
        """Each stand-in, by the id of its original."""
        self._originals: dict[int, Any] = {}
        """Each original, by its own id and by that of its stand-in. This keeps the ids in use."""
        self._names: dict[int, Namespace] = {}
        self._watches: list[_Watch] = []
        self.streams: list[str] = []
        """Names of the iterators and random generators that were met. Reading one changes it."""
        self.array_names: dict[int, str] = {}
        """The name of each array that was met, by the id of the array that owns its memory."""
        self.unwatched: list[tuple[Any, int]] = []
        """Containers that were too long to copy, each with its length when it was met."""
        self._cleaned: dict[int, Any] = {}
        self.guards = current_log.get().guards

    def __enter__(self) -> "Scope":
        self._token = current_scope.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        current_scope.reset(self._token)
        # The copies of functions and their globals form reference cycles. Breaking them frees large
        # arrays now, and not at the next garbage collection.
        if current.get().symbolic:
            for names in self._names.values():
                names.read.clear()

    # From the user's things to their stand-ins

    def adapt(self, value: Any, name: str = "") -> Any:
        """The stand-in for `value`, which the function knows as `name`. It is made once for each
        value.
        """
        if type(value) in ATOMS or isinstance(value, Traced):
            return value
        key = id(value)
        if key in self._replacements:
            return self._replacements[key]
        if isinstance(value, (np.ufunc, np.generic)):
            self.guards.note_value(value)
            return value
        if key not in self._originals:
            # A value may refer to itself. Until its stand-in is made, it stands for itself.
            self.pair(value, value)
            self.pair(value, self._make_stand_in(self, value, name))
        return self._stand_ins.get(key, value)

    def call(
        self,
        function: Callable[..., Tree],
        forms: Sequence[Structure],
        args: Sequence[Tree],
        constants: Sequence[Any],
    ) -> Tree:
        """Call the stand-in for `function` with ``(*args, *constants)``.

        `forms` describe `args`. If those hold static leaves, such as functions or objects of the
        user's, the leaves get stand-ins too. The `constants` are passed on as they are.
        """
        for form in forms if self.guards.complete else ():
            self.guards.note_form(form)
        if not any(form.statics() for form in forms):
            return self.adapt(function)(*args, *constants)
        given = [tree_map(self.adapt, x) for x in args]
        result = self.adapt(function)(*given, *constants)
        return tree_map(lambda x: x if type(x) is Traced else self.original(x), result)

    def pair(self, original: Any, stand_in: Any) -> None:
        self._stand_ins[id(original)] = stand_in
        self._originals[id(original)] = self._originals[id(stand_in)] = original

    def attributes(self, holder: Any, name: str) -> Namespace:
        """The attributes of an object or a class, or a dict of globals, as this run sees them."""
        if id(holder) not in self._names:
            self._names[id(holder)] = Namespace(holder, f"{name}." if name else "")
        return self._names[id(holder)]

    def stand_in_of(self, original: Any) -> Any:
        """The stand-in that has been paired with `original`, or None."""
        return self._stand_ins.get(id(original))

    def watch(self, real: Any, twin: Any, name: str) -> None:
        """Fill `twin` with stand-ins for what `real` holds, and note if it changes later.

        The keys of a dict and the members of a set stay as they are.
        """
        items = list(self.guards.read(_items, real))
        keys = len(real) if isinstance(real, (dict, set)) else 0
        if keys and self.guards.complete:
            self.guards.note_value(tuple(items[:keys]))
        items[keys:] = [self.adapt(item, name) for item in items[keys:]]
        _refill(twin, items)
        self._watches.append(_Watch(name, real, twin, _items(twin)))

    def watched(self, made: Any, like: Any) -> Any:
        """Watch and return the container `made`, which stands for `like` or one of its kind."""
        name = next((watch.name for watch in self._watches if watch.twin is like), "a container")
        self.pair(made, made)
        self._watches.append(_Watch(name, made, made, _items(made)))
        return made

    # What the function has done to them

    def lasting_names(self) -> list[Namespace]:
        """The namespaces that were met, but for those of objects that the function has made."""
        temporaries = current_log.get().temporaries
        return [names for key, names in self._names.items() if key not in temporaries]

    def variable(self, name: str) -> Variable:
        """`name` with its line, which is searched for in the functions that the run has met."""
        functions = (x for x in self._originals.values() if type(x) is FunctionType)
        return Variable(name, line_changing(name.replace(".", " ").rpartition(" ")[2], functions))

    def changed(self, but: Container[Key] = ()) -> str | None:
        """The name of something that the function both reads and changes, on any path so far.

        Such a function keeps state from call to call. Returns None if there is nothing of the kind,
        `but` for the given variables.
        """
        log = current_log.get()
        for names in self.lasting_names():
            log.written.update({(id(names.holder), x): names.prefix + x for x in names.assigned()})
        found = [*self.streams, *(watch.name for watch in self._watches if watch.has_changed())]
        found += [name for key, name in log.written.items() if key in log.read and key not in but]
        return found[0] if found else None

    def contents(self) -> list[Any]:
        """All that the function has written to its stand-ins so far."""
        trace = current.get()
        arrays = [Traced(None, trace.captured[key]) for key in trace.originals]
        assigned = [x for names in self._names.values() for x in names.assigned().values()]
        return [*arrays, *assigned, *(_items(x.twin) for x in self._watches if x.has_changed())]

    def is_stand_in(self, value: Any) -> bool:
        return id(value) in self._originals

    def commit(self) -> None:
        """Apply the function's writes to the user's own objects, with plain values for traced ones.

        An eager trace does this, so that it has the same effects as a plain call.
        """
        self._cleaned = {}  # The scope may have served an earlier call.
        for names in list(self._names.values()):
            names.commit()
        for watch in self._watches:
            if watch.has_changed():
                _refill(watch.real, list(map(self.real, _items(watch.twin))))
        for holder, length in self.unwatched:
            self._clean_unwatched(holder, len(holder) - length)

    def _clean_unwatched(self, holder: Any, growth: int) -> None:
        """Replace the traced values that the function has put into a long container.

        If it has grown, as a history does, only the new items at its end are searched.
        """
        if isinstance(holder, set):
            return
        values = holder.values() if isinstance(holder, dict) else holder
        if growth > 0 or not {Traced, tuple, list, dict}.isdisjoint(map(type, values)):
            keys = holder if isinstance(holder, dict) else range(len(holder))
            for key in list(islice(reversed(keys), growth if growth > 0 else None)):
                holder[key] = self.real(holder[key])

    def original(self, stand_in: Any) -> Any:
        return self._originals.get(id(stand_in), unwrapped(stand_in))

    def real(self, value: Any) -> Any:
        """`value` with no traced value or stand-in left in it, so that it can outlast this run."""
        if type(value) in ATOMS or self.is_stand_in(value) or issubclass(type(value), Wrapper):
            return self.original(value)
        if type(value) is Traced or issubclass(type(value), TracedObject):
            return values_of(value)
        if isinstance(value, tuple):
            return rebuilt(value, list(map(self.real, value)))
        if type(value) is FunctionType and type(value.__globals__) is Namespace:
            for cell in value.__closure__ or ():
                self._clean(cell)
            return _with_real_globals(value, value.__closure__, self.real)
        if isinstance(value, (list, dict, collections.deque)):
            self._clean(value)
        elif type(value) is SimpleNamespace or not is_library(type(value).__module__):
            self._clean(getattr(value, "__dict__", {}))
        return value

    def on_values(self, value: Any) -> Any:
        """A copy of a function or of its arguments that computes with plain NumPy, which is
        quicker.

        Returns None unless the copy is sure to give the same values.
        """
        # `_copied` raises LookupError for what it cannot copy, and an empty cell raises ValueError.
        with suppress(LookupError, ValueError):
            return None if self.contents() else self._copied(value, _DEEPEST)
        return None

    def _copied(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in ATOMS or kind is Traced or self.is_stand_in(value):
            return self.real(value)
        if isinstance(value, (np.ndarray, np.generic, np.ufunc)) or is_own_tuple(value):
            return value
        copied = partial(self._copied, depth=depth - 1)
        if depth and kind in (tuple, list):
            return kind(map(copied, value))
        if depth and kind is dict:
            return {key: copied(item) for key, item in value.items()}
        if depth and kind is FunctionType and type(value.__globals__) is Namespace:
            cells = tuple(CellType(copied(x.cell_contents)) for x in value.__closure__ or ())
            return _with_real_globals(value, cells, copied)
        raise LookupError(f"a {kind.__name__} may hold traced values")

    def _clean(self, holder: Any) -> None:
        """Replace the contents of a cell or a container, in place, by their `real` forms."""
        if id(holder) not in self._cleaned:
            self._cleaned[id(holder)] = holder
            with suppress(ValueError):  # A cell may be empty.
                _refill(holder, list(map(self.real, _items(holder))))


def rebuilt(old: Any, items: list[Any]) -> Any:
    """A tuple of the type of `old` that holds `items`; `old` itself if it holds them already."""
    return old if all(map(operator.is_, items, old)) else tuple.__new__(type(old), items)


def is_own_tuple(value: Any) -> bool:
    """Whether `value` is a named tuple of this package, whose methods read only its fields."""
    return isinstance(value, tuple) and type(value).__module__.startswith("tapebraid.")


def _with_real_globals(
    function: Any, closure: tuple[CellType, ...] | None, convert: Callable[[Any], Any]
) -> FunctionType:
    """A copy of a function that was defined during the run, for use outside the scope."""
    real_globals, defaults = function.__globals__.holder, convert(function.__defaults__)
    made = FunctionType(function.__code__, real_globals, None, defaults, closure)
    made.__kwdefaults__ = convert(function.__kwdefaults__)
    return made


current_scope: ContextVar[Scope] = ContextVar("scope")
"""The scope of the run in progress. Classes of stand-ins are cached, and so cannot hold one."""
