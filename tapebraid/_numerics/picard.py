"""Fixed-point iteration x ← g(x), continued until each unknown is accurate to round-off.

The error is the root mean square of (g(x) - x) / scale, and the scale is at first |g(x)|. Often the
round-off inside g keeps this above the target of 2 eps. So whenever an iteration makes no progress,
the test is relaxed in these ways:

    1. The tolerance grows, up to `Precision.noise`. It returns to the target if progress resumes.
    2. Once the change is small, the scale includes the round-off inherited from other unknowns.
    3. At the largest tolerance, x is accepted if only negligible entries still move, or if it hops
       across a jump that round-off has put into g.
"""

from typing import Any

from tapebraid._numerics.points import (
    Function,
    Mask,
    Point,
    Vector,
    at_both,
    counter,
    squares,
    weights,
)
from tapebraid._numerics.roundoff import is_roundoff
from tapebraid._numerics.settings import Outcome, Precision, Settings


def picard(
    on: Point, precision: Precision, settings: Settings, g: Function, x: Vector, gx: Vector
) -> Outcome:
    """Solve x = g(x) from the guess `x`, where `gx` is g(x)."""
    xp, norm = on.xp, on.norm
    target = 2 * precision.eps
    # An unknown that tends to zero has no relative error, so it is measured against its guess.
    floor = precision.eps * abs(x) + precision.tiny

    def scale_with_coupling(x: Vector, gx: Vector) -> Vector:
        """|g| + |g′| |x|, estimated by one finite difference.

        The second term is the round-off that a small unknown inherits from large ones.
        """
        nearby = x + precision.half * weights(x[..., :1] if x.ndim > 1 else x) * x
        coupling = abs(g(nearby) - gx) / precision.half
        return abs(gx) + floor + xp.where(xp.isfinite(coupling), coupling, 0)

    def on_a_jump(x: Vector, gx: Vector, scale: Vector) -> Mask:
        """Whether the iterates hop back and forth across a jump that round-off has put into g."""
        r = gx - x
        # A smooth g would be nearly linear from x to gx. Compare it with that line at one point in
        # between.
        beyond, between = at_both(on, g, gx, x + 0.37 * r)
        rough = abs(0.63 * gx + 0.37 * beyond - between) >= abs(r) / 20
        rough = (rough & (abs(r) > precision.noise * scale)).any(axis=0)
        return rough & is_roundoff(on, precision, lambda y: g(y) - y, x, r, r, scale)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        # `last` is the error of the previous iteration. `best` and `least` are the lowest relative
        # and absolute errors so far. `probing` says that the scale includes the coupling.
        previous, x, last, tolerance, best, least, probing, count = state
        live = last > tolerance
        gx = g(x)
        change = gx - x
        (scale,) = on.when(probing, lambda: (scale_with_coupling(x, gx),), (abs(gx) + floor,))
        error, length = norm(change / scale), squares(change)

        def stalled() -> tuple[Any, ...]:
            """The error, the tolerance and `probing`, after an iteration that made no progress."""
            # The tolerance grows more slowly after many iterations, since an iteration that has
            # been slow so far may still be converging.
            growth = (1 + 20 / (count + 50)).astype(x.dtype)
            relaxed = xp.minimum(growth * tolerance, precision.noise)
            largest = abs(gx).max(axis=0)
            stuck = live & (tolerance >= precision.noise)
            # Entries far below the largest, such as the tail of a decaying field, may never
            # converge relative to their own size.
            tails = (abs(change) <= precision.noise * (scale + precision.eps * largest)).all(axis=0)
            # The test for a jump costs four calls of g, so it is made only now and then.
            probe = stuck & (count % 13 == 0)
            (jump,) = on.when(probe, lambda: (on_a_jump(x, gx, scale),), (probe,))
            settled = jump | stuck & tails
            small = norm(change) <= precision.half * largest
            return on.where(settled, xp.zeros_like(error), error), relaxed, probing | small

        idle = live & (error >= best) & (length >= least)
        best, least = on.where(error < best, error, best), on.where(length < least, length, least)
        error, tolerance, probing = on.when(idle, stalled, (error, strict, probing))
        if settings.rtol or settings.atol:
            # For a contraction with this rate, the error of x is about change / (1 - rate).
            allowed = settings.atol + settings.rtol * abs(gx) + floor
            rate = norm(change / allowed) / norm((x - previous) / allowed)
            close = (abs(change) <= (1 - rate) * allowed).all(axis=0)
            error = on.where(close, xp.zeros_like(error), error)
        return x, gx, error, tolerance, best, least, probing, count + 1

    error = norm((gx - x) / (abs(gx) + floor))
    strict = xp.full_like(error, target)[()]
    x, gx, error, tolerance, *_ = on.repeat(
        # The error is above the tolerance, and iterations are left.
        lambda state: (state[2] > state[3]) & (state[-1] < settings.max_iter),
        iterate,
        (x, gx, error, strict, error, squares(gx - x), error < 0, counter(on, x) + 1),
    )
    return Outcome(gx, error <= tolerance, tolerance > target, x, gx)
