"""Products and solves with a constant matrix, on plain arrays."""

from cmath import isfinite
from typing import Any

import numpy as np

from tapebraid.linalg._arrays import check_finite, result_dtype
from tapebraid.linalg._factors import Factors


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    """A x or Aᵀx."""
    y = (matrix.T if transposed else matrix) @ x
    # A non-finite entry of A shows in every column of y, which is far cheaper to search than A.
    column = y if y.ndim == 1 else y[:, :1]
    if not isfinite(np.vdot(column, column)):
        check_finite(matrix, "tb.linalg.matvec")
    if y.dtype is x.dtype and y.dtype.kind == "f":
        return y
    return y.astype(result_dtype(matrix.dtype, x.dtype), copy=False)


def solution(factors: Factors, b: Any, transposed: bool) -> Any:
    """A⁻¹b or A⁻ᵀb."""
    if b.dtype is factors.dtype:
        return factors.solve(b, transposed)
    if b.dtype.kind == "c" and factors.dtype.kind != "c":
        # Real and imaginary parts are columns of one real solve.
        parts = np.ascontiguousarray(b, complex).reshape(len(b), -1).view(float)
        x = np.ascontiguousarray(factors.solve(parts, transposed)).view(complex).reshape(b.shape)
    else:
        x = factors.solve(b.astype(factors.dtype), transposed)
    return x.astype(result_dtype(factors.dtype, b.dtype), copy=False)
