"""Fixed-point iteration x ← g(x), carried on until every unknown is at its own round-off."""

from typing import Any

from tapebraid._implicit.points import Function, Point, weights
from tapebraid._implicit.roundoff import is_roundoff
from tapebraid._implicit.settings import Outcome, Precision, Settings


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
        coupling = (
            abs(g(x + precision.half * weights(x[..., :1] if x.ndim > 1 else x) * x) - gx)
            / precision.half
        )
        return abs(gx) + floor + xp.where(xp.isfinite(coupling), coupling, 0)

    def on_a_jump(x: Any, gx: Any, scale: Any) -> Any:
        """Whether the iterates hop across a step that round-off has put into g."""
        r = gx - x
        rough = abs(gx + g(gx) - 2 * g(x + r / 2)) >= abs(r) / 4
        rough = (rough & (abs(r) > precision.noise * scale)).any(axis=0)
        return rough & is_roundoff(on, precision, lambda y: g(y) - y, x, r, r, scale)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, x, last, tolerance, best, probing, count = state
        live = last > tolerance
        gx = g(x)
        change = gx - x
        (scale,) = on.when(probing, lambda: (scale_with_coupling(x, gx),), (abs(gx) + floor,))
        error = norm(change / scale)

        def stalled() -> tuple[Any, ...]:
            # The longer no progress is made, the more of the error is put down to round-off.
            relaxed = xp.minimum(1.4 * tolerance, precision.noise)
            small = abs(change).max(axis=0) <= precision.half * abs(gx).max(axis=0)
            stuck = live & (tolerance >= precision.noise) & (count % 32 == 0)
            (settled,) = on.when(stuck, lambda: (on_a_jump(x, gx, scale),), (stuck,))
            return on.where(settled, xp.zeros_like(error), error), relaxed, best, probing | small

        improved = (error, strict, error, probing)
        error, tolerance, best, probing = on.when(live & (error >= best), stalled, improved)
        if settings.rtol or settings.atol:
            # The error left is about change × rate / (1 - rate).
            allowed = settings.atol + settings.rtol * abs(gx) + floor
            rate = norm(change / allowed) / norm((x - previous) / allowed)
            close = (abs(change) <= (1 - rate) * allowed).all(axis=0)
            error = on.where(close, xp.zeros_like(error), error)
        return x, gx, error, tolerance, best, probing, count + 1

    error = norm((gx - x) / (abs(gx) + floor))
    strict = xp.full_like(error, target)[()]
    x, gx, error, tolerance, *_ = on.repeat(
        lambda state: (state[2] > state[3]) & (state[-1] < settings.max_iter),
        iterate,
        (x, gx, error, strict, error, error < 0, xp.ones(x.shape[1:], "int32")[()]),
    )
    return Outcome(gx, error <= tolerance, x, gx)
