"""Band solves on plain arrays, by LAPACK."""

from typing import Any

import numpy as np

from tapebraid._extras import require
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.matrices import result_dtype


def solve_banded(bands: Bands, ab: Any, b: Any) -> Any:
    """A⁻¹b, which is NaN for a time point whose matrix is not finite."""
    dtype = result_dtype(ab.dtype, b.dtype)
    if ab.ndim == 2:
        return _solve_stack(bands, ab[:, None], b).astype(dtype, copy=False)
    n, k = ab.shape[1:]
    b = np.broadcast_to(b.reshape(n, -1), (n, k))
    x = _solve_stack(bands, ab.swapaxes(1, 2), b.T.reshape(-1)).reshape(k, n).T
    if not np.isfinite(x).all():
        # In one long matrix, a NaN spreads to the points that are sound.
        x = np.stack([solve_banded(bands, ab[..., i], b[:, i]) for i in range(k)], axis=1)
    return x.astype(dtype, order="C")


def _solve_stack(bands: Bands, stack: Any, b: Any) -> Any:
    """Solve with the k matrices of `stack`, shape (rows, k, n), as the blocks of one."""
    lapack = require("scipy.linalg.lapack", "scipy", "tb.linalg.solve_banded")
    (lower, upper), (rows, k, n) = bands, stack.shape
    # Zeros in the unused corners keep the blocks apart.
    i = np.arange(rows)[:, None, None] - upper + np.arange(n)
    ab = np.where((i >= 0) & (i < n), stack, 0).reshape(rows, k * n)
    if not np.isfinite(ab).all():
        return np.full(b.shape, np.nan)
    is_complex = "c" in (ab.dtype.kind, b.dtype.kind)
    if bands == (1, 1) and n > 1:
        gtsv = lapack.zgtsv if is_complex else lapack.dgtsv
        *_, x, info = gtsv(ab[2, :-1], ab[1], ab[0, 1:], b, True, True, True)
    else:
        room = np.concatenate([np.zeros((lower, k * n)), ab])
        *_, x, info = (lapack.zgbsv if is_complex else lapack.dgbsv)(lower, upper, room, b, True)
    if info > 0:
        point, unknown = divmod(info - 1, n)
        raise np.linalg.LinAlgError(
            f"tb.linalg.solve_banded: the matrix{f' of column {point} of the batch' * (k > 1)} "
            f"is singular (no pivot for unknown {unknown}). Check that the main diagonal is "
            f"ab[{upper}], and look for a missing boundary condition"
        )
    return x
