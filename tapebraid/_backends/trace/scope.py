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
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from tapebraid._backends import lender
from tapebraid._backends.places import is_library
from tapebraid._backends.trace.array import (
    FUNCTIONS,
    OTHER,
    Traced,
    call,
    implements,
    wrap,
)
from tapebraid._backends.trace.branches import Speaks
from tapebraid._backends.trace.graph import Untraceable, current
from tapebraid._backends.trace.inner import SCIPY, values_of
from tapebraid._backends.trace.operations.attributes import STAND_INS
from tapebraid._backends.trace.operations.foreign import without_rule

_ATOMS = frozenset({float, int, bool, complex, str, bytes, slice, range, type(None), Traced})
_STAND_INS = {id(original): stand_in for original, stand_in in STAND_INS.items()}
_BUILTINS = frozenset(map(id, vars(builtins).values())) - {id(print), id(input), id(open)}
_SPEAKING = ("builtins.print", "_warnings.warn")
_CHANGING = ("time.", "random.", "Random.", "RandomState.", "ctypes.", "posix.", "io.", "_io.")
_MOST_SEARCHED = 64
"""Items of a container, in a function that is traced anew in each call."""

_scope: ContextVar["Scope"] = ContextVar("scope")


class Scope:
    """The stand-ins of one run of a function. Use it as a context."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}
        self._changes: list[Callable[[bool], str | None]] = []
        """Each names something that the run has changed, and makes that change real if asked."""

    def __enter__(self) -> "Scope":
        self._token = _scope.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        _scope.reset(self._token)

    def changed(self, *, commit: bool) -> str | None:
        """The name of something that the function has both read and changed."""
        return next(filter(None, [change(commit) for change in self._changes]), None)

    def adapt(self, value: Any, name: str = "") -> Any:
        """The stand-in for `value`, which the function knows as `name`."""
        if type(value) in _ATOMS or isinstance(value, (np.generic, np.ufunc)):
            return value
        if id(value) in _STAND_INS:
            return _STAND_INS[id(value)]
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # until it is made, for what refers to itself
            self._made[id(value)] = value, self._make(value, name)
        return self._made[id(value)][1]

    def _make(self, value: Any, name: str) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return wrap(value, captured=True)
        if isinstance(value, ModuleType):
            return _Module(value)
        if isinstance(value, type) or id(value) in _BUILTINS:
            return value
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self.copy_of(value)
        if kind is MethodType and not is_library(getattr(value.__func__, "__module__", "")):
            return MethodType(self.adapt(value.__func__), self.adapt(value.__self__, name))
        if kind is partial:
            function, args, keywords = map(self.adapt, (value.func, value.args, value.keywords))
            return partial(function, *args, **keywords)
        if kind is tuple or (isinstance(value, tuple) and not hasattr(value, "__dict__")):
            items = [self.adapt(item, name) for item in value]
            return value if all(map(operator.is_, items, value)) else tuple.__new__(kind, items)
        if kind is list or isinstance(value, (dict, set, collections.deque)):
            return self._container(value, name)
        if kind is SimpleNamespace or not is_library(kind.__module__):
            return self._view(value, name)
        if isinstance(value, Iterator) or kind.__name__ in ("Generator", "RandomState", "Random"):
            self._changes.append(lambda commit: f"the {kind.__name__} {name}")
        return _outside(value)

    def copy_of(self, function: FunctionType) -> FunctionType:
        """`function` with this scope's globals and closure."""
        code, real = function.__code__, function.__globals__
        if id(real) not in self._made:
            self._made[id(real)] = real, self._names(real)
        cells = function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._made]
        self._made.update((id(cell), (cell, CellType())) for cell in fresh)
        closure = tuple(self._made[id(cell)][1] for cell in cells)
        twin = FunctionType(code, self._made[id(real)][1], function.__name__, None, closure)
        self._made[id(function)] = function, twin
        for name, cell, new in zip(code.co_freevars, cells, closure, strict=True):
            if any(cell is other for other in fresh):
                with suppress(ValueError):  # not assigned yet
                    self._fill(new, cell, name)
        twin.__defaults__ = self.adapt(function.__defaults__)
        twin.__kwdefaults__ = self.adapt(function.__kwdefaults__)
        if own := {key: x for key, x in vars(function).items() if not key.startswith("__")}:
            vars(twin).update(self._made.setdefault(id(own), (own, self.adapt(own)))[1])
            self._watch(vars(twin), vars(function), f"an attribute of {function.__name__}")
        return twin

    def _names(self, real: dict[str, Any]) -> "_Names":
        names = _Names(real.__getitem__, real.__setitem__, fallback=vars(builtins))
        self._changes.append(names.changed)
        # Python reads these without asking for what is missing.
        names.update({key: real.get(key) for key in ("__name__", "__package__", "__spec__")})
        names["__builtins__"] = _IMPORTING
        return names

    def _fill(self, new: CellType, cell: CellType, name: str) -> None:
        first = new.cell_contents = self.adapt(cell.cell_contents, name)

        def changed(commit: bool) -> str | None:
            if new.cell_contents is first:
                return None
            if commit:
                cell.cell_contents = _real(new.cell_contents)
            return name

        self._changes.append(changed)

    def _container(self, value: Any, name: str) -> Any:
        if len(value) > _MOST_SEARCHED and not current.get().symbolic:
            return value
        twin = _List(value) if type(value) is list else copy.copy(value)
        self._made[id(value)] = value, twin
        if isinstance(twin, dict):
            for key, item in value.items():
                twin[key] = self.adapt(item, name)
        elif isinstance(twin, list):
            twin[:] = [self.adapt(item, name) for item in value]
        self._watch(twin, value, name)
        return twin

    def _watch(self, twin: Any, real: Any, name: str) -> None:
        def items() -> list[Any]:
            return [*twin, *twin.values()] if isinstance(twin, dict) else list(twin)

        def changed(commit: bool) -> str | None:
            now = items()
            if len(now) == len(first) and all(map(operator.is_, now, first)):
                return None
            if commit and isinstance(real, dict):
                content = {key: _real(x) for key, x in twin.items()}
                real.clear()
                dict.update(real, content) if type(real) is collections.Counter else real.update(
                    content
                )
            elif commit:
                real.clear()
                (real.update if isinstance(real, set) else real.extend)(map(_real, now))
            return name

        first = items()
        self._changes.append(changed)

    def _view(self, value: Any, name: str) -> Any:
        try:
            kind = _view_class(value.__class__)
            view = (SimpleNamespace if isinstance(value, SimpleNamespace) else object).__new__(kind)
        except Exception:  # such as a type that cannot be subclassed, or one with a base in C
            return _outside(value)
        names = _Names(partial(getattr, value), partial(setattr, value), prefix=f"{name}.")
        object.__setattr__(view, "_tapebraid", (value, names))
        self._changes.append(names.changed)
        return view

    def original(self, stand_in: Any) -> Any:
        return next((real for real, made in self._made.values() if made is stand_in), stand_in)


