"""Constant matrices, dense or sparse, and their products with plain arrays."""

import sys
from cmath import isfinite
from typing import Any

import numpy as np


def is_sparse(matrix: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))


def check_finite(matrix: Any, caller: str = "tb.linalg.matvec") -> None:
    if not np.isfinite(matrix.tocoo().data if is_sparse(matrix) else matrix).all():
        raise ValueError(f"{caller}: A holds NaN or infinity, but all its entries must be finite")


def result_dtype(matrix: np.dtype[Any], operand: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype of A x or A⁻¹x, which is complex if either is.

    It has the precision of the operand x, so that a float32 state stays float32.
    """
    if operand.kind not in "fc":
        operand = np.dtype(float)
    return np.promote_types(operand, np.complex64 if matrix.kind == "c" else np.float32)


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    """A x or Aᵀx."""
    y = (matrix.T if transposed else matrix) @ x
    # NaN or infinity in A shows in every column of y, and one column is far cheaper to search.
    column = y if y.ndim == 1 else y[:, :1]
    if not isfinite(np.vdot(column, column)):
        check_finite(matrix)
    return y.astype(result_dtype(matrix.dtype, x.dtype), copy=False)
