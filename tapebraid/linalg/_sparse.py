"""`sparse`: a sparse matrix whose entries depend on the state or the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._engines.owners import owner
from tapebraid._numerics.matrices import is_sparse, result_dtype
from tapebraid._numerics.sparse import Pattern
from tapebraid.linalg._arrays import as_operand, as_vectors


def sparse(values: Any, pattern: Any) -> "Sparse":
    """A sparse matrix for `matvec` and `factorize`, which are then differentiable in its entries.

    Parameters
    ----------
    values : array, shape (nnz,) or (nnz, k)
        The entries, in the order of ``pattern.data``; for one matrix, or for each of k time points.
    pattern : SciPy sparse matrix in CSR format
        Its stored entries, zeros included, give the places. Their values are ignored.
    """
    name = "tb.linalg.sparse"
    if not is_sparse(pattern) or pattern.format != "csr" or pattern.ndim != 2:
        raise TypeError(
            f"{name}: pattern is a {type(pattern).__name__}, but must be a SciPy sparse matrix in "
            "CSR format, which fixes the order of the values. Convert it with .tocsr()"
        )
    (m, n), values = pattern.shape, as_operand(values, f"{name}: values")
    rows, columns = np.repeat(np.arange(m), np.diff(pattern.indptr)), pattern.indices[: pattern.nnz]
    if not pattern.has_canonical_format and len(np.unique(rows * n + columns)) < len(rows):
        raise ValueError(
            f"{name}: pattern stores an entry twice. Call pattern.sum_duplicates() first, and give "
            "the values in the order that it then has"
        )
    if values.ndim not in (1, 2) or values.shape[0] != len(rows):
        raise ValueError(
            f"{name}: values has shape {values.shape}, but pattern stores {len(rows)} entries, so "
            f"it needs ({len(rows)},), or ({len(rows)}, k) for k time points"
        )
    # The product is a copy in floating point, in any array library.
    return Sparse(Pattern.of((m, n), rows, columns), 1.0 * values)


class Sparse:
    """The matrix that `sparse` returns. ``A @ x`` is ``matvec(A, x)``."""

    def __init__(self, pattern: Pattern, values: Any) -> None:
        self._pattern, self._values, self.shape = pattern, values, pattern.shape

    def __repr__(self) -> str:
        return f"<sparse {self.shape[0]} × {self.shape[1]} matrix of {len(self._values)} entries>"

    def __matmul__(self, x: Any) -> Any:
        return _applied(_product, self._pattern, self._values, x, "tb.linalg.matvec: x")

    def _constant(self) -> tuple[Pattern, Any] | None:
        """The pattern and the values as a NumPy array; None if they are traced or vary in time."""
        values = owner(self._values).constant(self._values)
        return None if values is None or values.ndim > 1 else (self._pattern, values)

    def _solve(self, b: Any, *, adjoint: bool = False) -> Any:
        pattern, values = self._pattern, self._values
        if adjoint:
            pattern, values = pattern.transposed, owner(values).conjugate(values)
        return _applied(_solution, pattern, values, b, "solve of tb.linalg.factorize: b")


def _applied(
    operation: Callable[[Pattern, Any, Any], Any], pattern: Pattern, values: Any, x: Any, name: str
) -> Any:
    """Check `x`, and apply `operation`, which is `_product` or `_solution`.

    The matrices of several time points are treated as one block-diagonal matrix.
    """
    x = as_vectors(x, pattern.shape[1], name)
    dtype = result_dtype(values.dtype, x.dtype)
    if values.ndim == 1:
        y = operation(pattern, values, x)
    elif x.shape[1:] == (k := values.shape[1],):
        y = operation(pattern.repeated(k), values.T.ravel(), x.T.ravel()).reshape(k, -1).T
    else:
        raise ValueError(
            f"{name} has shape {x.shape}, but the matrix has values for {values.shape[1]} time "
            "points. Give it a column for each"
        )
    return y if y.dtype == dtype else y.astype(dtype)


def _product(pattern: Pattern, values: Any, x: Any) -> Any:
    return owner(values, x).sparse_product(pattern, values, x)


def _solution(pattern: Pattern, values: Any, b: Any) -> Any:
    if pattern.band is None:
        return owner(values, b).solve_sparse(pattern, values, b)
    bands, entries = pattern.band
    return owner(values, b).solve_banded(bands, values[entries] * (entries >= 0), b)
