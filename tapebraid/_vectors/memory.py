"""Memory for blocks."""

import mmap
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from tapebraid._vectors.space import Data

_LARGE = 4 << 20


def allocate(
    shape: tuple[int, int], dtype: np.dtype[Any], order: Literal["C", "F"], *, zeroed: bool
) -> Data:
    """A new array.

    A large one gets pages of its own. On the heap, the tape's many small blocks would split up
    the hole that it leaves, and the heap would grow from one iteration to the next.
    """
    nbytes = shape[0] * shape[1] * dtype.itemsize
    if nbytes >= _LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):  # NumPy then finds the memory, or says how much is lacking
            pages = mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE)
            pages.madvise(mmap.MADV_HUGEPAGE)
            return np.ndarray(shape, dtype, pages, order=order)
    return np.zeros(shape, dtype, order) if zeroed else np.empty(shape, dtype, order)
