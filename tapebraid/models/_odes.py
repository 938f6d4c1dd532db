"""Three small ordinary differential equations."""

from __future__ import annotations

import tapebraid as tb
from tapebraid.models._common import Array, array_library, grid


def decay(steps: int = 50) -> tb.Problem:
    """Linear decay, u' = p·u from u = 1 on [0, 25], by backward Euler.

    J = Σ u_i² / N over i = 0…N. The state and `p` are numbers; the usual `p` is −1.
    This is the first adjoint example of XBraid.

    Parameters
    ----------
    steps : int
        The number N of time steps.
    """
    t = grid(25.0, steps)

    @tb.step(vectorized=True)
    def backward_euler(u: Array, p: Array, at: tb.TimePoint) -> Array:
        return u / (1 - p * at.dt)

    @tb.objective(vectorized=True)
    def mean_square(u: Array, p: Array, at: tb.TimePoint) -> Array:
        return u * u / steps

    return tb.Problem(backward_euler, 1.0, t, mean_square)


def van_der_pol(steps: int = 512) -> tb.Problem:
    """The oscillator z' = w, w' = p(1 − z²)w − z from (1, 1) on [0, 6], by explicit midpoint.

    J = Σ dt (z² + w²). The state has shape (2,), and `p` is a number, usually 0.8.

    Parameters
    ----------
    steps : int
        The number of time steps.
    """
    t = grid(6.0, steps)
    np = array_library()

    def acceleration(z: Array, w: Array, p: Array) -> Array:
        return p * (1 - z * z) * w - z

    @tb.step(vectorized=True)
    def midpoint(u: Array, p: Array, at: tb.TimePoint) -> Array:
        z, w = u[0], u[1]
        z_mid = z + at.dt / 2 * w
        w_mid = w + at.dt / 2 * acceleration(z, w, p)
        return u + at.dt * np.array([w_mid, acceleration(z_mid, w_mid, p)])

    @tb.objective(vectorized=True)
    def energy(u: Array, p: Array, at: tb.TimePoint) -> Array:
        return at.dt * np.sum(u * u, axis=0)

    return tb.Problem(midpoint, np.ones(2), t, energy)


def control(steps: int = 256) -> tb.Problem:
    """Optimal control of x' = y, y' = c − y from (0, −1) on [0, 1], by explicit Euler.

    J = Σ dt (x_i² + y_i² + 0.005 c_{i−1}²) over i = 1…N. The state has shape (2,), and `p` is
    ``{"c": array of shape (steps,)}``, a control for each step. This is the optimal control
    example of XBraid.

    Parameters
    ----------
    steps : int
        The number N of time steps.
    """
    t = grid(1.0, steps)
    np = array_library()

    @tb.step(vectorized=True)
    def euler(u: Array, p: dict[str, Array], at: tb.TimePoint) -> Array:
        y = u[1]
        return u + at.dt * np.array([y, p["c"] - y])

    @tb.objective(vectorized=True)
    def cost(u: Array, p: dict[str, Array], at: tb.TimePoint) -> Array:
        return at.dt * (np.sum(u * u, axis=0) + 0.005 * p["c"] ** 2)

    return tb.Problem(euler, np.array([0.0, -1.0]), t, cost, per_step=("c",))
