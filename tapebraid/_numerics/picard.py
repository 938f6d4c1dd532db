"""Fixed-point iteration x ← g(x), carried on until every unknown is at its own round-off."""

from typing import Any

from tapebraid._numerics.points import Function, Point, at_both, counter, squares, weights
from tapebraid._numerics.roundoff import is_roundoff
from tapebraid._numerics.settings import Outcome, Precision, Settings


def picard(
    on: Point, precision: Precision, settings: Settings, g: Function, x: Any, gx: Any
) -> Outcome:
    """Solve x = g(x) from `x`, where g is `gx`."""
    xp, norm = on.xp, on.norm
    target = 2 * precision.eps
    # An unknown whose solution is zero has no size of its own to be measured by.
    floor = precision.eps * abs(x) + precision.tiny

    def scale_with_coupling(x: Any, gx: Any) -> Any:
        """|g| + |g′| |x|, roughly: a small unknown inherits the round-off of large neighbours."""
        nearby = x + precision.half * weights(x[..., :1] if x.ndim > 1 else x) * x
        coupling = abs(g(nearby) - gx) / precision.half
        return abs(gx) + floor + xp.where(xp.isfinite(coupling), coupling, 0)

    def on_a_jump(x: Any, gx: Any, scale: Any) -> Any:
        """Whether the iterates hop across a step that round-off has put into g."""
        r = gx - x
        beyond, between = at_both(on, g, gx, x + 0.37 * r)
        rough = abs(0.63 * gx + 0.37 * beyond - between) >= abs(r) / 20
        rough = (rough & (abs(r) > precision.noise * scale)).any(axis=0)
        return rough & is_roundoff(on, precision, lambda y: g(y) - y, x, r, r, scale)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, x, last, tolerance, best, least, probing, count = state
        live = last > tolerance
        gx = g(x)
        change = gx - x
        (scale,) = on.when(probing, lambda: (scale_with_coupling(x, gx),), (abs(gx) + floor,))
        error, length = norm(change / scale), squares(change)

        def stalled() -> tuple[Any, ...]:
            # The longer no progress is made, the more of the error is put down to round-off. An
            # iteration that has been slow so far is given more time.
            growth = (1 + 20 / (count + 50)).astype(x.dtype)
            relaxed = xp.minimum(growth * tolerance, precision.noise)
            largest = abs(gx).max(axis=0)
            stuck = live & (tolerance >= precision.noise)
            # The far tail of a decaying field need never settle relative to its own size.
            tails = (abs(change) <= precision.noise * (scale + precision.eps * largest)).all(axis=0)
            probe = stuck & (count % 13 == 0)
            (jump,) = on.when(probe, lambda: (on_a_jump(x, gx, scale),), (probe,))
            settled = jump | stuck & tails
            small = norm(change) <= precision.half * largest
            return on.where(settled, xp.zeros_like(error), error), relaxed, probing | small

        idle = live & (error >= best) & (length >= least)
        best, least = on.where(error < best, error, best), on.where(length < least, length, least)
        error, tolerance, probing = on.when(idle, stalled, (error, strict, probing))
        if settings.rtol or settings.atol:
            # The error left is about change × rate / (1 - rate).
            allowed = settings.atol + settings.rtol * abs(gx) + floor
            rate = norm(change / allowed) / norm((x - previous) / allowed)
            close = (abs(change) <= (1 - rate) * allowed).all(axis=0)
            error = on.where(close, xp.zeros_like(error), error)
        return x, gx, error, tolerance, best, least, probing, count + 1

    error = norm((gx - x) / (abs(gx) + floor))
    strict = xp.full_like(error, target)[()]
    x, gx, error, tolerance, *_ = on.repeat(
        lambda state: (state[2] > state[3]) & (state[-1] < settings.max_iter),
        iterate,
        (x, gx, error, strict, error, squares(gx - x), error < 0, counter(on, x) + 1),
    )
    return Outcome(gx, error <= tolerance, tolerance > target, x, gx)
