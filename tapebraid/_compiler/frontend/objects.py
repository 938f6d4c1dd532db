"""Stand-ins for the user's own objects and classes."""

import sys
from functools import lru_cache
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

from tapebraid._compiler.frontend.cache_guards import Items
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.scope import Namespace, current_scope
from tapebraid._compiler.ir.locations import is_library


def view_of(value: Any, names: Namespace) -> Any:
    """The stand-in for an object: it passes for one of the same class, but its attributes are
    `names`.
    """
    current_log.get().guards.read(type, value)
    base = SimpleNamespace if isinstance(value, SimpleNamespace) else object
    specials = current_log.get().guards.read(_special_methods, value.__class__)
    view = base.__new__(_view_class(value.__class__, tuple(specials)))
    object.__setattr__(view, "_tapebraid", names)
    return view


def _special_methods(kind: type) -> Items:
    """The names of the special methods of `kind`, such as `__call__`, that are written in Python.

    The interpreter looks these up on the class, so the class of a view has to override each one.
    """
    return Items(
        name
        for base in kind.__mro__[:-1]
        for name, method in vars(base).items()
        if name.startswith("__") and isinstance(method, FunctionType)
    )


@lru_cache(maxsize=256)
def _view_class(kind: Any, specials: tuple[str, ...]) -> Any:
    """The class of the views of objects of `kind`. As a subclass, it suits isinstance."""

    def names(view: Any) -> Any:
        return object.__getattribute__(view, "_tapebraid")

    def get(view: Any, name: str) -> Any:
        if isinstance(attribute := getattr(kind, name, None), property):
            current_log.get().guards.read(getattr, kind, name)
            return current_scope.get().adapt(attribute.fget)(view)
        if not name.startswith("__"):
            return names(view)[name]
        found = getattr(names(view).holder, name)
        # A special attribute such as __array__ comes from the real object, and what it reads there
        # cannot be guarded.
        if (log := current_log.get(None)) is not None:
            log.guards.require(name == "__class__")
        return found

    def shown(view: Any) -> str:
        if (log := current_log.get(None)) is not None:
            log.guards.give_up()
        return str(kind.__repr__(view))

    def put(view: Any, name: str, value: Any) -> None:
        if isinstance(attribute := getattr(kind, name, None), property):
            current_scope.get().adapt(attribute.fset)(view, value)
        else:
            names(view)[name] = value

    def special(name: str) -> Any:
        def method(*args: Any, **kwargs: Any) -> Any:
            function = current_log.get().guards.read(getattr, kind, name)
            return current_scope.get().adapt(function)(*args, **kwargs)

        return method

    methods = {
        name: special(name)
        for name in specials
        if name not in ("__new__", "__getattr__", "__repr__")
        and isinstance(getattr(kind, name, None), FunctionType)
    }
    if kind.__eq__ is object.__eq__:
        methods["__eq__"] = lambda view, other: (
            names(view).holder is current_scope.get().original(other)
        )
    methods["__hash__"] = lambda view: hash(names(view).holder)
    methods.update(__getattribute__=get, __setattr__=put, __repr__=shown, __del__=lambda view: None)
    return type(kind)(kind.__name__, (kind,), {**methods, "__module__": kind.__module__})


class _Class(type):
    """The metaclass of the stand-in for a class.

    The trace follows the class's attributes, its static methods and the objects that it makes.
    """

    def __getattribute__(cls, name: str) -> Any:
        kind = _kind(cls)
        if name.startswith("__") and name != "__init__":
            return getattr(kind, name)
        return current_scope.get().attributes(kind, kind.__name__)[name]

    def __setattr__(cls, name: str, value: Any) -> None:
        # Any object of the class may have read this attribute, so the write counts as state.
        current_log.get().read.add((id(_kind(cls)), name))
        current_scope.get().attributes(_kind(cls), cls.__name__)[name] = value

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        made = object.__new__(_kind(cls))
        current_log.get().temporaries[id(made)] = made
        view = current_scope.get().adapt(made, cls.__name__)
        if isinstance(_kind(cls).__init__, FunctionType):
            cls.__init__(view, *args, **kwargs)  # type: ignore[misc]
        return view

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, _kind(cls))

    def __subclasscheck__(cls, other: Any) -> bool:
        return issubclass(current_scope.get().original(other), _kind(cls))

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is _kind(cls)

    def __hash__(cls) -> int:
        return hash(_kind(cls))


def _kind(cls: _Class) -> Any:
    return type.__getattribute__(cls, "_tapebraid")


@lru_cache(maxsize=256)
def class_for(kind: Any) -> Any:
    """The stand-in for the class `kind`.

    Dataclasses, named tuples, enumerations and exceptions stand for themselves, because other code
    relies on their exact types.
    """
    is_ordinary = kind.__new__ is object.__new__ and not hasattr(kind, "__dataclass_fields__")
    if not is_ordinary or is_library(kind.__module__) or kind.__module__.startswith("tapebraid"):
        return kind
    return _Class(kind.__name__, (), {"_tapebraid": kind})


class Super:
    """The stand-in for ``super()``, through which the trace follows the methods of a base class."""

    def __init__(self, *args: Any) -> None:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        kind, own = map(current_scope.get().original, args)
        object.__setattr__(
            self, "_tapebraid", super(kind, own if isinstance(own, type) else args[1])
        )

    def __getattribute__(self, name: str) -> Any:
        found = getattr(object.__getattribute__(self, "_tapebraid"), name)
        if type(found) is MethodType:
            return MethodType(current_scope.get().adapt(found.__func__), found.__self__)
        return found
