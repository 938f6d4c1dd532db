"""The world as a traced function sees it.

``np.zeros(n)``, ``np.array([a, b])`` and ``table[at.index]`` do not ask a traced value what to do.
So the function is run as a copy with other globals and closure, in which modules, arrays, objects
and further functions are stand-ins. NumPy itself is not touched, and other threads notice nothing.

What the copy assigns to those names stays in the scope. That shows whether it keeps state.
"""

import builtins
import collections
import copy
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import FUNCTIONS, OTHER, Traced, implements, values_of, wrap
from tapebraid._compiler.frontend import proxies
from tapebraid._compiler.frontend.branches import asks_for_truths, has_handlers, joined
from tapebraid._compiler.frontend.inner import SCIPY
from tapebraid._compiler.frontend.proxies import Names
from tapebraid._compiler.ir.cache_guards import ATOMS, Items
from tapebraid._compiler.ir.graph import current
from tapebraid._compiler.numpy import attributes, python
from tapebraid._compiler.numpy.foreign import without_rule
from tapebraid._compiler.places import is_library
from tapebraid._engines import lender
from tapebraid._engines.timepoint import TimePoint
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.static import has_own_meaning
from tapebraid._vectors.tree import Structure, tree_map

_STAND_INS = {
    **{id(x): x for x in vars(builtins).values() if x not in (print, input, open)},
    **{
        id(original): stand_in
        for original, stand_in in (attributes.STAND_INS | python.STAND_INS).items()
    },
    id(super): proxies.Super,
    id(globals): proxies.globals_of_caller,
    id(eval): partial(proxies.evaluated, eval),
    id(exec): partial(proxies.evaluated, exec),
}
_DEEPEST = 8
_MOST_SEARCHED = 64
"""Items of a container, in a function that is traced anew in each call."""


class _Watch(NamedTuple):
    """A cell or a container, its stand-in, and what that held at first."""

    name: str
    real: Any
    twin: Any
    first: list[Any]

    def has_changed(self) -> bool:
        now = _items(self.twin)
        return len(now) != len(self.first) or not all(map(operator.is_, now, self.first))


