"""Short trial runs, which show at little cost how a problem will take to parallel-in-time."""

import math
from typing import Any, NamedTuple

import numpy as np

from tapebraid._backends.kernel import Prices
from tapebraid._backends.times import Times
from tapebraid._grid.model import Model
from tapebraid._vectors.space import Data, Space

__all__ = ["Pilot", "Prices"]

_MOVE = 0.03
"""How far apart the states of a trial are, relative to their size."""


class Defect(NamedTuple):
    """How far one coarse step is from the fine steps that it spans."""

    state: float
    slope: float
    """The same for their derivatives by the state."""


class Pilot:
    """What a choice of method has to go on. A trial that fails, or cannot be made, gives infinity.

    Attributes
    ----------
    prices : Prices
        Of a step with its objective.
    workers : int
        The threads of all ranks together.
    """

    def __init__(self, model: Model, space: Space, u0: Data, p: Data) -> None:
        self._model, self._space, self._u0, self._p = model, space, u0, p
        self._kernel, self.steps = model.step(space), model.timeline.steps
        self.prices: Prices = self._kernel.prices(self._times(1), p, model.objective)
        self.ranks = model.channel.size
        self.workers = self.ranks * (model.threads if self.prices.threaded else 1)
        self.periodic, self.eps, self.size = model.periodic, space.eps, space.nbytes // 8

    def agreed(self, choice: Any) -> Any:
        """The first rank's. Collective."""
        return self._model.channel.allreduce([choice], lambda a, b: a)[0]

    def _times(self, stride: int, first: int = 0) -> Times:
        points = range(first, first + 1)
        return self._model.timeline.for_steps(points, stride, int(stride > 1))

    def _run(self, u: Data, steps: int, stride: int = 1, first: int = 0) -> Data:
        found = self._kernel.trial(u, self._times(stride, first), steps, self._p)
        return np.full(u.shape, np.nan) if found is None else found

    def _offset(self, u: Data) -> Data:
        """A move of each entry on its own scale, or on that of the others if it is zero."""
        sizes = abs(u) + (u == 0) * (abs(u).max() or 1.0)
        return np.asarray(_MOVE * sizes * np.cos(1 + 2.4 * np.arange(u.size)), u.dtype)

    def defect(self, stride: int, u: Data | None = None) -> Defect:
        """At the start of the grid, or given `u`, with that state at its end."""
        first, u = (0, self._u0) if u is None else ((self.steps // stride - 1) * stride, u)
        offset = self._offset(u)
        fine = [self._run(x, stride, 1, first) for x in (u, u + offset)]
        errors = [self._run(x, 1, stride, first) - y for x, y in zip((u, u + offset), fine)]  # noqa: B905
        return Defect(_ratio(errors[0], fine[0]), _ratio(errors[1] - errors[0], offset))

    def growth(self, stride: int) -> tuple[float, Data]:
        """By coarse steps: how much the whole grid magnifies a small change, and the last state."""
        offset = self._offset(self._u0) * math.sqrt(self.eps)
        ends = [self._run(x, self.steps // stride, stride) for x in (self._u0, self._u0 + offset)]
        return _ratio(ends[1] - ends[0], offset), ends[0]

    def response(self, steps: int) -> tuple[float, float]:
        """What `steps` steps leave of a change of the state, and how nonlinear that is."""
        u = self._run(self._u0, steps // 4 + 1)
        offset = self._offset(u)
        behind, here, ahead = (self._run(u + x, steps) for x in (-offset, 0, offset))
        return _ratio(ahead - here, offset), _ratio(ahead - 2 * here + behind, offset)


def _ratio(error: Data, size: Data) -> float:
    ratio = abs(error).max() / max(abs(size).max(), np.finfo(float).tiny)
    return float(ratio) if ratio == ratio else math.inf
