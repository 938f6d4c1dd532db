"""Damped Newton iteration, which keeps a Jacobian for as long as that is the cheaper way.

The error of x is |f(x)| / (|J| |x|), equation by equation. It says how far the terms of each
equation are from balancing, and is the same in any units of x and of f.
"""

from collections.abc import Callable
from typing import Any

from tapebraid._numerics.points import Function, Point
from tapebraid._numerics.roundoff import is_roundoff
from tapebraid._numerics.settings import Outcome, Precision, Settings

Linearize = Callable[[Any, Any], tuple[Any, Any, Any]]
"""``(x, f(x)) ->`` what `invert` returns for the Jacobian at x."""


TARGET = 16
"""The error to reach, in units of eps. One more step is then taken unseen."""


def patience(n: int) -> int:
    """How many steps with an old Jacobian cost about as much as a new one."""
    return min(n + 4, 10)


def invert(on: Point, jacobian: Any, x: Any, r: Any) -> tuple[Any, Any, Any]:
    """J⁻¹, |J|, and how far each unknown would move if all terms of all equations doubled."""
    inverse, size = on.invert(jacobian), abs(jacobian)
    return inverse, size, on.apply(abs(inverse), on.apply(size, abs(x)) + abs(r))


def newton(
    on: Point,
    precision: Precision,
    settings: Settings,
    f: Function,
    linearize: Linearize,
    x: Any,
    r: Any,
) -> Outcome:
    """Solve f(x) = 0 from `x`, where f is `r`."""
    xp, norm, apply, eps = on.xp, on.norm, on.apply, precision.eps
    target, steps = TARGET * eps, patience(len(x))
    # An unknown whose solution is zero has no size of its own to be measured by.
    floor = eps * abs(x) + precision.tiny

    def renew(x: Any, r: Any) -> tuple[Any, ...]:
        inverse, size, spread = linearize(x, r)
        base = apply(size, floor + xp.fmin(spread, eps * spread.max(axis=0))) + precision.tiny
        # An infinite Jacobian would pass any residual. With NaN, only an exact root passes.
        base = base + 0 * base
        error = on.where(r.any(axis=0), norm(r / (apply(size, abs(x)) + base)), r[0])
        return x, r, apply(inverse, r), error, inverse, size, base, error >= 0

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, r, step, error, inverse, size, base, fresh, count = state
        x1 = x - step
        r1 = f(x1)
        step1 = apply(inverse, r1)
        error1 = norm(r1 / (apply(size, abs(x1)) + base))
        rate = error1 / on.where(error < 1, error, 1.0)
        quick = (error1 <= target) | (error1 * rate**steps <= target) & (rate < 0.5)

        def careful() -> tuple[Any, ...]:
            scale = apply(size, abs(x) + abs(step)) + base
            stalled = fresh & (error <= precision.noise) & (rate >= 0.5)
            x2, r2, settled = _damp(
                on, precision, f, (x, r, x1, r1), step, inverse, scale, fresh & ~stalled
            )
            # A negative error marks a stall.
            done = (x, r, step, -xp.ones_like(error), inverse, size, base, fresh)
            return on.when(~(stalled | settled), lambda: renew(x2, r2), done)

        kept = (x1, r1, step1, error1, inverse, size, base, error1 < 0)
        # A batch evaluates its finished points too, but they must not ask for more work.
        x, r, step, error, *rest = on.when(~quick & (error > target), careful, kept)
        if settings.rtol or settings.atol:
            close = (abs(step) <= settings.atol + settings.rtol * abs(x)).all(axis=0)
            error = on.where(close, xp.zeros_like(error), error)
        return x, r, step, error, *rest, count + 1

    state = renew(x, r)
    x, r, step, error, *_ = on.repeat(
        lambda state: (state[3] > target) & (state[-1] < settings.max_iter),
        iterate,
        (*state, xp.zeros(r.shape[1:], "int32")[()]),
    )
    # The last step is already paid for, and removes a bias that would add up over time steps.
    limit = settings.atol + (precision.quarter + settings.rtol) * abs(x).max(axis=0)
    safe = abs(step).max(axis=0) <= limit
    return Outcome(on.where(safe, x - step, x), error <= target, error < 0, x, r)


def _damp(
    on: Point,
    precision: Precision,
    f: Function,
    ends: tuple[Any, Any, Any, Any],
    step: Any,
    inverse: Any,
    scale: Any,
    search: Any,
) -> tuple[Any, Any, Any]:
    """The next x and f(x) between the `ends` of a step, and whether round-off bars all progress.

    Without `search`, the step is taken whole or not at all.
    """
    xp = on.xp
    x, r, x1, r1 = ends
    length = abs(step).max(axis=0)
    residual, correction = on.norm(r / scale), on.norm(step / length)

    def improves(fraction: Any, r: Any) -> Any:
        # The first measure ignores the units of x; the second does not crawl when f is stiff.
        bound = 1 - fraction / 10
        return (on.norm(r / scale) < bound * residual) | (
            on.norm(on.apply(inverse, r) / length) < bound * correction
        )

    def shorten(state: tuple[Any, ...]) -> tuple[Any, ...]:
        fraction = state[0] / 3
        x2 = x - fraction * step
        r2 = f(x2)
        return fraction, x2, r2, improves(fraction, r2)

    whole = xp.ones_like(length)[()]
    shortest = on.where(xp.isfinite(r1).all(axis=0), 1e-6, 1e-30)
    _, x2, r2, found = on.repeat(
        lambda state: search & ~state[3] & (state[0] > shortest),
        shorten,
        (whole, x1, r1, improves(whole, r1)),
    )
    lost = search & ~found
    (settled,) = on.when(
        lost, lambda: (is_roundoff(on, precision, f, x, r, step, scale),), (xp.zeros_like(lost),)
    )
    # At a local minimum of |f| no short step helps, but the whole step may leave it.
    x2 = on.where(found, x2, on.where(search, x1, x))
    return x2, on.where(found, r2, on.where(search, r1, r)), settled
