"""Damped Newton iteration, which reuses a Jacobian for as long as that is cheaper than a new one.

The error of equation i is |f_i(x)| / (|J| |x|)_i, its componentwise backward error. The denominator
estimates the size of the terms in the equation, so this tells how far they are from cancelling, and
does not depend on the units of x or of f.

Throughout, r is the residual f(x), and ``size`` is |J|, the absolute values of the Jacobian.
"""

from collections.abc import Callable
from math import inf
from typing import Any

from tapebraid._numerics.points import (
    Function,
    Mask,
    Matrix,
    Point,
    Scalar,
    Vector,
    counter,
    squares,
)
from tapebraid._numerics.roundoff import is_roundoff
from tapebraid._numerics.settings import Outcome, Precision, Settings, precision_of

Linearize = Callable[[Vector, Vector], tuple[Matrix, Matrix, Vector]]
"""``(x, f(x)) ->`` what `invert` returns for the Jacobian at x."""


def invert(on: Point, jacobian: Matrix, x: Vector, r: Vector) -> tuple[Matrix, Matrix, Vector]:
    """J⁻¹, |J|, and the spread |J⁻¹| (|J| |x| + |r|).

    The spread bounds the sensitivity of each unknown: if every term of every equation has a
    relative error of eps, the unknown moves by up to eps times its spread.
    """
    size = abs(jacobian)
    terms = on.apply(size, abs(x)) + abs(r)
    # Each equation is divided by the size of its terms, so that pivoting does not depend on units.
    # Otherwise a tiny unknown may be found from a large equation, and be lost in its round-off. The
    # addition of `tiny` keeps the weight finite where all terms are zero.
    precision = precision_of(jacobian.dtype)
    weights = 1 / (terms + precision.tiny * (size.max(axis=1) + precision.half))
    inverse = on.invert(jacobian * weights[:, None]) * weights[None]
    return inverse, size, on.apply(abs(inverse), terms)


