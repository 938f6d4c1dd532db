"""The state iteration and the two ways to iterate the adjoint beside it."""

import math
from collections.abc import Sequence
from enum import Enum, auto

from tapebraid._driver.accuracy import Accuracy, Errors, ratio
from tapebraid._driver.anderson import Anderson
from tapebraid._driver.cycle import Backward, Cycle, Forward
from tapebraid._driver.log import Log
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.settings import Settings
from tapebraid._tape.recorder import Sketch
from tapebraid._vectors.space import Data


class Outcome(Enum):
    CONVERGED = auto()
    EXHAUSTED = auto()
    DIVERGED = auto()
    SLOW = auto()


class _Stop(Exception):
    """Ends an iteration. Raised on all ranks at once, as it depends on global numbers only."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Iteration:
    """Iterates one scheme from (x, x_bar).

    With `impatient`, it gives up as soon as the error no longer halves in each iteration.
    """

    forward: Forward
    sketch: Sketch | None = None
    """Gives a start for a frozen adjoint, where `x_bar` is zero."""

    def __init__(
        self, scheme: Scheme, settings: Settings, log: Log, x: Data, x_bar: Data, impatient: bool
    ) -> None:
        self.scheme, self.settings, self.x, self.x_bar = scheme, settings, x, x_bar
        self.backward: Backward | None = None
        self.errors: Errors | None = None
        self.residuals: list[float] = []
        self.adjoint_residuals: list[float] = []
        self._log, self._impatient = log, impatient
        self._changes: list[float] = []
        self._inaccuracies: dict[tuple[str, ...], list[float]] = {}
        self._states_accurate = False
        self._cycle: Cycle | None = None
        self._accuracy = Accuracy(scheme, settings, log.spend)
        setup = scheme.setup
        self._mix, self._mix_adjoint = (
            Anderson(settings.anderson, setup.space, setup.channel, scheme.fixed) for _ in range(2)
        )

    def run(self) -> Outcome:
        try:
            if self.scheme.exact:
                self._iterate_state(watch=False)
                if self.settings.gradient:
                    self._iterate_adjoint(watch=False)
            elif not self.settings.gradient:
                self._states_only()
            elif self.settings.adjoint == "piggyback":
                self._piggyback()
            else:
                self._frozen()
        except _Stop as stop:
            return stop.outcome
        finally:
            self._cycle = None
        return Outcome.CONVERGED

    # The three loops

    def _states_only(self) -> None:
        before = math.nan
        while True:
            if self._iterate_state() and self._states_accurate:
                if self.forward.exact or not (
                    self.settings.rtol and self.scheme.setup.has_objective
                ):
                    return
                if not math.isnan(before) and self._accept(
                    self._accuracy.judge_objective(self.forward, before, self._changes)
                ):
                    return
            before = self.forward.objective

    def _piggyback(self) -> None:
        while True:
            before = self.backward and self.backward.lean
            state_met = self._iterate_state(watch=False)
            # While the states move more than the adjoint, each iteration has another Hᵀ.
            forward = self.forward
            if before and forward.change * before.norm > 0.1 * before.residual * forward.norm:
                self._mix_adjoint.forget()
            del forward
            adjoint_met = self._iterate_adjoint(watch=False)
            if not state_met:
                self._watch(self.residuals)
            elif not self.settings.rtol:
                if adjoint_met:
                    return
                self._watch(self.adjoint_residuals[1:])
            elif before is not None and self._states_accurate and self._accurate([before]):
                return

    def _frozen(self) -> None:
        """Converge the state, then replay one tape.

        A tape cannot show the error of its own states. So when the gradient has settled on it,
        a further iteration is recorded and the adjoint finishes there; the two must agree.
        That is spared where both residuals are round-off: sequential stepping does no better.
        """
        on_last_tape: Backward | None = None
        while True:
            self._converge_state(finish=on_last_tape is not None)
            self._mix_adjoint.forget_last()
            if self.sketch is not None and self._cycle is not None and self.backward is None:
                self.x_bar = self._cycle.sketch(self.sketch)
            if not self.settings.rtol:
                while not self._iterate_adjoint():
                    pass
                return
            before = self._replay(finish=on_last_tape is not None)
            if before is None:
                return
            if on_last_tape is not None and self._accurate([on_last_tape, before]):
                return
            on_last_tape = self.backward and self.backward.lean

    def _converge_state(self, *, finish: bool) -> None:
        """Until the residual passes, and the error is small too or has stopped falling.

        To `finish`, each entry must be accurate as well.
        """
        last = math.inf
        while True:
            x = self.x
            if not self._iterate_state() or (finish and not self._states_accurate):
                continue
            error = self._state_error(x) if self.settings.rtol else 0.0
            # A pass forwards is cheap, if it will reach round-off and so spare a second tape.
            recent = [math.inf, *self.residuals][-2:]
            quick = self.settings.rtol and recent[1] < 1e-3 * recent[0] and not self.forward.exact
            if (error <= self.settings.rtol and not quick) or error > last / 2:
                return
            last = error

    def _state_error(self, x: Data) -> float:
        """A guess at the relative error of the last iterate `x`, to tell if a replay will pay."""
        forward, setup = self.forward, self.scheme.setup
        if self.backward is not None:
            free = slice(self.scheme.fixed, None)
            change = setup.space.combine((1, forward.next[free]), (-1, x[free]))
            [weighted] = setup.channel.sum(setup.space.dot(self.x_bar[free], change))
            return ratio(abs(weighted), abs(forward.objective))
        error = ratio(forward.change, forward.norm)
        if len(self._changes) > 1:
            # J may settle long before every state does. It is a weaker sign, hence the margin.
            moved = abs(forward.objective - self._log.history.objective[-2])
            rate = ratio(self._changes[-1], self._changes[-2])
            error = min(error, 100 * rate * ratio(moved, abs(forward.objective)))
        return error

    def _replay(self, *, finish: bool) -> Backward | None:
        """Iterate the adjoint until the gradient settles.

        Returns the last iterate but one, or None if the last needs no confirming.
        """
        eps, first = self.scheme.setup.space.eps, len(self.adjoint_residuals)
        allowed, before = self.settings.rtol * abs(self.forward.objective), None
        while True:
            met = self._iterate_adjoint(since=first)
            now = self.backward
            assert now is not None
            if self._states_accurate and now.objective_error <= allowed and self._is_last(now):
                return None
            if before is not None:
                settled = self._accuracy.settled(now, before, self.adjoint_residuals[first:])
                if (settled and (met or not finish)) or now.residual <= eps * now.norm:
                    return before
            before = now.lean
            del now

    def _is_last(self, now: Backward) -> bool:
        """Whether a further pass would move the adjoint by round-off, to no effect."""
        if not now.exact or (now.drifts and not self.scheme.smooth):
            return False
        setup = self.scheme.setup
        if self._cycle is None or not setup.model.is_traced(setup.space):
            return True  # without chains, a look ahead costs as much as the pass
        return self._accuracy.settled(self._cycle.foreseen(now, margin=10), now, [])

    # One iteration

    def _iterate_state(self, *, watch: bool = True) -> bool:
        """Whether the residual passes."""
        history, settings = self._log.history, self.settings
        if len(history.state) >= settings.max_iter and self.residuals:
            raise _Stop(Outcome.EXHAUSTED)
        self._cycle = None  # one iteration on the tape at a time
        vars(self).pop("forward", None)
        rtol, last = settings.rtol, self._changes[-1] if self._changes else math.inf
        cycle = self._cycle = Cycle(
            self.scheme,
            self.x,
            recording=settings.gradient,
            estimates=rtol > 0,
            rtol=rtol,
            last_change=last,
        )
        forward = self.forward = cycle.forward
        x, self.x = self.x, self._mix(self.x, forward.next)
        self.residuals.append(forward.residual)
        self._changes.append(forward.change)
        history.state.append(forward.residual)
        if self.scheme.setup.has_objective:
            history.objective.append(forward.objective)
        self._log.tape = (len(cycle.recorder.actions), cycle.recorder.nbytes())
        self._log.spend(1, 0)
        self._log.show()
        met = settings.met(forward.residual, forward.norm)
        if watch and not met:
            self._watch(self.residuals)
        self._states_accurate = met
        if met and settings.rtol and not self.scheme.exact:
            judged = self._accuracy.judge_states(x, forward, self._changes)
            self._states_accurate = self._accept(judged)
        return met

    def _iterate_adjoint(self, *, watch: bool = True, since: int = 0) -> bool:
        """Whether the residual passes."""
        history, settings, cycle = self._log.history, self.settings, self._cycle
        assert cycle is not None
        if len(history.adjoint) >= settings.max_iter and self.adjoint_residuals and watch:
            raise _Stop(Outcome.EXHAUSTED)
        backward = self.backward = cycle.backward(self.x_bar)
        self.x_bar = self._mix_adjoint(self.x_bar, backward.next)
        self.adjoint_residuals.append(backward.residual)
        history.adjoint.append(backward.residual)
        self._log.spend(0, 1)
        self._log.show()
        met = settings.met(backward.residual, backward.norm)
        if not math.isfinite(backward.residual):
            raise _Stop(Outcome.DIVERGED)
        if watch and not met:
            self._watch(self.adjoint_residuals[since + 1 :])  # the first two are alike in size
        return met

    # Stopping

    def _accurate(self, earlier: Sequence[Backward]) -> bool:
        assert self.backward is not None
        self._cycle = None
        rates = self.adjoint_residuals[1:]
        return self._accept(
            self._accuracy.judge(self.forward, self.backward, earlier, self._changes, rates)
        )

    def _accept(self, errors: Errors) -> bool:
        if not errors.acceptable:
            self.errors = errors
            series = self._inaccuracies.setdefault(tuple(errors.of), [])
            series.append(max(errors.of.values()))
            # Near a perfect fit, relative errors stay large for as long as the states improve.
            if self._impatient and _slow(series[1:]) and _slow(self._changes):
                raise _Stop(Outcome.SLOW)
        return errors.acceptable

    def _watch(self, residuals: Sequence[float]) -> None:
        if _diverging(residuals):
            raise _Stop(Outcome.DIVERGED)
        if self._impatient and _slow(residuals):
            raise _Stop(Outcome.SLOW)


def _slow(errors: Sequence[float]) -> bool:
    return len(errors) >= 3 and not errors[-1] < errors[-3] / 4


def _diverging(residuals: Sequence[float]) -> bool:
    """Growth three times running, by a large factor. One jump may be a poor guess being mended."""
    if residuals and not math.isfinite(residuals[-1]):
        return True
    recent = residuals[-4:]
    growing = len(recent) == 4 and list(recent) == sorted(recent)
    return growing and recent[-1] > 1e3 * recent[0]
