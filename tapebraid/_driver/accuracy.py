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
from tapebraid._driver.cycle import Backward, Cycle, Forward, Iterates
from tapebraid._driver.entries import Scale, Stretches, cells
from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Gradient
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

    def __init__(self, scheme: Scheme, goal: Goal, spent: Callable[[int, int], None]) -> None:
        self._scheme, self._bound, self._goal = scheme, scheme.bound, goal
        self._spent = spent
        self.stretches = Stretches(scheme.bound, scheme.points, scheme.partition)
        self._trials = 0
        self._last_worst = self._last_excess = math.inf
        bound = scheme.bound
        self._round_off = bound.round_off.whole
        self._gradient_rtol = max(goal.rtol, 16 * bound.p_space.eps)
        self._state_rtol = max(goal.rtol, 16 * bound.space.eps)
        self._state_errors: list[float] = []
        # The round-off measured so far, in each entry of the states and of the gradient.
        self._state_noise: Data = np.zeros(())
        self._entry_noise: Data = np.zeros(())

    def judge_states(self, x: Data, forward: Forward, changes: Sequence[float]) -> Errors:
        """Judge each entry of the states by how far the iteration has moved it from `x`."""
        scheme, rtol = self._scheme, self._state_rtol
        stretches = self.stretches

        errors, (scale, peak) = (
            stretches.table(forward.next, x),
            stretches.scale(forward.next, rtol),
        )
        ignored = np.maximum(self._state_noise, self._goal.atol)
        self._state_errors.append(worst := scale.worst(errors, ignored))
        tail, last = max(_tail(changes), _tail(self._state_errors)), self._last_excess
        unmet = errors > np.maximum(ignored, rtol / tail * scale.size)
        self._last_excess = scale.most(errors, unmet)
        # If the errors that are too large have stopped halving, they may be round-off. Measure it.
        if self._last_excess > last / 2 > 0:
            noise = self._noise(forward, changes) or self._round_off
            most = noise * forward.norm  # More would be amplified round-off, as in chaos.
            if scale.worst(errors, np.maximum(ignored, most)) * tail <= rtol:
                moved = self._run(scheme, self._disturbed(x, noise)).next
                self._spent(1, 0)
                found = 4 * stretches.peak(stretches.table(moved, forward.next)) + noise * peak
                self._state_noise = np.maximum(self._state_noise, np.minimum(found, most))
                worst = scale.worst(errors, np.maximum(ignored, self._state_noise))
        return Errors({"an entry of the state": worst * tail}, worst * tail <= rtol)

    def settled(self, new: Gradient, old: Gradient, rates: Sequence[float]) -> bool:
        """Whether the gradient has stopped changing, but for what may be round-off."""
        return self.unrest(new, old, rates) <= self._gradient_rtol

    def unrest(self, new: Gradient, old: Gradient, rates: Sequence[float]) -> float:
        """The largest relative error of an entry that `settled` counts."""
        scale, changes = self._scale(new), cells(self._changes(new, old)) * _tail(rates)
        return scale.worst(changes, min(self._round_off, self._gradient_rtol) * scale.largest)

    def judge_output(
        self, name: str, field: str, new: Forward, old: float, changes: Sequence[float]
    ) -> Errors:
        """Without an adjoint, the error of a number in `Forward` is told by its last change."""
        value = getattr(new, field)
        error = abs(value - old) * _tail(changes)
        acceptable = error <= self._goal.rtol * abs(value)
        if not acceptable and (noise := self._noise(new, changes)):
            acceptable = error <= self._output_noise(field, new, noise)
        return Errors({name: ratio(error, abs(value))}, acceptable)

    def judge(
        self,
        forward: Forward,
        new: Backward,
        start: Iterates,
        earlier: Sequence[Backward],
        changes: Sequence[float],
        rates: Sequence[float],
    ) -> Errors:
        """Judge the gradient `new`, which came from `start`, against `earlier` ones.

        It may record a tape of its own.
        """
        goal, scale, size = self._goal, self._scale(new.gradient), abs(forward.objective)
        moves = [cells(self._changes(new.gradient, old.gradient)) for old in earlier]
        errors = np.max(moves, axis=0) * _tail(rates)
        rtol, last = self._gradient_rtol, self._last_worst

        def unexplained(most: Data) -> float:
            """The worst error that measured round-off, up to `most`, does not explain."""
            return scale.worst(errors, rtol * scale.size + np.minimum(self._entry_noise, most))

        adjoint_met = passes(goal, new.residual, new.norm)
        objective_met = new.objective_error <= goal.rtol * size
        worst = self._last_worst = unexplained(rtol * scale.largest)
        improving = 0 < worst < last / 4 < math.inf  # Then it is not round-off yet.
        acceptable = adjoint_met and not worst
        noise = 0.0 if improving else self._noise(forward, changes)
        if adjoint_met and objective_met and (errors <= rtol * scale.largest).all():
            # The gradient is accurate beside its largest entries, so only small ones can be at
            # fault. Their round-off can be measured even while the states still converge.
            tiny = scale.worst(errors, self._round_off * scale.largest) <= rtol
            if worst and (worst >= last or (tiny and not (improving or np.any(self._entry_noise)))):
                self._gradient_noise(start, new, noise or self._round_off)
                acceptable = not unexplained(rtol * scale.largest)
        elif not noise or new.objective_error > self._output_noise("objective", forward, noise):
            acceptable = False
        elif not acceptable:
            most, adjoint_noise = self._gradient_noise(start, new, noise)
            acceptable = not unexplained(np.maximum(most, rtol * scale.largest)) and (
                adjoint_met or new.residual <= adjoint_noise
            )
        found = {"J": ratio(new.objective_error, size)}
        return Errors(found | {"the gradient": worst or min(scale.worst(errors), rtol)}, acceptable)

    def _scale(self, gradient: Gradient) -> Scale:
        sizes = entries.of_gradient(self._bound, gradient)
        return Scale.of(sizes, self._bound.space.eps, self._gradient_rtol)

    def _changes(self, new: Gradient, old: Gradient) -> entries.Tables:
        u0_change = self._bound.space.combine((1, new.u0), (-1, old.u0))
        return entries.of_gradient(self._bound, Gradient(new.p - old.p, u0_change))

    # Measuring round-off

    def _run(self, scheme: Scheme, x: Data) -> Forward:
        return Cycle(scheme, self._goal.seeds, x, recording=False).conclude().forward

    def _noise(self, forward: Forward, changes: Sequence[float]) -> float:
        """The relative round-off of the states; 0 while they are still converging."""
        change = ratio(forward.change, forward.norm)
        if change <= self._round_off:
            return self._round_off
        # A step with an inner tolerance of its own is noisier than floating point.
        stalled = len(changes) > 1 and changes[-1] >= changes[-2]
        return 4 * change if stalled and change <= self._goal.rtol else 0.0

    def _disturbed(self, x: Data, noise: float) -> Data:
        self._trials += 1  # Take a new direction each time, in case one has no effect.
        phase = self._trials + 2.0 * as_indices(self._scheme.own) / self._bound.timeline.steps
        return self._bound.space.jitter(x, phase, noise)

    def _output_noise(self, field: str, forward: Forward, noise: float) -> float:
        """How far a number in `forward` moves when the states move by their relative `noise`."""
        still = Scheme(self._bound, _Still(self._scheme.points.step))
        moved = self._run(still, self._disturbed(forward.measured, noise))
        self._spent(1, 0)
        value: float = getattr(forward, field)
        return float(abs(getattr(moved, field) - value) + noise * abs(value))

    def _gradient_noise(self, start: Iterates, here: Backward, noise: float) -> tuple[Data, float]:
        """Measure the round-off of each entry of the gradient, by disturbing the states.

        The iteration that gave `here` is repeated from the same `start`, so the two differ by the
        disturbance alone, however far they are from converged.

        Returns, for each entry, the largest round-off in its array, and then that of the adjoint.
        """
        space, free = self._bound.space, slice(self._scheme.fixed, None)
        x = self._disturbed(start.x, noise)
        cycle = Cycle(self._scheme, self._goal.seeds, x, recording=True, estimates=False).conclude()
        del x
        # A change of ∇J reaches the gradient only in a second adjoint iteration. That is given the
        # change that the first has found, without the progress that the first has made.
        first, x_bar = cycle.backward(start.x_bar).next, space.combine((1, start.x_bar))
        space.accumulate(x_bar[free], 1, space.combine((1, first[free]), (-1, here.next[free])))
        del first
        there = cycle.backward(x_bar)
        del cycle, x_bar
        self._spent(1, 2)
        moved = space.combine((1, here.next[free]), (-1, there.next[free]))
        [square] = self._bound.channel.sum(space.dot(moved, moved))
        tables = self._changes(here.gradient, there.gradient)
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
    """The factor from the last change to the error that is left, which is at least 1.

    At the rate ρ of `residuals`, the changes to come add up to ρ / (1 - ρ) times the last.
    """
    recent = residuals[-4:]
    if len(recent) < 3 or not recent[0]:
        return 1.0
    rate = float((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)))
    return max(rate / (1 - rate), 1.0) if rate < 0.99 else 1.0 if rate >= 1 else 99.0


def passes(goal: Goal, residual: float, norm: float) -> bool:
    """The test that the residuals of the state and of the adjoint each have to pass."""
    return residual <= goal.atol + goal.rtol * norm < math.inf


def ratio(error: float, size: float) -> float:
    return float(error / size) if size else math.inf if error else 0.0
