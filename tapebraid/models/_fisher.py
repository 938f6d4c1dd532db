"""A reaction-diffusion equation."""

from __future__ import annotations

from functools import lru_cache

import tapebraid as tb
from tapebraid.models._common import Array, array_library, grid

END = 4.0
POINTS = 64
DX = 1 / (POINTS + 1)
DIFFUSION = 0.1


def fisher(steps: int = 32768) -> tb.Problem:
    """Fisher's equation u_t = 0.1 u_xx + p·u(1 − u) from 0.1 sin(πx), for t in [0, 4].

    The state holds the 64 interior points of [0, 1], and u is zero at both ends. Diffusion is
    implicit and reaction explicit. J is the time mean of ∫ u² dx. `p` is a number, usually 3.

    Parameters
    ----------
    steps : int
        The number of time steps.
    """
    t = grid(END, steps)
    np = array_library()
    identity = np.eye(POINTS)
    laplacian = (np.eye(POINTS, k=-1) - 2 * identity + np.eye(POINTS, k=1)) / DX**2

    @lru_cache(maxsize=32)
    def diffuse(dt: float) -> Array:
        # At this size one product with the inverse is faster than two triangular solves.
        return np.linalg.inv(identity - DIFFUSION * dt * laplacian)

    @tb.step(vectorized=True)
    def imex_euler(u: Array, p: Array, at: tb.TimePoint) -> Array:
        return np.dot(diffuse(at.dt), u + at.dt * p * u * (1 - u))

    @tb.objective(vectorized=True)
    def mean_square(u: Array, p: Array, at: tb.TimePoint) -> Array:
        return at.dt * DX / END * np.sum(u * u, axis=0)

    x = DX * np.arange(1, POINTS + 1)
    return tb.Problem(imex_euler, 0.1 * np.sin(np.pi * x), t, mean_square)
