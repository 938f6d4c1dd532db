"""Stand-ins for modules and their globals, and for the functions and objects of libraries.

A trace does not follow a library's code. Each call goes through the dispatch table instead. The
builtins `globals`, `eval` and `exec` read the globals directly, and so have stand-ins too.
"""

import builtins
import logging
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.array.store import expose
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.frontend.cache_guards import ATOMS
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.scope import Namespace, Scope, Wrapper, current_scope, unwrapped
from tapebraid._compiler.frontend.user_warnings import warn
from tapebraid._compiler.ir.locations import is_library
from tapebraid._compiler.ir.recording import HasSideEffect, Untraceable, current
from tapebraid._compiler.numpy.scipy_functions import SCIPY
from tapebraid._compiler.numpy.structured import with_traced_fields
from tapebraid._compiler.primitives.bridge import autograd_bridge


def module_globals(scope: Scope, holder: dict[str, Any]) -> Namespace:
    """The globals of the module whose dict is `holder`, as a run in `scope` sees them."""
    names = scope.attributes(holder, "")
    if "__builtins__" not in names:
        # The interpreter reads these straight from the dict, without calling __missing__.
        names.update({key: holder.get(key) for key in ("__name__", "__package__", "__spec__")})
        names["__builtins__"] = _BUILTINS
    return names


class Globals(MutableMapping[str, Any]):
    """What ``globals()`` gives. Unlike a `Namespace`, it also lists the names not yet read."""

    def __init__(self, names: Namespace) -> None:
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
    return Globals(names) if type(names) is Namespace else names


def evaluated(builtin: Any, source: Any, globals: Any = None, locals: Any = None) -> Any:
    """Call the `builtin` `eval` or `exec`, so that it finds globals through their `Namespace`.

    These builtins do not call `__missing__` on the globals, but they do on the locals.
    """
    if globals is None:
        frame = sys._getframe(1)
        globals, locals = frame.f_globals, frame.f_locals if locals is None else locals
    globals = globals.names if type(globals) is Globals else globals
    if type(globals) is Namespace:
        locals = globals if locals is None else ChainMap(locals, globals)
    return builtin(source, globals, locals)


class ModuleProxy:
    """The stand-in for a module. Each of its attributes is a stand-in too."""

    def __init__(self, module: ModuleType) -> None:
        vars(self)["_module"] = module

    def __getattr__(self, name: str) -> Any:
        module, scope, log = self._module, current_scope.get(), current_log.get()
        if not is_library(module.__name__) and name in vars(module):
            return module_globals(scope, vars(module))[name]
        value = log.guards.read(getattr, module, name)
        bridge = autograd_bridge() if callable(value) else None
        if bridge and (in_numpy := bridge.in_numpy(value, module, name)):
            log.uses_autograd, value = True, in_numpy
        found = vars(self)[name] = scope.adapt(value, name)
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        module_globals(current_scope.get(), vars(self._module))[name] = value


def _imported(name: str, *args: Any) -> ModuleProxy:
    """The stand-in for `__import__`, for an import statement inside a traced function."""
    module = __import__(name, *args)
    current_log.get().guards.read(dict.get, sys.modules, module.__name__)
    return ModuleProxy(module)


_BUILTINS = {**vars(builtins), "__import__": _imported}
_PRINTING = ("builtins.print", "_warnings.warn", "logging.")
"""The beginnings of the names of functions that print, warn or log."""
_IMPURE = (
    *("builtins.input", "time.", "posix.", "os.", "io.", "_io.", "subprocess.", "uuid."),
    *("numpy.random.", "random.", "secrets.", "Random.", "RandomState.", "Generator."),
    *("ctypes.", "_cffi_backend.", "Queue.", "SimpleQueue."),
)
"""The beginnings of the names of functions that may do something else each time they are called."""
_MAKING_ARRAYS = np.array, np.copy, np.zeros, np.ones, np.full, np.zeros_like
"""The functions whose result is a new array, which may be a structured one."""
_CACHE = type(lru_cache(len))
_HOLDERS = ("SuperLU", "CDLL", "Lib", "Queue", "SimpleQueue")
"""The names of the classes whose methods are treated like a library's functions."""


