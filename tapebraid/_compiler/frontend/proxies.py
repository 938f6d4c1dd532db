"""What a traced function finds in place of modules, objects, classes and libraries' functions."""

import builtins
import logging
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from contextvars import ContextVar
from functools import lru_cache
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Protocol

import numpy as np

from tapebraid._compiler.array.traced import FUNCTIONS, Traced, call, expose, wrap
from tapebraid._compiler.ir.cache_guards import ATOMS, Items
from tapebraid._compiler.ir.graph import Speaks, Untraceable, current
from tapebraid._compiler.places import is_library
from tapebraid._engines import lender


class World(Protocol):
    """What proxies ask of the `Scope` that they are in."""

    def adapt(self, value: Any, name: str = "") -> Any: ...

    def original(self, stand_in: Any) -> Any: ...

    def real(self, value: Any) -> Any: ...

    def on_values(self, value: Any) -> Any: ...

    def attributes(self, holder: Any, name: str) -> "Names": ...


world: ContextVar[World] = ContextVar("scope")


class Names(dict[str, Any]):
    """A module's globals, or an object's attributes. It holds only what has been assigned."""

    def __init__(self, holder: Any, prefix: str = "") -> None:
        self.holder, self.prefix = holder, prefix
        self.read: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name not in self.read:
            holder, trace = self.holder, current.get()
            trace.read.add((id(holder), name))
            value = trace.premises.read(_global if type(holder) is dict else getattr, holder, name)
            self.read[name] = world.get().adapt(value, self.prefix + name)
        return self.read[name]

    def assigned(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self.items()
            if not name.startswith("__") and value is not self.read.get(name, self)
        }

    def commit(self) -> None:
        put = dict.__setitem__ if type(self.holder) is dict else setattr
        for name, value in self.assigned().items():
            put(self.holder, name, world.get().real(value))


def _global(names: dict[str, Any], name: str) -> Any:
    return names[name] if name in names else vars(builtins)[name]


