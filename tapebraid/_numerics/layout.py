"""The unknowns of an inner solve, packed into one real vector for each point."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tapebraid._numerics.settings import precision_of
from tapebraid._vectors.tree import Structure, Tree


class Layout:
    """Packs leaves to shape (n,), or to (n, k) if they all end in an axis of k points.

    A complex leaf takes two runs of entries, so that functions need not be holomorphic.
    """

    def __init__(
        self,
        structure: Structure,
        shapes: Sequence[tuple[int, ...]],
        dtypes: Sequence[np.dtype[Any]],
        k: int | None,
    ) -> None:
        self.structure, self.shapes, self.dtypes = structure, shapes, dtypes
        self.batch = (k,) if k and k > 1 and all(shape[-1:] == (k,) for shape in shapes) else ()
        reals = sorted((np.finfo(dtype).dtype for dtype in dtypes), key=lambda d: d.itemsize)
        self.dtype, self.precision = reals[-1], precision_of(reals[0])
        self._sizes = [prod(shape) // prod(self.batch) for shape in shapes]
        self.n = sum(
            size * (2 if dtype.kind == "c" else 1)
            for size, dtype in zip(self._sizes, dtypes, strict=True)
        )

    def pack(self, leaves: Sequence[Any], xp: Any = np) -> Any:
        """A new array that holds `leaves`."""
        parts = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            column = xp.reshape(leaf, (-1, *self.batch))
            parts += [xp.real(column), xp.imag(column)] if dtype.kind == "c" else [column]
        return _cast(xp.concatenate(parts), self.dtype)

    def leaves(self, packed: Any) -> list[Any]:
        """The leaves in `packed`, which may be views of it."""
        leaves, start = [], 0
        for size, shape, dtype in zip(self._sizes, self.shapes, self.dtypes, strict=True):
            column, start = packed[start : start + size], start + size
            if dtype.kind == "c":
                column, start = column + 1j * packed[start : start + size], start + size
            column = _cast(column, dtype)
            leaves.append(column.reshape(shape) if shape else column[0])
        return leaves

    def unpack(self, packed: Any) -> Tree:
        return self.structure.build(self.leaves(packed))


def _cast(array: Any, dtype: np.dtype[Any]) -> Any:
    return array if array.dtype == dtype else array.astype(dtype)
