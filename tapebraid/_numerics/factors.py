"""Factorisations of a constant matrix, on plain arrays in double precision."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._numerics.bands import Bands, narrow_bands
from tapebraid._numerics.matrices import is_sparse, result_dtype
from tapebraid._numerics.substitution import WELL_CONDITIONED, SparseLU

# Up to this many unknowns, a product with the dense inverse is faster than sparse LU solves.
_SMALL = 200

Solver = Callable[[NDArray[Any], bool], Any]
"""``(b, transposed) ->`` A⁻¹b or A⁻ᵀb, for `b` of the dtype of A and of shape (n,) or (n, k)."""


class SingularMatrix(np.linalg.LinAlgError):
    """Its message is a clause about the user's function."""


@dataclass(frozen=True, eq=False)
class Factors:
    """Solves with A and with its transpose. It never changes, so traces and solves may share it."""

    n: int
    dtype: np.dtype[Any]
    solve: Solver
    key: bytes
    """A hash of the entries of A, by which equal matrices are recognised."""
    inverse: NDArray[Any] | None
    """A⁻¹, if multiplying by it is fast and accurate; else None."""
    band: tuple[Bands, NDArray[Any], bool] | None
    """``(bands, ab, dominant)`` if A is a narrow band; else None.

    If A is diagonally dominant by rows or by columns, neither A nor Aᵀ needs pivoting.
    """

    @cached_property
    def conjugate(self) -> "Factors":
        """The factors of the complex conjugate of A."""
        inverse = None if self.inverse is None else self.inverse.conj()
        band = self.band and (self.band[0], self.band[1].conj(), self.band[2])
        solve = partial(_by_conjugate, self.solve)
        return Factors(self.n, self.dtype, solve, self.key + b"*", inverse, band)


def solution(factors: Factors, b: NDArray[Any], transposed: bool) -> Any:
    """A⁻¹b or A⁻ᵀb, in the precision of `b`."""
    if b.dtype.kind == "c" and factors.dtype.kind != "c":
        x = solution(factors, b.real, transposed) + 1j * solution(factors, b.imag, transposed)
    else:
        x = factors.solve(b.astype(factors.dtype, copy=False), transposed)
    return x.astype(result_dtype(factors.dtype, b.dtype), copy=False)


def factor(matrix: Any) -> Factors:
    """Factorise a finite square matrix, dense or sparse, in the fastest way that is accurate.

    Raises `SingularMatrix` if it is singular to working precision.
    """
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float)
    n, sparse = matrix.shape[0], is_sparse(matrix)
    inverse = None if sparse and n > _SMALL else _inverse(matrix.toarray() if sparse else matrix)
    solve: Solver
    if inverse is not None:
        solve = partial(_by_inverse, inverse)
    else:
        solve = SparseLU(matrix.tocsc()) if sparse else _dense_lu(matrix)
        if not _condition(matrix, solve) * np.finfo(float).eps < 1:
            raise SingularMatrix(
                "it solves with a matrix that is singular to working precision. If a constant is "
                "left free, as by a periodic Laplacian, fix one unknown"
            )
    i, j, values = _entries(matrix)
    key = hashlib.sha256(b"".join(a.tobytes() for a in (np.array(n), i * n + j, values))).digest()
    return Factors(n, matrix.dtype, solve, key, inverse, _band(n, i, j, values))


def _entries(matrix: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows, columns and values of the entries that are not zero, row by row."""
    if is_sparse(matrix):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    i, j = (index.astype(np.int64) for index in matrix.nonzero())
    return i, j, matrix.data if is_sparse(matrix) else matrix[i, j]


def _band(
    n: int, i: NDArray[Any], j: NDArray[Any], values: NDArray[Any]
) -> tuple[Bands, NDArray[Any], bool] | None:
    if (bands := narrow_bands(i, j)) is None:
        return None
    lower, upper = bands
    ab = np.zeros((lower + upper + 1, n), values.dtype)
    ab[upper + i - j, j] = values
    sums = (np.bincount(index, abs(values), n) for index in (i, j))
    return bands, ab, any((total <= (2 + 1e-12) * abs(ab[upper])).all() for total in sums)


def _inverse(matrix: Any) -> Any:
    """The inverse, which solves a whole batch in one product; None if A is ill-conditioned."""
    inverse = np.linalg.inv(matrix)
    size = abs(inverse)
    condition = float(size.sum(axis=0).max()) * float(abs(matrix).sum(axis=0).max())
    # The entries of a band matrix's inverse decay to subnormal numbers, which are slow to multiply.
    inverse[size < 1e-150 * size.max()] = 0
    return inverse if condition <= WELL_CONDITIONED else None


def _dense_lu(matrix: Any) -> Solver:
    try:
        from scipy.linalg import get_lapack_funcs
    except ImportError:  # NumPy cannot keep an LU factorisation, so each solve repeats it.
        return lambda b, transposed: np.linalg.solve(matrix.T if transposed else matrix, b)
    return partial(_by_lu, *get_lapack_funcs("getrf", (matrix,))(matrix)[:2])


def _by_lu(lu: NDArray[Any], pivots: NDArray[Any], b: NDArray[Any], transposed: bool) -> Any:
    from scipy.linalg import get_lapack_funcs

    # SciPy's wrapper adds 1 to the pivots in place during the call, so threads must not share them.
    return get_lapack_funcs("getrs", (lu,))(lu, pivots.copy(), b, transposed)[0]


def _by_inverse(inverse: NDArray[Any], b: NDArray[Any], transposed: bool) -> Any:
    return (inverse.T if transposed else inverse).dot(b)


def _by_conjugate(solve: Solver, b: NDArray[Any], transposed: bool) -> Any:
    return solve(b.conj(), transposed).conj()


def _condition(matrix: Any, solve: Solver) -> float:
    """Estimate ‖(R A C)⁻¹‖ by inverse iteration, where R and C scale rows and columns to 1.

    The scaling tells a singular matrix from one whose unknowns merely have different units.
    """
    size, n = abs(matrix), matrix.shape[0]
    with np.errstate(all="ignore"):
        rows = size @ np.ones(n)
        columns = size.T @ (1 / rows)
        start = np.random.default_rng(0).standard_normal(n).astype(matrix.dtype)
        x = columns * solve(rows * start, False)
        y = rows * solve(columns * x.conj() / np.linalg.norm(x), True)
        return float(np.linalg.norm(y))