class Globals(MutableMapping[str, Any]):
    """What ``globals()`` gives: the module's names, whether or not they have been read yet."""

    def __init__(self, names: Names) -> None:
        self.names = names

    def __getitem__(self, name: str) -> Any:
        if name not in self.names and name not in self.names.holder:
            raise KeyError(name)
        return self.names[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.names[name] = value

    def __delitem__(self, name: str) -> None:
        raise Untraceable("it deletes a global")

    def __iter__(self) -> Iterator[str]:
        return iter({**self.names.holder, **self.names})

    def __len__(self) -> int:
        return len(list(iter(self)))


def globals_of_caller() -> Any:
    names = sys._getframe(1).f_globals
    return Globals(names) if type(names) is Names else names


def evaluated(builtin: Any, source: Any, globals: Any = None, locals: Any = None) -> Any:
    """`eval` or `exec`, which would look past `Names.__missing__` for a global."""
    if globals is None:
        frame = sys._getframe(1)
        globals, locals = frame.f_globals, frame.f_locals if locals is None else locals
    globals = globals.names if type(globals) is Globals else globals
    if type(globals) is Names:
        locals = globals if locals is None else ChainMap(locals, globals)
    return builtin(source, globals, locals)


class List(list[Any]):
    """A list that a traced integer can look up."""

    def __getitem__(self, index: Any) -> Any:
        if type(index) is Traced and index.node.value is None:
            return wrap(call(np.array, list(self)))[index].__copy__()
        return super().__getitem__(index)


# The user's objects and classes


def view_of(value: Any, names: Names) -> Any:
    """An object of the same class, with the attributes `names`."""
    current.get().premises.read(type, value)
    base = SimpleNamespace if isinstance(value, SimpleNamespace) else object
    specials = current.get().premises.read(_special_methods, value.__class__)
    view = base.__new__(_view_class(value.__class__, tuple(specials)))
    object.__setattr__(view, "_tapebraid", names)
    return view


def _special_methods(kind: type) -> Items:
    """The names of those written in Python. Python finds them on the class, past any stand-in."""
    return Items(
        name
        for base in kind.__mro__[:-1]
        for name, method in vars(base).items()
        if name.startswith("__") and isinstance(method, FunctionType)
    )


@lru_cache(maxsize=256)
def _view_class(kind: Any, specials: tuple[str, ...]) -> Any:
    """A subclass, so that isinstance and super work."""

    def names(view: Any) -> Any:
        return object.__getattribute__(view, "_tapebraid")

    def get(view: Any, name: str) -> Any:
        if isinstance(attribute := getattr(kind, name, None), property):
            current.get().premises.read(getattr, kind, name)
            return world.get().adapt(attribute.fget)(view)
        if not name.startswith("__"):
            return names(view)[name]
        found = getattr(names(view).holder, name)
        if (trace := current.get(None)) is not None:  # such as __array__, which then runs unseen
            trace.premises.require(name == "__class__")
        return found

    def shown(view: Any) -> str:
        if (trace := current.get(None)) is not None:
            trace.premises.give_up()
        return str(kind.__repr__(view))

    def put(view: Any, name: str, value: Any) -> None:
        if isinstance(attribute := getattr(kind, name, None), property):
            world.get().adapt(attribute.fset)(view, value)
        else:
            names(view)[name] = value

    def special(name: str) -> Any:
        def method(*args: Any, **kwargs: Any) -> Any:
            function = current.get().premises.read(getattr, kind, name)
            return world.get().adapt(function)(*args, **kwargs)

        return method

    methods = {
        name: special(name)
        for name in specials
        if name not in ("__new__", "__getattr__", "__repr__")
        and isinstance(getattr(kind, name, None), FunctionType)
    }
    if kind.__eq__ is object.__eq__:
        methods["__eq__"] = lambda view, other: names(view).holder is world.get().original(other)
    methods["__hash__"] = lambda view: hash(names(view).holder)
    methods.update(__getattribute__=get, __setattr__=put, __repr__=shown, __del__=lambda view: None)
    return type(kind)(kind.__name__, (kind,), {**methods, "__module__": kind.__module__})


class _Class(type):
    """Follows a class's static methods, its attributes, and the objects that it makes."""

    def __getattribute__(cls, name: str) -> Any:
        kind = _kind(cls)
        if name.startswith("__") and name != "__init__":
            return getattr(kind, name)
        return world.get().attributes(kind, kind.__name__)[name]

    def __setattr__(cls, name: str, value: Any) -> None:
        current.get().read.add((id(_kind(cls)), name))  # as any of its objects may have
        world.get().attributes(_kind(cls), cls.__name__)[name] = value

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        made = object.__new__(_kind(cls))
        current.get().temporaries[id(made)] = made
        view = world.get().adapt(made, cls.__name__)
        if isinstance(_kind(cls).__init__, FunctionType):
            cls.__init__(view, *args, **kwargs)  # type: ignore[misc]
        return view

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, _kind(cls))

    def __subclasscheck__(cls, other: Any) -> bool:
        return issubclass(world.get().original(other), _kind(cls))

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is _kind(cls)

    def __hash__(cls) -> int:
        return hash(_kind(cls))


def _kind(cls: _Class) -> Any:
    return type.__getattribute__(cls, "_tapebraid")


@lru_cache(maxsize=256)
def class_for(kind: Any) -> Any:
    """Records, enumerations and exceptions stand for themselves, as their types must be exact."""
    is_ordinary = kind.__new__ is object.__new__ and not hasattr(kind, "__dataclass_fields__")
    if not is_ordinary or is_library(kind.__module__) or kind.__module__.startswith("tapebraid"):
        return kind
    return _Class(kind.__name__, (), {"_tapebraid": kind})


class Super:
    """Follows the methods of a base class."""

    def __init__(self, *args: Any) -> None:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        kind, own = map(world.get().original, args)
        object.__setattr__(
            self, "_tapebraid", super(kind, own if isinstance(own, type) else args[1])
        )

    def __getattribute__(self, name: str) -> Any:
        found = getattr(object.__getattribute__(self, "_tapebraid"), name)
        if type(found) is MethodType:
            return MethodType(world.get().adapt(found.__func__), found.__self__)
        return found


# Modules and libraries


class Module:
    def __init__(self, module: ModuleType) -> None:
        vars(self)["_module"] = module

    def __getattr__(self, name: str) -> Any:
        module, scope = self._module, world.get()
        if not is_library(module.__name__) and name in vars(module):
            return scope.attributes(vars(module), "")[name]
        value = current.get().premises.read(getattr, module, name)
        if callable(value) and lender() and (twin := lender().in_numpy(value, module, name)):
            current.get().borrows, value = True, twin
        found = vars(self)[name] = scope.adapt(value, name)
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        world.get().attributes(vars(self._module), "")[name] = value


