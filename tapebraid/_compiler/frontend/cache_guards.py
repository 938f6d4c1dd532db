"""What a trace has read from outside the call. While all of that is unchanged, it still holds.

Only what is known to be seen in full counts as watched: numbers, arrays, plain containers, the
user's functions, modules and objects, and the functions of numerical libraries. A trace that has
met anything else is made anew for each solve.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GenericAlias,
    MethodType,
    ModuleType,
    UnionType,
)
from typing import Any

import numpy as np

from tapebraid._compiler.ir.locations import is_library
from tapebraid._vectors.tree import Structure

ATOMS = frozenset({float, int, bool, complex, str, bytes, slice, range, type(None), np.float64})
_MOST_BYTES = 2**25
"""Of the arrays, which have to be copied."""
_NUMERICAL = ("numpy", "scipy", "math", "cmath", "_operator", "_functools", "tapebraid")
_REFLECTION = frozenset({"type", "super", "vars", "dir", "id", "globals", "locals", "eval", "exec"})
_DISPATCHER = type(np.sum)

IMMUTABLE_MODULES: set[str] = set()
"""The modules whose objects never change once made. The rest of the package adds its own."""


class CacheGuards:
    """`complete` says whether they are all that the trace rests on."""

    def __init__(self, *, enabled: bool) -> None:
        self.complete = enabled
        self._reads: dict[Any, tuple[Callable[..., Any], Sequence[Any], Any]] = {}
        self._arrays: dict[int, tuple[Any, Any, bytearray]] = {}
        self.nbytes = 0

    def hold(self) -> bool:
        """Whether everything reads now as it did then."""
        try:
            return (
                self.complete
                and all(_same(reader(*args), old) for reader, args, old in self._reads.values())
                and all(
                    _form(x) == form and old == _memory(x) for x, form, old in self._arrays.values()
                )
            )
        except Exception:
            return False

    def give_up(self) -> None:
        self.complete, self._reads, self._arrays = False, {}, {}

    def read(self, reader: Callable[..., Any], *args: Any) -> Any:
        """``reader(*args)``, which must go on giving the same object, or `Items` of the same."""
        if not self.complete:
            return reader(*args)
        try:
            value = reader(*args)
        except BaseException:  # the function may catch it, and go on
            self.give_up()
            raise
        self._reads.setdefault((id(reader), *map(id, args)), (reader, args, value))
        return value

    def require(self, watched: object) -> None:
        if not watched:
            self.give_up()

    def note_code(self, function: FunctionType) -> None:
        """A function that is followed. Its globals and closure are noted as they are read."""
        if self.complete:
            self.read(_definition, function)
            is_ours = str(function.__globals__.get("__name__")).startswith("tapebraid.")
            self.require(is_ours or not _uses_reflection(function.__code__))

    def note_value(self, value: Any) -> None:
        """A value that the function gets as it is, with no stand-in to watch what it reads."""
        kind = type(value)
        if not self.complete or kind in ATOMS or id(value) in self._arrays:
            return
        if kind is np.ndarray and value.dtype.kind in "biufc":
            self.nbytes += value.nbytes
            self.require(self.nbytes <= _MOST_BYTES)
            if self.complete:
                self._arrays[id(value)] = value, _form(value), bytearray(_memory(value))
        elif kind is tuple:
            for item in value:
                self.note_value(item)
        else:
            self.require(_is_constant(value))

    def note_form(self, form: Structure) -> None:
        """That of the state or of p. A class of the user's might read anything."""
        if form.static is not None:
            self.require(type(form.static.value) in ATOMS)
        else:
            self.require(form.kind in (None, dict, tuple, list, type(None)))
        for child in form.children:
            self.note_form(child)

    def note_call(self, args: Sequence[Any], options: Mapping[str, Any]) -> None:
        """A call of a library's function that has no rule. A text may be the name of a file."""
        given = (*args, *(x for name, x in options.items() if name != "dtype"))
        self.require({str, bytes}.isdisjoint(map(type, given)))


class Items(list[Any]):
    """Made anew by each read, and compared one by one."""


def _same(new: Any, old: Any) -> bool:
    if new is old:
        return True
    kind = type(old)
    if type(new) is not kind:
        return False
    if kind is Items:
        return len(new) == len(old) and (
            all(map(operator.is_, new, old)) or all(map(_same, new, old))
        )
    if kind is MethodType:
        return new.__self__ is old.__self__ and new.__func__ is old.__func__
    return kind in (float, int, str) and repr(new) == repr(old)  # -0.0 equals 0.0


def _definition(function: FunctionType) -> Items:
    parts = function.__code__, function.__defaults__, function.__kwdefaults__
    return Items((*parts, len(vars(function))))


def _form(array: Any) -> Any:
    return array.shape, array.dtype, array.strides, array.flags.writeable


def _memory(array: Any) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


@lru_cache(maxsize=1024)
def _uses_reflection(code: CodeType) -> bool:
    """Whether it may get behind a stand-in, as by ``type(self).rate`` or ``self.__dict__``."""
    texts = [*code.co_names, *(x for x in code.co_consts if type(x) is str)]
    inner = [x for x in code.co_consts if type(x) is CodeType]
    return any(x in _REFLECTION or x.startswith("__") for x in texts) or any(
        map(_uses_reflection, inner)
    )


def _is_constant(value: Any) -> bool:
    """Whether it has no state, or none that can change."""
    kind = type(value)
    if isinstance(value, (np.number, np.bool_, np.dtype)) or value is Ellipsis:
        return True
    if kind in (GenericAlias, UnionType) or kind.__module__ == "typing" or value is Any:
        return True  # the annotations of an inner function
    if kind is np.ufunc:  # unless made by frompyfunc
        return any("O" not in types for types in value.types)
    if isinstance(value, type):
        package = value.__module__.partition(".")[0]
        is_array = issubclass(value, np.generic) or value is np.ndarray
        return (is_library(value.__module__) and is_array) or package == "tapebraid"
    if kind is BuiltinFunctionType:
        is_plain = value.__self__ is None or isinstance(value.__self__, ModuleType)
    elif kind in (FunctionType, _DISPATCHER):
        is_plain = not getattr(value, "__closure__", None)
    else:
        return kind.__module__ in IMMUTABLE_MODULES
    return is_plain and str(value.__module__).partition(".")[0] in _NUMERICAL
