"""Products with a small band matrix, as a few dense products that skip most of its zeros."""

import numpy as np

from tapebraid.models._common import Array

STRIP = 16  # Rows in a strip.
FEW = 32  # With fewer columns than this, one call is faster than a call for each strip.


class Banded:
    """A matrix cut into strips of rows, each without the columns of zeros at its ends."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = np.ascontiguousarray(matrix)
        self.strips = []
        for first in range(0, len(matrix), STRIP):
            rows = slice(first, first + STRIP)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1)
            self.strips.append((rows, columns, matrix[rows, columns].copy()))

    def dot(self, x: Array) -> Array:
        """The product with `x` of shape (n,) or (n, k)."""
        if x.ndim == 1 or x.shape[1] < FEW:
            return self.matrix.dot(x)
        result = np.empty_like(x, shape=(len(self.matrix), x.shape[1]))
        for rows, columns, strip in self.strips:
            np.matmul(strip, x[columns], out=result[rows])
        return result
