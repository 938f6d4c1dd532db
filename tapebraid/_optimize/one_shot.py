"""One-shot optimisation: the design moves while state and adjoint are still converging."""

from contextlib import suppress
from typing import Any

import numpy as np

from tapebraid._optimize.piggyback import Piggyback
from tapebraid._optimize.quasi_newton import Curvature
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import BREAKDOWNS, Point, Search
from tapebraid._vectors.space import Data

_SUFFICIENT = 1e-4
"""The share of the predicted fall of J that a step must achieve."""
_GROWTH = 4.0


class OneShot:
    """Projected quasi-Newton steps, no longer than a radius that follows their success."""

    def __init__(self, search: Search) -> None:
        self._search, self._iteration = search, Piggyback(search)
        self._hasty = True
        """Whether to trust gradients that have not converged."""

    def start(self, x: Data, guess: Any) -> Point:
        self._anchor = self._iteration.rough(x, guess)
        """The last design whose figures come from a whole solve."""
        return self._anchor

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
                point = self._evaluate(x, base, scale)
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
                hasty = self._hasty
                self.confirm()
                if hasty and not self._hasty:  # what the estimates taught is void too
                    curvature.forget()
                    radius = 1.0

    def confirm(self) -> None:
        """Converge state, adjoint and gradient at the best design.

        If that shows the estimates to have led uphill, go back, and do without them.
        """
        search, anchor = self._search, self._anchor
        if search.best.confirmed:
            return
        point = None
        if search.best is not anchor:
            with suppress(*BREAKDOWNS):
                point = self._iteration.exact(search.best.x, search.best.result)
            self._hasty = point is not None and point.rise_from(anchor) <= 0
        if point is not None and self._hasty:
            search.revise(point)
        else:
            search.retreat(self._iteration.exact(anchor.x, anchor.result))
        self._anchor = search.best

    def _evaluate(self, x: Data, base: Point, scale: Data) -> Point:
        if self._hasty:
            return self._iteration.estimate(x, base, scale)
        return self._iteration.exact(x, base.result)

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
