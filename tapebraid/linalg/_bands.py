"""Band matrices in SciPy's storage: ``ab[upper + i - j, j]`` is entry (i, j).

Here `ab` has shape (rows, n) or (rows, n, k), and vectors have shape (n,) or (n, k).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tapebraid._extras import require
from tapebraid.linalg._arrays import result_dtype

Bands = tuple[int, int]
"""The numbers of diagonals below and above the main one."""


def diagonals(bands: Bands, n: int) -> Iterator[tuple[int, slice, slice]]:
    """Each row of `ab` that reaches into the matrix, with the rows i and columns j it fills."""
    lower, upper = bands
    for below in range(-min(upper, n - 1), min(lower, n - 1) + 1):
        rows = slice(max(below, 0), n + min(below, 0))
        yield upper + below, rows, slice(rows.start - below, rows.stop - below)


def transpose(bands: Bands, ab: Any) -> tuple[Bands, Any]:
    result = np.zeros_like(ab)
    for row, i, j in diagonals(bands, ab.shape[1]):
        result[-1 - row, i] = ab[row, j]
    return (bands[1], bands[0]), result


def multiply(bands: Bands, ab: Any, x: Any) -> Any:
    if ab.ndim == x.ndim:
        ab = ab[..., None]
    y = np.zeros(x.shape, np.result_type(ab, x))
    for row, i, j in diagonals(bands, len(x)):
        y[i] += ab[row, j] * x[j]
    return y


def outer(bands: Bands, w: Any, x: Any, shape: tuple[int, ...]) -> Any:
    """The band of w xᵀ in an array of `shape`, summed over time points if that has none."""
    ab = np.zeros(shape, np.result_type(w, x))
    for row, i, j in diagonals(bands, len(x)):
        ab[row, j] = np.einsum("nk,nk->n", w[i], x[j]) if ab.ndim == x.ndim else w[i] * x[j]
    return ab


def solve(bands: Bands, ab: Any, b: Any) -> Any:
    """A⁻¹b, which is NaN for a time point whose matrix is not finite."""
    dtype = result_dtype(ab.dtype, b.dtype)
    if ab.ndim == 2:
        return _solve_stack(bands, ab[:, None], b).astype(dtype, copy=False)
    n, k = ab.shape[1:]
    b = np.broadcast_to(b.reshape(n, -1), (n, k))
    x = _solve_stack(bands, ab.swapaxes(1, 2), b.T.reshape(-1)).reshape(k, n).T
    if not np.isfinite(x).all():
        # In one long matrix, a NaN spreads to the points that are sound.
        x = np.stack([solve(bands, ab[..., i], b[:, i]) for i in range(k)], axis=1)
    return x.astype(dtype, order="C")


def _solve_stack(bands: Bands, stack: Any, b: Any) -> Any:
    """Solve with the k matrices of `stack`, shape (rows, k, n), as the blocks of one."""
    lapack = require("scipy.linalg.lapack", "scipy", "tb.linalg.solve_banded")
    (lower, upper), (rows, k, n) = bands, stack.shape
    is_complex = "c" in (stack.dtype.kind, b.dtype.kind)
    # Zeros in the unused corners keep the blocks apart.
    ab = np.zeros(stack.shape, complex if is_complex else float)
    for row, _, j in diagonals(bands, n):
        ab[row, :, j] = stack[row, :, j]
    ab = ab.reshape(rows, k * n)
    if not np.isfinite(ab).all():
        return np.full(b.shape, np.nan)
    if bands == (1, 1) and n > 1:
        gtsv = lapack.zgtsv if is_complex else lapack.dgtsv
        *_, x, info = gtsv(ab[2, :-1], ab[1], ab[0, 1:], b, True, True, True)
    else:
        room = np.zeros((lower + rows, k * n), ab.dtype, order="F")
        room[lower:] = ab
        *_, x, info = (lapack.zgbsv if is_complex else lapack.dgbsv)(lower, upper, room, b, True)
    if info > 0:
        point, unknown = divmod(info - 1, n)
        raise np.linalg.LinAlgError(
            f"tb.linalg.solve_banded: the matrix{f' of column {point} of the batch' * (k > 1)} "
            f"is singular (no pivot for unknown {unknown}). Check that the main diagonal is "
            f"ab[{upper}], and look for a missing boundary condition"
        )
    return x
