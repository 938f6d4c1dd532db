"""The state iteration, and the two ways to iterate the adjoint beside it.

These loops decide nothing themselves. Each asks `Stopping` whether to go on.
"""

from collections.abc import Sequence

from tapebraid._driver.anderson import Anderson
from tapebraid._driver.cycle import Backward, Cycle, Forward, Iterates, Tally
from tapebraid._driver.log import Log
from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.stopping import GiveUp, Replay, Status, Stopping
from tapebraid._grid.chain import Sketch
from tapebraid._vectors.space import Data


class Iteration:
    """Iterates one scheme from the states `x` and the adjoint `x_bar`.

    A `sketch` gives a frozen adjoint a better start than zero. For `impatient`, see `Stopping`.
    """

    forward: Forward
    operations: Sequence[tuple[int, int, int]]
    """The `BoundProblem.passes` of the last iteration."""

    def __init__(
        self,
        scheme: Scheme,
        goal: Goal,
        log: Log,
        start: tuple[Data, Data],
        sketch: Sketch | None,
        impatient: bool,
    ) -> None:
        self.scheme, self.goal, self._log, self._sketch = scheme, goal, log, sketch
        self.x, self.x_bar = start
        self.backward: Backward | None = None
        self.stopping = Stopping(scheme, goal, log, impatient)
        self._cycle: Cycle | None = None
        space, channel = scheme.bound.space, scheme.bound.channel
        self._mix = Anderson(goal.anderson, space, channel, scheme.fixed)
        self._mix_adjoint = Anderson(goal.anderson, space, channel, scheme.fixed)

    def run(self) -> Status:
        try:
            if not self.goal.gradient:
                self._states_only()
            elif self.goal.adjoint == "piggyback":
                self._piggyback()
            else:
                self._frozen()
        except GiveUp as stop:
            return stop.status
        finally:
            self._drop_tapes()
        return Status.CONVERGED

    def _drop_tapes(self) -> None:
        self._cycle = None

    def _finish_tape(self) -> Iterates:
        """Free the last tape. Returns what its last adjoint iteration started from."""
        assert self._cycle is not None
        start, self._cycle = self._cycle.iterates(), None
        return start

    # The three loops

    def _states_only(self) -> None:
        while True:
            self._iterate_state()
            if self.stopping.states_only_is_done(self.forward):
                return

    def _piggyback(self) -> None:
        """Each iteration records a tape, and plays it backwards once."""
        while True:
            before = self.backward and self.backward.without_iterate()
            self._iterate_state(may_give_up=False)
            # While the states move more than the adjoint does, each iteration has another Hᵀ.
            change, norm = self.forward.change, self.forward.norm
            if before and change * before.norm > 0.1 * before.residual * norm:
                self._mix_adjoint.forget()
            now = self._iterate_adjoint(may_give_up=False)
            if self.stopping.piggyback_is_done(self.forward, now, self._finish_tape(), before):
                return
            del now

    def _frozen(self) -> None:
        """Converge the state, and then play the last tape backwards until the gradient settles.

        A tape cannot show the error of its own states. So when the gradient has settled on it, a
        further iteration is recorded and the adjoint finishes there, and the two gradients must
        agree. That is left out if both residuals are at round-off, where sequential stepping would
        do no better.
        """
        on_last_tape: Backward | None = None
        while True:
            self._converge_state(confirming=on_last_tape is not None)
            self._mix_adjoint.forget_last()
            if self._sketch is not None and self._cycle is not None and self.backward is None:
                self.x_bar = self._cycle.guess_adjoint(self._sketch)
            before = self._replay(confirming=on_last_tape is not None)
            if before is None:
                return
            assert self.backward is not None
            if on_last_tape is not None and self.stopping.gradient_is_accurate(
                self.forward, self.backward, self._finish_tape(), [on_last_tape, before]
            ):
                return
            self._cycle, on_last_tape = None, self.backward.without_iterate()

    def _converge_state(self, *, confirming: bool) -> None:
        self.stopping.begin_states(confirming)
        while True:
            x = self.x
            self._iterate_state()
            adjoint = None if self.backward is None else self.x_bar
            if self.stopping.states_suffice_for_adjoint(self.forward, x, adjoint):
                return

    def _replay(self, *, confirming: bool) -> Backward | None:
        """Returns the last adjoint iteration but one, or None if the gradient is final."""
        before = None
        self.stopping.begin_replay(confirming)
        while True:
            now = self._iterate_adjoint()
            assert self._cycle is not None
            verdict = self.stopping.judge_replay(self._cycle, now, before)
            if verdict is not Replay.GO_ON:
                return before if verdict is Replay.SETTLED else None
            before = now.without_iterate()
            del now

    # One iteration

    def _iterate_state(self, *, may_give_up: bool = True) -> None:
        self.stopping.require_budget_for_state()
        # Free the last tape and its states, so that only one iteration is in memory at a time.
        self._cycle = None
        vars(self).pop("forward", None)
        x = self.x
        cycle = self._cycle = self._run_cycle(recording=self.goal.gradient).conclude()
        forward = self.forward = cycle.forward
        self.x = self._mix(x, forward.next)
        self._log_state(forward, cycle)
        self.stopping.note_states(cycle, x, may_give_up)

    def _run_cycle(self, *, recording: bool) -> Cycle:
        goal, passes = self.goal, self.scheme.bound.passes
        passes.clear()
        cycle = Cycle(self.scheme, goal.seeds, self.x, recording=recording, estimates=goal.rtol > 0)
        self.operations = tuple(passes)
        return cycle

    def _log_state(self, found: Forward | Tally, cycle: Cycle) -> None:
        objective = found.objective if self.scheme.bound.has_objective else None
        self._log.forward_pass(found.residual, objective, cycle.recorder)

    def _iterate_adjoint(self, *, may_give_up: bool = True) -> Backward:
        assert self._cycle is not None
        if may_give_up:
            self.stopping.require_budget_for_adjoint()
        x_bar = self.x_bar
        backward = self.backward = self._cycle.backward(x_bar)
        self.x_bar = self._mix_adjoint(x_bar, backward.next)
        self._log.reverse_pass(backward.residual)
        self.stopping.note_adjoint(self._cycle, backward, x_bar, may_give_up)
        return backward
