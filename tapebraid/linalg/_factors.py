"""Factorisations of a constant matrix, on plain arrays in double precision."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tapebraid.linalg._arrays import is_sparse
from tapebraid.linalg._substitution import Substitution

# Up to this size a dense product beats a sparse triangular solve.
_SMALL = 200
# From this many multiplications in a row on, substitution by blocks of rows beats SuperLU.
_WIDE = 1500
# A product with the inverse leaves a residual of about condition × eps, where LU leaves eps.
_WELL_CONDITIONED = 1e3


class Factors(ABC):
    """Solves with A and with its transpose. It keeps nothing of a solve, so traces may share it."""

    def __init__(self, matrix: Any) -> None:
        self.n: int = matrix.shape[0]
        self.dtype: np.dtype[Any] = matrix.dtype

    @abstractmethod
    def solve(self, b: Any, transposed: bool) -> Any:
        """A⁻¹b or A⁻ᵀb, for `b` of this dtype and of shape (n,) or (n, k)."""


class Inverse(Factors):
    """The explicit inverse, which makes a whole batch one matrix product."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.inverse = np.linalg.inv(matrix)
        size = np.abs(self.inverse)
        self.condition = float(size.sum(axis=0).max()) * float(np.abs(matrix).sum(axis=0).max())
        # The inverse of a band decays into subnormal numbers, which are slow to multiply.
        self.inverse[size < 1e-150 * size.max()] = 0

    def solve(self, b: Any, transposed: bool) -> Any:
        return (self.inverse.T if transposed else self.inverse).dot(b)


class DenseLU(Factors):
    def __init__(self, matrix: Any) -> None:
        from scipy.linalg import get_lapack_funcs

        super().__init__(matrix)
        self.lu, self.pivots, _ = get_lapack_funcs("getrf", (matrix,))(matrix)

    def solve(self, b: Any, transposed: bool) -> Any:
        from scipy.linalg import lapack

        getrs = lapack.zgetrs if self.dtype.kind == "c" else lapack.dgetrs
        # The wrapper shifts the pivots in place while it runs, so threads must not share them.
        return getrs(self.lu, self.pivots.copy(), b, transposed)[0]


class Unfactored(Factors):
    """NumPy cannot keep an LU factorisation, so without SciPy each solve repeats it."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.matrix = matrix

    def solve(self, b: Any, transposed: bool) -> Any:
        return np.linalg.solve(self.matrix.T if transposed else self.matrix, b)


class SparseLU(Factors):
    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        super().__init__(matrix)
        self._wide: dict[bool, Substitution | None] = {}
        size = abs(matrix)
        # Ordering A + Aᵀ halves the fill of a stencil, but only while pivots stay on the diagonal.
        dominant = np.all(2.001 * size.diagonal() >= np.ravel(size.sum(axis=0)))
        try:
            self.lu = splu(matrix, permc_spec="MMD_AT_PLUS_A" if dominant else "COLAMD")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, b: Any, transposed: bool) -> Any:
        if b.ndim == 2 and b.shape[1] * self.lu.nnz >= _WIDE * self.n:
            if transposed not in self._wide:
                substitution = Substitution(self.lu, transposed)
                self._wide[transposed] = substitution if substitution.is_accurate else None
            if wide := self._wide[transposed]:
                return wide.solve(b)
        return self.lu.solve(b, "T" if transposed else "N")


def factor(matrix: Any) -> Factors:
    """The fastest accurate factors of a finite square matrix. LinAlgError if it is singular."""
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float)
    sparse = is_sparse(matrix)
    if not sparse or matrix.shape[0] <= _SMALL:
        inverse = Inverse(matrix.toarray() if sparse else matrix)
        if inverse.condition <= _WELL_CONDITIONED:
            return inverse
    factors: Factors
    if sparse:
        factors = SparseLU(matrix.tocsc())
    else:
        try:
            factors = DenseLU(matrix)
        except ImportError:
            factors = Unfactored(matrix)
    if not _condition(matrix, factors) * np.finfo(float).eps < 1:
        raise np.linalg.LinAlgError("singular to working precision")
    return factors


def _condition(matrix: Any, factors: Factors) -> float:
    """Estimate ‖(R A C)⁻¹‖ by inverse iteration, where R and C scale rows and columns to 1.

    The scaling tells a singular matrix from one whose unknowns merely have different units.
    """
    size = abs(matrix)
    with np.errstate(all="ignore"):
        rows = size @ np.ones(factors.n)
        columns = size.T @ (1 / rows)
        start = np.random.default_rng(0).standard_normal(factors.n).astype(factors.dtype)
        x = columns * factors.solve(rows * start, False)
        y = rows * factors.solve(columns * x.conj() / np.linalg.norm(x), True)
        return float(np.linalg.norm(y))
