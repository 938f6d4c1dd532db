"""The wake with hand-written derivatives, in NumPy alone.

With y = (z, w) and F(y) = (w, f), the oscillator's step is y1 − h F(y1) = y + h F(y), so

    (I − h F'(y1)) dy1 = (I + h F'(y)) dy + h (0, f_ρ(y) + f_ρ(y1)) dρ.

The tangent solves this system, and the adjoint its transpose.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

import tapebraid as tb
from tapebraid.models._common import Array
from tapebraid.models._wake import scheme
from tapebraid.models._wake.banded import Banded


@lru_cache(maxsize=32)
def propagators(dt: float, fine: float) -> tuple[Banded, Banded]:
    """The propagator and its transpose."""
    matrix = scheme.propagator(dt, fine)
    return Banded(matrix), Banded(matrix.T)


def leading(u: Array, count: int) -> Array:
    """The first `count` rows of `u`.

    For a single point they are Python numbers, which are faster.
    """
    return u[:count].tolist() if u.ndim == 1 else u[:count]


def oscillator(z: Array, w: Array, rho: Array, h: float) -> tuple[Array, Array]:
    """The oscillator's new state (z1, w1), after a Crank-Nicolson step of the length 2 h."""
    a, b = scheme.explicit_half(z, w, rho, h)
    w1 = scheme.newton(w, a, b, rho, h)
    return a + h * w1, w1


def linearised(u: Array, rho: Array, h: float) -> tuple[Array, Array, Array, Array, Array]:
    """The coefficients of the linear system in the module's docstring.

    In order, they are h f_z(y), 1 + h f_w(y), h f_z(y1), det(I − h F'(y1)) and h (f_ρ(y) +
    f_ρ(y1)).
    """
    (z, w), rho = leading(u, 2), np.asarray(rho).item()
    z1, w1 = oscillator(z, w, rho, h)
    gain, gain1 = h - h * z * z, h - h * z1 * z1
    by_z, by_z1 = -2 * h * rho * z * w - h, -2 * h * rho * z1 * w1 - h
    return by_z, 1 + rho * gain, by_z1, 1 - rho * gain1 - h * by_z1, gain * w + gain1 * w1


def propagate(z1: Array, w1: Array, u: Array, dt: float, fine: float) -> Array:
    stacked = np.empty((2 + len(u), *u.shape[1:]), u.dtype)
    stacked[0], stacked[1], stacked[2:] = z1, w1, u
    return propagators(dt, fine)[0].dot(stacked)


def crank_nicolson(u: Array, rho: Array, at: tb.TimePoint, fine: float = 0.0) -> Array:
    z, w = leading(u, 2)
    z1, w1 = oscillator(z, w, np.asarray(rho).item(), at.dt / 2)
    return propagate(z1, w1, u, at.dt, fine)


def step_tangent(
    u: Array, rho: Array, at: tb.TimePoint, du: Array, drho: Array, fine: float = 0.0
) -> Array:
    h = at.dt / 2
    by_z, by_w, by_z1, determinant, by_rho = linearised(u, rho, h)
    dz, dw = leading(du, 2)
    da = dz + h * dw
    dw1 = (by_z * dz + by_w * dw + by_z1 * da + by_rho * drho) / determinant
    return propagate(da + h * dw1, dw1, du, at.dt, fine)


def step_adjoint(
    u: Array, rho: Array, at: tb.TimePoint, bar: Array, fine: float = 0.0
) -> tuple[Array, Array]:
    h = at.dt / 2
    by_z, by_w, by_z1, determinant, by_rho = linearised(u, rho, h)
    stacked_bar = propagators(at.dt, fine)[1].dot(bar)
    z1_bar, w1_bar, z_bar = leading(stacked_bar, 3)
    b_bar = (w1_bar + h * z1_bar) / determinant
    a_bar = z1_bar + by_z1 * b_bar
    u_bar = stacked_bar[2:]
    u_bar[0] = z_bar + a_bar + by_z * b_bar
    u_bar[1] = h * a_bar + by_w * b_bar
    rho_bar = by_rho * b_bar if u.ndim == 1 else by_rho.dot(b_bar)
    # SciPy's optimisers pass ρ with shape (1,).
    return u_bar, np.full(rho.shape, rho_bar) if isinstance(rho, np.ndarray) else rho_bar


def mean_square(u: Array, rho: Array, at: tb.TimePoint) -> Array:
    return at.dt * scheme.WEIGHTS.dot(u * u)


def objective_tangent(u: Array, rho: Array, at: tb.TimePoint, du: Array, drho: Array) -> Array:
    return 2 * at.dt * scheme.WEIGHTS.dot(u * du)


def objective_adjoint(u: Array, rho: Array, at: tb.TimePoint, bar: Array) -> tuple[Array, None]:
    # Scale the whole state by the weight of v in one pass, and then correct the rows of z and w.
    u_bar = u * (2 * at.dt * scheme.DX / scheme.END * bar)
    u_bar[:2] /= scheme.DX
    return u_bar, None


def functions(fine: float) -> tuple[Any, Any]:
    """The decorated step and objective."""
    step = tb.step(vectorized=True)(scheme.composing(crank_nicolson, fine))
    step.def_adjoint(scheme.composing(step_adjoint, fine))
    step.def_tangent(scheme.composing(step_tangent, fine))
    objective = tb.objective(vectorized=True)(mean_square)
    objective.def_adjoint(objective_adjoint)
    objective.def_tangent(objective_tangent)
    return step, objective
