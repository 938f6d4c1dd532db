"""Sparse triangular solves for wide batches and heavy fill, where SuperLU's own are slow.

A block of rows takes two products over all columns at once: a sparse one with the unknowns found
so far, and a dense one with the inverse of its diagonal block.
"""

from typing import Any

import numpy as np

_ROWS = 32
# Multiplying by the inverse of a block leaves a residual of about its condition × eps.
_WELL_CONDITIONED = 1e3


class Triangle:
    """A sparse triangular matrix, cut into blocks of rows."""

    def __init__(self, matrix: Any, lower: bool) -> None:
        from scipy.sparse import csr_array

        entries, n = matrix.tocoo(), matrix.shape[0]
        i, j, values = entries.row, entries.col, entries.data
        inside = i // _ROWS == j // _ROWS
        outside = csr_array((values[~inside], (i[~inside], j[~inside])), shape=(n, n))
        blocks = np.tile(np.eye(_ROWS, dtype=values.dtype), (-(-n // _ROWS), 1, 1))
        blocks[i[inside] // _ROWS, i[inside] % _ROWS, j[inside] % _ROWS] = values[inside]
        # LAPACK does not pivot in an upper triangle, so the inverse keeps its exact zeros.
        inverses = np.linalg.inv(blocks.swapaxes(1, 2) if lower else blocks)
        inverses = inverses.swapaxes(1, 2).copy() if lower else inverses
        condition = (abs(inverses) @ abs(blocks).sum(axis=2, keepdims=True)).max()
        self.is_accurate = bool(condition <= _WELL_CONDITIONED)
        self._steps = []
        for start, inverse in zip(range(0, n, _ROWS), inverses, strict=True):
            size = min(_ROWS, n - start)
            rows = slice(start, start + size)
            self._steps.append((rows, outside[rows], inverse[:size, :size]))
        if not lower:
            self._steps.reverse()

    def solve_in_place(self, x: Any) -> None:
        for rows, known, inverse in self._steps:
            np.dot(inverse, x[rows] - known @ x if known.nnz else x[rows].copy(), out=x[rows])


class Substitution:
    """Solves with A, or with Aᵀ, from SuperLU's factors P A Q = L U."""

    def __init__(self, lu: Any, transposed: bool) -> None:
        lower, upper = (lu.U.T, lu.L.T) if transposed else (lu.L, lu.U)
        before, self._after = (lu.perm_c, lu.perm_r) if transposed else (lu.perm_r, lu.perm_c)
        self._before = np.argsort(before)
        self._triangles = Triangle(lower, lower=True), Triangle(upper, lower=False)
        self.is_accurate = all(triangle.is_accurate for triangle in self._triangles)

    def solve(self, b: Any) -> Any:
        x = np.ascontiguousarray(b[self._before])
        for triangle in self._triangles:
            triangle.solve_in_place(x)
        return x[self._after]