class LibraryProxy(Wrapper):
    """The stand-in for a library's function or object. Calling it dispatches on the arguments."""

    def __getattr__(self, name: str) -> Any:
        return current_scope.get().adapt(
            current_log.get().guards.read(getattr, self._real, name), name
        )

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(unwrapped(value), self._real)

    def __enter__(self) -> Any:
        return self._real.__enter__()

    def __exit__(self, *exception: Any) -> Any:
        return self._real.__exit__(*exception)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function = self._real
        if current.get().symbolic:
            _refuse_effects(function)
        elif function is warnings.warn:
            function = warn
        # A cache keeps its arguments beyond this run, so it is given the originals.
        if hasattr(function, "cache_info"):
            args = tuple(x if type(x) is Traced else current_scope.get().original(x) for x in args)
        if current_log.get().guards.complete:
            _note_call(function, args, kwargs)
        expose((*args, *kwargs.values()))
        options = {key: unwrapped(x) for key, x in kwargs.items()}
        result = call(function, *map(unwrapped, args), **options)
        if type(result) is np.ndarray and any(function is x for x in _MAKING_ARRAYS):
            return with_traced_fields(result)
        is_theirs = type(result) is not Traced and is_library(type(result).__module__)
        return library_stand_in(result) if is_theirs else result


def is_cache(value: Any) -> bool:
    """Whether `value` is a function under `functools.lru_cache` or `functools.cache`."""
    return type(value) is _CACHE


def _note_call(function: Any, args: Any, kwargs: Any) -> None:
    """Guard the call of a library's function. What a cache returns is guarded like a global."""
    guards = current_log.get().guards
    if not is_cache(function):
        if type(function).__hash__ is None or function not in FUNCTIONS:
            guards.note_call(args, kwargs)
    elif kwargs or not ATOMS.issuperset(map(type, args)) or function.cache_info().maxsize == 0:
        guards.give_up()
    else:
        guards.note_value(guards.read(function, *args))


def _refuse_effects(function: Any) -> None:
    """Raise an error if calling `function` has an effect that a symbolic trace cannot repeat."""
    name, logger = name_of(function), getattr(function, "__self__", None)
    if isinstance(logger, logging.Logger):
        level = logging.getLevelName(function.__name__.upper())
        if type(level) is int and logger.isEnabledFor(level):
            raise HasSideEffect("it writes to a log")
    elif name.startswith(_PRINTING):
        raise HasSideEffect("it prints or warns")
    elif name.startswith(_IMPURE) or name.endswith(".rvs"):
        raise Untraceable(f"it calls {name}, which may do something else each time")


def library_stand_in(value: Any) -> Any:
    """The stand-in for a value that the trace does not look into.

    A function of ``autograd.numpy`` is replaced by the one of NumPy that it wraps.
    """
    bridge = autograd_bridge() if type(value) is FunctionType else None
    if bridge and bridge.is_own(value):
        current_log.get().uses_autograd = True
        if in_numpy := bridge.in_numpy(value):
            return current_scope.get().adapt(in_numpy)
        if not bridge.primitive_for(value):
            raise Untraceable(f"it uses autograd's {value.__name__}")
    if isinstance(value, type):
        # A spline needs a stand-in even if the function makes it itself, so its class has one.
        return LibraryProxy(value) if f"{name_of(value)}.__call__" in SCIPY else value
    if isinstance(value, (np.ufunc, np.poly1d)):
        return value
    is_holder = type(value).__name__ in _HOLDERS or hasattr(type(value), "rvs")
    needs_proxy = callable(value) or is_holder or isinstance(value, logging.Logger)
    return LibraryProxy(value) if needs_proxy else value


def name_of(function: Callable[..., Any]) -> str:
    """The public name of a library's function, or the class and name of a compiled method.

    A callable object, such as a spline, has the name of its class and then ``.__call__``.
    """
    own = getattr(function, "__name__", f"{type(function).__name__}.__call__")
    holder = getattr(function, "__self__", None)
    if holder is not None and not isinstance(holder, ModuleType):
        return f"{type(holder).__name__}.{own}"
    module = str(getattr(function, "__module__", None) or type(function).__module__)
    return f"{module.partition('._')[0]}.{own}"
