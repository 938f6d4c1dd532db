"""The checks and the dtype rule that all of `tapebraid.linalg` shares."""

import sys
from typing import Any

import numpy as np

from tapebraid._errors import AdjointError
from tapebraid._traced import hides_traced, is_box, is_jax, is_traced


def is_sparse(matrix: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))


def as_numbers(value: Any, name: str) -> Any:
    """`value` as a plain array of numbers."""
    if hides_traced(value):
        raise AdjointError(
            f"{name} holds traced values in a list or in an array of dtype object, which would "
            "lose their derivatives. Make it one array with autograd.numpy or jax.numpy"
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, but is a {type(value).__name__} "
            f"that converts to dtype {array.dtype}"
        )
    return array


def as_operand(value: Any, name: str) -> Any:
    """`value` as an array of NumPy, autograd or JAX."""
    if (type(value) is np.ndarray and value.dtype.kind in "fc") or is_jax(value):
        return value
    if is_box(value):
        # A traced tuple or list has no shape, and is refused for the traced values it holds.
        return value if hasattr(value, "shape") else as_numbers(list(value), name)
    return as_numbers(value, name)


def as_matrix(matrix: Any, caller: str) -> Any:
    """`matrix` as a plain 2-D array or a SciPy sparse matrix."""
    if type(matrix) is not np.ndarray or matrix.dtype.kind not in "fc":
        if is_sparse(matrix):
            if matrix.format not in ("csr", "csc", "dia"):
                matrix = matrix.tocsr()
        elif is_traced(matrix) or hides_traced(matrix):
            raise AdjointError(
                f"{caller} needs a constant matrix, but A is traced: it depends on u or p, or "
                "was built from JAX values inside the step. Build a constant A with NumPy or "
                "SciPy; keep factors outside, as in p * matvec(A, x); or, for entries that vary, "
                "use tb.linalg.solve_banded, or @ and linalg.solve of autograd.numpy or jax.numpy"
            )
        else:
            matrix = as_numbers(matrix, f"{caller}: A")
    if matrix.ndim != 2:
        raise ValueError(f"{caller}: A has shape {matrix.shape}, but a matrix has two axes")
    return matrix


def check_finite(matrix: Any, caller: str) -> None:
    if not np.isfinite(matrix.tocoo().data if is_sparse(matrix) else matrix).all():
        raise ValueError(f"{caller}: A holds NaN or infinity, but all its entries must be finite")


def check_operand(shape: tuple[int, ...], n: int, name: str) -> None:
    if not 0 < len(shape) < 3 or shape[0] != n:
        raise ValueError(
            f"{name} has shape {shape}, but the matrix needs ({n},), or ({n}, k) for k time "
            "points. Reshape a field to one axis first, and keep time last"
        )


def result_dtype(matrix: np.dtype[Any], operand: np.dtype[Any]) -> np.dtype[Any]:
    """The operand's precision, so that a float32 state stays float32; complex if either is."""
    if operand.kind not in "fc":
        operand = np.dtype(float)
    return np.promote_types(operand, np.complex64 if matrix.kind == "c" else np.float32)
