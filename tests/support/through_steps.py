"""Derivatives of any function, taken through the public methods of a decorated step."""

import numpy as np

import tapebraid as tb


def _as_step(function, args):
    step = tb.step(lambda u, p, at: function(*p))
    return step, np.zeros_like(function(*args)), tb.TimePoint(0.0, 1.0, 0, 0)


def vjp(function, args, bar):
    step, u, at = _as_step(function, args)
    return step.adjoint(u, args, at, bar)[1]


def jvp(function, args, tangents):
    step, u, at = _as_step(function, args)
    return step.tangent(u, args, at, u, tangents)
