"""Band solves on plain arrays, by LAPACK."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._extras import require
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.matrices import result_dtype


def solve_banded(bands: Bands, ab: NDArray[Any], b: NDArray[Any]) -> Any:
    """A⁻¹b, with the shapes of `tb.linalg.solve_banded`; NaN where a matrix is not finite."""
    dtype = result_dtype(ab.dtype, b.dtype)
    if ab.ndim == 2:
        return _solve_stack(bands, ab[:, None], b).astype(dtype, copy=False)
    n, k = ab.shape[1:]
    b = np.broadcast_to(b.reshape(n, -1), (n, k))
    x = _solve_stack(bands, ab.swapaxes(1, 2), b.T.reshape(-1)).reshape(k, n).T
    if not np.isfinite(x).all():
        # The points were solved as one matrix, in which NaN spreads from one of them to the others.
        x = np.stack([solve_banded(bands, ab[..., i], b[:, i]) for i in range(k)], axis=1)
    return x.astype(dtype, order="C")


def _solve_stack(bands: Bands, stack: NDArray[Any], b: NDArray[Any]) -> Any:
    """Solve with the k matrices in `stack`, of shape (rows, k, n), in one call of LAPACK.

    They become the diagonal blocks of one band matrix with k n unknowns.
    """
    lapack = require("scipy.linalg.lapack", "scipy", "tb.linalg.solve_banded")
    (lower, upper), (rows, k, n) = bands, stack.shape
    # The unused corners of each block would couple it to its neighbours, so they are set to zero.
    i = np.arange(rows)[:, None, None] - upper + np.arange(n)
    ab = np.where((i >= 0) & (i < n), stack, 0).reshape(rows, k * n)
    if not np.isfinite(ab).all():
        return np.full(b.shape, np.nan)
    is_complex = "c" in (ab.dtype.kind, b.dtype.kind)
    if bands == (1, 1) and n > 1:
        gtsv = lapack.zgtsv if is_complex else lapack.dgtsv
        *_, x, info = gtsv(ab[2, :-1], ab[1], ab[0, 1:], b, True, True, True)
    else:
        # gbsv needs `lower` more rows for the fill that pivoting causes.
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
