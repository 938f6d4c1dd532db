"""Iterations that overlap: a rank goes on to the next as soon as its own input has arrived.

A sweep passes from rank to rank, so the first rank has finished it long before the last has. If
all ranks then added up their residuals, each iteration would wait for a whole sweep. Here they take
a **burst** of iterations and add up the numbers of all at once. The sweeps follow each other down
the ranks, and the burst waits for only one.

The ranks cannot know in mid-burst that they are done. So a burst is as long as the rate of
convergence suggests, and a little longer, because a further iteration costs much less than a
further burst. Its length never depends on a clock.

The adjoint takes the same bursts backwards. A gradient is accepted if it is the same on the tapes
of two successive iterations, so the last two tapes are kept, and one burst plays both.
"""

import itertools
import math

import numpy as np

from tapebraid._driver.accuracy import ratio
from tapebraid._driver.cycle import Backward, BackwardPart, Cycle, backwards, tallies
from tapebraid._driver.guess import Guess
from tapebraid._driver.iteration import Iteration
from tapebraid._driver.log import Log
from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._grid.chain import Sketch
from tapebraid._planning.pipeline import FEWEST_ADJOINTS, Convergence, Pace
from tapebraid._planning.plan import Plan
from tapebraid._vectors.space import Data


def may_pipeline(scheme: Scheme, goal: Goal) -> bool:
    """Whether an iteration can begin before the last has been judged.

    Anderson's mix, a piggyback adjoint and a periodic problem all need the end of one iteration
    before the start of the next. XBraid's rule, which is rtol=0, stops at an exact iteration. And a
    coarse step that is known to be accurate needs only a pass or two.
    """
    is_piggyback = goal.gradient and goal.adjoint == "piggyback"
    must_wait = goal.anderson or scheme.bound.periodic or is_piggyback or scheme.outline.smooth
    return not must_wait and goal.rtol > 0 and goal.max_iter >= FEWEST_ADJOINTS


def pace_of(plan: Plan, scheme: Scheme, goal: Goal, guess: Guess) -> Pace | None:
    """How to pipeline this iteration; None if it is to wait after each pass. Collective."""
    bound = scheme.bound
    if not may_pipeline(scheme, goal):
        return None
    pace = plan.pace(scheme.method)
    if pace is None or (goal.gradient and not scheme.hold_two_tapes()):
        return None
    if guess.snapshot is None:
        return pace
    # The error of an earlier solution is about as large as the move of p. Ranks may have guesses
    # of different origins, and must agree on the length of a burst.
    moved = 0.0
    if guess.p is not None and guess.p.shape == bound.p.shape:
        moved = ratio(*(float(np.abs(x).max(initial=0)) for x in (bound.p - guess.p, bound.p)))
    return pace.from_error(bound.channel.allreduce(min(moved, 1.0), max))


