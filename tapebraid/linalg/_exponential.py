"""`expm`: the exponential of a matrix that may depend on the state or the parameters."""

from typing import Any

from tapebraid._engines.owners import owner
from tapebraid._numerics.matrices import is_sparse
from tapebraid.linalg._arrays import as_operand


def expm(A: Any) -> Any:
    """The matrix exponential, differentiably in `A`, also where its eigenvalues are equal.

    Parameters
    ----------
    A : array, shape (n, n) or (..., n, n)
        Real or complex: a matrix, or a stack of them as in `numpy.linalg`.

    Returns
    -------
    array, in the shape and precision of `A`
        It is NaN where the matrix is not finite.
    """
    A = as_operand(A.toarray() if is_sparse(A) else A, "tb.linalg.expm: A")
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or not A.shape[-1]:
        raise ValueError(
            f"tb.linalg.expm: A has shape {A.shape}, but its last two axes must hold a square "
            "matrix. Any axis of time points comes first"
        )
    return owner(A).expm(A if A.dtype.kind in "fc" else 1.0 * A)