def _real(value: Any) -> Any:
    """What to store in place of `value` when a run has ended."""
    return value if type(value) in _ATOMS - {Traced} else values_of(_scope.get().original(value))


class _Names(dict[str, Any]):
    """Globals, or the attributes of an object. It holds only what has been assigned."""

    def __init__(
        self, get: Any, put: Any, *, fallback: dict[str, Any] | None = None, prefix: str = ""
    ) -> None:
        self._get, self._put, self._fallback, self._prefix = get, put, fallback or {}, prefix
        self._read: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name not in self._read:
            try:
                value = self._get(name)
            except KeyError:
                value = self._fallback[name]
            self._read[name] = _scope.get().adapt(value, self._prefix + name)
        return self._read[name]

    def changed(self, commit: bool) -> str | None:
        new = [n for n in self if not n.startswith("__") and self[n] is not self._read.get(n, self)]
        for name in new if commit else ():
            self._put(name, _real(self[name]))
        return next((self._prefix + name for name in new if name in self._read), None)


class _List(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        if type(index) is Traced and index.node.value is None:
            return wrap(call(np.array, list(self)))[index]
        return super().__getitem__(index)


@cache
def _view_class(kind: Any) -> Any:
    """A subclass whose instances show another's attributes, so that isinstance and super work."""

    def get(view: Any, name: str) -> Any:
        real, names = object.__getattribute__(view, "_tapebraid")
        if isinstance(attribute := getattr(kind, name, None), property):
            return _scope.get().adapt(attribute.fget)(view)
        return getattr(real, name) if name.startswith("__") else names[name]

    def put(view: Any, name: str, value: Any) -> None:
        if isinstance(attribute := getattr(kind, name, None), property):
            return _scope.get().adapt(attribute.fset)(view, value)  # type: ignore[no-any-return]
        object.__getattribute__(view, "_tapebraid")[1][name] = value

    def special(name: str) -> Any:
        return lambda *args, **kwargs: _scope.get().adapt(getattr(kind, name))(*args, **kwargs)

    methods = {
        name: special(name)
        for name in ("__call__", "__getitem__", "__matmul__", "__mul__")
        if isinstance(getattr(kind, name, None), FunctionType)
    }
    methods.update(__getattribute__=get, __setattr__=put, __del__=lambda view: None)
    return type(kind)(kind.__name__, (kind,), {**methods, "__module__": kind.__module__})


class _Module:
    def __init__(self, module: ModuleType) -> None:
        vars(self)["_module"] = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        twin = callable(value) and lender() and lender().in_numpy(value, self._module, name)
        current.get().borrows |= bool(twin)
        return _scope.get().adapt(twin or value, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if current.get().symbolic:
            raise Untraceable(f"it keeps state from call to call: it sets {name} in a module")
        setattr(self._module, name, _real(value))


_IMPORTING = {
    **vars(builtins),
    "__import__": lambda name, *args: _Module(__import__(name, *args)),
}


class _Outside:
    """A library's function or object. It is given plain values for all that are constant."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return _scope.get().adapt(getattr(self._real, name), name)

    def __enter__(self) -> Any:
        return self._real.__enter__()

    def __exit__(self, *exception: Any) -> Any:
        return self._real.__exit__(*exception)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function = self._real
        name = _name(function)
        if current.get().symbolic and name.startswith(_SPEAKING):
            raise Speaks("it prints or warns")
        if current.get().symbolic and name.startswith(_CHANGING):
            raise Untraceable(f"it calls {name}, which may do something else each time")
        args = tuple(x._real if type(x) is _Outside else x for x in args)
        result = call(function, *args, **kwargs)
        return _outside(result) if is_library(type(result).__module__) else result


def _outside(value: Any) -> Any:
    if type(value) is FunctionType and lender() and lender().is_own(value):
        current.get().borrows = True
        if twin := lender().in_numpy(value):
            return _scope.get().adapt(twin)
        if not lender().primitive_for(value):
            raise Untraceable(f"it uses autograd's {value.__name__}")
    if isinstance(value, (type, np.ufunc, np.poly1d, Traced)):
        return value
    return _Outside(value) if callable(value) or type(value).__name__ in _HOLDERS else value


_HOLDERS = ("SuperLU", "CDLL")


def _name(function: Any) -> str:
    """The public name of a library's function, or the class and name of a compiled method."""
    own = getattr(function, "__name__", "")
    holder = getattr(function, "__self__", None)
    if holder is not None and not isinstance(holder, ModuleType):
        return f"{type(holder).__name__}.{own}"
    module = str(getattr(function, "__module__", None) or type(function).__module__)
    return f"{module.partition('._')[0]}.{own}"


@implements(OTHER)
def _other(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A library's function that has no entry in the table, on traced values."""
    name, trace = _name(function), current.get()
    if name in SCIPY:
        holder = [function.__self__] if name.startswith("SuperLU") else []
        return SCIPY[name](*holder, *args, **kwargs)
    written = getattr(function, "__wrapped__", function)
    module = str(getattr(written, "__globals__", {}).get("__name__"))
    if (
        name.startswith("numpy")
        and type(written) is FunctionType  # Cython's functions have code too, but it cannot run
        and not (lender() and lender().is_own(function))
        and module.startswith("numpy")
    ):
        # Most of NumPy is written in terms of the rest.
        refusals = len(trace.refusals)
        with suppress(Exception), _FollowingNumpy() as scope:
            result = scope.copy_of(written)(*args, **kwargs)
            if len(trace.refusals) == refusals:
                return result
        del trace.refusals[refusals:]
    elif lender() and lender().primitive_for(function) is function:
        pass
    elif not name.startswith(("numpy", "scipy", "ctypes", "math")):
        return function(*args, **kwargs)  # such as tb.root, functools.reduce or a cache
    elif name.startswith("scipy.sparse") and hasattr(function, "__self__"):
        return function(*args, **kwargs)
    return without_rule(function, args, kwargs)


class _FollowingNumpy(Scope):
    """Follows NumPy's private helpers too."""

    def _make(self, value: Any, name: str) -> Any:
        is_helper = type(value) is FunctionType and name.startswith("_") and value not in FUNCTIONS
        return self.copy_of(value) if is_helper else super()._make(value, name)
