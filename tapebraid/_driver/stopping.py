"""Every decision to stop iterating: because the result is accurate, or because it will not be.

All of them depend on numbers that are the same on every rank, so the ranks stop together.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from tapebraid._driver.accuracy import Accuracy, Errors, passes, ratio
from tapebraid._driver.cycle import Backward, Cycle, Forward, Iterates, Tally
from tapebraid._driver.log import Log
from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._planning.pipeline import Convergence
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data


class Status(Enum):
    CONVERGED = auto()
    EXHAUSTED = auto()
    DIVERGED = auto()
    SLOW = auto()


class Replay(Enum):
    """How the adjoint iteration on one tape stands."""

    GO_ON = auto()
    SETTLED = auto()
    """The gradient no longer changes on this tape, but another tape has to confirm it."""
    FINAL = auto()


class GiveUp(Exception):
    """Ends an iteration that has not converged."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Stopping:
    """Follows one iteration. It is told of each pass, and is then asked whether that was the last.

    With `impatient`, there is another method to try. It then gives up as soon as the error no
    longer halves in each iteration.
    """

    def __init__(self, scheme: Scheme, goal: Goal, log: Log, impatient: bool) -> None:
        self._scheme, self._goal, self._impatient = scheme, goal, impatient
        self._history, self._accuracy = log.history, Accuracy(scheme, goal, log.spend)
        self.residuals: list[float] = []
        self._adjoint_residuals: list[float] = []
        self._changes: list[float] = []
        self._inaccuracies: dict[tuple[str, ...], list[float]] = {}
        self._errors: Errors | None = None
        """The latest estimates that were too large."""
        self.state_passes = self._adjoint_passes = False
        """Whether the latest residual meets the tolerances."""
        self._states_accurate = False
        """Whether each entry of the states does too."""
        self._states_at_round_off = self._adjoint_at_round_off = False
        self._outputs_before: dict[str, float] = {}
        self._replay_start = 0

        # The relative error that an entry may have in one interval and still count as round-off.
        # Those of all intervals together must be well within rtol.
        affordable = goal.rtol / 10 / len(scheme.points)
        self._state_round_off = min(scheme.bound.round_off.interval(scheme.points.step), affordable)
        # With an accurate coarse step, allow the adjoint all that is affordable, because
        # `_needs_no_confirming` then checks the gradient that it predicts.
        self._adjoint_round_off = affordable if scheme.outline.smooth else self._state_round_off

    # Giving up

    def require_budget_for_state(self) -> None:
        if len(self._history.state) >= self._goal.max_iter and self.residuals:
            raise GiveUp(Status.EXHAUSTED)

    def require_budget_for_adjoint(self, passes: int = 1) -> None:
        if len(self._history.adjoint) + passes > self._goal.max_iter and self._adjoint_residuals:
            raise GiveUp(Status.EXHAUSTED)

    def _require_progress(self, residuals: Sequence[float]) -> None:
        if _diverging(residuals):
            raise GiveUp(Status.DIVERGED)
        if self._impatient and _slow(residuals):
            raise GiveUp(Status.SLOW)

    def _accept(self, errors: Errors) -> bool:
        if not errors.acceptable:
            self._errors = errors
            series = self._inaccuracies.setdefault(tuple(errors.of), [])
            series.append(max(errors.of.values()))
            # Near a perfect fit, relative errors stay large for as long as the states improve.
            if self._impatient and _slow(series[1:]) and _slow(self._changes):
                raise GiveUp(Status.SLOW)
        return errors.acceptable

    # What each pass shows

    def note_states(self, cycle: Cycle, x: Data, may_give_up: bool) -> None:
        """`cycle` has just run from the iterate `x`."""
        forward = cycle.forward
        self._states_at_round_off = self._is_at_round_off(cycle)
        # Only then is it worth a block of memory to judge the round-off of the adjoint too.
        cycle.should_sum_arrivals_bar = self._states_at_round_off
        cycle.release_residuals()
        self.residuals.append(forward.residual)
        self._changes.append(forward.change)
        self.state_passes = passes(self._goal, forward.residual, forward.norm)
        self._states_accurate = self.state_passes
        if may_give_up and not self.state_passes:
            self._require_progress(self.residuals)
        if self.state_passes and self._goal.rtol:
            judged = self._accuracy.judge_states(x, forward, self._changes)
            self._states_accurate = self._accept(judged)

    def note_adjoint(self, cycle: Cycle, now: Backward, x_bar: Data, may_give_up: bool) -> None:
        """`cycle` has just given `now` from the iterate `x_bar`."""
        self._adjoint_at_round_off = False
        if cycle.arrivals_bar is not None:
            space, free = self._scheme.bound.space, slice(self._scheme.fixed, None)
            self._adjoint_at_round_off = self._is_within(
                self._adjoint_round_off,
                (space.combine((1, now.next[free]), (-1, x_bar[free])), now.residual),
                (cycle.arrivals_bar, now.arrivals_norm),
            )
        self._adjoint_residuals.append(now.residual)
        self._adjoint_passes = passes(self._goal, now.residual, now.norm)
        if not math.isfinite(now.residual):
            raise GiveUp(Status.DIVERGED)
        if may_give_up and not self._adjoint_passes:
            # The first two residuals on a tape are alike in size, however good the method is.
            self._require_progress(self._adjoint_residuals[self._replay_start + 1 :])

    def _is_at_round_off(self, cycle: Cycle) -> bool:
        """Whether each entry of the residual is no more than the round-off of its own steps."""
        forward, bound = cycle.forward, self._scheme.bound
        # Small residuals may still add up or be magnified, and that shows in the change of the
        # iterate. Allow `round_off.whole` only if the change before was small, else the lower
        # `likely`.
        last_change, round_off = [math.inf, *self._changes][-1], bound.round_off
        was_small = last_change <= 1e3 * round_off.whole * forward.norm
        allowed = (round_off.whole if was_small else round_off.likely) * forward.norm
        if bound.periodic or not (self._goal.rtol > 0 and forward.change <= allowed):
            return False
        error, values = (cycle.residuals, forward.residual), (forward.measured, forward.norm)
        return self._is_within(self._state_round_off, error, values)

    def _is_within(
        self, share: float, error: tuple[Data, float], values: tuple[Data, float]
    ) -> bool:
        """Whether no entry of `error` exceeds this `share` of the `values`. Each has its norm."""
        space, count = self._scheme.bound.space, len(self._scheme.own)
        if not (error[1] <= share * values[1] < math.inf and isinstance(space, ArraySpace)):
            return False
        # The initial state has no residual, so a block may lack its row.
        errors, sizes = (
            np.concatenate([space.zeros(count - len(x)), x]) for x, _ in (error, values)
        )
        stretches = self._accuracy.stretches
        return stretches.scale(sizes, math.inf)[0].worst(stretches.table(errors)) <= share

    # Without a gradient

    def states_only_is_done(self, forward: Forward) -> bool:
        """The states must be accurate, and J must have stopped changing."""
        goal, outputs = self._goal, {}
        if goal.rtol and self._scheme.bound.has_objective:
            outputs["J"] = "objective"
        if goal.rtol and goal.accurate_final:
            outputs["the final state"] = "final_norm"
        before = self._outputs_before
        self._outputs_before = {field: getattr(forward, field) for field in outputs.values()}
        if not self._states_accurate:
            return False
        if self._states_at_round_off or not outputs:
            return True
        return bool(before) and all(
            self._accept(
                self._accuracy.judge_output(name, field, forward, before[field], self._changes)
            )
            for name, field in outputs.items()
        )

    # With a piggyback adjoint

    def piggyback_is_done(
        self, forward: Forward, now: Backward, start: Iterates, before: Backward | None
    ) -> bool:
        if not self.state_passes:
            self._require_progress(self.residuals)
            return False
        if not self._goal.rtol:
            if not self._adjoint_passes:
                self._require_progress(self._adjoint_residuals[1:])
            return self._adjoint_passes
        if before is None or not self._states_accurate:
            return False
        return self.gradient_is_accurate(forward, now, start, [before])

    # With a frozen adjoint

    def begin_states(self, confirming: bool) -> None:
        """`confirming` says that the gradient has already settled on an earlier tape."""
        self._confirming, self._last_error = confirming, math.inf

    def states_suffice_for_adjoint(self, forward: Forward, x: Data, x_bar: Data | None) -> bool:
        """Whether the residual passes, and the error of `x` is small too or has stopped falling."""
        rtol = self._goal.rtol
        if not self.state_passes or (self._confirming and not self._states_accurate):
            return False
        if not rtol:
            return True
        last, error = self._last_error, self._state_error(forward, x, x_bar)
        self._last_error = error
        # One more pass forwards pays if it will reach round-off, as that spares a second tape.
        earlier, latest = [math.inf, *self.residuals][-2:]
        is_falling_fast = latest < 1e-3 * earlier and not self._states_at_round_off
        return (error <= rtol and not is_falling_fast) or error > last / 2

    def _state_error(self, forward: Forward, x: Data, x_bar: Data | None) -> float:
        """A guess at the relative error that the iterate `x` causes."""
        bound = self._scheme.bound
        if x_bar is not None:
            free = slice(self._scheme.fixed, None)
            change = bound.space.combine((1, forward.next[free]), (-1, x[free]))
            [weighted] = bound.channel.sum(bound.space.dot(x_bar[free], change))
            return ratio(abs(weighted), abs(forward.objective))
        error = ratio(forward.change, forward.norm)
        if len(self._changes) > 1 and self._history.objective:
            # J may settle long before every state does. It is a weaker sign, hence the margin.
            moved = abs(forward.objective - self._history.objective[-2])
            rate = ratio(self._changes[-1], self._changes[-2])
            error = min(error, 100 * rate * ratio(moved, abs(forward.objective)))
        return error

    def begin_replay(self, confirming: bool) -> None:
        self._confirming, self._replay_start = confirming, len(self._adjoint_residuals)

    def judge_replay(self, cycle: Cycle, now: Backward, before: Backward | None) -> Replay:
        """`before` is the iteration before `now` on the same tape."""
        if not self._goal.rtol:
            return Replay.FINAL if self._adjoint_passes else Replay.GO_ON
        if self._needs_no_confirming(cycle, now):
            return Replay.FINAL
        if before is None:
            return Replay.GO_ON
        residuals = self._adjoint_residuals[self._replay_start :]
        settled = self._accuracy.settled(now.gradient, before.gradient, residuals)
        settled = settled and (self._adjoint_passes or not self._confirming)
        is_stuck = now.residual <= self._scheme.bound.space.eps * now.norm
        return Replay.SETTLED if settled or is_stuck else Replay.GO_ON

    def _needs_no_confirming(self, cycle: Cycle, now: Backward) -> bool:
        """Whether a further pass would only move the adjoint by round-off, to no effect."""
        scheme, allowed = self._scheme, self._goal.rtol * abs(cycle.forward.objective)
        is_accurate = self._states_accurate and now.objective_error <= allowed
        if not (is_accurate and self._adjoint_at_round_off):
            return False
        drift = scheme.bound.round_off.drift(scheme.points.step)
        if now.residual > drift * now.arrivals_norm and not scheme.outline.smooth:
            return False
        return self._accuracy.settled(cycle.predict_gradient(now, margin=10), now.gradient, [])

    def gradient_is_accurate(
        self, forward: Forward, now: Backward, start: Iterates, earlier: Sequence[Backward]
    ) -> bool:
        """The last word, for both kinds of adjoint. It may record a further tape."""
        rates = self._adjoint_residuals[1:]
        errors = self._accuracy.judge(forward, now, start, earlier, self._changes, rates)
        return self._accept(errors)

    # In a pipeline, where only the last pass of a burst is noted as above

    def note_earlier_states(self, tally: Tally) -> None:
        self.residuals.append(tally.residual)
        self._changes.append(tally.change)
        self._outputs_before = {"objective": tally.objective, "final_norm": tally.final_norm}

    def note_earlier_adjoints(self, residuals: Sequence[float], on_older_tape: int) -> None:
        """The first so many are on the older tape. A rise at the change of tape is no setback."""
        self._adjoint_residuals += residuals
        self._replay_start = len(self._adjoint_residuals) - len(residuals) + on_older_tape

    @property
    def states_are_accurate(self) -> bool:
        return self._states_accurate

    def has_settled(self, now: Backward, before: Backward) -> bool:
        """Whether the gradient no longer changes between these two passes on one tape."""
        is_stuck = now.residual <= self._scheme.bound.space.eps * now.norm
        rates = self._adjoint_residuals[1 : self._replay_start]
        return is_stuck or self._accuracy.settled(now.gradient, before.gradient, rates)

    def unrest(self, now: Backward, before: Backward) -> float:
        """By how much, relatively, the gradient's least settled entry differs between them."""
        return self._accuracy.unrest(now.gradient, before.gradient, [])

    def require_adjoint_progress(self, count: int) -> None:
        """Judge the last `count` passes on the older tape."""
        self._require_progress(self._adjoint_residuals[: self._replay_start][-count:][1:])

    def convergence(self, forward: Forward) -> Convergence:
        """How the states have converged so far, and where they stand."""
        goal, changes = self._goal, [ratio(x, forward.norm) for x in self._changes]
        falling = [x for x in changes[-4:] if x > self._scheme.bound.round_off.whole]
        falling = falling if len(falling) > 1 else changes[:2]
        rate = ratio(falling[-1], falling[0]) ** (1 / max(len(falling) - 1, 1))
        allowed = goal.rtol * forward.norm + goal.atol
        error = max(changes[-1], goal.rtol * ratio(forward.residual, allowed))
        if self.state_passes and self._errors is not None:
            error = max(error, *self._errors.of.values())
        return Convergence(error, rate)

    def iterations_needed(self, forward: Forward, rtol: float) -> int:
        """How many iterations have brought the change of the states well below `rtol`."""
        small = rtol / 10 * forward.norm
        return next((i for i, x in enumerate(self._changes) if x <= small), len(self._changes))

    # Explaining

    def describe(self, status: Status, forward: Forward, backward: Backward | None) -> str:
        """Why it gave up, as a clause."""
        goal = self._goal
        verb = {
            Status.DIVERGED: "diverges",
            Status.SLOW: "converges too slowly",
            Status.EXHAUSTED: f"did not converge in max_iter={goal.max_iter} iterations",
        }[status]
        for name, found, residuals in (
            ("state", forward, self.residuals),
            ("adjoint", backward, self._adjoint_residuals),
        ):
            if found is not None and not passes(goal, found.residual, found.norm):
                needed = goal.atol + goal.rtol * found.norm
                return (
                    f"the {name} {verb}: its residual went from {residuals[0]:.2e} to "
                    f"{found.residual:.2e}, and must reach {needed:.2e}"
                )
        if self._errors is None:
            return f"the solve {verb}: the residuals pass, but the result is not yet confirmed"
        listed = " and ".join(f"of {name} is {x:.1e}" for name, x in self._errors.of.items())
        return (
            f"the solve {verb}: the residuals pass, but the estimated relative error {listed}, "
            f"against rtol={goal.rtol:g}"
        )


def _slow(errors: Sequence[float]) -> bool:
    return len(errors) >= 3 and not errors[-1] < errors[-3] / 4


def _diverging(residuals: Sequence[float]) -> bool:
    """Growth three times running, by a large factor. One jump may be a poor guess being mended."""
    if residuals and not math.isfinite(residuals[-1]):
        return True
    recent = residuals[-4:]
    growing = len(recent) == 4 and list(recent) == sorted(recent)
    return growing and recent[-1] > 1e3 * recent[0]
