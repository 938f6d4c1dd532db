"""What all optimisers share: solves, the best design so far, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._driver.options import Request, default_rtol
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve_for
from tapebraid._errors import ConvergenceError, NonFiniteError
from tapebraid._model.problem import Problem
from tapebraid._optimize.design import Design
from tapebraid._optimize.scaling import natural_scale, norm
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

BREAKDOWNS = (NonFiniteError, ConvergenceError, ArithmeticError, np.linalg.LinAlgError)
"""What a solve raises where the model blows up. Any other error is a fault of the program."""
_PATIENCE = 30
"""After this many trials in a row that lower neither J nor the gradient, a search has stalled."""


@dataclass
class DesignPoint:
    """J and its gradient at the design x."""

    x: Data
    objective: float
    grad: Data
    result: Result
    error: float
    """An estimate of the error of J."""
    confirmed: bool = True
    """Whether state, adjoint and gradient have converged to the tolerances of the solves."""

    def rise_from(self, base: "DesignPoint") -> float:
        """J here, less J at `base`.

        Near an optimum, that difference falls below the error of J while the gradients are still
        accurate. It is then estimated from the two gradients, by the trapezoidal rule.
        """
        rise, noise = self.objective - base.objective, self.error + base.error
        if abs(rise) > noise:
            return rise
        estimate = float((self.grad + base.grad) @ (self.x - base.x)) / 2
        return estimate if abs(estimate - rise) <= noise else rise


Evaluate = Callable[[Data, Any], DesignPoint]
"""``(x, guess) -> point``, where `guess` is the `result` of an earlier point, or None."""


class CountingSolver:
    """Solves with the same options, and counts the forward and reverse cycles."""

    cycles = 0

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options

    def counted_solve(self, problem: Problem, p: Tree, **changes: Any) -> Result:
        """`changes` replace options for this solve. They may be any fields of `Request`."""
        result: Result | None = None
        try:
            return (result := solve_for(problem, p, Request(**self.options | changes)))
        except ConvergenceError as error:
            result = error.result
            raise
        finally:
            if result is not None:
                self.cycles += result.stats.forward_cycles + result.stats.reverse_cycles


@dataclass
class Search(CountingSolver):
    """The state of one minimisation. It is the same on every rank."""

    target: Problem | Evaluate
    """What is minimised: the J of a problem, or a function that evaluates a point."""
    design: Design
    options: dict[str, Any]
    """Those of each solve of the problem."""
    channel: Channel
    gtol: float
    max_iter: int
    observers: list[Callable[["Search"], None]] = field(default_factory=list)
    """Each is called whenever `best` has changed."""
    history: list[float] = field(default_factory=list)
    breakdown: str = ""
    """Why the last trial that failed did so."""
    advances: int = 0
    """How often J fell by more than its error, or the gradient to a new low."""
    best: DesignPoint = field(init=False)
    reference: Data = field(init=False)
    """The first projected gradient."""
    scale: Data = field(init=False)
    """The natural unit of each entry of x, from `natural_scale`."""
    last_tried: Data | None = None
    """The design of the latest solve, which may have failed."""
    goal: float = field(init=False)
    """The reduction of the gradient to reach: `gtol`, unless that has proved too little."""

    @property
    def problem(self) -> Problem:
        assert isinstance(self.target, Problem)
        return self.target

    def solve(self, x: Data, guess: Any, **changes: Any) -> Result:
        """Collective. All ranks take the x of rank 0, since theirs may differ by round-off."""
        [x] = self.channel.allreduce([] if self.channel.rank else [x])
        self.last_tried = x
        return self.counted_solve(self.problem, self.design.marked(x), guess=guess, **changes)

    def evaluate(self, x: Data, guess: Any) -> DesignPoint:
        if callable(self.target):
            return self.target(x, guess)
        result = self.solve(x, guess)
        error = self.rtol(result) * abs(result.objective)
        return DesignPoint(x, result.objective, self.design.flat(result.grad), result, error)

    def rtol(self, result: Result) -> float:
        return self.options.get("rtol") or default_rtol(result._snapshot.space.eps)

    # Progress

    def begin(self, point: DesignPoint, reference: Data, x0: Data) -> None:
        self.best, self.reference, self.goal = point, reference, self.gtol
        self._first_scale = natural_scale(self.design, x0, reference, at_zero=0.0)
        self._judged: tuple[DesignPoint, float] | None = None
        self.scale = natural_scale(self.design, point.x, point.grad)
        self._last_low, self._lowest_slope, self._idle = point.objective, np.inf, 0
        self.accept(point)

    def accept(self, point: DesignPoint) -> None:
        self._earlier, self.best = self.best, point
        self.history.append(point.objective)
        slope = self.slope(point)
        if point.objective < self._last_low - point.error or slope < 0.9 * self._lowest_slope:
            self._last_low, self._idle = point.objective, 0
            self._lowest_slope = min(slope, self._lowest_slope)
            self.advances += 1
        else:
            self._idle += 1
        self._notify()

    def revise(self, point: DesignPoint) -> None:
        """Replace J and the gradient at the best design by more accurate ones."""
        self.best, self.history[-1] = point, point.objective
        self._notify()

    def retreat(self, point: DesignPoint) -> None:
        """Go back to an earlier design, and forget the progress since."""
        self._last_low, self._lowest_slope, self._idle = point.objective, self.slope(point), 0
        self.revise(point)

    def reject(self, breakdown: Exception | None = None) -> None:
        self._idle += 1
        if breakdown is not None:
            self.breakdown = f"{type(breakdown).__name__}: {breakdown}".partition("\n")[0]

    def reset_patience(self) -> None:
        self._idle = 0

    def _notify(self) -> None:
        for observer in self.observers:
            observer(self)

    # Stopping

    def projected(self, point: DesignPoint) -> Data:
        return np.where(self.design.free(point.x, point.grad), point.grad, 0.0)

    def reduction(self, point: DesignPoint, scale: Data | float = 1.0) -> float:
        """The norm of the projected gradient, over that of the first."""
        now, first = norm(scale * self.projected(point)), norm(scale * self.reference)
        return now / first if first else np.inf if now else 0.0

    def slope(self, point: DesignPoint) -> float:
        """The larger of the reductions in the user's units and in natural ones.

        In the user's units, one steep parameter may dominate the norm and hide all the others.
        """
        return max(self.reduction(point), self.reduction(point, self.scale))

    def distance(self) -> float:
        """About how far downhill of the best point the gradient vanishes, in natural units.

        A small reduction alone proves nothing if the first gradient was huge.
        """
        if self._judged is None or self._judged[0] is not self.best:
            self._judged = self.best, self._distance(self.best)
        return self._judged[1]

    def _distance(self, point: DesignPoint) -> float:
        grad = self.projected(point)
        if not grad.any():
            return 0.0
        # Natural units shrink with x, so an optimum at 0 would never seem near. If all have shrunk,
        # scale them up until one has its first size again.
        scale = natural_scale(self.design, point.x, point.grad)
        scale = scale * max(1.0, (self._first_scale / scale)[grad != 0].min())
        slope = norm(scale * grad)
        if slope <= min(100 * self.gtol, self.gtol**0.5) * abs(point.objective):
            return 0.0  # The slope is negligible beside J itself.
        step = norm((point.x - self._earlier.x) / scale)
        change = norm(scale * (point.grad - self._earlier.grad) * (grad != 0))
        if 0 < step <= 4 * self.gtol**0.5 and step * slope <= 4 * self.gtol * change:
            return step * slope / change  # The last step was short enough to give the curvature.
        # Otherwise take a short step downhill, and extrapolate the two slopes to zero.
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
