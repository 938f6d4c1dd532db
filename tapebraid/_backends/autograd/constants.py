"""Keeps the constants of a call as they were, since the caller may refill them before the sweep."""

from typing import Any

import numpy as np
from autograd.tracer import box_types

from tapebraid._backends.autograd.diagnosis import HIDDEN, OBJECTS, Refusal

_SMALL = 1 << 17
"""Up to this many bytes, a copy is cheaper than any way of avoiding it."""

_ATOMS = frozenset({float, int, bool, str, slice, type(None), np.float64})


class Snapshots:
    """Copies of constants. A large array is copied again only when it has changed.

    Large copies last from one trace of a function to the next, and are dropped when a trace does
    not use them. They are never written to, so traces in several threads can share them.
    """

    __slots__ = ("_earlier", "_large", "_small", "copied")

    def __init__(self, small: int = _SMALL) -> None:
        self._small = small
        self.copied = 0
        """Bytes, in all."""
        self._earlier: dict[int, Any] = {}
        self._large: dict[int, Any] = {}

    def next_trace(self) -> None:
        if self._large or self._earlier:
            self._earlier, self._large = self._large, {}

    def keep(self, value: Any) -> Any:
        """What `value` holds now. Refuses a value that hides traced ones."""
        kind = type(value)
        if kind in _ATOMS:
            return value
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                if any(type(item) in box_types for item in value.flat):
                    raise Refusal(OBJECTS)
                return value.copy()
            if value.nbytes > self._small:
                return self._keep_large(value)
            self.copied += value.nbytes
            return value.copy("K")
        if kind is tuple or kind is list:
            return kind(map(self.keep, value))
        if kind is dict:
            return {key: self.keep(item) for key, item in value.items()}
        if kind in box_types:
            raise Refusal(HIDDEN)
        return value

    def _keep_large(self, array: Any) -> Any:
        if _is_frozen(array):
            return array
        address = array.ctypes.data  # Unlike id(), this also finds A.T when it is formed anew.
        copy = self._large.get(address, self._earlier.get(address))
        if copy is None or copy.dtype != array.dtype or not np.array_equal(copy, array):
            copy = array.copy("K")
            self.copied += array.nbytes
        self._large[address] = copy
        return copy


def _is_frozen(array: Any) -> bool:
    """Whether `array` is read-only, and so is the memory that it views."""
    while isinstance(array, np.ndarray) and not array.flags.writeable:
        array = array.base
    return array is None
