"""Determinants, the Cholesky and QR factorisations, pseudoinverses and least squares.

LAPACK computes the values, and a rule for the tangent gives them their derivatives.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.reductions import squares
from tapebraid._compiler.primitives.defined import defined
from tapebraid._compiler.primitives.elementwise import detach
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.linear_algebra import by_lapack, hermitian, inexact, square
from tapebraid._compiler.transforms.custom_jvp import with_jvp
from tapebraid._numerics.roundoff import least_gap

SlogdetResult = namedtuple("SlogdetResult", "sign logabsdet")
QRResult = namedtuple("QRResult", "Q R")


def real_type(a: Array) -> Any:
    return np.finfo(a.dtype).dtype


def diagonal(a: Array) -> Array:
    return np.diagonal(a, 0, -2, -1)


def from_lower(a: Array) -> Array:
    """The Hermitian matrix with the lower triangle of `a`, which is all that LAPACK reads."""
    n = a.shape[-1]
    whole = np.where(np.tri(n, dtype=bool), a, hermitian(a))
    return np.where(np.eye(n, dtype=bool), np.real(a), whole)


def _trace_of(a: Array, b: Array) -> Array:
    """The trace of ``a @ b``, without forming the product."""
    return np.sum(np.swapaxes(a, -1, -2) * b, (-2, -1))


# Determinants


@implements(np.linalg.det)
def det(a: Array) -> Array:
    a = square(a)
    if a.shape[-1] == 1:
        return np.positive(a[..., 0, 0])
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        minors = (det(a[..., 1:, [(j + 1) % 3, (j + 2) % 3]]) for j in range(3))
        return sum(a[..., 0, j] * minor for j, minor in enumerate(minors))
    return with_jvp(_det_jvp, a, by_lapack(np.linalg.det, a, [((), a.dtype)]))[0]


def _det_jvp(a: Array, da: Array) -> list[Array]:
    """Jacobi's formula: d det(A) = tr(adj(A) dA)."""
    return [_trace_of(_adjugate(a), da)]


def _adjugate(a: Array) -> Array:
    return with_jvp(_adjugate_jvp, a, by_lapack(_cofactors, a, [(a.shape[-2:], a.dtype)]))[0]


def _cofactors(a: Any) -> Any:
    """The adjugate det(A) A⁻¹ of plain matrices. For a singular one it comes from the SVD."""
    determinant = np.linalg.det(a)
    if np.all(determinant != 0):
        return determinant[..., None, None] * np.linalg.inv(a)
    if a.ndim > 2:
        return np.stack(list(map(_cofactors, a)))
    u, s, vh = np.linalg.svd(a)
    others = np.where(np.eye(len(s), dtype=bool), 1, s).prod(axis=1)
    return np.linalg.det(u @ vh) * (hermitian(vh) * others) @ hermitian(u)


def _adjugate_jvp(a: Array, da: Array) -> list[Array]:
    adjugate, inverse = _adjugate(a), np.linalg.inv(a)
    return [_trace_of(adjugate, da)[..., None, None] * inverse - adjugate @ da @ inverse]


@implements(np.linalg.slogdet)
def slogdet(a: Array) -> Any:
    a = square(a)
    values = by_lapack(np.linalg.slogdet, a, [((), a.dtype), ((), real_type(a))])
    sign, size = with_jvp(_slogdet_jvp, a, values)
    return SlogdetResult(sign if a.dtype.kind == "c" else values[0][()], size)


def _slogdet_jvp(a: Array, da: Array) -> list[Array]:
    change = _trace_of(np.linalg.inv(a), da)
    return [slogdet(a).sign * (change - np.real(change)), np.real(change)]


# Triangular factors


@implements(np.linalg.cholesky)
def cholesky(a: Array, *, upper: bool = False) -> Array:
    a = square(a)
    if upper:
        return hermitian(cholesky(hermitian(a)))
    values = by_lapack(np.linalg.cholesky, a, [(a.shape[-2:], a.dtype)])
    return with_jvp(_cholesky_jvp, a, values)[0]


def _cholesky_jvp(a: Array, da: Array) -> list[Array]:
    """From A = L Lᴴ follows L⁻¹ dA L⁻ᴴ = X + Xᴴ, where X = L⁻¹ dL is lower triangular.

    So X is the lower triangle of the left side, with half of its diagonal.
    """
    factor, n = cholesky(a), a.shape[-1]
    whole = np.linalg.solve(factor, hermitian(np.linalg.solve(factor, from_lower(da))))
    return [factor @ (whole * (np.tri(n) - np.eye(n) / 2).astype(real_type(a)))]


