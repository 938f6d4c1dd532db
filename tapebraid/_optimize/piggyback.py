"""Gradients from as few piggyback iterations as the next design update needs.

A change of design reaches the states in one iteration, the adjoint in the second and the
gradient in the third. Until then the gradient pairs new states with an old adjoint, and may have
any sign. From then on its error shrinks at the rate of the method, which is watched.
"""

import math
from dataclasses import replace
from typing import Any

from tapebraid._comm.channel import connect
from tapebraid._driver.result import Result
from tapebraid._driver.seeds import Seeds
from tapebraid._methods.mgrit import MGRIT
from tapebraid._model.bound import BoundProblem, bind
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import BREAKDOWNS, DesignPoint, Search
from tapebraid._vectors.space import Data

_ROUGH = 1e-4
"""The rtol of the first solve, which finds MGRIT's depth and the first gradient."""
_LAG = 0.1
"""The error that a gradient may have, relative to its norm, when the design moves on."""
_SUM = Seeds(objective=0, total=1)
_ONE_ITERATION = {"adjoint": "piggyback", "max_iter": 1, "strict": False}


class Piggyback:
    """Iterates on the sum over time, and applies `postprocess` by the chain rule.

    The adjoint of J is that of the sum times ∂J/∂sum, a factor that changes with every design and
    vanishes at a perfect fit. The adjoint of the sum changes only as much as the design does, so
    each iteration can start from the last.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        search.options["method"] = search.options.get("method") or MGRIT()
        self._bound: BoundProblem | None = None
        self._rate: float | None = None
        """The last measured ratio of a gradient's error after three iterations to its last change.
        """

    def rough(self, x: Data, guess: Any) -> DesignPoint:
        rtol = max(_ROUGH, self._search.options.get("rtol") or 0.0)
        result = self._search.solve(x, guess, seeds=_SUM, rtol=rtol)
        return self._checked(self._point(x, result), 0.0)

    def exact(self, x: Data, guess: Any) -> DesignPoint:
        search = self._search
        point = self._point(x, search.solve(x, guess, seeds=_SUM), confirmed=True)
        return self._checked(point, search.goal * norm(search.reference))

    def _checked(self, point: DesignPoint, enough: float) -> DesignPoint:
        """`point`, or a solve for J itself if `postprocess` magnifies the error of the sum too
        much.

        That error is taken to be the sum's last change. A gradient below `enough` counts as zero.
        """
        search, result = self._search, point.result
        before = self._point(point.x, result, total=result.history.objective[-2:][0])
        if norm(point.grad - before.grad) > _LAG * max(norm(point.grad), enough):
            return search.evaluate(point.x, result)
        return replace(point, error=max(point.error, abs(point.objective - before.objective)))

    def estimate(self, x: Data, base: DesignPoint, scale: Data) -> DesignPoint:
        """J and its gradient at x, from a few iterations that start at `base`."""
        try:
            point = self._follow(x, base.result, scale)
        except BREAKDOWNS:
            point = None
        # The method may be at fault, not the design: a full solve can choose another depth.
        return point or self.exact(x, base.result)

    def forget_rate(self) -> None:
        self._rate = None

    def _follow(self, x: Data, result: Result, scale: Data) -> DesignPoint | None:
        """Iterate until the gradient at x is accurate enough; None if that does not converge."""
        search = self._search
        enough = search.goal * norm(scale * search.reference)
        changes: list[float] = []
        residuals: list[float] = []
        last = None
        for _ in range(search.options.get("max_iter", 100)):
            result = search.solve(x, result, seeds=_SUM, method=result.method, **_ONE_ITERATION)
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
        """The error of the latest gradient, from its change in each iteration after the first."""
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
    ) -> DesignPoint:
        search, total = self._search, result.objective if total is None else total
        objective, by_total, direct = self._postprocess(result._p, total)
        grad = by_total * search.design.flat(result.grad) + direct
        error = search.rtol(result) * max(abs(objective), abs(by_total * total))
        return DesignPoint(x, objective, grad, result, error, confirmed)

    def _postprocess(self, p: Data, total: float) -> tuple[float, float, Data | float]:
        """J, ∂J/∂total and ∂J/∂x, at the parameters `p` of a solve."""
        problem, design = self._search.problem, self._search.design
        if problem.postprocess is None:
            return total, 1.0, 0.0
        if self._bound is None:
            with connect(None) as alone:
                self._bound = bind(problem, design.space.as_given(p), alone)
        bound, p_bar = self._bound.at(p, self._bound.timeline), design.space.zeros(1)
        total_bar = bound.postprocess_vjp(total, 1.0, p_bar)
        return bound.postprocessed(total), total_bar, design.flat(design.space.derivative(p_bar))


def _stuck(residuals: list[float]) -> bool:
    return len(residuals) >= 3 and not residuals[-1] < residuals[-3] / 2
