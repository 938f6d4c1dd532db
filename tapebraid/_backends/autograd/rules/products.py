"""Products and solves of vectors and matrices."""

from typing import Any

import numpy as np

from tapebraid._backends.autograd.linear import Partial
from tapebraid._backends.autograd.rules.table import require, rule


@rule("dot matmul", linear=True)
def _product(ans: Any, a: Any, b: Any) -> list[Partial] | None:
    a, b = np.asarray(a), np.asarray(b)
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2):
        return None

    def pull_a(g: Any) -> Any:
        return g @ b.T if b.ndim == 2 else np.multiply.outer(g, b)

    def pull_b(g: Any) -> Any:
        return a.T @ g if a.ndim == 2 else np.multiply.outer(a, g)

    return [(lambda da: da @ b, pull_a), (lambda db: a @ db, pull_b)]


@rule("outer", linear=True)
def _outer(ans: Any, a: Any, b: Any) -> list[Partial]:
    return [
        (lambda da: np.outer(da, b), lambda g: (g @ np.ravel(b)).reshape(a.shape)),
        (lambda db: np.outer(a, db), lambda g: (np.ravel(a) @ g).reshape(b.shape)),
    ]


@rule("cross")
def _cross(
    ans: Any, a: Any, b: Any, axisa: Any = -1, axisb: Any = -1, axisc: Any = -1, axis: Any = None
) -> list[Partial]:
    if axis is not None:
        axisa = axisb = axisc = axis
    require(np.shape(a)[axisa] == np.shape(b)[axisb] == 3, "vectors of length 2")

    def restore(bar: Any, x: Any, along: int) -> Any:
        """Axes that broadcasting added stay in front."""
        return np.moveaxis(bar, -1, along % x.ndim - x.ndim)

    return [
        (
            lambda da: np.cross(da, b, axisa, axisb, axisc),
            lambda g: restore(np.cross(b, g, axisb, axisc), a, axisa),
        ),
        (
            lambda db: np.cross(a, db, axisa, axisb, axisc),
            lambda g: restore(np.cross(g, a, axisc, axisa), b, axisb),
        ),
    ]


@rule("linalg.solve")
def _solve(ans: Any, a: Any, b: Any) -> list[Partial]:
    a = np.asarray(a)
    vectors = ans.ndim < a.ndim or np.ndim(b) == 1

    def columns(y: Any) -> Any:
        return y[..., None] if vectors else y

    def solve(matrix: Any, right: Any) -> Any:
        # Equal ranks, or NumPy 1 would take a matrix on the right for a stack of vectors.
        right = right.reshape((1,) * (matrix.ndim - right.ndim) + right.shape)
        solution = np.linalg.solve(matrix, right)
        return solution[..., 0] if vectors else solution

    def pull_b(g: Any) -> Any:
        return solve(_t(a), columns(g))

    return [
        (
            lambda da: -solve(a, da @ columns(ans)),
            lambda g: -columns(pull_b(g)) @ _t(columns(ans)),
        ),
        (lambda db: solve(a, columns(db)), pull_b),
    ]


@rule("linalg.inv")
def _inverse(ans: Any, a: Any) -> list[Partial]:
    return [(lambda da: -ans @ da @ ans, lambda g: -_t(ans) @ g @ _t(ans))]


@rule("linalg.cholesky")
def _cholesky(ans: Any, a: Any) -> list[Partial]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ is `lower`. NumPy reads only the lower triangle of A."""
    require(np.isrealobj(a), "a complex matrix")

    def lower(m: Any) -> Any:
        return np.tril(m) / (1 + np.eye(m.shape[-1]))

    def push(da: Any) -> Any:
        da = lower(da) + _t(lower(da))
        return ans @ lower(np.linalg.solve(ans, _t(np.linalg.solve(ans, da))))

    def pull(g: Any) -> Any:
        s = np.linalg.solve(_t(ans), _t(np.linalg.solve(_t(ans), lower(_t(ans) @ g))))
        return lower(s + _t(s))

    return [(push, pull)]


def _t(matrices: Any) -> Any:
    return matrices.swapaxes(-1, -2)


# Autograd's rules for the rest are right only in these cases.


@rule("kron")
def _kron(ans: Any, a: Any, b: Any) -> None:
    require(ans.ndim <= 2, "more than two axes")


@rule("linalg.pinv linalg.slogdet")
def _real_only(ans: Any, a: Any) -> None:
    require(np.isrealobj(a), "a complex matrix")