@implements(np.linalg.qr)
def qr(a: Array, mode: str = "reduced") -> Any:
    if mode not in ("reduced", "complete", "r"):
        return without_rule(np.linalg.qr, (a, mode), {})
    a = inexact(a)
    (m, n), k = a.shape[-2:], min(a.shape[-2:])
    rows = m if mode == "complete" else k
    types = [((m, rows), a.dtype), ((rows, n), a.dtype)]
    whole_q, whole_r = by_lapack(np.linalg.qr, a, types, "complete" if rows > k else "reduced")
    q, r = with_jvp(_qr_jvp, a, [whole_q[..., :k], whole_r[..., :k, :]])
    sizes = np.max(abs(whole_r[..., :k]), -2)
    regular = np.all(abs(diagonal(whole_r)) > least_gap(a.dtype) * sizes, -1)[..., None, None]
    q, r = (defined(x, regular, "np.linalg.qr where columns depend on each other") for x in (q, r))
    if rows > k:
        q, r = completed(q, whole_q, a), call(np.concatenate, [r, whole_r[..., k:, :]], -2)
    return r if mode == "r" else QRResult(q, r)


def _qr_jvp(a: Array, da: Array) -> list[Array]:
    """From A = Q R follows Qᴴ dA R⁻¹ = Qᴴ dQ + dR R⁻¹.

    The first term is skew-Hermitian, and the second is upper triangular with a real diagonal. So
    the lower triangle of the left side determines both.
    """
    (q, r), k = qr(a), min(a.shape[-2:])
    b = hermitian(np.linalg.solve(hermitian(r[..., :k]), hermitian(da[..., :k])))
    c = hermitian(q) @ b
    lower = c * (np.tri(k) - np.eye(k) / 2).astype(real_type(a))
    turn = lower - hermitian(lower)
    return [b + q @ (turn - c), np.triu(hermitian(q) @ da - turn @ r)]


def completed(columns: Array, basis: Array, a: Array) -> Array:
    """`columns`, followed by the remaining columns of `basis`, which have no derivative.

    LAPACK chooses those freely, to complete an orthonormal basis for the matrix `a`.
    """
    [rest] = with_jvp(_no_jvp, a, [basis[..., columns.shape[-1] :]])
    cause = (
        "the vectors that only complete a basis, as they are arbitrary. Leave them out, with "
        'full_matrices=False or mode="reduced"'
    )
    return call(np.concatenate, [columns, defined(rest, False, cause)], -1)


def _no_jvp(a: Array, da: Array) -> list[Array]:
    """A zero that depends on `da`, so that the derivative passes reach the refusal after it."""
    return [0 * da[..., :1, :1]]


# Least squares


@implements(np.linalg.pinv)
def pinv(a: Array, rcond: Any = None, hermitian: bool = False, **options: Any) -> Array:
    a = from_lower(inexact(a)) if hermitian else inexact(a)
    if rcond is None:
        rcond = options.get("rtol", 1e-15)
    cut = float(np.finfo(a.dtype).eps * max(a.shape[-2:]) if rcond is None else rcond)
    values = by_lapack(np.linalg.pinv, a, [(a.shape[:-3:-1], a.dtype)], cut)
    s = np.linalg.svd(detach(a), compute_uv=False)
    kept = s > cut * s[..., :1]
    apart = np.max(np.where(kept, 0, s), -1) <= 1e-6 * np.min(np.where(kept, s, np.inf), -1)
    cause = "a pseudoinverse that drops singular values near those it keeps. Use a smaller rcond"
    return defined(with_jvp(_pinv_jvp, a, values, cut)[0], apart[..., None, None], cause)


def _pinv_jvp(a: Array, da: Array, cut: float) -> list[Array]:
    """The formula of Golub and Pereyra, which holds as long as the rank stays the same."""
    x, dh = pinv(a, cut), hermitian(da)
    left, right = x @ hermitian(x) @ dh, dh @ hermitian(x) @ x
    return [left - left @ a @ x + right - x @ (a @ right) - x @ da @ x]


@implements(np.linalg.lstsq)
def lstsq(a: Array, b: Array, rcond: Any = None) -> Any:
    b = as_array(b)
    a = inexact(a, b)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(a) != len(b):
        raise np.linalg.LinAlgError("Incompatible dimensions")
    (m, n), eps = a.shape, np.finfo(a.dtype).eps
    cut = eps * max(m, n) if rcond is None else eps if rcond < 0 else rcond
    x, s = call(np.linalg.pinv, a, cut) @ b, np.linalg.svd(a, compute_uv=False)
    rank = plain(np.sum(s > cut * s[0]))
    if m <= n or (is_plain(rank) and rank < n):
        return x, np.zeros(0, s.dtype), rank, s
    return x, np.where(rank < n, np.nan, np.sum(squares(b - a @ x).reshape(m, -1), 0)), rank, s
