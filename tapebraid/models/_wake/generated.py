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
    return tb.linalg.factorize(np.eye(scheme.POINTS) - dt / 2 * scheme.RATES)


def functions(fine: float, xp: Any, **options: Any) -> tuple[Any, Any]:
    """The decorated step and objective. On a step longer than `fine`, v takes composed steps."""

    def crank_nicolson(u: Array, rho: Array, at: tb.TimePoint) -> Array:
        h, z, w, v = at.dt / 2, u[0], u[1], u[2:]
        rho = xp.reshape(rho, ())  # SciPy's optimisers pass it with shape (1,)
        a, b = scheme.explicit_half(z, w, rho, h)

        def imbalance(w1: Array) -> Array:
            z1 = a + h * w1
            return w1 - h * (rho * (1 - z1 * z1) * w1 - z1) - b

        # A step of Euler's saves an iteration. But if long, it leads to a far root of the cubic.
        w1 = tb.root(imbalance, 2 * b - w if at.dt < 0.05 else w)
        z1 = a + h * w1
        if fine and round(at.dt / fine) > 1:
            return xp.dot(scheme.propagator(at.dt, fine), xp.concatenate([xp.stack([z1, w1]), u]))
        # The mean of the old and the new v takes half a step of implicit Euler.
        inflow = scheme.INFLOW[:2].reshape(2, *[1] * xp.ndim(z)) * (h * (z + z1) / 2)
        mean = implicit_half(at.dt)(xp.concatenate([v[:2] + inflow, v[2:]]))
        return xp.concatenate([xp.stack([z1, w1]), 2 * mean - v])

    def mean_square(u: Array, rho: Array, at: tb.TimePoint) -> Array:
        return at.dt * xp.dot(scheme.WEIGHTS, u * u)

    return tb.step(**options)(crank_nicolson), tb.objective(**options)(mean_square)
