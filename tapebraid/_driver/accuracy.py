"""Whether the states, J and its gradient are accurate, which small residuals do not show.

J's error is the adjoint-weighted residual. That of each entry of the states and of the gradient
is its change under a further iteration. Each must be below rtol times the quantity itself.

That cannot be met where the quantity vanishes, as at an optimum or a perfect fit. So once the
states stand still, round-off is measured: how much the quantity moves when every state is moved
by its own round-off. The gradient gets this allowance only if J's error is no more than that
local disturbance explains. A chaotic problem amplifies round-off along the trajectory, fails
this condition, and is refused. A small entry that stops improving beside accurate large ones is
measured in the same way.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tapebraid._driver import entries
from tapebraid._driver.cycle import Backward, Cycle, Forward
from tapebraid._driver.entries import Scale, cells
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.settings import Settings
from tapebraid._grid.block import Block
from tapebraid._grid.trajectory import as_indices
from tapebraid._methods.method import Method
from tapebraid._vectors.space import Data


@dataclass(frozen=True)
class Errors:
    """Estimated errors, each over the size of its quantity."""

    of: dict[str, float]
    acceptable: bool


class Accuracy:
    """Judges successive iterates of one scheme."""

    def __init__(
        self, scheme: Scheme, settings: Settings, spent: Callable[[int, int], None]
    ) -> None:
        self._scheme, self._setup, self._settings = scheme, scheme.setup, settings
        self._spent = spent
        self._trials = 0
        self._last_worst = self._last_excess = math.inf
        setup = scheme.setup
        self._round_off = setup.round_off.whole
        self._gradient_rtol = max(settings.rtol, 16 * setup.p_space.eps)
        self._state_rtol = max(settings.rtol, 16 * setup.space.eps)
        self._state_errors: list[float] = []
        # The round-off measured so far, in each entry of the states and of the gradient.
        self._state_noise: Data = np.zeros(())
        self._entry_noise: Data = np.zeros(())

    def judge_states(self, x: Data, forward: Forward, changes: Sequence[float]) -> Errors:
        """Judge each entry of the states by how far the iteration has moved it from `x`."""
        scheme, rtol = self._scheme, self._state_rtol
        stretches = scheme.stretches

        errors, (scale, peak) = (
            stretches.table(forward.next, x),
            stretches.scale(forward.next, rtol),
        )
        ignored = np.maximum(self._state_noise, self._settings.atol)
        self._state_errors.append(worst := scale.worst(errors, ignored))
        tail, last = max(_tail(changes), _tail(self._state_errors)), self._last_excess
        unmet = errors > np.maximum(ignored, rtol / tail * scale.size)
        self._last_excess = scale.most(errors, unmet)
        if self._last_excess > last / 2 > 0:
            noise = self._noise(forward, changes) or self._round_off
            most = noise * forward.norm  # any more is amplified round-off, as in chaos
            if scale.worst(errors, np.maximum(ignored, most)) * tail <= rtol:
                moved = Cycle(scheme, self._disturbed(x, noise), recording=False).forward.next
                self._spent(1, 0)
                found = 4 * stretches.peak(stretches.table(moved, forward.next)) + noise * peak
                self._state_noise = np.maximum(self._state_noise, np.minimum(found, most))
                worst = scale.worst(errors, np.maximum(ignored, self._state_noise))
        return Errors({"an entry of the state": worst * tail}, worst * tail <= rtol)

    def settled(self, new: Backward, old: Backward, rates: Sequence[float]) -> bool:
        """Whether the gradient has stopped changing, but for what may be round-off."""
        scale, changes = self._scale(new), cells(self._changes(new, old)) * _tail(rates)
        rtol = self._gradient_rtol
        return scale.worst(changes, min(self._round_off, rtol) * scale.largest) <= rtol

    def judge_objective(self, new: Forward, old: float, changes: Sequence[float]) -> Errors:
        """Without an adjoint, J's error is told by its change since the last iteration."""
        error, size = abs(new.objective - old) * _tail(changes), abs(new.objective)
        acceptable = error <= self._settings.rtol * size
        if not acceptable and (noise := self._noise(new, changes)):
            acceptable = error <= self._objective_noise(new, noise)
        return Errors({"J": ratio(error, size)}, acceptable)

    def judge(
        self,
        forward: Forward,
        new: Backward,
        earlier: Sequence[Backward],
        changes: Sequence[float],
        rates: Sequence[float],
    ) -> Errors:
        """Judge the gradient `new` against `earlier` ones. No tape may be held meanwhile."""
        settings, scale, size = self._settings, self._scale(new), abs(forward.objective)
        errors = np.max([cells(self._changes(new, old)) for old in earlier], axis=0) * _tail(rates)
        rtol, last = self._gradient_rtol, self._last_worst

        def unexplained(most: Data) -> float:
            """The worst error that measured round-off, up to `most`, does not explain."""
            return scale.worst(errors, rtol * scale.size + np.minimum(self._entry_noise, most))

        adjoint_met = settings.met(new.residual, new.norm)
        objective_met = new.objective_error <= settings.rtol * size
        worst = self._last_worst = unexplained(rtol * scale.largest)
        improving = 0 < worst < last / 4 < math.inf  # so it is not round-off yet
        acceptable = adjoint_met and not worst
        noise = 0.0 if improving else self._noise(forward, changes)
        if adjoint_met and objective_met and (errors <= rtol * scale.largest).all():
            # Only small entries can be at fault. Round-off in them shows before the states rest.
            tiny = scale.worst(errors, self._round_off * scale.largest) <= rtol
            if worst and (worst >= last or (tiny and not (improving or np.any(self._entry_noise)))):
                self._gradient_noise(forward, new, noise or self._round_off)
                acceptable = not unexplained(rtol * scale.largest)
        elif not noise or new.objective_error > self._objective_noise(forward, noise):
            acceptable = False
        elif not acceptable:
            most, adjoint_noise = self._gradient_noise(forward, new, noise)
            acceptable = not unexplained(np.maximum(most, rtol * scale.largest)) and (
                adjoint_met or new.residual <= adjoint_noise
            )
        found = {"J": ratio(new.objective_error, size)}
        return Errors(found | {"the gradient": worst or min(scale.worst(errors), rtol)}, acceptable)

    def _scale(self, backward: Backward) -> Scale:
        sizes = entries.of_gradient(self._setup, backward.grad, backward.grad_u0)
        return Scale.of(sizes, self._setup.space.eps, self._gradient_rtol)

    def _changes(self, new: Backward, old: Backward) -> entries.Tables:
        u0_change = self._setup.space.combine((1, new.grad_u0), (-1, old.grad_u0))
        return entries.of_gradient(self._setup, new.grad - old.grad, u0_change)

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
        """Measure each entry's round-off. Returns the most in its array, and the adjoint's."""

        def twice(x: Data) -> Backward:  # a change of ∇J reaches the gradient in the second
            cycle = Cycle(self._scheme, x, recording=True)
            return cycle.backward(cycle.backward(start.next).next)

        here, there = twice(forward.next), twice(self._disturbed(forward.next, noise))
        self._spent(2, 4)
        space, free = self._setup.space, slice(self._scheme.fixed, None)
        moved = space.combine((1, here.next[free]), (-1, there.next[free]))
        [square] = self._setup.channel.sum(space.dot(moved, moved))
        tables = self._changes(here, there)
        # One trial may happen to move an entry little, hence the margin.
        self._entry_noise = np.maximum(self._entry_noise, 64 * cells(tables))
        return entries.largest(tables), math.sqrt(square)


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
