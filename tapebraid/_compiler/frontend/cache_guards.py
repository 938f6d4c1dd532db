"""Records what a trace has read from outside its arguments, so that it can be used again.

A trace stays valid while all those reads give what they gave then. Only things that can be watched
in full are guarded: numbers, arrays, plain containers, the user's functions, modules and objects,
and the functions of numerical libraries. A trace that has met anything else is never reused.
"""

import hashlib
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

from tapebraid._compiler.ir.locations import is_library, nested_code
from tapebraid._vectors.tree import Structure

ATOMS = frozenset({float, int, bool, complex, str, bytes, slice, range, type(None), np.float64})
"""The immutable types that hold no other objects, and so need no stand-in."""
_MOST_COPIED = 2**24
"""Arrays are copied, to be compared later, until they take so many bytes.

Of any others only a digest is kept, which is slower to check.
"""
_NUMERICAL = ("numpy", "scipy", "math", "cmath", "_operator", "_functools", "tapebraid")
"""The packages whose functions are trusted to depend on nothing but their arguments."""
_REFLECTION = frozenset({"type", "super", "vars", "dir", "id", "globals", "locals", "eval", "exec"})
"""The builtins by which code can read something without going through its stand-in."""
_DISPATCHER = type(np.sum)

IMMUTABLE_MODULES: set[str] = set()
"""The modules whose objects never change once made. The rest of the package adds its own."""


class CacheGuards:
    """The reads that one trace depends on, each with the result that it had.

    Attributes
    ----------
    complete : bool
        Whether these are all that the trace depends on. Once it is false, nothing is recorded.
    nbytes : int
        The size of the copies of arrays.
    """

    def __init__(self, *, enabled: bool) -> None:
        self.complete = enabled
        self._reads: dict[Any, tuple[Callable[..., Any], Sequence[Any], Any]] = {}
        self._arrays: dict[int, tuple[Any, Any, bytearray | str]] = {}
        self.nbytes = 0

    def hold(self) -> bool:
        """Whether every read gives now what it gave then. One that now fails does not."""
        try:
            return (
                self.complete
                and all(_same(reader(*args), old) for reader, args, old in self._reads.values())
                and all(_is_unchanged(*guard) for guard in self._arrays.values())
            )
        except Exception:
            return False

    def give_up(self) -> None:
        """Note that the trace depends on something that cannot be watched."""
        self.complete, self._reads, self._arrays = False, {}, {}

    def read(self, reader: Callable[..., Any], *args: Any) -> Any:
        """Return ``reader(*args)``, and guard that it goes on giving the same object.

        A reader that builds a new list each time must return `Items`.
        """
        return self._guarded_read(reader, args) if self.complete else reader(*args)

    def _guarded_read(self, reader: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        try:
            value = reader(*args)
        # The function may catch the error and go on, and then depends on the read failing.
        except BaseException:
            self.give_up()
            raise
        self._reads.setdefault((id(reader), *map(id, args)), (reader, args, value))
        return value

    def require(self, watched: object) -> None:
        """Give up unless `watched` is true."""
        if not watched:
            self.give_up()

    def note_code(self, function: FunctionType) -> None:
        """Guard the code and the defaults of a function that the trace follows.

        Its globals and its closure are guarded as they are read.
        """
        if self.complete:
            self.read(_definition, function)
            is_ours = str(function.__globals__.get("__name__")).startswith("tapebraid.")
            self.require(is_ours or not _uses_reflection(function.__code__))

    def note_value(self, value: Any) -> None:
        """Guard a value that the function gets as it is, with no stand-in to record reads."""
        kind = type(value)
        if not self.complete or kind in ATOMS or id(value) in self._arrays:
            return
        if kind is np.ndarray and value.dtype.kind in "biufc":
            fits = self.nbytes + value.nbytes <= _MOST_COPIED
            self.nbytes += value.nbytes * fits
            content = bytearray(_memory(value)) if fits else _digest(value)
            self._arrays[id(value)] = value, _form(value), content
        elif kind is Structure:
            self.note_form(value)
        elif kind is tuple:
            for item in value:
                self.note_value(item)
        else:
            self.require(is_constant(value))

    def note_form(self, form: Structure) -> None:
        """Check the structure of an argument. A class of the user's in it might read anything."""
        if form.static is not None:
            self.require(type(form.static.value) in ATOMS)
        else:
            self.require(form.kind in (None, dict, tuple, list, type(None)))
        for child in form.children:
            self.note_form(child)

    def note_call(self, args: Sequence[Any], options: Mapping[str, Any]) -> None:
        """Check a call of a library's function that has no entry in the dispatch table.

        A string among its arguments may be the name of a file, whose contents cannot be watched.
        """
        given = (*args, *(x for name, x in options.items() if name != "dtype"))
        self.require({str, bytes}.isdisjoint(map(type, given)))


class Items(list[Any]):
    """A list that each read builds anew, and that is therefore compared item by item."""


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
    # The text is compared, because == would take -0.0 for 0.0.
    return kind in (float, int, str) and repr(new) == repr(old)


def _definition(function: FunctionType) -> Items:
    parts = function.__code__, function.__defaults__, function.__kwdefaults__
    return Items((*parts, len(vars(function))))


def _form(array: Any) -> Any:
    return array.shape, array.dtype, array.strides, array.flags.writeable


def _memory(array: Any) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _digest(array: Any) -> str:
    return hashlib.sha1(_memory(array)).hexdigest()


def _is_unchanged(array: Any, form: Any, content: bytearray | str) -> bool:
    read = _digest if isinstance(content, str) else _memory
    return bool(_form(array) == form and content == read(array))


@lru_cache(maxsize=1024)
def _uses_reflection(code: CodeType) -> bool:
    """Whether `code` may bypass a stand-in, as ``type(self).rate`` or ``self.__dict__`` does."""
    used = (x for inner in nested_code(code) for x in (*inner.co_names, *inner.co_consts))
    return any(type(x) is str and (x in _REFLECTION or x.startswith("__")) for x in used)


def is_constant(value: Any) -> bool:
    """Whether `value` is known to have no state that can change."""
    kind = type(value)
    if isinstance(value, (np.number, np.bool_, np.dtype, type(np.s_))) or value is Ellipsis:
        return True
    if kind in (GenericAlias, UnionType) or kind.__module__ == "typing" or value is Any:
        # Such values are read for the annotations of an inner function.
        return True
    # A ufunc from np.frompyfunc calls Python code, and has only a loop for objects.
    if kind is np.ufunc:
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
