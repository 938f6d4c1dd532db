"""The checks of arguments that all of `tapebraid.linalg` shares."""

from typing import Any

import numpy as np

from tapebraid._engines.owners import PLAIN, owner
from tapebraid._errors import AdjointError
from tapebraid._numerics.failures import not_constant
from tapebraid._numerics.matrices import is_sparse


def as_operand(value: Any, name: str) -> Any:
    """`value` itself if it is a traced or JAX array, and otherwise a NumPy array of numbers."""
    array = _as_array(value, name)
    if array is None:
        raise AdjointError(
            f"{name} holds traced values in a list or in an array of dtype object, which would "
            "lose their derivatives. Make it one array with the stack of your array library"
        )
    return array


def as_matrix(matrix: Any, caller: str) -> Any:
    """Like `as_operand`, for a matrix, which may also be one of SciPy's sparse matrices."""
    if not is_sparse(matrix):
        matrix = _as_array(matrix, f"{caller}: A")
    elif matrix.format not in ("csr", "csc", "dia"):
        matrix = matrix.tocsr()
    if matrix is None:
        raise not_constant(caller)
    if matrix.ndim != 2:
        raise ValueError(f"{caller}: A has shape {matrix.shape}, but a matrix has two axes")
    return matrix


def _as_array(value: Any, name: str) -> Any:
    """As `as_operand`, but None for a list or an array of objects that holds traced values."""
    rules = owner(value)
    if rules is not PLAIN and hasattr(value, "shape") and not isinstance(value, np.ndarray):
        return value
    array = rules.constant(value)
    if array is not None and array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, but is a {type(value).__name__} "
            f"that converts to dtype {array.dtype}"
        )
    return array


def as_vectors(value: Any, n: int, name: str) -> Any:
    """`as_operand` for one vector of shape (n,), or for one at each time point, of shape (n, k)."""
    x = as_operand(value, name)
    if not 0 < len(shape := x.shape) < 3 or shape[0] != n:
        raise ValueError(
            f"{name} has shape {shape}, but the matrix needs ({n},), or ({n}, k) for k time "
            "points. Reshape a field to one axis first, and keep time last"
        )
    return x
