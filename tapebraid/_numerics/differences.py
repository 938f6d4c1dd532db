"""The Jacobian for Newton's method on plain arrays, by forward differences.

Differences need no automatic differentiation, and cost a fraction of a traced pass. Their error
affects only how fast the iteration converges: derivatives of the solution use the exact Jacobian.
"""

from typing import Any

import numpy as np

from tapebraid._numerics.newton import invert
from tapebraid._numerics.points import POINT, Function, Matrix, Vector, anywhere
from tapebraid._numerics.settings import Precision, Settings


def _increments(precision: Precision, settings: Settings, x: Vector) -> Vector:
    """The increments to try first: √(|x| × the noise in x), which is √eps |x| by default."""
    size = abs(x)
    # An unknown that is zero borrows the size of the largest one, or else 1.
    if not size.all():
        largest = size.max(axis=0)
        size = np.where(size > 0, size, np.where(largest > 0, largest, 1)).astype(x.dtype)
    if not (settings.rtol or settings.atol):
        return precision.half * size
    # A user who sets a tolerance may have an inexact f, and the increments must exceed its noise.
    noise = settings.atol + max(settings.rtol, precision.eps) * size
    return (np.sqrt(np.minimum(noise, size)) * np.sqrt(size)).astype(x.dtype)


def linearize(
    precision: Precision, settings: Settings, f: Function, x: Vector, r: Vector
) -> tuple[Matrix, Matrix, Vector]:
    """What `newton.invert` returns for the Jacobian of f at `x`, where `r` is f(x).

    An unknown may be tiny against the terms of its equations, and its increment is then lost in
    their round-off. That shows in the result, and up to five more attempts use larger increments.
    """
    on, half, quarter = POINT, precision.half, precision.quarter

    def attempt(h: Vector) -> tuple[Any, ...]:
        """What `invert` returns for the increments `h`, followed by `h` and whether it sufficed."""
        shifted = x + h
        columns = np.empty((len(x), *x.shape), x.dtype)
        y = x.copy()
        for j in range(len(x)):
            y[j] = shifted[j]
            columns[j] = f(y)
            y[j] = x[j]
        inverse, size, spread = invert(on, (columns - r).swapaxes(0, 1) / (shifted - x), x, r)
        # Round-off puts an error of about eps × spread / h into J⁻¹J.
        return inverse, size, spread, h, on.norm(spread / h) <= quarter / precision.eps

    state = attempt(_increments(precision, settings, x))

    def widen(turn: int) -> tuple[Any, ...]:
        inverse, _, spread, h, _ = state
        largest = abs(x).max(axis=0)
        limit = quarter * (largest + abs(on.apply(inverse, r)))
        needed = np.minimum(spread * (precision.eps / quarter**1.5), limit)
        # A singular J does not tell how large the increments must be. Then scale them to the
        # largest unknown, next to 1, and then to ever larger numbers.
        blind = half * np.maximum(largest, half ** (1 - turn) if turn else 0)
        wider = np.maximum(abs(h), np.where(np.isfinite(spread).all(axis=0), needed, blind))
        # Every other attempt takes backward differences, in case x is at the edge of f's domain.
        return attempt(wider if turn % 2 == 0 else -wider)

    for turn in range(5):
        if not anywhere(~state[-1]):
            break
        *_, before, _ = state
        state = on.when(~state[-1], lambda turn=turn: widen(turn), state)  # type: ignore[misc]
        inverse, size, spread, h, accurate = state
        # Once the increments have stopped growing, another attempt would gain nothing.
        final = (abs(h) <= 2 * abs(before)) & np.isfinite(spread)
        state = inverse, size, spread, h, accurate | final.all(axis=0)
    return state[:3]
