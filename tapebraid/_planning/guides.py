"""A trial of how well a coarse step guides Parareal, for any kind of state and of step.

An iteration leaves the error (F - G) e in each slice, where F stands for the fine steps and G for
the coarse one. The sweep carries those errors on by G, and they add up for as long as G does not
damp them. So the trial disturbs a state, takes the difference of F and G, and follows it through a
few coarse steps. It does so for a rough disturbance, which shows whether any mode would fail to
converge, and for the error of G itself, which shows the modes that the iteration has to correct.
"""

import math
from collections.abc import Callable

import numpy as np

from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import Coarse
from tapebraid._planning.pipeline import TYPICAL, Convergence
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space

HOPELESS = Convergence(math.inf, math.inf)
_FOLLOWED = 4
"""Through how many coarse steps a difference is followed."""
_UNSTABLE = 3.0
"""A coarse step that magnifies a difference so much is unstable, or too long to be of use."""
_SLOWEST = 0.45
"""The solver gives up on an iteration that leaves more than half of the error."""
_MOST_ITERATIONS = 40


class _TrialFailed(Exception):
    pass


def convergence_with(
    bound: BoundProblem, coarse: Coarse, stride: int, index: int, u: Data, rtol: float
) -> Convergence:
    """That of Parareal with slices of `stride` steps, as seen from the state `u` at `index`."""
    space, timeline, start = bound.space, bound.timeline, range(index, index + 1)
    slices = timeline.steps // stride

    def stepper(level: int, span: int, steps: int) -> Callable[[Data], Data]:
        kernel = bound.step_of(bound.level(level, span, space, coarse if level else None), u)

        def step(x: Data) -> Data:
            found = kernel.trial(x, timeline.for_steps(start, span, level), steps, bound.p, False)
            if found is None:
                raise _TrialFailed
            return found

        return step

    fine, guide = stepper(0, 1, stride), stepper(1, stride, 1)
    try:
        rough = guide(u)
        size = max(_norm(space, u), _norm(space, rough)) or 1.0
        small = size * space.eps**0.25

        def slope(step: Callable[[Data], Data], here: Data, along: Data) -> Data:
            """The derivative of `step` along the unit vector of `along`."""
            moved = step(space.combine((1, u), (small / _norm(space, along), along)))
            return space.combine((1 / small, moved), (-1 / small, here))

        def stable(along: Data) -> Data:
            if not _norm(space, found := slope(guide, rough, along)) < _UNSTABLE:
                raise _TrialFailed
            return found

        def left_along(along: Data, guided: Data) -> list[float]:
            """The norms of (F - G) along a direction, and of what each coarse step leaves of it."""
            difference = space.combine((1, slope(fine, right, along)), (-1, guided))
            norms = [_norm(space, difference)]
            while len(norms) <= _FOLLOWED and norms[-1] > 0:
                difference = stable(difference)
                norms.append(norms[-1] * _norm(space, difference))
            return norms

        # An unstable coarse step is refused here, before any time is spent on fine ones.
        if not _norm(space, noise := _noise(space, rough)):
            return TYPICAL  # An opaque state at rest shows nothing, so the iteration has to.
        guided, right = stable(noise), fine(u)
        norms, defect = left_along(noise, guided), space.combine((1, right), (-1, rough))
        if _rate(norms, slices, rtol) < _SLOWEST and _norm(space, defect):
            norms = left_along(defect, stable(defect))
    except _TrialFailed:
        return HOPELESS
    if not (rate := _rate(norms, slices, rtol)) < _SLOWEST:
        return HOPELESS
    error = _norm(space, defect) / size * (_sum(norms, slices) / norms[0] if norms[0] else slices)
    # One state may be far better suited than the rest, as a state of rest is.
    return Convergence(min(max(error, rate**3), 1.0), rate)


def _noise(space: Space, u: Data) -> Data:
    """A direction with all wavelengths in it, in which each entry keeps its sign and its scale.

    Of an opaque state, nothing is at hand but the state itself.
    """
    if not isinstance(space, ArraySpace):
        return u
    chirp = np.cos(2.4 * np.arange(space.size) ** 2)
    return np.asarray(u * chirp if u.any() else u + abs(chirp), u.dtype)


def _norm(space: Space, x: Data) -> float:
    norm = math.sqrt(space.dot(x, x))
    if not math.isfinite(norm):
        raise _TrialFailed
    return norm


def _sum(norms: list[float], slices: int) -> float:
    """The sum of `norms` over all `slices`, if they go on to fall as the last two do."""
    if not norms[-1]:
        return sum(norms)
    lifetime = 1 / max(1 - norms[-1] / norms[-2], 1 / slices)
    return sum(norms[:-1]) + norms[-1] * lifetime


def _rate(norms: list[float], slices: int, rtol: float) -> float:
    """The mean factor by which an iteration reduces the error, on the way to `rtol`.

    Errors that never decay add up to some A over all slices. Yet k iterations leave only Aᵏ / k! of
    them, since each has to lie behind the last in time.
    """
    passing, lasting, left = sum(norms[:-1]), norms[-1] * slices, 1.0
    for k in range(1, _MOST_ITERATIONS):
        left *= passing + lasting / k
        if left <= rtol:
            return min(_sum(norms, slices), float(left ** (1 / k)))
    return _sum(norms, slices)