def _imported(name: str, *args: Any) -> Module:
    module = __import__(name, *args)
    current.get().premises.read(dict.get, sys.modules, module.__name__)
    return Module(module)


BUILTINS = {**vars(builtins), "__import__": _imported}

_SPEAKING = ("builtins.print", "_warnings.warn", "logging.")
_CHANGING = (
    *("builtins.input", "time.", "posix.", "os.", "io.", "_io.", "subprocess.", "uuid."),
    *("numpy.random.", "random.", "secrets.", "Random.", "RandomState.", "Generator."),
    *("ctypes.", "_cffi_backend.", "Queue.", "SimpleQueue."),
)
_CACHE = type(class_for)
_HOLDERS = ("SuperLU", "CDLL", "Lib", "Queue", "SimpleQueue")
"""Objects whose methods are treated like a library's functions."""


class Outside:
    """A library's function or object. It is given plain values for all that are constant."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return world.get().adapt(current.get().premises.read(getattr, self._real, name), name)

    def __enter__(self) -> Any:
        return self._real.__enter__()

    def __exit__(self, *exception: Any) -> Any:
        return self._real.__exit__(*exception)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function, trace = self._real, current.get()
        if trace.symbolic:
            _refuse_effects(function)
        if hasattr(function, "cache_info"):  # which keeps its arguments
            args = tuple(x if type(x) is Traced else world.get().original(x) for x in args)
        if trace.premises.complete:
            _note_call(function, args, kwargs)
        expose((*args, *kwargs.values()))
        result = call(function, *map(bare, args), **kwargs)
        return result if type(result) is Traced else _of_library(result)


def is_cache(value: Any) -> bool:
    return type(value) is _CACHE


def _note_call(function: Any, args: Any, kwargs: Any) -> None:
    """What a cache gives is a premise, like a global."""
    premises = current.get().premises
    if not is_cache(function):
        if type(function).__hash__ is None or function not in FUNCTIONS:
            premises.note_call(args, kwargs)
    elif kwargs or not ATOMS.issuperset(map(type, args)) or function.cache_info().maxsize == 0:
        premises.give_up()
    else:
        premises.note_value(premises.read(function, *args))


def bare(value: Any) -> Any:
    return value._real if type(value) is Outside else value


def _of_library(value: Any) -> Any:
    return outside(value) if is_library(type(value).__module__) else value


def _refuse_effects(function: Any) -> None:
    name, logger = name_of(function), getattr(function, "__self__", None)
    if isinstance(logger, logging.Logger):
        level = logging.getLevelName(function.__name__.upper())
        if type(level) is int and logger.isEnabledFor(level):
            raise Speaks("it writes to a log")
    elif name.startswith(_SPEAKING):
        raise Speaks("it prints or warns")
    elif name.startswith(_CHANGING) or name.endswith(".rvs"):
        raise Untraceable(f"it calls {name}, which may do something else each time")


def outside(value: Any) -> Any:
    """The stand-in for what a trace does not look into."""
    if type(value) is FunctionType and lender() and lender().is_own(value):
        current.get().borrows = True
        if twin := lender().in_numpy(value):
            return world.get().adapt(twin)
        if not lender().primitive_for(value):
            raise Untraceable(f"it uses autograd's {value.__name__}")
    if isinstance(value, (type, np.ufunc, np.poly1d)):
        return value
    is_holder = type(value).__name__ in _HOLDERS or hasattr(type(value), "rvs")
    return Outside(value) if callable(value) or is_holder or _is_logger(value) else value


def _is_logger(value: Any) -> bool:
    return isinstance(value, logging.Logger)


def name_of(function: Callable[..., Any]) -> str:
    """The public name of a library's function, or the class and name of a compiled method."""
    own = getattr(function, "__name__", "")
    holder = getattr(function, "__self__", None)
    if holder is not None and not isinstance(holder, ModuleType):
        return f"{type(holder).__name__}.{own}"
    module = str(getattr(function, "__module__", None) or type(function).__module__)
    return f"{module.partition('._')[0]}.{own}"
