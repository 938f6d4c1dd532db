"""What all optimisers share: solves, the best design so far, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._driver.options import default_rtol
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._errors import ConvergenceError, NonFiniteError
from tapebraid._model.problem import Problem
from tapebraid._optimize.design import Design
from tapebraid._optimize.scaling import natural_scale, norm
from tapebraid._vectors.space import Data

BREAKDOWNS = (NonFiniteError, ConvergenceError, ArithmeticError, np.linalg.LinAlgError)
"""What a solve raises where the model blows up. Any other error is a fault of the program."""
_PATIENCE = 30
"""Trials in a row that may lower neither J nor the gradient."""


@dataclass
class Point:
    """J and its gradient at the design x."""

    x: Data
    objective: float
    grad: Data
    result: Result
    error: float
    """An estimate of the error of J."""
    confirmed: bool = True
    """Whether state, adjoint and gradient have converged to the tolerances of the solves."""

    def rise_from(self, base: "Point") -> float:
        """J here, less J at `base`.

        Near an optimum that difference drowns in the error of J long before the gradient does.
        The trapezoidal rule on the two gradients then takes its place.
        """
        rise, noise = self.objective - base.objective, self.error + base.error
        if abs(rise) > noise:
            return rise
        estimate = float((self.grad + base.grad) @ (self.x - base.x)) / 2
        return estimate if abs(estimate - rise) <= noise else rise


class Solver:
    """Solves with the same options, and counts the forward and reverse cycles."""

    options: dict[str, Any]
    cycles = 0

    def _solve(self, problem: Problem, p: Any, guess: Any, **changes: Any) -> Result:
        result: Result | None = None
        try:
            return (result := solve(problem, p, guess=guess, **self.options | changes))
        except ConvergenceError as error:
            result = error.result
            raise
        finally:
            if result is not None:
                self.cycles += result.stats.forward_cycles + result.stats.reverse_cycles


@dataclass
class Search(Solver):
    """The state of one minimisation. It is the same on every rank."""

    problem: Problem
    design: Design
    options: dict[str, Any]
    """For `solve`."""
    channel: Channel
    gtol: float
    max_iter: int
    observers: list[Callable[["Search"], None]] = field(default_factory=list)
    """Told of each new best point."""
    history: list[float] = field(default_factory=list)
    breakdown: str = ""
    """Why the last trial that failed did so."""
    advances: int = 0
    """How often J fell by more than its error, or the gradient to a new low."""
    best: Point = field(init=False)
    reference: Data = field(init=False)
    """The first projected gradient."""
    scale: Data = field(init=False)
    goal: float = field(init=False)
    """The reduction of the gradient to reach: `gtol`, unless that has proved too little."""

    def solve(self, problem: Problem, x: Data, guess: Any, **changes: Any) -> Result:
        """Collective. All ranks take the x of rank 0, lest their arithmetic differ in a bit."""
        [x] = self.channel.allreduce([] if self.channel.rank else [x])
        return self._solve(problem, self.design.marked(x), guess, **changes)

    def evaluate(self, x: Data, guess: Any) -> Point:
        result = self.solve(self.problem, x, guess)
        error = self.rtol(result) * abs(result.objective)
        return Point(x, result.objective, self.design.flat(result.grad), result, error)

    def rtol(self, result: Result) -> float:
        return self.options.get("rtol") or default_rtol(result._snapshot.space.eps)

    # Progress

    def begin(self, point: Point, reference: Data, x0: Data) -> None:
        self.best, self.reference, self.goal = point, reference, self.gtol
        self._first_scale = natural_scale(self.design, x0, reference, at_zero=0.0)
        self._judged: tuple[Point, float] | None = None
        self.scale = natural_scale(self.design, point.x, point.grad)
        self._mark, self._lowest, self._idle = point.objective, np.inf, 0
        self.accept(point)

    def accept(self, point: Point) -> None:
        self._earlier, self.best = self.best, point
        self.history.append(point.objective)
        slope = self.slope(point)
        if point.objective < self._mark - point.error or slope < 0.9 * self._lowest:
            self._mark, self._lowest, self._idle = point.objective, min(slope, self._lowest), 0
            self.advances += 1
        else:
            self._idle += 1
        self._tell()

    def revise(self, point: Point) -> None:
        """Take better figures for the best design."""
        self.best, self.history[-1] = point, point.objective
        self._tell()

    def retreat(self, point: Point) -> None:
        """Go back to an earlier design, and forget the progress since."""
        self._mark, self._lowest, self._idle = point.objective, self.slope(point), 0
        self.revise(point)

    def reject(self, breakdown: Exception | None = None) -> None:
        self._idle += 1
        if breakdown is not None:
            self.breakdown = f"{type(breakdown).__name__}: {breakdown}".partition("\n")[0]

    def refresh(self) -> None:
        self._idle = 0

    def _tell(self) -> None:
        for observer in self.observers:
            observer(self)

    # Stopping

    def projected(self, point: Point) -> Data:
        return np.where(self.design.free(point.x, point.grad), point.grad, 0.0)

    def reduction(self, point: Point, scale: Data | float = 1.0) -> float:
        """The norm of the projected gradient, over that of the first."""
        now, first = norm(scale * self.projected(point)), norm(scale * self.reference)
        return now / first if first else np.inf if now else 0.0

    def slope(self, point: Point) -> float:
        """The larger of the reductions in the user's units and in natural ones.

        The first alone may be all one steep parameter, and say nothing of the others.
        """
        return max(self.reduction(point), self.reduction(point, self.scale))

    def distance(self) -> float:
        """About how far downhill of the best point the gradient vanishes, in natural units.

        A small reduction alone proves nothing if the first gradient was huge.
        """
        if self._judged is None or self._judged[0] is not self.best:
            self._judged = self.best, self._distance(self.best)
        return self._judged[1]

    def _distance(self, point: Point) -> float:
        grad = self.projected(point)
        if not grad.any():
            return 0.0
        # Units shrink with x. If all have shrunk, as they do towards an optimum at 0, undo that.
        scale = natural_scale(self.design, point.x, point.grad)
        scale = scale * max(1.0, (self._first_scale / scale)[grad != 0].min())
        slope = norm(scale * grad)
        if slope <= min(100 * self.gtol, self.gtol**0.5) * abs(point.objective):
            return 0.0  # J is flat on its own scale
        step = norm((point.x - self._earlier.x) / scale)
        change = norm(scale * (point.grad - self._earlier.grad) * (grad != 0))
        if 0 < step <= 4 * self.gtol**0.5 and step * slope <= 4 * self.gtol * change:
            return step * slope / change  # the last step was short enough to show the curvature
        length = max(4 * self.gtol, 16 * self.design.space.eps)
        x = self.design.clip(point.x - length * scale * (scale * grad / slope))
        try:
            probe = self.evaluate(x, point.result)
        except BREAKDOWNS:
            return length
        before, after = (float(g @ (point.x - x)) for g in (grad, self.projected(probe)))
        return length * before / (before - after) if after < before else math.inf if before else 0.0

    def settle(self) -> bool:
        """Whether to end a finished search. If not, it is given a lower goal."""
        if self.iterations >= self.max_iter or self.distance() <= 4 * self.gtol:
            return True
        self.goal = self.slope(self.best) * min(max(self.gtol / self.distance(), 1e-4), 0.1)
        return not self.goal

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def finished(self) -> bool:
        return self.slope(self.best) <= self.goal or self.iterations >= self.max_iter

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE
