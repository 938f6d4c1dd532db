"""The wake, differentiated by autograd."""

from __future__ import annotations

from typing import Any

import autograd.numpy as np
from autograd.extend import JVPNode, VJPNode, primitive, register_notrace

import tapebraid as tb
from tapebraid.models._common import Array
from tapebraid.models._wake import scheme

# Autograd need not see the iteration: at the root, one more Newton step changes nothing but has
# the derivative that the implicit function theorem gives.
untraced_newton = primitive(scheme.newton)
register_notrace(VJPNode, untraced_newton)
register_notrace(JVPNode, untraced_newton)


def crank_nicolson(u: Array, rho: Array, at: tb.TimePoint, fine: float = 0.0) -> Array:
    h, w = at.dt / 2, u[1]
    a, b = scheme.explicit_half(u[0], w, rho, h)
    root = untraced_newton(w, a, b, rho, h)
    w1 = root - scheme.newton_correction(root, a, b, rho, h)
    return np.dot(scheme.propagator(at.dt, fine), np.concatenate([np.array([a + h * w1, w1]), u]))


def mean_square(u: Array, rho: Array, at: tb.TimePoint) -> Array:
    return at.dt * np.dot(scheme.WEIGHTS, u * u)


def functions(fine: float) -> tuple[Any, Any]:
    """The decorated step and objective."""
    step = scheme.composing(crank_nicolson, fine)
    return tb.step(vectorized=True)(step), tb.objective(vectorized=True)(mean_square)
