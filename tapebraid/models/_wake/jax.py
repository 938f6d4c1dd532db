"""The wake, compiled, batched and differentiated by JAX."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

import tapebraid as tb
from tapebraid.models._common import Array
from tapebraid.models._wake import scheme


def newton(w: Array, a: Array, b: Array, rho: Array, h: float) -> Array:
    """The iteration of `scheme.newton` as a compiled loop; NaN where it does not converge."""
    # Outside a solve JAX may be computing in single precision.
    tolerance = max(scheme.NEWTON_TOLERANCE, 100 * float(np.finfo(jnp.result_type(w)).eps))

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w1, _, count = carry
        correction = scheme.newton_correction(w1, a, b, rho, h)
        w1 = w1 - correction
        return w1, h * abs(correction) > tolerance * (1 + abs(w)), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, moving, count = carry
        return moving & (count < scheme.NEWTON_ITERATIONS)

    w1, moving, _ = lax.while_loop(unfinished, iterate, iterate((w, True, 0)))
    return jnp.where(moving, jnp.nan, w1)


def crank_nicolson(u: Array, rho: Array, at: tb.TimePoint, fine: float = 0.0) -> Array:
    h, w = at.dt / 2, u[1]
    a, b = scheme.explicit_half(u[0], w, rho, h)
    # At the root, one more Newton step changes nothing but has the derivative that the implicit
    # function theorem gives.
    root = newton(*lax.stop_gradient((w, a, b, rho)), h)
    w1 = root - scheme.newton_correction(root, a, b, rho, h)
    return jnp.dot(
        scheme.propagator(at.dt, fine), jnp.concatenate([jnp.stack([a + h * w1, w1]), u])
    )


def mean_square(u: Array, rho: Array, at: tb.TimePoint) -> Array:
    return at.dt * jnp.dot(scheme.WEIGHTS, u * u)


def functions(fine: float) -> tuple[Any, Any]:
    """The decorated step and objective."""
    step = scheme.composing(crank_nicolson, fine)
    return tb.step(backend="jax")(step), tb.objective(backend="jax")(mean_square)
