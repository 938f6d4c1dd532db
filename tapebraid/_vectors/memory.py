"""Memory for blocks, reused from one iteration to the next."""

import weakref
from collections import defaultdict
from functools import cache
from typing import Any, Literal

import numpy as np

from tapebraid._vectors.space import Data

_SMALL = 1 << 16
"""Below this many bytes, malloc does as well."""
_ALIGNMENT = 64
"""A cache line. JAX reads a contiguous array in place if it starts on one."""


def aligned_bytes(count: int) -> Data:
    memory = np.empty(count + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + count]


def is_aligned(array: Data) -> bool:
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


class Pool:
    """Takes a block's memory back when the last view of it is gone.

    Each iteration frees a whole tape and builds one just like it. Left to malloc, that memory is
    either returned to the system and faulted in again, or split up until the heap has to grow.
    """

    def __init__(self) -> None:
        self._free: dict[int, list[memoryview]] | None = defaultdict(list)
        keep_heap()

    def empty(self, shape: tuple[int, int], dtype: np.dtype[Any], order: Literal["C", "F"]) -> Data:
        nbytes = shape[0] * shape[1] * dtype.itemsize
        if self._free is None or nbytes < _SMALL:
            return np.empty(shape, dtype, order)
        unit = 1 << (nbytes.bit_length() - 8)  # sizes within 1% share their memory
        size = -(-nbytes // unit) * unit
        free = self._free[size]
        memory = free.pop() if free else aligned_bytes(size).data
        # Through frombuffer, views refer to `flat` and not to the array behind `memory`.
        flat = np.frombuffer(memory, dtype, shape[0] * shape[1])
        weakref.finalize(flat, self._take_back, memory).atexit = False
        return flat.reshape(shape, order=order)

    def _take_back(self, memory: memoryview) -> None:
        if self._free is not None:
            self._free[memory.nbytes].append(memory)

    def close(self) -> None:
        """Free what is unused, and from now on whatever falls out of use."""
        self._free = None


@cache
def keep_heap() -> None:
    """Stop glibc from returning a batch's temporaries to the system, only to fault them in again.

    It keeps free memory up to twice the largest block freed so far, if that is below 32 MiB: see
    M_MMAP_THRESHOLD in mallopt(3). This block is never touched, so it takes no pages.
    """
    np.empty(31 << 20, np.uint8)
