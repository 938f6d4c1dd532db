"""Pads blocks of any length to a few fixed sizes, since JAX compiles a program for each shape."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from tapebraid._vectors.memory import aligned_bytes, is_aligned
from tapebraid._vectors.space import Data

_RATIO = 16


def cut(count: int, most: int) -> Iterator[tuple[slice, int]]:
    """Cut `count` points into batches, each with the size that it is padded to.

    The sizes are `most`, `most`/16, `most`/256, ... and 1. At most 3/4 of a batch is padding,
    unless it has a handful of points.
    """
    sizes = [most]
    while sizes[-1] >= 4 * _RATIO:
        sizes.append(sizes[-1] // _RATIO)
    start = 0
    while (left := count - start) > 0:
        size = next((size for size in sizes if 4 * left >= size), sizes[-1]) if count > 1 else 1
        yield slice(start, min(start + size, count)), size
        start += size


class Stage:
    """Buffers that are filled for one call of a program, and used again for the next."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, Data] = {}

    def put(self, name: Hashable, rows: Data, size: int, dtype: Any, pad: Any = None) -> Data:
        """`rows`, padded with `pad` to `size` rows, in the buffer called `name`.

        If `pad` is None, the padding is whatever the buffer held before.
        """
        if len(rows) == size and rows.dtype == dtype and is_aligned(rows):
            # No copy is needed: JAX reads an aligned array in place, and never writes to an
            # argument.
            return rows
        buffer = self._buffers.get((name, size))
        if buffer is None:
            buffer = self._buffers[name, size] = _aligned((size, *rows.shape[1:]), np.dtype(dtype))
        buffer[: len(rows)] = rows
        if pad is not None and len(rows) < size:
            buffer[len(rows) :] = pad
        return buffer


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Data:
    nbytes = int(np.prod(shape)) * dtype.itemsize
    memory = aligned_bytes(nbytes)
    memory.fill(0)
    return memory.view(dtype).reshape(shape)
