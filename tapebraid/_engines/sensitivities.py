"""Tangents of a run of steps in many directions at once, as a Gauss-Newton method needs them."""

import numpy as np

from tapebraid._engines.chains import Indices
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._vectors.space import Data

_JACOBIANS_AT_ONCE = 512


def sensitivities(
    kernel: Kernel, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Indices
) -> Data:
    """The tangents at the positions `wanted` of the run whose states are `u`.

    Row j of `du` and of `dp` is one direction for the first state and for p. The result has shape
    (directions, len(wanted), n).

    There are three ways, and the first that applies is taken: the engine steps all directions at
    once in SIMD lanes; a small state is multiplied by the Jacobian of each step; or each direction
    is stepped by itself.
    """
    n, is_real = u.shape[1], np.result_type(u, p).kind == "f"
    is_small = kernel.pays_per_batch and is_real and n <= 32 and n * (n + p.size) <= 2000
    found = kernel.jvps_in_lanes(u, times, p, du, dp, wanted, cheap_only=is_small)
    if found is not None:
        return found
    if is_small:
        found = _by_jacobians(kernel, u, times, p, du, dp, wanted)
        # A Jacobian may be infinite in a direction that is not asked for. Then 0 · ∞ gives NaN.
        if np.isfinite(found).all():
            return found
    found = np.empty((len(du), len(wanted), n), du.dtype)
    for j in range(len(du)):
        dots = np.zeros_like(u)
        dots[0] = du[j]
        for i in range(len(times)):
            one = slice(i, i + 1)
            kernel.jvp(u[one], times[one], p, dots[one], dp[j : j + 1], dots[i + 1 : i + 2])
        found[j] = dots[wanted]
    return found


def _by_jacobians(
    kernel: Kernel, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Indices
) -> Data:
    """Find the Jacobians of many steps in one batch, and then multiply them in turn."""
    n, found, dots = du.shape[1], np.repeat(du[:, None], len(wanted), axis=1), du
    marks = set(wanted.tolist())
    for first in range(0, len(times), _JACOBIANS_AT_ONCE):
        part = slice(first, min(first + _JACOBIANS_AT_ONCE, len(times)))
        both = kernel.jacobians(u[part], times[part], p)
        for i, (by_u, by_p) in enumerate(zip(both[:, :n], dp @ both[:, n:], strict=True)):
            dots = dots @ by_u + by_p
            if first + i + 1 in marks:
                found[:, wanted == first + i + 1] = dots[:, None]
    return found