def _items(holder: Any) -> Items:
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
    """The stand-ins of one run of a function. Use it as a context."""

    _is_users = True

    def __init__(self) -> None:
        self._stand_ins: dict[int, Any] = {}
        self._originals: dict[int, Any] = {}
        """Each by the id of the other. An original is listed as its own stand-in too."""
        self._names: dict[int, Names] = {}
        self._watches: list[_Watch] = []
        self._streams: list[str] = []
        """Iterators and sources of random numbers, which reading changes."""
        self._long: list[tuple[Any, int]] = []
        """Containers that stand for themselves, with their lengths at first."""
        self._cleaned: dict[int, Any] = {}
        self._premises = current.get().premises

    def __enter__(self) -> "Scope":
        self._token = proxies.world.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        proxies.world.reset(self._token)
        if current.get().symbolic:  # functions and their globals hold each other, and large arrays
            for names in self._names.values():
                names.read.clear()

    # From the user's things to their stand-ins

    def adapt(self, value: Any, name: str = "") -> Any:
        """The stand-in for `value`, which the function knows as `name`."""
        if type(value) in ATOMS or isinstance(value, Traced):
            return value
        if isinstance(value, (np.ufunc, np.generic)):
            self._premises.note_value(value)
            return value
        key = id(value)
        if key in _STAND_INS:
            return _STAND_INS[key]
        if key not in self._originals:
            self._pair(value, value)  # until it is made, for what refers to itself
            self._pair(value, self._make(value, name))
        return self._stand_ins.get(key, value)

    def call(self, function: Any, forms: Sequence[Structure], *args: Any) -> Any:
        """``function(*args)``. If their `forms` hold settings, those are given stand-ins too."""
        for form in forms if self._premises.complete else ():
            self._premises.note_form(form)
        if not any(form.statics() for form in forms):
            return self.adapt(function)(*args)
        given = [x if type(x) is TimePoint else tree_map(self.adapt, x) for x in args]
        result = self.adapt(function)(*given)
        return tree_map(lambda x: x if type(x) is Traced else self.original(x), result)

    def _pair(self, original: Any, stand_in: Any) -> None:
        self._stand_ins[id(original)] = stand_in
        self._originals[id(original)] = self._originals[id(stand_in)] = original

    def _make(self, value: Any, name: str) -> Any:
        kind, premises = type(value), self._premises
        if kind is np.ndarray:
            premises.note_value(value)
            return wrap(value, captured=True)
        if has_own_meaning(value):
            current.get().lookalikes[Unusual.of(value, name)] = None
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self.copy_of(value)
        if isinstance(value, ModuleType):
            return proxies.Module(value)
        if isinstance(value, type):
            if (stand_in := proxies.class_for(value)) is value:
                premises.note_value(value)
            return stand_in
        if kind is MethodType and not is_library(getattr(value.__func__, "__module__", "")):
            return MethodType(self.adapt(value.__func__), self.adapt(value.__self__, name))
        if kind is np.vectorize and not (value.excluded or value.signature):
            premises.give_up()
            return attributes.STAND_INS[kind](self.adapt(value.pyfunc, name), value.otypes)
        if kind is partial:
            function, args, keywords = map(self.adapt, (value.func, value.args, value.keywords))
            return partial(function, *args, **keywords)
        if kind is tuple or (isinstance(value, tuple) and not hasattr(value, "__dict__")):
            premises.require(kind is tuple or kind.__module__.startswith("tapebraid."))
            return _rebuilt(value, [self.adapt(item, name) for item in value])
        if kind is list or isinstance(value, (dict, set, collections.deque)):
            premises.require(kind in (list, dict, set))
            return self._container(value, name)
        if kind is SimpleNamespace or not is_library(kind.__module__):
            with suppress(Exception):  # such as a type that cannot be subclassed, or is made in C
                return proxies.view_of(value, self.attributes(value, name))
        if isinstance(value, Iterator) or kind.__name__ in ("Generator", "RandomState", "Random"):
            self._streams.append(f"the {kind.__name__} {name}")
        if not proxies.is_cache(value):
            premises.note_value(value)
        return proxies.outside(value)

    def attributes(self, holder: Any, name: str) -> Names:
        """Those of an object or a class, or the globals in a dict."""
        if id(holder) not in self._names:
            names = self._names[id(holder)] = Names(holder, f"{name}." if name else "")
            if type(holder) is dict:  # Python reads these without asking for what is missing
                for key in ("__name__", "__package__", "__spec__"):
                    names[key] = holder.get(key)
                names["__builtins__"] = proxies.BUILTINS
        return self._names[id(holder)]

    def copy_of(self, function: FunctionType) -> Any:
        """`function` with this scope's globals and closure."""
        code, cells = function.__code__, function.__closure__ or ()
        if type(function.__globals__) is Names:  # it was defined in this run
            return function
        self._premises.note_code(function)
        fresh = [i for i, cell in enumerate(cells) if id(cell) not in self._stand_ins]
        for i in fresh:
            self._pair(cells[i], CellType())
        closure = tuple([self._stand_ins[id(cell)] for cell in cells])
        names = self.attributes(function.__globals__, "")
        twin = FunctionType(code, names, function.__name__, None, closure)
        trace = current.get()
        trace.needs_truths |= trace.symbolic and self._is_users and asks_for_truths(code)
        trace.may_catch |= trace.symbolic and self._is_users and has_handlers(code)
        shown: Any = joined(twin, self) if trace.is_joined(code) else twin
        self._pair(function, shown)
        for i in fresh:
            with suppress(ValueError):  # not assigned yet
                self._watch(cells[i], closure[i], code.co_freevars[i])
        twin.__defaults__ = self.adapt(function.__defaults__)
        twin.__kwdefaults__ = self.adapt(function.__kwdefaults__)
        if vars(function):
            self._watch(vars(function), vars(shown), f"an attribute of {function.__name__}")
        return shown

    def _container(self, value: Any, name: str) -> Any:
        if len(value) > _MOST_SEARCHED and not current.get().symbolic:
            self._long.append((value, len(value)))
            return value
        twin = proxies.List() if type(value) is list else copy.copy(value)
        self._pair(value, twin)
        self._watch(value, twin, name)
        return twin

    def _watch(self, real: Any, twin: Any, name: str) -> None:
        """Fill `twin` with stand-ins for what `real` holds. Keys stay as they are."""
        items = list(self._premises.read(_items, real))
        keys = len(real) if isinstance(real, (dict, set)) else 0
        if keys and self._premises.complete:
            self._premises.note_value(tuple(items[:keys]))
        items[keys:] = [self.adapt(item, name) for item in items[keys:]]
        _refill(twin, items)
        self._watches.append(_Watch(name, real, twin, _items(twin)))

    # What the function has done to them

    def changed(self) -> str | None:
        """The name of something that the function both reads and changes, on any path so far."""
        trace = current.get()
        for key, names in self._names.items():
            if key not in trace.temporaries:
                trace.written.update({(key, x): names.prefix + x for x in names.assigned()})
        found = [*self._streams, *(watch.name for watch in self._watches if watch.has_changed())]
        found += [name for key, name in trace.written.items() if key in trace.read]
        return found[0] if found else None

    def contents(self) -> list[Any]:
        """All that the function has put into stand-ins so far."""
        trace = current.get()
        arrays = [Traced(None, trace.captured[key]) for key in trace.originals]
        assigned = [x for names in self._names.values() for x in names.assigned().values()]
        return [*arrays, *assigned, *(_items(x.twin) for x in self._watches if x.has_changed())]

    def is_stand_in(self, value: Any) -> bool:
        return id(value) in self._originals

    def commit(self) -> None:
        """Make the function's changes to the user's own things, with plain values."""
        for names in list(self._names.values()):
            names.commit()
        for watch in self._watches:
            if watch.has_changed():
                _refill(watch.real, list(map(self.real, _items(watch.twin))))
        for holder, length in self._long:
            self._clean_long(holder, len(holder) - length)

    def _clean_long(self, holder: Any, growth: int) -> None:
        """If it has grown, as a history does, only its end is searched."""
        if isinstance(holder, set):
            return
        values = holder.values() if isinstance(holder, dict) else holder
        if growth > 0 or not {Traced, tuple, list, dict}.isdisjoint(map(type, values)):
            keys = holder if isinstance(holder, dict) else range(len(holder))
            for key in list(islice(reversed(keys), growth if growth > 0 else None)):
                holder[key] = self.real(holder[key])

    def original(self, stand_in: Any) -> Any:
        return self._originals.get(id(stand_in), proxies.bare(stand_in))

    def real(self, value: Any) -> Any:
        """What to store in place of `value`, so that nothing of this run outlasts it."""
        if type(value) in ATOMS or self.is_stand_in(value) or type(value) is proxies.Outside:
            return self.original(value)
        if type(value) is Traced:
            return values_of(value)
        if isinstance(value, tuple):
            return _rebuilt(value, list(map(self.real, value)))
        if type(value) is FunctionType and type(names := value.__globals__) is Names:
            for cell in value.__closure__ or ():
                self._clean(cell)
            defaults = self.real(value.__defaults__)
            made = FunctionType(value.__code__, names.holder, None, defaults, value.__closure__)
            made.__kwdefaults__ = self.real(value.__kwdefaults__)
            return made
        if isinstance(value, (list, dict, collections.deque)):
            self._clean(value)
        elif type(value) is SimpleNamespace or not is_library(type(value).__module__):
            self._clean(getattr(value, "__dict__", {}))
        return value

    def on_values(self, value: Any) -> Any:
        """A copy of a function or of its arguments that computes with plain NumPy, and so quickly.

        None, unless that is sure to give the same values.
        """
        with suppress(LookupError, ValueError):  # the latter from an empty cell
            return None if self.contents() else self._copied(value, _DEEPEST)
        return None

    def _copied(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in ATOMS or kind is Traced or self.is_stand_in(value):
            return self.real(value)
        if isinstance(value, (np.ndarray, np.generic, np.ufunc, TimePoint)):
            return value
        copied = partial(self._copied, depth=depth - 1)
        if depth and kind in (tuple, list):
            return kind(map(copied, value))
        if depth and kind is dict:
            return {key: copied(item) for key, item in value.items()}
        if depth and kind is FunctionType and type(names := value.__globals__) is Names:
            cells = tuple(CellType(copied(x.cell_contents)) for x in value.__closure__ or ())
            made = FunctionType(
                value.__code__, names.holder, None, copied(value.__defaults__), cells
            )
            made.__kwdefaults__ = copied(value.__kwdefaults__)
            return made
        raise LookupError(f"a {kind.__name__} may hold traced values")

    def _clean(self, holder: Any) -> None:
        if id(holder) not in self._cleaned:
            self._cleaned[id(holder)] = holder
            with suppress(ValueError):  # an empty cell
                _refill(holder, list(map(self.real, _items(holder))))


def _rebuilt(old: Any, items: list[Any]) -> Any:
    return old if all(map(operator.is_, items, old)) else tuple.__new__(type(old), items)


@implements(OTHER)
def _other(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A library's function that has no entry in the table, on traced values."""
    name, is_method = proxies.name_of(function), hasattr(function, "__self__")
    if name in SCIPY:
        holder = [function.__self__] if name.startswith("SuperLU") else []
        return SCIPY[name](*holder, *args, **kwargs)
    if lender() and lender().primitive_for(function) is function:
        return without_rule(function, args, kwargs)
    source = getattr(function, "__wrapped__", function)
    if type(source) is FunctionType and str(source.__globals__.get("__name__")).startswith(
        "numpy."
    ):
        # Most of NumPy is written in terms of the rest.
        refusals = current.get().refusals
        count = len(refusals)
        with suppress(Exception), _FollowingNumpy() as scope:
            result = scope.copy_of(source)(*args, **kwargs)
            if len(refusals) == count:
                return result
        del refusals[count:]
    is_numeric = name.partition(".")[0] in ("numpy", "scipy", "ctypes", "math")
    if is_numeric and not (is_method and name.startswith("scipy.sparse")):
        return without_rule(function, args, kwargs)
    return function(*args, **kwargs)  # such as tb.root, functools.reduce or a cache


class _FollowingNumpy(Scope):
    """Follows NumPy's private helpers too."""

    _is_users = False

    def _make(self, value: Any, name: str) -> Any:
        is_helper = type(value) is FunctionType and name.startswith("_") and value not in FUNCTIONS
        return self.copy_of(value) if is_helper else super()._make(value, name)