class PipelinedIteration(Iteration):
    """An `Iteration` in bursts."""

    def __init__(
        self,
        pace: Pace,
        scheme: Scheme,
        goal: Goal,
        log: Log,
        start: tuple[Data, Data],
        sketch: Sketch | None,
        impatient: bool,
    ) -> None:
        super().__init__(scheme, goal, log, start, sketch, impatient)
        self._pace = pace
        self._older: Cycle | None = None
        """The iteration before the last."""

    def _drop_tapes(self) -> None:
        self._cycle = self._older = None

    def _states_only(self) -> None:
        self._burst_of_states(self._pace.first_states(self.goal.rtol))
        while not self.stopping.states_only_is_done(self.forward):
            self._more_states()

    def _frozen(self) -> None:
        stopping, pace = self.stopping, self._pace
        # Each entry of the gradient is to meet rtol, and among many, some are small by chance.
        rtol = self.goal.rtol / math.sqrt(max(self.scheme.bound.p_space.size / 16, 1))
        self._burst_of_states(pace.first_states(rtol))
        self._converge_states()
        count = pace.adjoints(stopping.iterations_needed(self.forward, rtol))
        if self._sketch is not None and self._older is not None:
            self.x_bar = self._older.guess_adjoint(self._sketch, every_chain=True)
            count -= 1
        for attempt in itertools.count():
            if self._converge_adjoint(count, stopping.convergence(self.forward).rate):
                return
            self._more_states(attempt)
            self._converge_states()
            count = pace.adjoints(0)

    def _converge_states(self) -> None:
        while not self.stopping.states_are_accurate:
            self._more_states()

    def _converge_adjoint(self, count: int, rate: float) -> bool:
        """Whether the gradient is accurate. If not, it differs between the tapes."""
        stopping, fewest, tape = self.stopping, FEWEST_ADJOINTS, self._cycle
        assert tape is not None
        while True:
            count, (older_before, older, before, now) = self._burst_of_adjoints(count)
            has_settled = stopping.has_settled(older, older_before)
            if not (has_settled or stopping.has_settled(now, before)):
                if older.residual < now.residual / 10:  # The change of tape is what unsettles it.
                    return False
                stopping.require_adjoint_progress(count - 2)
            elif stopping.gradient_is_accurate(self.forward, now, tape.iterates(), [older, before]):
                return True
            elif has_settled:
                return False
            # The older tape has to settle from the newer one's iterate, which takes it some passes.
            left, fewest = Convergence(stopping.unrest(now, before), rate), fewest + 1
            count = max(self._pace.more_adjoints(left, self.goal.rtol), fewest)

    # One burst

    def _more_states(self, further: int = 0) -> None:
        progress = self.stopping.convergence(self.forward)
        self._burst_of_states(self._pace.more_states(progress, self.goal.rtol) + further)

    def _burst_of_states(self, count: int) -> None:
        """Only the last two iterations record a tape."""
        goal, stopping, numbers = self.goal, self.stopping, []
        stopping.require_budget_for_state()
        count = max(
            min(count, goal.max_iter - len(self._log.history.state)), 2 - bool(stopping.residuals)
        )
        vars(self).pop("forward", None)
        for left in reversed(range(count)):
            self._older = self._cycle if goal.gradient and not left else None
            self._cycle = None
            x, self._cycle = self.x, self._run_cycle(recording=goal.gradient and left < 2)
            self.x = self._cycle.next
            numbers.append(self._cycle.numbers)
        assert self._cycle is not None
        *earlier, last = tallies(self.scheme.bound, goal.seeds, numbers)
        if self._older is not None and earlier:
            self._older.conclude(earlier[-1])
        for tally in earlier:
            self._log_state(tally, self._cycle)
            stopping.note_earlier_states(tally)
        self.forward = self._cycle.conclude(last).forward
        self._log_state(last, self._cycle)
        stopping.note_states(self._cycle, x, may_give_up=True)

    def _burst_of_adjoints(self, count: int) -> tuple[int, list[Backward]]:
        """All but the last two passes play the older tape. Returns the count, and the last four."""
        older, newer, stopping = self._older, self._cycle, self.stopping
        assert older is not None
        assert newer is not None
        stopping.require_budget_for_adjoint(FEWEST_ADJOINTS)
        count = max(
            min(count, self.goal.max_iter - len(self._log.history.adjoint)), FEWEST_ADJOINTS
        )
        earlier: list[Data] = []
        latest: list[BackwardPart] = []
        for left in reversed(range(count)):
            x_bar = self.x_bar
            reversal = (older if left >= 2 else newer).reverse(x_bar)
            self.x_bar = reversal.next
            if left >= FEWEST_ADJOINTS:
                earlier.append(reversal.numbers)
            else:
                latest.append(reversal.without_iterate() if left else reversal)
        found, residuals = backwards(self.scheme.bound, latest, earlier)
        residuals += [backward.residual for backward in found]
        for residual in residuals:
            self._log.reverse_pass(residual)
        self.backward = found[-1]
        stopping.note_earlier_adjoints(residuals[:-1], count - 2)
        stopping.note_adjoint(newer, self.backward, x_bar, may_give_up=False)
        return count, found