def newton(
    on: Point,
    precision: Precision,
    settings: Settings,
    f: Function,
    linearize: Linearize,
    x: Vector,
    r: Vector,
) -> Outcome:
    """Solve f(x) = 0 from the guess `x`, where `r` is f(x).

    The outer loop forms a Jacobian. The inner loop takes chord steps with it for as long as they
    converge quickly. If a step fails to halve the error, `_line_search` decides how much of it to
    take.
    """
    xp, apply, eps, n = on.xp, on.apply, precision.eps, len(x)
    # `error` is the sum of the squares of the equations' errors, which saves a square root. The
    # target is not quite round-off, because one more step is taken after it has been met.
    target = n * (16 * eps) ** 2
    # This many steps with an old Jacobian cost about as much as forming a new one.
    patience = min(n + 4, 10)
    # An unknown that tends to zero has no relative error, so it is measured against its guess.
    floor = eps * abs(x) + precision.tiny

    # The states of both loops end in the error and the number of steps taken.
    def unfinished(state: tuple[Any, ...]) -> Mask:
        return (state[-2] > target) & (state[-1] < settings.max_iter)

    def zero_if_tolerated(x: Vector, step: Vector, error: Scalar, trusted: Mask) -> Scalar:
        """`error`, or zero where the next `step` is within the user's rtol and atol.

        The step estimates the error of x only where the iteration converges, as `trusted` says.
        """
        if not (settings.rtol or settings.atol):
            return error
        close = (abs(step) <= settings.atol + settings.rtol * abs(x)).all(axis=0)
        return on.where(trusted & close, xp.zeros_like(error), error)

    def with_one_jacobian(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """One trip of the outer loop. Its state is x, r, the next step, the error and the count."""
        x, r, _, _, first = state
        inverse, size, spread = linearize(x, r)
        # A floor under |J| |x|, for equations whose unknowns are all nearly zero.
        base = apply(size, floor + xp.fmin(spread, eps * spread.max(axis=0))) + precision.tiny
        # An infinite Jacobian would make every error zero. This turns infinity into NaN, so that
        # only a residual of exactly zero is accepted.
        base = base + 0 * base

        def error_at(x: Vector, r: Vector) -> Scalar:
            return squares(r / (apply(size, abs(x)) + base))

        def chord_step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            """Step from x0 to x. The state keeps both ends, in case the step must be shortened."""
            *_, x0, r0, step, last, count = state
            x = x0 - step
            r = f(x)
            step, error = apply(inverse, r), error_at(x, r)
            # `falls` says that the norm of the error has halved, and `quick` that at this rate the
            # old Jacobian reaches the target more cheaply than a new one would.
            rate = error / xp.minimum(last, n)
            falls = (rate < 0.25) | (error <= target)
            quick = falls & (error * rate**patience <= target)
            error = zero_if_tolerated(x, step, error, falls)
            return quick, falls, x0, r0, x, r, step, error, count + 1

        # The finished points of a batch are evaluated along with the others, but `live` keeps them
        # from prolonging any loop.
        live, step = unfinished(state), apply(inverse, r)
        error = zero_if_tolerated(x, step, on.where(r.any(axis=0), error_at(x, r), r[0]), live)
        _, falls, x0, r0, x, r, step, error, count = on.repeat(
            lambda state: state[0] & unfinished(state),
            chord_step,
            (live, live, x, r, x, r, step, error, first),
        )

        def backtrack() -> tuple[Any, ...]:
            """The next x, r, step and error, where the step from x0 has not halved the error."""
            # Only the step of a fresh Jacobian is worth a line search. If even that fails when the
            # error is already at the level of noise, round-off has been reached.
            step, fresh = apply(inverse, r0), live & ~falls & (count == first + 1)
            stalled = fresh & (error_at(x0, r0) <= n * precision.noise**2) & (error >= 0)
            scale = apply(size, abs(x0) + abs(step)) + base
            x1, r1, settled = _line_search(
                on, precision, f, (x0, r0, x, r), step, inverse, scale, fresh & ~stalled
            )
            # An error of -1 ends the iteration and marks it as stalled. An error of n, which is
            # large, asks for a new Jacobian.
            end, one = stalled | settled, xp.ones_like(error)
            return on.where(end, x0, x1), on.where(end, r0, r1), step, on.where(end, -one, n * one)

        return *on.when(live & ~falls, backtrack, (x, r, step, error)), count

    unknown = xp.full(r.shape[1:], inf, r.dtype)[()]
    x, r, step, error, _ = on.repeat(
        unfinished, with_one_jacobian, (x, r, r, unknown, counter(on, r))
    )
    # The next step has been computed already. Take it if it is small: that removes a one-sided
    # error, which would add up over many time steps.
    limit = settings.atol + (precision.quarter + settings.rtol) * abs(x).max(axis=0)
    safe = abs(step).max(axis=0) <= limit
    better = on.where(safe, x - step, x)
    if not (settings.rtol or settings.atol):
        # f is not evaluated after this step, so it must not carry an unknown across zero, where the
        # domain of a square root or a power ends. A step that is larger than its unknown is only
        # round-off anyway.
        better = on.where(abs(step) <= abs(x), better, x)
    return Outcome(better, error <= target, error < 0, x, r)


def _line_search(
    on: Point,
    precision: Precision,
    f: Function,
    ends: tuple[Vector, Vector, Vector, Vector],
    step: Vector,
    inverse: Matrix,
    scale: Vector,
    search: Mask,
) -> tuple[Vector, Vector, Mask]:
    """Backtrack along a Newton step, dividing it by three until it improves on x.

    `ends` holds x and f(x) before and after the whole step, and `scale` the size of each equation's
    terms. Where `search` is false, the step is taken whole or not at all. Returns the next x, f(x),
    and whether round-off prevents all progress.
    """
    xp = on.xp
    x, r, x1, r1 = ends
    length = abs(step).max(axis=0)
    residual, correction = on.norm(r / scale), on.norm(step / length)

    def improves(fraction: Scalar, r: Vector) -> Mask:
        # Either of two norms may fall. That of the scaled residual does not depend on the units of
        # x. That of the next correction J⁻¹r accepts long steps even when f is stiff.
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
    # A step that leaves the domain of f may have to become far shorter to return to it.
    shortest = on.where(inside, 1e-6, 1e-30)
    _, x2, r2, found = on.repeat(
        lambda state: search & ~state[3] & (state[0] > shortest),  # not found, nor too short
        shorten,
        (whole, x1, r1, improves(whole, r1)),
    )
    # If no fraction helps, test whether round-off is the reason. It is not when the step left the
    # domain of f, unless the residual is at the level of noise already.
    lost = search & ~found & (inside | (abs(r) <= precision.noise * scale).all(axis=0))
    (settled,) = on.when(
        lost, lambda: (is_roundoff(on, precision, f, x, r, step, scale),), (xp.zeros_like(lost),)
    )
    # At a local minimum of |f| no short step helps, but the whole step may leave it.
    x2 = on.where(found, x2, on.where(search, x1, x))
    return x2, on.where(found, r2, on.where(search, r1, r)), settled
