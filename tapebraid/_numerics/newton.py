"""Damped Newton iteration, which keeps a Jacobian for as long as that is the cheaper way.

The error of x is |f(x)| / (|J| |x|), equation by equation. It says how far the terms of each
equation are from balancing, and is the same in any units of x and of f.
"""

from collections.abc import Callable
from math import inf
from typing import Any

from tapebraid._numerics.points import Function, Point, counter, squares
from tapebraid._numerics.roundoff import is_roundoff
from tapebraid._numerics.settings import Outcome, Precision, Settings, precision_of

Linearize = Callable[[Any, Any], tuple[Any, Any, Any]]
"""``(x, f(x)) ->`` what `invert` returns for the Jacobian at x."""


def invert(on: Point, jacobian: Any, x: Any, r: Any) -> tuple[Any, Any, Any]:
    """J⁻¹, |J|, and how far each unknown would move if all terms of all equations doubled."""
    size = abs(jacobian)
    terms = on.apply(size, abs(x)) + abs(r)
    # Each equation is divided by the size of its terms, so that pivoting does not depend on units.
    # Otherwise a tiny unknown may be found from a large equation, and drown in its round-off.
    precision = precision_of(jacobian.dtype)
    weights = 1 / (terms + precision.tiny * (size.max(axis=1) + precision.half))  # finite
    inverse = on.invert(jacobian * weights[:, None]) * weights[None]
    return inverse, size, on.apply(abs(inverse), terms)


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
    xp, apply, eps, n = on.xp, on.apply, precision.eps, len(x)
    # Errors are sums of squares, which spares a root. One more step follows the target.
    target = n * (16 * eps) ** 2
    # So many steps with an old Jacobian cost about as much as a new one.
    patience = min(n + 4, 10)
    # An unknown whose solution is zero has no size of its own to be measured by.
    floor = eps * abs(x) + precision.tiny

    def unfinished(state: tuple[Any, ...]) -> Any:
        return (state[-2] > target) & (state[-1] < settings.max_iter)

    def tolerated(x: Any, step: Any, error: Any, trusted: Any) -> Any:
        if not (settings.rtol or settings.atol):
            return error
        close = (abs(step) <= settings.atol + settings.rtol * abs(x)).all(axis=0)
        return on.where(trusted & close, xp.zeros_like(error), error)

    def with_one_jacobian(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, r, _, _, first = state
        inverse, size, spread = linearize(x, r)
        base = apply(size, floor + xp.fmin(spread, eps * spread.max(axis=0))) + precision.tiny
        # An infinite Jacobian would pass any residual. With NaN, only an exact root passes.
        base = base + 0 * base

        def error_at(x: Any, r: Any) -> Any:
            return squares(r / (apply(size, abs(x)) + base))

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            *_, x0, r0, step, last, count = state
            x = x0 - step
            r = f(x)
            step, error = apply(inverse, r), error_at(x, r)
            rate = error / xp.minimum(last, n)
            falls = (rate < 0.25) | (error <= target)
            quick = falls & (error * rate**patience <= target)
            return quick, falls, x0, r0, x, r, step, tolerated(x, step, error, falls), count + 1

        # A batch evaluates its finished points too, but they must not ask for more work.
        live, step = unfinished(state), apply(inverse, r)
        error = tolerated(x, step, on.where(r.any(axis=0), error_at(x, r), r[0]), live)
        _, falls, x0, r0, x, r, step, error, count = on.repeat(
            lambda state: state[0] & unfinished(state),
            advance,
            (live, live, x, r, x, r, step, error, first),
        )

        def careful() -> tuple[Any, ...]:
            step, fresh = apply(inverse, r0), live & ~falls & (count == first + 1)
            stalled = fresh & (error_at(x0, r0) <= n * precision.noise**2) & (error >= 0)
            scale = apply(size, abs(x0) + abs(step)) + base
            x1, r1, settled = _damp(
                on, precision, f, (x0, r0, x, r), step, inverse, scale, fresh & ~stalled
            )
            # A negative error marks a stall.
            end, one = stalled | settled, xp.ones_like(error)
            return on.where(end, x0, x1), on.where(end, r0, r1), step, on.where(end, -one, n * one)

        return *on.when(live & ~falls, careful, (x, r, step, error)), count

    unknown = xp.full(r.shape[1:], inf, r.dtype)[()]
    x, r, step, error, _ = on.repeat(
        unfinished, with_one_jacobian, (x, r, r, unknown, counter(on, r))
    )
    # The last step is already paid for, and removes a bias that would add up over time steps.
    limit = settings.atol + (precision.quarter + settings.rtol) * abs(x).max(axis=0)
    safe = abs(step).max(axis=0) <= limit
    better = on.where(safe, x - step, x)
    if not (settings.rtol or settings.atol):
        # Nothing tests this step, so it must not carry an unknown across zero, where the domain
        # of a root or a power ends. A step that is larger than its unknown is round-off anyway.
        better = on.where(abs(step) <= abs(x), better, x)
    return Outcome(better, error <= target, error < 0, x, r)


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

    whole, inside = xp.ones_like(length)[()], xp.isfinite(r1).all(axis=0)
    shortest = on.where(inside, 1e-6, 1e-30)
    _, x2, r2, found = on.repeat(
        lambda state: search & ~state[3] & (state[0] > shortest),
        shorten,
        (whole, x1, r1, improves(whole, r1)),
    )
    # A step that leaves the domain of f is barred by its edge and not by round-off, unless the
    # equations balance already.
    lost = search & ~found & (inside | (abs(r) <= precision.noise * scale).all(axis=0))
    (settled,) = on.when(
        lost, lambda: (is_roundoff(on, precision, f, x, r, step, scale),), (xp.zeros_like(lost),)
    )
    # At a local minimum of |f| no short step helps, but the whole step may leave it.
    x2 = on.where(found, x2, on.where(search, x1, x))
    return x2, on.where(found, r2, on.where(search, r1, r)), settled
