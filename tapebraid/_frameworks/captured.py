"""A hash of the data that functions can reach other than through their arguments.

Pickle walks ordinary objects, and refuses those whose state it cannot see. It would store
functions, classes and modules by name alone, so this module supplies their contents.
"""

import dis
import gc
import hashlib
import pickle
import sys
from contextlib import suppress
from functools import cached_property, lru_cache
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from tapebraid._compiler.frontend.cache_guards import ATOMS, is_constant
from tapebraid._compiler.ir.locations import is_library
from tapebraid._engines.rules import Rules
from tapebraid._model.function import Function

_OBJECT_BYTES = 512
"""Visiting an object takes about as long as hashing this many bytes."""
_WRAPPERS = (CellType, MethodType, property, staticmethod, classmethod, type(lru_cache(len)))
_PICKLE_HOOKS = ("__reduce__", "__reduce_ex__", "__getstate__")
_READ_ANYTHING = ("globals", "eval", "exec", "open", "__import__")


class _HashingFile:
    def __init__(self) -> None:
        state = hashlib.sha256()
        self.write, self.digest = state.update, state.digest


class CapturedData(pickle.Pickler):
    """Hashes all that `roots` reach. `digest` is None if some is hidden or over `budget` bytes."""

    def __init__(self, roots: object, budget: int) -> None:
        self._budget, self._pending = budget, [roots]
        self._held: dict[int, object] = {}
        """The objects whose ids are in the hash. While they live, no other can take those ids."""
        self.digest: bytes | None = None
        super().__init__(file := _HashingFile(), protocol=5)
        # An object that cannot be pickled may raise anything.
        with suppress(Exception):
            while self._pending:
                self.dump(self._pending.pop())
            self.digest = file.digest()
        self.clear_memo()

    def persistent_id(self, value: Any) -> int | None:
        """Pickle asks this of every object, and stores a number in place of the object."""
        size = value.nbytes if isinstance(value, np.ndarray) else 0
        self._budget -= _OBJECT_BYTES + (len(value) if type(value) is bytes else size)
        if self._budget < 0:
            raise pickle.PicklingError("There is too much to hash.")
        if id(value) not in self._held:
            if (contents := _contents(value)) is None:
                return None
            self._held[id(value)] = value
            self._pending.append(contents)
        return id(value)


def _contents(value: Any) -> list[object] | None:
    """What can change inside `value`, or None if pickle will find that by itself."""
    kind = type(value)
    if kind in ATOMS or kind in (tuple, list, dict) or issubclass(kind, (np.generic, np.dtype)):
        return None
    if kind is FunctionType:
        own = [value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__]
        is_users = _is_users(value.__globals__.get("__name__"))
        return [*own, vars(value), *(_globals_of(value) if is_users else ())]
    if issubclass(kind, ModuleType):
        return _attributes(value) if _is_users(value.__name__) else []
    if issubclass(kind, type):
        return [value.__bases__, *_attributes(value)] if _is_users(value.__module__) else []
    if kind in _WRAPPERS:
        return gc.get_referents(value)
    if kind in (Function, cached_property):
        return [item for item in vars(value).items() if item[0] != "lock"]
    if kind is Rules:  # Its other fields are what solves have learnt of the function.
        return [value.call, value.hand_adjoint, value.hand_tangent]
    if kind is CodeType or kind.__name__ == "SuperLU" or is_constant(value):
        return []
    if kind.__module__.startswith("jaxlib") and hasattr(value, "__wrapped__"):  # from jax.jit
        return [value.__wrapped__]
    # A user's compiled function has hidden data, and a user's way of pickling may leave some out.
    users = (vars(base) for base in kind.__mro__ if _is_users(base.__module__))
    is_compiled = kind is BuiltinFunctionType and _is_users(value.__module__ or "builtins")
    if is_compiled or any(hook in members for members in users for hook in _PICKLE_HOOKS):
        raise pickle.PicklingError(f"The state of a {kind.__name__} cannot be seen in full.")
    return None


def _is_users(module: str | None) -> bool:
    return not is_library(module) and str(module).partition(".")[0] != "tapebraid"


def _attributes(owner: type | ModuleType) -> list[object]:
    """Those of a class or a module, without the bookkeeping that Python adds."""
    items = vars(owner).items()
    return [(name, x) for name, x in items if callable(x) or not name.startswith(("__", "_abc_"))]


def _globals_of(function: FunctionType) -> list[object]:
    """The globals that its code names, and the modules that it imports when it runs."""
    found = []
    for is_import, name in _names(function.__code__):
        if name in _READ_ANYTHING or (is_import and name not in sys.modules):
            raise pickle.PicklingError(f"What is read through {name} cannot be followed.")
        found.append(sys.modules[name] if is_import else function.__globals__.get(name))
    return found


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> list[tuple[bool, str]]:
    """The names that `code` and its inner functions load, each after whether it is imported."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME")
    instructions = (x for x in dis.get_instructions(code) if x.opname in loads)
    inner = (name for x in code.co_consts if type(x) is CodeType for name in _names(x))
    return sorted({*((x.opname == "IMPORT_NAME", x.argval) for x in instructions), *inner})
