"""Gradients from as few piggyback iterations as the next design update needs.

A change of design reaches the states in one iteration, the adjoint in the second and the
gradient in the third. Until then the gradient pairs new states with an old adjoint, and may have
any sign. From then on its error shrinks at the rate of the method, which is watched.
"""

import copy
import math
from dataclasses import replace
from typing import Any

from tapebraid._comm.channel import connect
from tapebraid._driver.result import Result
from tapebraid._methods.mgrit import MGRIT
from tapebraid._model.bound import bind
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import BREAKDOWNS, Point, Search
from tapebraid._vectors.space import Data

_ROUGH = 1e-4
"""The rtol of the first solve, which finds MGRIT's depth and the first gradient."""
_LAG = 0.1
"""The error that a gradient may have, relative to its norm, when the design moves on."""
_ONE_ITERATION = {"adjoint": "piggyback", "max_iter": 1, "strict": False}


class Piggyback:
    """Iterates on the sum over time, and applies `postprocess` by the chain rule.

    The adjoint of J itself would change in size with every design and vanish at a perfect fit.
    That of the sum changes as little as the design does, and so converges along the way.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        search.options["method"] = search.options.get("method") or MGRIT()
        self._total = copy.copy(search.problem)
        self._total.postprocess = None
        self._rate: float | None = None
        """The error of a third iteration's gradient, over its change in that iteration."""

    def rough(self, x: Data, guess: Any) -> Point:
        rtol = max(_ROUGH, self._search.options.get("rtol") or 0.0)
        result = self._search.solve(self._total, x, guess, rtol=rtol)
        return self._vouched(self._point(x, result), 0.0)

    def exact(self, x: Data, guess: Any) -> Point:
        search = self._search
        point = self._point(x, search.solve(self._total, x, guess), confirmed=True)
        return self._vouched(point, search.goal * norm(search.reference))

    def _vouched(self, point: Point, enough: float) -> Point:
        """`point`, unless `postprocess` magnifies the error of the sum: then J's own solve."""
        search, result = self._search, point.result
        before = self._point(point.x, result, total=result.history.objective[-2:][0])
        if norm(point.grad - before.grad) > _LAG * max(norm(point.grad), enough):
            return search.evaluate(point.x, result)
        return replace(point, error=max(point.error, abs(point.objective - before.objective)))

    def estimate(self, x: Data, base: Point, scale: Data) -> Point:
        """The figures at x, iterating from `base`."""
        try:
            point = self._follow(x, base.result, scale)
        except BREAKDOWNS:
            point = None
        # The method may be at fault, not the design: a full solve can choose another depth.
        return point or self.exact(x, base.result)

    def distrust(self) -> None:
        """Measure the rate anew."""
        self._rate = None

    def _follow(self, x: Data, result: Result, scale: Data) -> Point | None:
        """None if the iteration does not contract."""
        search = self._search
        enough = search.goal * norm(scale * search.reference)
        changes: list[float] = []
        residuals: list[float] = []
        last = None
        for _ in range(search.options.get("max_iter", 100)):
            result = search.solve(self._total, x, result, method=result.method, **_ONE_ITERATION)
            point = self._point(x, result, confirmed=result.converged)
            if point.confirmed:
                return point
            residuals += result.history.state
            if last is not None:
                changes.append(norm(scale * (point.grad - last.grad)))
                size = max(norm(scale * search.projected(point)), enough)
                if self._error(changes) <= _LAG * size:
                    error = max(point.error, abs(point.objective - last.objective))
                    return replace(point, error=error)
            if _stuck(residuals) and (len(changes) < 2 or changes[-1] > changes[-2] / 2):
                break
            last = point
        return None

    def _error(self, changes: list[float]) -> float:
        """Of the latest gradient, given how much each iteration but the first changed it."""
        if len(changes) < 2:
            return math.inf
        if not changes[-1]:
            return 0.0
        if len(changes) == 2:
            return math.inf if self._rate is None else self._rate * changes[-1]
        before, now = changes[-2:]
        tail = now / (before - now) if now < before else math.inf  # ρ + ρ² + ...
        if len(changes) == 3:
            self._rate = tail
        return tail * now

    def _point(
        self, x: Data, result: Result, *, total: float | None = None, confirmed: bool = False
    ) -> Point:
        search, total = self._search, result.objective if total is None else total
        objective, by_total, direct = self._postprocess(x, total)
        grad = by_total * search.design.flat(result.grad) + direct
        error = search.rtol(result) * max(abs(objective), abs(by_total * total))
        return Point(x, objective, grad, result, error, confirmed)

    def _postprocess(self, x: Data, total: float) -> tuple[float, float, Data | float]:
        """J, ∂J/∂total and ∂J/∂x"""
        problem, design = self._search.problem, self._search.design
        if problem.postprocess is None:
            return total, 1.0, 0.0
        with connect(None) as alone:
            setup = bind(problem, design.marked(x), alone)
            objective = setup.postprocessed(total)
            total_bar = setup.postprocess_vjp(total, 1.0, p_bar := setup.p_space.zeros(1))
        return objective, total_bar, design.flat(setup.p_space.value(p_bar))


def _stuck(residuals: list[float]) -> bool:
    return len(residuals) >= 3 and not residuals[-1] < residuals[-3] / 2
