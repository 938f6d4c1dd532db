"""Newton's Jacobian by finite differences.

They need no backend and cost a fraction of a traced pass. Their error only affects how fast the
iteration converges: derivatives of the solution use the exact Jacobian.
"""

from typing import Any

import numpy as np

from tapebraid._numerics.newton import invert
from tapebraid._numerics.points import POINT, Function
from tapebraid._numerics.settings import Precision, Settings


def _increments(precision: Precision, settings: Settings, x: Any) -> Any:
    """The steps to try first: the geometric mean of each unknown and the noise in it."""
    size = abs(x)
    if not size.all():
        largest = size.max(axis=0)
        size = np.where(size > 0, size, np.where(largest > 0, largest, 1)).astype(x.dtype)
    if not (settings.rtol or settings.atol):
        return precision.half * size
    # A tolerance may stand for noise in f, which the steps must rise above.
    noise = settings.atol + max(settings.rtol, precision.eps) * size
    return (np.sqrt(np.minimum(noise, size)) * np.sqrt(size)).astype(x.dtype)


def linearize(
    precision: Precision, settings: Settings, f: Function, x: Any, r: Any
) -> tuple[Any, ...]:
    """What `invert` returns for the Jacobian of f at `x`, where f is `r`."""
    on, half, quarter = POINT, precision.half, precision.quarter

    def attempt(h: Any) -> tuple[Any, ...]:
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
        # A singular J tells nothing: try the size of the largest unknown, then 1, then more.
        blind = half * np.maximum(largest, half ** (1 - turn) if turn else 0)
        wider = np.maximum(abs(h), np.where(np.isfinite(spread).all(axis=0), needed, blind))
        # Every other attempt looks backwards, in case x is at the edge of the domain of f.
        return attempt(wider if turn % 2 == 0 else -wider)

    for turn in range(5):
        if state[-1].all():
            break
        before = state[3]
        state = on.when(~state[-1], lambda turn=turn: widen(turn), state)  # type: ignore[misc]
        # Steps that have stopped growing are as good as they get.
        final = (abs(state[3]) <= 2 * abs(before)) & np.isfinite(state[2])
        state = (*state[:-1], state[-1] | final.all(axis=0))
    return state[:3]
