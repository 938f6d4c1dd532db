"""Whether J and its gradient are accurate, which small residuals alone do not show.

J's error is the adjoint-weighted residual. The gradient's is its change under a further
iteration, for each array of p and of u0. Each must be below rtol times the quantity itself.

That cannot be met where the quantity vanishes, as at an optimum or a perfect fit. So once the
states stand still, round-off is measured: how much the quantity moves when every state is moved
by its own round-off. The gradient gets this allowance only if J's error is no more than that
local disturbance explains. A chaotic problem amplifies round-off along the trajectory, fails
this condition, and is refused.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tapebraid._driver.cycle import Backward, Cycle, Forward
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.settings import Settings
from tapebraid._grid.block import Block
from tapebraid._grid.trajectory import as_indices
from tapebraid._methods.method import Method
from tapebraid._vectors.space import Data


@dataclass(frozen=True)
class Errors:
    """Estimated errors, each over the size of its quantity."""

    objective: float
    gradient: float
    acceptable: bool


class Accuracy:
    """Judges successive iterates of one scheme."""

    def __init__(
        self, scheme: Scheme, settings: Settings, spent: Callable[[int, int], None]
    ) -> None:
        self._scheme, self._setup, self._settings = scheme, scheme.setup, settings
        self._spent = spent
        self._trials = 0
        self._last_worst = math.inf
        setup = scheme.setup
        # Round-off builds up along a trajectory like a random walk.
        self._round_off = 16 * setup.space.eps * math.sqrt(setup.timeline.steps)
        self._gradient_rtol = max(settings.rtol, 16 * setup.p_space.eps)

    def settled(self, new: Backward, old: Backward, rates: Sequence[float]) -> bool:
        """Whether the gradient has stopped changing."""
        changes = self._changes(new, old) * _tail(rates)
        return bool((changes <= self._gradient_rtol * self._sizes(new)).all())

    def judge_objective(self, new: Forward, old: float, changes: Sequence[float]) -> Errors:
        """Without an adjoint, J's error is told by its change since the last iteration."""
        error, size = abs(new.objective - old) * _tail(changes), abs(new.objective)
        acceptable = error <= self._settings.rtol * size
        if not acceptable and (noise := self._noise(new, changes)):
            acceptable = error <= self._objective_noise(new, noise)
        return Errors(ratio(error, size), 0.0, acceptable)

    def judge(
        self,
        forward: Forward,
        new: Backward,
        earlier: Sequence[Backward],
        changes: Sequence[float],
        rates: Sequence[float],
    ) -> Errors:
        """Judge the gradient `new` against `earlier` ones. No tape may be held meanwhile."""
        settings, sizes, size = self._settings, self._sizes(new), abs(forward.objective)
        errors = np.max([self._changes(new, old) for old in earlier], axis=0) * _tail(rates)
        allowed = self._gradient_rtol * sizes
        adjoint_met = settings.met(new.residual, new.norm)
        acceptable = adjoint_met and bool((errors <= allowed).all())
        worst = max(map(ratio, errors, sizes), default=0.0)
        improving = worst < self._last_worst / 4 < math.inf  # so it is not round-off yet
        self._last_worst = worst
        if not (acceptable and new.objective_error <= settings.rtol * size):
            noise = 0.0 if improving and not acceptable else self._noise(forward, changes)
            if not noise or new.objective_error > self._objective_noise(forward, noise):
                acceptable = False
            elif not acceptable:
                gradient_noise, adjoint_noise = self._gradient_noise(forward, new, noise)
                acceptable = bool((errors <= allowed + gradient_noise).all()) and (
                    adjoint_met or new.residual <= adjoint_noise
                )
        return Errors(ratio(new.objective_error, size), worst, acceptable)

    def _norms(self, grad: Data, grad_u0: Data) -> Data:
        return np.array(self._setup.p_space.norms(grad) + self._setup.space.norms(grad_u0))

    def _sizes(self, backward: Backward) -> Data:
        return self._norms(backward.grad, backward.grad_u0)

    def _changes(self, new: Backward, old: Backward) -> Data:
        u0_change = self._setup.space.combine((1, new.grad_u0), (-1, old.grad_u0))
        return self._norms(new.grad - old.grad, u0_change)

    def _noise(self, forward: Forward, changes: Sequence[float]) -> float:
        """The relative round-off of the states; 0 while they are still converging."""
        change = ratio(forward.change, forward.norm)
        if change <= self._round_off:
            return self._round_off
        # A step with an inner tolerance of its own is noisier than floating point.
        stalled = len(changes) > 1 and changes[-1] >= changes[-2]
        return 4 * change if stalled and change <= self._settings.rtol else 0.0

    def _disturbed(self, x: Data, noise: float) -> Data:
        self._trials += 1  # a new direction each time, lest one happen to have no effect
        phase = self._trials + 2.0 * as_indices(self._scheme.own) / self._setup.timeline.steps
        return self._setup.space.jitter(x, phase, noise)

    def _objective_noise(self, forward: Forward, noise: float) -> float:
        still = Scheme(self._setup, _Still(self._scheme.points.step))
        moved = Cycle(still, self._disturbed(forward.measured, noise), recording=False).forward
        self._spent(1, 0)
        return abs(moved.objective - forward.objective) + noise * abs(forward.objective)

    def _gradient_noise(
        self, forward: Forward, start: Backward, noise: float
    ) -> tuple[Data, float]:
        def twice(x: Data) -> Backward:  # a change of ∇J reaches the gradient in the second
            cycle = Cycle(self._scheme, x, recording=True)
            return cycle.backward(cycle.backward(start.next).next)

        here, there = twice(forward.next), twice(self._disturbed(forward.next, noise))
        self._spent(2, 4)
        space, free = self._setup.space, slice(self._scheme.fixed, None)
        moved = space.combine((1, here.next[free]), (-1, there.next[free]))
        [square] = self._setup.channel.sum(space.dot(moved, moved))
        return self._changes(here, there), math.sqrt(square)


class _Still(Method):
    """H(u) = u, so that a cycle only measures."""

    def __init__(self, spacing: int) -> None:
        self._spacing = spacing

    def spacing(self, steps: int) -> int:
        return self._spacing

    def iterate(self, grid: object, u: Block) -> Block:
        return u


def _tail(residuals: Sequence[float]) -> float:
    """The error left, over the last change: ρ / (1 - ρ) at the rate ρ of `residuals`, or 1."""
    recent = residuals[-4:]
    if len(recent) < 3 or not recent[0]:
        return 1.0
    rate = float((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)))
    return max(rate / (1 - rate), 1.0) if rate < 0.99 else 1.0 if rate >= 1 else 99.0


def ratio(error: float, size: float) -> float:
    return float(error / size) if size else math.inf if error else 0.0
