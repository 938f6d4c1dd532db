"""The wake with no derivative written by hand, in NumPy or in a library that mirrors it."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

import tapebraid as tb
from tapebraid.models._common import Array
from tapebraid.models._wake import scheme


@lru_cache(maxsize=32)
def implicit_half(dt: float) -> Any:
    """The solve with I - dt/2 A, where v' = A v + b z is the equation of the wake."""
    return tb.linalg.factorize(np.eye(scheme.POINTS) - dt / 2 * scheme.RATES)


def functions(fine: float, xp: Any, **options: Any) -> tuple[Any, Any]:
    """The step and the objective in the array library `xp`, decorated with `options`.

    Unless `fine` is 0, a longer step advances v by the product of steps of the length `fine`.
    """

    def crank_nicolson(u: Array, rho: Array, at: tb.TimePoint) -> Array:
        h, z, w, v = at.dt / 2, u[0], u[1], u[2:]
        rho = xp.reshape(rho, ())  # SciPy's optimisers pass it with shape (1,)
        a, b = scheme.explicit_half(z, w, rho, h)

        def imbalance(w1: Array) -> Array:
            z1 = a + h * w1
            return w1 - h * (rho * (1 - z1 * z1) * w1 - z1) - b

        # An explicit Euler step, 2 b - w, is a guess that saves an iteration. On a long step,
        # however, it may lead Newton's method to a distant root of the cubic.
        w1 = tb.root(imbalance, 2 * b - w if at.dt < 0.05 else w)
        z1 = a + h * w1
        if fine and round(at.dt / fine) > 1:
            return xp.dot(scheme.propagator(at.dt, fine), xp.concatenate([xp.stack([z1, w1]), u]))
        # Crank-Nicolson for a linear equation: half a step of implicit Euler gives the mean of the
        # old and the new v.
        inflow = scheme.INFLOW[:2].reshape(2, *[1] * xp.ndim(z)) * (h * (z + z1) / 2)
        mean = implicit_half(at.dt)(xp.concatenate([v[:2] + inflow, v[2:]]))
        return xp.concatenate([xp.stack([z1, w1]), 2 * mean - v])

    def mean_square(u: Array, rho: Array, at: tb.TimePoint) -> Array:
        return at.dt * xp.dot(scheme.WEIGHTS, u * u)

    return tb.step(**options)(crank_nicolson), tb.objective(**options)(mean_square)
