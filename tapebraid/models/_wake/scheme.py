"""Crank-Nicolson for the wake, with h = dt/2.

A step first solves for the new oscillator (z1, w1), which does not depend on the wake v. The
whole new state is then linear in (z1, w1, u): one product with `propagator(dt)`.
"""

from collections.abc import Callable
from functools import lru_cache, partial, update_wrapper
from typing import Any

import numpy as np

import tapebraid as tb
from tapebraid.models._common import Array

END = 30.0
POINTS = 100
SIZE = 2 + POINTS
DX = 1 / POINTS
VISCOSITY = 1e-5
WEIGHTS = np.concatenate([[1.0, 1.0], np.full(POINTS, DX)]) / END
"""J = Σ dt · WEIGHTS · u²"""

NEWTON_ITERATIONS = 16
NEWTON_TOLERANCE = 1e-9
"""The bound on h·δ, where δ is the last correction.

Convergence is quadratic, so the error that is left is about 2ρ·z1·(h·δ)², which is round-off.
"""


def _wake_rates() -> tuple[Array, Array]:
    """A and b of v' = A v + b z."""
    # Row i gives v_i, for i = 0 … 101, in terms of (z, v_1 … v_100). The first and the last are
    # ghost points: the inflow's Robin condition, and linear extrapolation at the outflow.
    padded = np.eye(POINTS + 2, POINTS + 1)
    padded[0, :2] = np.array([DX, VISCOSITY]) / (DX + VISCOSITY)
    padded[-1, -2:] = -1.0, 2.0
    left, centre, right = padded[:-2], padded[1:-1], padded[2:]
    # Upwind differences: of first order at the first point, and of second order at the others.
    slope = (centre - left) / DX
    slope[1:] = (3 * centre[1:] - 4 * left[1:] + left[:-1]) / (2 * DX)
    rates = VISCOSITY * (right - 2 * centre + left) / DX**2 - slope
    return rates[:, 1:], rates[:, 0]


RATES, INFLOW = _wake_rates()


@lru_cache(maxsize=32)
def propagator(dt: float, fine: float = 0.0) -> Array:
    """The matrix of shape (102, 104) that takes (z1, w1, z, w, v) to (z1, w1, v1).

    Unless `fine` is 0, it is the product of steps of that length, over which z goes linearly to z1.
    """
    count = round(dt / fine) if fine else 1
    h, identity = dt / count / 2, np.eye(POINTS)
    solved = np.linalg.solve(identity - h * RATES, np.column_stack([identity + h * RATES, INFLOW]))
    # The matrix of one step on (v, z, Δz), where z grows by the constant Δz in each step.
    step = np.eye(POINTS + 2)
    step[:POINTS] = np.column_stack([solved[:, :-1], 2 * h * solved[:, -1], h * solved[:, -1]])
    step[POINTS, -1] = 1.0
    by_v, by_z, by_change = np.split(np.linalg.matrix_power(step, count)[:POINTS], [-2, -1], axis=1)
    zero = np.zeros((POINTS, 1))
    wake = np.hstack([by_change / count, zero, by_z - by_change / count, zero, by_v])
    matrix = np.vstack([np.eye(2, 2 + SIZE), wake])
    # Entries fall off geometrically away from the diagonal. Those far below round-off would
    # hide that the matrix is banded, and lead to subnormal numbers, which are slow.
    matrix[np.abs(matrix) < 1e-19] = 0.0
    return matrix


def composing(function: Callable[..., Any], fine: float) -> Callable[..., Any]:
    """`function` with its argument `fine` bound, which it passes on to `propagator`."""
    return update_wrapper(partial(function, fine=fine), function) if fine else function


def explicit_half(z: Array, w: Array, rho: Array, h: float) -> tuple[Array, Array]:
    """The right-hand sides (a, b) of the step: z1 − h·w1 = a and w1 − h(ρ(1 − z1²)w1 − z1) = b."""
    return z + h * w, w + h * (rho * (1 - z * z) * w - z)


def newton_correction(w1: Array, a: Array, b: Array, rho: Array, h: float) -> Array:
    """What Newton's method subtracts from `w1`, once z1 is eliminated."""
    z1 = a + h * w1
    diagonal = 1 - h * rho * (1 - z1 * z1)
    return (diagonal * w1 + h * z1 - b) / (diagonal + h * h * (1 + 2 * rho * z1 * w1))


def newton(w: Array, a: Array, b: Array, rho: Array, h: float) -> Array:
    """Solve for w1 from the guess `w`, on plain numbers or arrays. NaN in gives NaN out."""
    w1, moving = _iterate(w, a, b, rho, h)
    if moving is None:
        return w1
    # For dt near 1, Newton's method can wander between the roots of the cubic, and round-off would
    # decide where it ends. Restart those points from the root that is nearest to w.
    w1 = np.array(w1)
    stray = (np.asarray(x)[moving].real for x in (w, a, b))
    w1[moving] = np.vectorize(_nearest_root)(*stray, np.real(rho), h)
    w1, moving = _iterate(w1[()], a, b, rho, h)
    if moving is None:
        return w1
    raise tb.ConvergenceError(
        f"Newton's method found no new state of the wake's oscillator for dt = {2 * h:g}. "
        "Use more steps or fewer levels."
    )


def _iterate(w1: Array, a: Array, b: Array, rho: Array, h: float) -> tuple[Array, Array]:
    """The last Newton iterate, and a mask of the unconverged points, or None if there are none."""
    limit = NEWTON_TOLERANCE * (1 + abs(w1))
    for _ in range(NEWTON_ITERATIONS):
        correction = newton_correction(w1, a, b, rho, h)
        w1 = w1 - correction
        moving = h * abs(correction) > limit
        if not (moving.any() if isinstance(moving, np.ndarray) else moving):
            return w1, None
    return w1, moving


def _nearest_root(w: float, a: float, b: float, rho: float, h: float) -> float:
    """The equation for w1 is a cubic: its real root that lies nearest to `w`."""
    cubic = [h**3 * rho, 2 * h**2 * rho * a, 1 + h**2 - h * rho * (1 - a * a), h * a - b]
    if not np.isfinite(cubic).all():
        return np.nan
    roots = np.roots(cubic)
    return float(min(roots[roots.imag == 0].real, key=lambda root: abs(root - w)))
