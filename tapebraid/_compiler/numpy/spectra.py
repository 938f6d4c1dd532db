"""Eigenvalues, singular values, and their vectors.

Where two values are equal, they share their derivatives equally, as tied entries do in a maximum.
Their vectors are then not unique and have no derivative. A result that is built from those vectors,
such as a function of the matrix, may well have one, but the chain rule cannot find it, so it is
refused.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import node_of
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.decompositions import completed, diagonal, from_lower, real_type
from tapebraid._compiler.numpy.reductions import squares
from tapebraid._compiler.primitives.defined import defined
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.linear_algebra import (
    by_lapack,
    hermitian,
    inexact,
    invert,
    square,
)
from tapebraid._compiler.transforms.custom_jvp import with_jvp
from tapebraid._numerics.roundoff import least_gap

EigResult = namedtuple("EigResult", "eigenvalues eigenvectors")
SVDResult = namedtuple("SVDResult", "U S Vh")

_REMEDY = (
    "where their vectors are not unique. For a function of the matrix, use tb.linalg.expm or "
    "np.linalg.solve; or move away from the symmetry that makes them equal"
)
_EIGENVALUES = f"a decomposition at equal eigenvalues, {_REMEDY}"
_SINGULAR_VALUES = (
    f"a decomposition at equal or zero singular values (the roots of the eigenvalues of AᴴA), "
    f"{_REMEDY}"
)


def _gaps(w: Array) -> Array:
    """The matrix of the differences w[j] - w[i]."""
    return w[..., None, :] - w[..., :, None]


def _largest(w: Array) -> Array:
    return np.max(abs(w), -1, keepdims=True)


def _alone(w: Array, least: Array) -> Array:
    """Whether each value is more than `least` away from all others."""
    return np.all((abs(_gaps(w)) > least[..., None]) | np.eye(w.shape[-1], dtype=bool), -1)


def _over(x: Array) -> Array:
    """1 / x, with 0 where x is 0."""
    return np.where(x == 0, 0, 1 / np.where(x == 0, 1, x))


def _over_gaps(w: Array) -> Array:
    """The matrix of 1 / (w[j] - w[i]), with zeros on the diagonal.

    Equal values off the diagonal give 1 and not 0. Their derivative is refused by a NaN, and a
    factor of zero would wipe that out under `zero_times_inf_is_zero`.
    """
    gaps = _gaps(w)
    return np.where(np.eye(w.shape[-1], dtype=bool), 0, 1 / np.where(gaps == 0, 1, gaps))


def _shared(w: Array, dw: Array) -> Array:
    """The tangents `dw`, averaged over the values of `w` that differ only by round-off."""
    eps = np.finfo(w.dtype).eps
    near = np.minimum(64 * eps * _largest(w), np.sqrt(eps) * abs(w))
    ties = cast(abs(_gaps(w)) <= near[..., None], w.dtype)
    return np.sum(ties * dw[..., None, :], -1) / np.sum(ties, -1)


def _phase(entry: Array, change: Array) -> Array:
    """The imaginary factor iθ such that adding iθ v to the tangent of a vector v keeps `entry`
    real.

    A complex eigenvector is unique only up to its phase, which LAPACK fixes by making one entry
    real. `change` is the tangent of that entry before the correction.
    """
    if entry.dtype.kind != "c":
        return 0
    size = np.where(abs(entry) > np.sqrt(np.finfo(entry.dtype).eps), np.real(entry), 0)
    return -1j * np.imag(change) * _over(size)


def _eigh(a: Array, triangle: str) -> list[Array]:
    types = [(a.shape[-1:], real_type(a)), (a.shape[-2:], a.dtype)]
    return with_jvp(_eigh_jvp, a, by_lapack(np.linalg.eigh, a, types, triangle), triangle)


@implements(np.linalg.eigh)
def eigh(a: Array, UPLO: str = "L") -> Any:
    w, v = _eigh(square(a), UPLO.upper())
    alone = _alone(w, least_gap(w.dtype) * _largest(w))
    return EigResult(w, defined(v, alone[..., None, :], _EIGENVALUES))


@implements(np.linalg.eigvalsh)
def eigvalsh(a: Array, UPLO: str = "L") -> Array:
    return _eigh(square(a), UPLO.upper())[0]


def _eigh_jvp(a: Array, da: Array, triangle: str) -> list[Array]:
    """With C = Vᴴ dA V: dw is the diagonal of C, and dV = V (C[i, j] / (w[j] - w[i]))."""
    (w, v), row = eigh(a, triangle), slice(1) if triangle == "L" else slice(-1, None)
    change = hermitian(v) @ from_lower(da if triangle == "L" else hermitian(da)) @ v
    dv = v @ (change * _over_gaps(w))
    return [_shared(w, np.real(diagonal(change))), dv + v * _phase(v[..., row, :], dv[..., row, :])]


@implements(np.linalg.eig)
def eig(a: Array) -> Any:
    """In a symbolic trace the results are always complex, because for some values they will be."""
    a = square(a)
    value = node_of(a).value
    dtype = np.result_type(a.dtype, 1j) if value is None else np.linalg.eig(value)[0].dtype
    w, v = by_lapack(np.linalg.eig, a, [(a.shape[-1:], dtype), (a.shape[-2:], dtype)])
    # Round-off splits the equal eigenvalues of a Jordan block widely. So the gap that is required
    # of each eigenvalue grows with its condition number.
    condition = np.sqrt(np.sum(squares(invert(v)), -1))
    error = 64 * np.finfo(dtype).eps * _largest(np.max(abs(detach(a)), -1))
    alone = _alone(w, condition * (least_gap(dtype) * _largest(w) + error))
    w, v = with_jvp(_eig_jvp, a, [w, v])
    return EigResult(defined(w, alone, _EIGENVALUES), defined(v, alone[..., None, :], _EIGENVALUES))


@implements(np.linalg.eigvals)
def eigvals(a: Array) -> Array:
    return eig(a)[0]


def _eig_jvp(a: Array, da: Array) -> list[Array]:
    """As for `eigh`, with C = V⁻¹ dA V.

    Each vector is then corrected to keep LAPACK's normalisation: it has length 1, and its largest
    entry is real.
    """
    w, v = eig(a)
    change = np.linalg.solve(v, da @ v)
    dv = v @ (change * _over_gaps(w))
    dv = dv - v * np.real(np.sum(np.conjugate(v) * dv, -2, keepdims=True))
    largest = np.argmax(np.where(np.imag(v) == 0, abs(v), 0), -2, keepdims=True)
    chosen = largest == np.arange(a.shape[-1])[:, None]
    entry, moved = (np.sum(np.where(chosen, x, 0), -2, keepdims=True) for x in (v, dv))
    return [diagonal(change), dv + v * _phase(entry, moved)]


@implements(np.linalg.svd)
def svd(
    a: Array, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    if hermitian and compute_uv:
        return without_rule(np.linalg.svd, (a, full_matrices, True, True), {})
    a = from_lower(square(a)) if hermitian else inexact(a)
    factors = _svd(a, bool(full_matrices and compute_uv and a.shape[-1] != a.shape[-2]))
    return factors if compute_uv else factors.S


def _svd(a: Array, full: bool) -> Any:
    (m, n), k = a.shape[-2:], min(a.shape[-2:])
    columns, rows = (m, n) if full else (k, k)
    types = [((m, columns), a.dtype), ((k,), real_type(a)), ((rows, n), a.dtype)]
    whole_u, s, vh = by_lapack(np.linalg.svd, a, types, full)
    whole_v, least = hermitian(vh), least_gap(s.dtype) * _largest(s)
    alone = _alone(s, least) & ((s > least) | (m == n and a.dtype.kind != "c"))
    u, s, v = with_jvp(_svd_jvp, a, [whole_u[..., :k], s, whole_v[..., :k]], full)
    u, v = (defined(x, alone[..., None, :], _SINGULAR_VALUES) for x in (u, np.conjugate(v)))
    if full and m > n:
        u = completed(u, whole_u, a)
    elif full:
        v = completed(v, np.swapaxes(vh, -1, -2), a)
    return SVDResult(u, s, np.swapaxes(v, -1, -2))


def _svd_jvp(a: Array, da: Array, full: bool) -> list[Array]:
    """With C = Uᴴ dA V, ds is the real diagonal of C.

    The Hermitian part of C rotates U and V alike, and its skew part rotates them in opposite
    senses.
    """
    (m, n), (u, s, vh) = a.shape[-2:], _svd(a, full)
    u, v = u[..., : min(m, n)], hermitian(vh)[..., : min(m, n)]
    change, across, down = hermitian(u) @ da @ v, s[..., None, :], s[..., :, None]
    stretch = (change + hermitian(change)) * (_over_gaps(s) / 2)
    # The imaginary diagonal of C changes the phases, and each of the two vectors takes half.
    turn = (change - hermitian(change)) * (_over(across + down) / 2)
    du, dv = u @ (stretch + turn), v @ (stretch - turn)
    if m > n:
        du = du + (da @ v - u @ change) * _over(across)
    if m < n:
        dv = dv + (hermitian(da) @ u - v @ hermitian(change)) * _over(across)
    x, dx = (u, du) if m < n else (v, dv)
    phase = _phase(x[..., :1, :], dx[..., :1, :])
    return [du + u * phase, _shared(s, np.real(diagonal(change))), dv + v * phase]
