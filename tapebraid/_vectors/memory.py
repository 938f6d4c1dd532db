"""Memory for blocks, reused from one iteration to the next."""

import ctypes
import mmap
import weakref
from collections import defaultdict
from contextlib import suppress
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tapebraid._vectors.space import Data

_SMALL = 1 << 16
"""Blocks of fewer bytes than this are not pooled, since malloc reuses them well enough."""
_LARGE_PAGE = 2**21
_ALIGNMENT = 64
"""A cache line. JAX reads a contiguous array in place if it starts on one."""


_pointer_at, _HEADER_BYTES = ctypes.c_size_t.from_address, object.__basicsize__


def aligned_bytes(count: int) -> Data:
    memory = np.empty(count + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + count]


def paged_bytes(count: int) -> Data:
    """Memory straight from the system, in large pages where it has those.

    Memory that malloc hands out again keeps the small pages that it had. Those lie anywhere in the
    cache, which then holds less, and a stencil on them takes up to a third longer.
    """
    if count < _LARGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return aligned_bytes(count)
    try:
        memory = mmap.mmap(-1, count + _LARGE_PAGE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError(f"There is no room for {count} bytes of fields.") from error
    with suppress(OSError):  # The system may have been built without large pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
    whole = np.frombuffer(memory, np.uint8)
    return whole[-address(whole) % _LARGE_PAGE :][:count]


def is_aligned(array: Data) -> bool:
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


class Pool:
    """Allocates blocks, and reuses the memory of each when the last view of it is gone.

    Each iteration frees a whole tape and builds one just like it. With malloc alone, that memory is
    either returned to the system, and costs page faults when it is used again, or is fragmented
    until the heap has to grow.
    """

    def __init__(self) -> None:
        self._free: dict[int, list[memoryview]] | None = defaultdict(list)

    def empty(self, shape: tuple[int, int], dtype: np.dtype[Any], order: Literal["C", "F"]) -> Data:
        nbytes = shape[0] * shape[1] * dtype.itemsize
        if self._free is None or nbytes < _SMALL:
            return np.empty(shape, dtype, order)
        # Round the size up by less than 1%, so that blocks of nearly equal size can share memory.
        unit = 1 << (nbytes.bit_length() - 8)
        size = -(-nbytes // unit) * unit
        free = self._free[size]
        memory = free.pop() if free else aligned_bytes(size).data
        # NumPy makes `flat` the base of all its views, because its own base is a memoryview and not
        # an array. So `flat` lives exactly as long as any view does.
        flat = np.frombuffer(memory, dtype, shape[0] * shape[1])
        weakref.finalize(flat, self._take_back, memory).atexit = False
        return flat.reshape(shape, order=order)

    def _take_back(self, memory: memoryview) -> None:
        if self._free is not None:
            self._free[memory.nbytes].append(memory)

    def close(self) -> None:
        """Free the unused memory. Blocks that are still in use are freed when they are dropped."""
        self._free = None


@cache
def keep_heap() -> None:
    """Stop glibc from returning the memory of temporary arrays to the system after each batch.

    Taking it back would cost page faults. glibc keeps free memory up to twice the size of the
    largest block freed so far, if that block was below 32 MiB: see M_MMAP_THRESHOLD in mallopt(3).
    So this allocates and frees such a block. It is never written to, and takes no physical memory.
    """
    np.empty(31 << 20, np.uint8)


def address(array: NDArray[Any]) -> int:
    """``array.ctypes.data``, but several times as fast, which matters for short solves.

    In NumPy's C interface, the pointer to the data directly follows the header of the object.
    """
    return _pointer_at(id(array) + _HEADER_BYTES).value
