"""Sparse LU, with faster triangular solves than SuperLU's for many right-hand sides or much fill.

Substitution goes by blocks of rows. Each block takes two products, for all right-hand sides at
once: a sparse one with the unknowns found so far, and a dense one with the inverse of its diagonal
block.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

WELL_CONDITIONED = 1e3
"""The largest condition number at which a solve is replaced by a product with the inverse.

That product leaves a residual of about condition × eps, where LU leaves eps.
"""

_ROWS = 32
# Blocks are faster than SuperLU from this many multiplications for each row of the matrix on,
# counted over all right-hand sides.
_WIDE = 1500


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
        # Lower triangles are inverted as their transposes. LAPACK never pivots in an upper
        # triangle, so the inverse is exactly triangular.
        inverses = np.linalg.inv(blocks.swapaxes(1, 2) if lower else blocks)
        inverses = inverses.swapaxes(1, 2).copy() if lower else inverses
        condition = (abs(inverses) @ abs(blocks).sum(axis=2, keepdims=True)).max()
        self.is_accurate = bool(condition <= WELL_CONDITIONED)
        self._steps = []
        for start, inverse in zip(range(0, n, _ROWS), inverses, strict=True):
            size = min(_ROWS, n - start)
            rows = slice(start, start + size)
            self._steps.append((rows, outside[rows], inverse[:size, :size]))
        if not lower:
            self._steps.reverse()

    def solve_in_place(self, x: NDArray[Any]) -> None:
        for rows, known, inverse in self._steps:
            np.dot(inverse, x[rows] - known @ x if known.nnz else x[rows].copy(), out=x[rows])


class SparseLU:
    """Solves with A or Aᵀ, from SuperLU's factors P A Q = L U."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        # Minimum degree ordering of A + Aᵀ halves the fill for a stencil, but only if the pivots
        # stay on the diagonal, which they do when A is diagonally dominant by columns.
        size = abs(matrix)
        dominant = np.all(2.001 * size.diagonal() >= np.ravel(size.sum(axis=0)))
        try:
            self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A" if dominant else "COLAMD")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self._triangles: dict[bool, tuple[Triangle, ...]] = {}

    def __call__(self, b: NDArray[Any], transposed: bool) -> Any:
        lu = self._lu
        wide = b.ndim == 2 and b.shape[1] * lu.nnz >= _WIDE * len(b)
        if wide and transposed not in self._triangles:
            lower, upper = (lu.U.T, lu.L.T) if transposed else (lu.L, lu.U)
            both = Triangle(lower, lower=True), Triangle(upper, lower=False)
            self._triangles[transposed] = both if all(t.is_accurate for t in both) else ()
        if not (wide and self._triangles[transposed]):
            return lu.solve(b, "T" if transposed else "N")
        before, after = (lu.perm_c, lu.perm_r) if transposed else (lu.perm_r, lu.perm_c)
        x = np.empty(b.shape, b.dtype)
        x[before] = b
        for triangle in self._triangles[transposed]:
            triangle.solve_in_place(x)
        return x[after]
