"""`matvec` and `factorize`, for a constant matrix or for one that `sparse` has made."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._engines.owners import owner
from tapebraid._numerics import sparse
from tapebraid._numerics.factors import Factors, factor
from tapebraid._numerics.failures import not_constant
from tapebraid._numerics.matrices import check_finite, is_sparse
from tapebraid.linalg._arrays import as_matrix, as_vectors
from tapebraid.linalg._sparse import Sparse


def matvec(A: Any, x: Any) -> Any:
    """Multiply by a matrix, differentiably in `x` and in the values of one from `sparse`.

    Parameters
    ----------
    A : array, SciPy sparse matrix or the result of `sparse`, shape (m, n)
        Real or complex. Only one from `sparse` may depend on the state or the parameters.
    x : array, shape (n,) or (n, k)
        One vector, or one for each of k time points.

    Returns
    -------
    array, shape (m,) or (m, k)
        ``A @ x``, in the precision of `x`.
    """
    if isinstance(A, Sparse):
        return A @ x
    A = as_matrix(A, "tb.linalg.matvec")
    x = as_vectors(x, A.shape[1], "tb.linalg.matvec: x")
    return owner(A, x).product(A, x, False)


def factorize(A: Any) -> Callable[..., Any]:
    """Factorise a matrix once, for any number of differentiable solves.

    Parameters
    ----------
    A : array, SciPy sparse matrix or the result of `sparse`, shape (n, n)
        Real or complex. Only one from `sparse` may depend on the state or the parameters.
        Changing it afterwards does not affect the solves.

    Returns
    -------
    solve : callable
        ``solve(b)`` gives x with ``A @ x = b``, for `b` of shape (n,) or (n, k), in the shape and
        precision of `b`. ``solve(b, adjoint=True)`` solves with the conjugate transpose of `A`.

    Raises
    ------
    ValueError
        If `A` is not square, not finite, or singular to working precision.
    """
    name = "tb.linalg.factorize"
    if not isinstance(A, Sparse):
        A = as_matrix(A, name)
        if not is_sparse(A) and (A := owner(A).constant(A)) is None:
            raise not_constant(name)
    if A.shape[0] != A.shape[1] or not A.shape[0]:
        raise ValueError(f"{name}: A has shape {A.shape}, but must be square and not empty")
    if not isinstance(A, Sparse):
        check_finite(A, name)
        factored = partial(factor, A)
    elif (fixed := A._constant()) is None or not np.isfinite(fixed[1]).all():
        # The values are traced, differ between time points or are not finite, so each solve has to
        # factorise for itself.
        return A._solve
    else:
        factored = partial(sparse.factors, *fixed)
    try:
        return FactorizedSolve(factored())
    except np.linalg.LinAlgError:
        raise ValueError(
            f"tb.linalg.factorize: A, of shape {A.shape}, is singular to working precision, so "
            "A x = b has no unique solution. Look for an empty row or a missing boundary condition"
        ) from None


class FactorizedSolve:
    """The function that `factorize` returns."""

    __slots__ = ("_factors",)

    def __init__(self, factors: Factors) -> None:
        self._factors = factors

    def __call__(self, b: Any, *, adjoint: bool = False) -> Any:
        """Solve ``A @ x = b``, or ``A.conj().T @ x = b``, for `b` of shape (n,) or (n, k)."""
        factors = self._factors
        if adjoint and factors.dtype.kind == "c":
            factors = factors.conjugate
        b = as_vectors(b, factors.n, "solve of tb.linalg.factorize: b")
        return owner(b).solution(factors, b, bool(adjoint))

    def __repr__(self) -> str:
        return f"<solve with a factorised {self._factors.n} × {self._factors.n} matrix>"
