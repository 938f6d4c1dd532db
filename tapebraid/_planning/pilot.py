"""Short trial runs, which show at little cost how a problem will take to parallel-in-time."""

import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tapebraid._engines.times import Times
from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import Coarse
from tapebraid._planning.guides import HOPELESS, convergence_with
from tapebraid._planning.pipeline import Convergence
from tapebraid._vectors.space import Data

_MOVE = 0.03
"""How far apart the states of a trial are, relative to their size."""
_SAMPLES = 12
_HIGHEST_ORDER = 8
"""What is assumed of a scheme whose longest steps are right to round-off."""


class Defect(NamedTuple):
    """How far one coarse step is from the fine steps that it spans."""

    state: float
    slope: float
    """The same for their derivatives by the state."""


class Samples(NamedTuple):
    """States at some points, and a small move for each."""

    points: range
    u: Data
    offset: Data


class Pilot:
    """What a choice of method has to go on. A trial that fails, or cannot be made, gives infinity.

    Attributes
    ----------
    growth : float
        How much the whole grid magnifies a small change, as far as is known.
    known : sequence of (index, state)
        Later states of the solution, if it has been found already.
    has_time : bool
        Whether no solve is waiting for the trials.
    """

    def __init__(
        self, bound: BoundProblem, known: Sequence[tuple[int, Data]] | None = None
    ) -> None:
        self._timeline, self._u0, self._p, space = bound.timeline, bound.u0, bound.p, bound.space
        self._bound, self._kernel, self.steps = bound, bound.step, bound.timeline.steps
        self._found: dict[tuple[Coarse, int, float], Convergence] = {}
        self.growth, self.known, self.round_off = 1.0, known or (), bound.round_off
        self.has_time = known is not None
        self.periodic, self.eps, self.size = bound.periodic, space.eps, space.nbytes // 8

    def _times(self, stride: int, points: range = range(1)) -> Times:
        return self._timeline.for_steps(points, stride, int(stride > 1))

    def _run(self, u: Data, steps: int, stride: int = 1, points: range = range(1)) -> Data:
        found = self._kernel.trial(u, self._times(stride, points), steps, self._p, False)
        return np.full(u.shape, np.nan) if found is None else found

    @cached_property
    def start(self) -> Samples:
        return Samples(range(1), self._u0, _offset(self._u0))

    def defect(self, stride: int, samples: Samples) -> Defect:
        """The worst, over the steps of this `stride` that begin at `samples`."""
        points, u, offset = samples
        fine = [self._run(x, stride, 1, points) for x in (u, u + offset)]
        here, there = (self._run(x, 1, stride, points) for x in (u, u + offset))
        here -= fine[0]
        return Defect(_ratio(here, fine[0]), _ratio(there - fine[1] - here, offset))

    def survey(self, stride: int) -> Samples | None:
        """Take coarse steps over the whole grid, and return some of their states. Sets `growth`."""
        offset, steps = self.start.offset * math.sqrt(self.eps), self.steps // stride
        pair = np.concatenate([self._u0, self._u0 + offset])
        paths = self._kernel.trial(pair, self._times(stride), steps, self._p, True)
        if paths is None:
            return None
        apart = max((steps - 1) // _SAMPLES, 1)
        u = np.concatenate([self._u0, paths[0, apart - 1 : -1 : apart]])
        self.growth = max(_ratio(paths[1, -1:] - paths[0, -1:], offset), 1)
        return Samples(range(0, steps * stride, apart * stride), u, _offset(u))

    def order(self, stride: int) -> int:
        """The order of the scheme, from crossing about `stride` steps in one, two and four.

        If they agree to round-off, longer ones are tried. It is 1 if it cannot be measured.
        """
        quarter = max(stride // 4, 1)
        while 4 * quarter <= self.steps:
            one, two, four = (self._run(self._u0, n, 4 * quarter // n) for n in (1, 2, 4))
            first, second = _ratio(one - two, four), _ratio(two - four, four)
            if second > 20 * self.eps:
                is_measured = 0 < first < math.inf and second < math.inf
                return max(round(math.log2(first / second)), 1) if is_measured else 1
            quarter *= 4
        return _HIGHEST_ORDER

    def convergence(self, coarse: Coarse, stride: int, rtol: float) -> Convergence:
        """What `convergence_with` finds from u0, unless it is hopeless from a `known` state."""
        if (key := (coarse, stride, rtol)) not in self._found:
            self._found[key] = self._convergence(*key)
        return self._found[key]

    def _convergence(self, coarse: Coarse, stride: int, rtol: float) -> Convergence:
        found = convergence_with(self._bound, coarse, stride, 0, self._u0, rtol)
        for index, u in () if found is HOPELESS else self.known:
            start = min(index // stride, self.steps // stride - 1) * stride
            if convergence_with(self._bound, coarse, stride, start, u, rtol) is HOPELESS:
                return HOPELESS
        return found

    def response(self, steps: int) -> tuple[float, float]:
        """The share of a small change of the state that is left after `steps` steps, and the
        second difference of the result, which is 0 for a linear system.

        Most of a change may decay at once and the rest slowly, so the rate of decay over the second
        half of the steps is extrapolated too.
        """
        u = self._run(self._u0, steps // 4 + 1)
        offset, half = _offset(u), steps // 2 + 1
        middle = self._run(np.concatenate([u - offset, u, u + offset]), half)
        behind, here, ahead = self._run(middle, half)[:, None]
        left, rest = _ratio(ahead - here, offset), middle[2:] - middle[1:2]
        if _ratio(rest, offset) > math.sqrt(self.eps):
            left = max(left, min(_ratio(ahead - here, rest) ** 2, 1))
        return left, _ratio(ahead - 2 * here + behind, offset)


def _offset(u: Data) -> Data:
    """A move of each entry on its own scale, or on that of the others if it is zero."""
    sizes = abs(u) + (u == 0) * (abs(u).max() or 1.0)
    return np.asarray(_MOVE * sizes * np.cos(1 + 2.4 * np.arange(u.shape[1])), u.dtype)


def _ratio(error: Data, size: Data) -> float:
    """The largest relative error among the rows; infinity if there is a NaN."""
    ratio = (abs(error).max(1) / (abs(size).max(1) + sys.float_info.min)).max()
    return float(ratio) if ratio == ratio else math.inf
