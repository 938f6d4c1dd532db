"""One-shot optimisation: the design moves while state and adjoint are still converging."""

from contextlib import suppress
from typing import Any

import numpy as np

from tapebraid._optimize.piggyback import Piggyback
from tapebraid._optimize.quasi_newton import Curvature
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import BREAKDOWNS, DesignPoint, Search
from tapebraid._vectors.space import Data

_SUFFICIENT = 1e-4
"""The share of the predicted fall of J that a step must achieve."""
_GROWTH = 4.0


class OneShot:
    """Projected L-BFGS steps within a trust radius, which grows or shrinks with their success."""

    def __init__(self, search: Search) -> None:
        self._search, self._iteration = search, Piggyback(search)
        self._trusts_estimates = True
        """Whether to trust gradients that have not converged."""

    def start(self, x: Data, guess: Any) -> DesignPoint:
        self._anchor = self._iteration.rough(x, guess)
        """The last design whose J and gradient come from a converged solve."""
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
            # If J has risen steeply, the secant is a poor estimate of the curvature at `base`.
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
                self._iteration.forget_rate()
            if search.finished or setbacks > 1:
                trusted = self._trusts_estimates
                self.confirm()
                if trusted and not self._trusts_estimates:  # The curvature came from them too.
                    curvature.forget()
                    radius = 1.0

    def confirm(self) -> None:
        """Converge state, adjoint and gradient at the best design.

        If the estimates turn out to have led uphill, go back and use converged solves from there.
        """
        search, anchor = self._search, self._anchor
        if search.best.confirmed:
            return
        point = None
        if search.best is not anchor:
            with suppress(*BREAKDOWNS):
                point = self._iteration.exact(search.best.x, search.best.result)
            self._trusts_estimates = point is not None and point.rise_from(anchor) <= 0
        if point is not None and self._trusts_estimates:
            search.revise(point)
        else:
            search.retreat(self._iteration.exact(anchor.x, anchor.result))
        self._anchor = search.best

    def _evaluate(self, x: Data, base: DesignPoint, scale: Data) -> DesignPoint:
        if self._trusts_estimates:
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
            radius = min(radius, norm(step))  # Clipping has turned the step uphill.
        steepest = np.where(free, -grad, 0.0)
        return design.clip(base.x + scale * steepest * (radius / norm(steepest)))
