"""One-shot optimisation: the design moves while state and adjoint are still converging."""

from typing import Any

import numpy as np

from tapebraid._optimize.gradient import BREAKDOWNS
from tapebraid._optimize.piggyback import Piggyback
from tapebraid._optimize.quasi_newton import Curvature
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import Point, Search
from tapebraid._vectors.space import Data

_SUFFICIENT = 1e-4
"""The share of the predicted fall of J that a step must achieve."""
_GROWTH = 4.0


class OneShot:
    """Projected quasi-Newton steps, no longer than a radius that follows their success."""

    def __init__(self, search: Search) -> None:
        self._search, self._iteration = search, Piggyback(search)

    def start(self, x: Data, guess: Any) -> Point:
        return self._iteration.rough(x, guess)

    def descend(self, scale: Data) -> None:
        """Go on from the best point until the search is finished or gets no further."""
        search, curvature = self._search, Curvature()
        unit = norm(scale * search.projected(search.best))
        radius, setbacks = 1.0, 0
        while not (search.finished or search.stalled):
            base = search.best
            x = self._trial(scale, unit, radius, curvature)
            step = (x - base.x) / scale
            length, fall = norm(step), -float(base.grad @ (x - base.x))
            if not fall > 0:
                break
            try:
                point = self._iteration.estimate(x, base, scale)
            except BREAKDOWNS as error:
                search.reject(error)
                radius = length / 10
                continue
            rise = point.rise_from(base)
            # The secant to a point far up a cliff says nothing of the curvature down here.
            if rise < 10 * fall and not curvature.learn(
                step, scale * (point.grad - base.grad) / unit
            ):
                curvature.forget()
            if rise <= -_SUFFICIENT * fall:
                search.accept(point)
                radius, setbacks = max(radius, _GROWTH * length), 0
            else:
                search.reject()
                # The minimum of the parabola through both values and the first slope.
                radius = length * max(fall / (2 * (rise + fall)), 0.1)
                setbacks += 1
                self._iteration.distrust()
            if search.finished or setbacks > 1:
                self.confirm()

    def confirm(self) -> None:
        """Converge state, adjoint and gradient at the best design."""
        best = self._search.best
        if not best.confirmed:
            self._search.revise(self._iteration.exact(best.x, best.result))

    def _trial(self, scale: Data, unit: float, radius: float, curvature: Curvature) -> Data:
        design, base = self._search.design, self._search.best
        grad, free = scale * base.grad / unit, design.free(base.x, base.grad)
        step = curvature.newton_step(grad, free)
        if step is not None:
            x = design.clip(base.x + scale * step * min(1.0, radius / norm(step)))
            if base.grad @ (x - base.x) < 0:
                return x
            radius = min(radius, norm(step))  # the bounds bent the step uphill
        steepest = np.where(free, -grad, 0.0)
        return design.clip(base.x + scale * steepest * (radius / norm(steepest)))
