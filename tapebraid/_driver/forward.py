"""From a bound problem to its solution: the methods of a plan are tried in turn."""

from dataclasses import replace

import numpy as np

from tapebraid._comm.failure import failed_level, message_of
from tapebraid._driver.guess import Guess
from tapebraid._driver.iteration import Iteration
from tapebraid._driver.log import Log
from tapebraid._driver.options import Goal
from tapebraid._driver.pipeline import PipelinedIteration, pace_of
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Gradient, Seeds
from tapebraid._driver.sequential import SequentialSolution
from tapebraid._driver.sketches import sketch_for
from tapebraid._driver.solution import Solution
from tapebraid._driver.stopping import Status
from tapebraid._errors import AdjointError, BatchError, ConvergenceError, NonFiniteError
from tapebraid._grid.trajectory import Trajectory
from tapebraid._methods.method import Method
from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import in_words
from tapebraid._planning.plan import PERIODIC_ANDERSON, SEQUENTIAL, Plan
from tapebraid._vectors.space import Data

NO_GRADIENT = (
    "There is no gradient, because the solve stopped before its adjoint began. Raise "
    'max_iter, or use adjoint="piggyback", which has a gradient in every iteration.'
)
_NUMERICAL = (NonFiniteError, ConvergenceError, ArithmeticError, np.linalg.LinAlgError)


def forward(
    bound: BoundProblem,
    goal: Goal,
    plan: Plan = SEQUENTIAL,
    guess: Guess | None = None,
    log: Log | None = None,
) -> Solution:
    """Find the states, and the gradient too if the goal includes it. Collective.

    A method that fails or is slow gives way to the next. Only the last has all of `max_iter`.
    """
    guess, log, left = guess or Guess(), log or Log(), list(plan.methods)
    if plan.reason is not None:
        left, goal = _begin(plan.reason, left, bound, goal, guess, log)
    kept: dict[int, tuple[Data, Data]] = {}  # The last method's iterates, under their spacing.
    budget = plan.budget
    while True:
        method, *left = left
        limit = min(goal.max_iter, budget) if left else goal.max_iter
        try:
            with bound.channel.together():
                scheme = Scheme(bound, method, goal)
                if scheme.is_sequential:
                    return SequentialSolution(scheme, goal, log)
                if guess.has_moved(bound, plan.reach):
                    guess.forget()
                start = kept.pop(scheme.points.step, None) or guess.start(scheme)
                # A periodic iteration is as slow as the problem's own decay, with any method.
                impatient = bool(left) and not bound.periodic
                own = replace(goal, max_iter=limit)
                pace = pace_of(plan, scheme, own, guess)
                sketch = None if guess.snapshot else sketch_for(scheme, pipelined=bool(pace))
                arguments = scheme, own, log, start, sketch, impatient
                iteration = PipelinedIteration(pace, *arguments) if pace else Iteration(*arguments)
                del arguments, start
                kept.clear()
                with bound.reusing_memory():
                    status = iteration.run()
        except Exception as error:
            if not (left := _after_error(error, left)):
                if isinstance(error, (NonFiniteError, ConvergenceError)):
                    error.args = (f"{message_of(error)} {_suspect(method, bound)}".strip(),)
                raise
            first_sentence = message_of(error).partition("\n")[0].partition(". ")[0]
            cause = f"{type(error).__name__}: {first_sentence}"
            guess.forget()
            log.align(bound.channel)
        else:
            spent = status is Status.EXHAUSTED
            if status is Status.CONVERGED or not left or (spent and limit == goal.max_iter):
                _note_coarse_step(scheme, plan, log)
                rest = replace(plan, methods=[method, *left], reason=None)
                return IteratedSolution(iteration, status, goal, rest)
            cause = iteration.stopping.describe(status, iteration.forward, iteration.backward)
            if spent:  # Chebyshev steps get one turn, as the step's own may have been unstable.
                untried = [] if _is_chebyshev(method, bound) else left[:-1]
                left = [*[m for m in untried if _is_chebyshev(m, bound)][:1], left[-1]]
                budget += budget // 2
            kept = _worth_keeping(iteration)
            del iteration
        old, new = (m._outline(bound.timeline.steps).name for m in (method, left[0]))
        log.notes.append(f"from {old} to {new}, because {cause}")


class IteratedSolution(Solution):
    """Where an iteration has ended."""

    plan: Plan

    def __init__(self, iteration: Iteration, status: Status, goal: Goal, plan: Plan) -> None:
        super().__init__(iteration.scheme, goal)
        found, self.plan, self.iterate = iteration.forward, plan, iteration.x
        self.states, self.final, self.operations = found.states, found.final, iteration.operations
        self.total, self.objective = found.total, found.objective
        if iteration.backward is not None:
            self.gradient, self.adjoint = iteration.backward.gradient, iteration.x_bar
        if status is not Status.CONVERGED:
            self.failure = _failure(iteration, status)

    def vjp(self, seeds: Seeds) -> Gradient:
        """The adjoint iteration, from these states. It records its own tape of them."""
        goal = replace(self.goal, gradient=True, seeds=seeds, reversible=False)
        again = forward(self.bound, goal, self.plan, Guess(snapshot=self.snapshot()))
        if again.failure is not None and goal.strict:
            raise ConvergenceError(again.failure)
        if again.gradient is None:
            raise ConvergenceError(NO_GRADIENT)
        return again.gradient


class GivenStates(Solution):
    """States that have been stepped already, as by a controller of the step size.

    It is for one rank and a problem without objectives. Only `vjp` takes the steps again.
    """

    def __init__(self, bound: BoundProblem, states: Data) -> None:
        super().__init__(Scheme(bound, SEQUENTIAL.methods[0]), Goal(reversible=True))
        self.states, self.iterate = Trajectory((range(len(states)), states)), states[:1]
        self.final, self.total, self.objective = states[-1:], 0.0, 0.0

    def vjp(self, seeds: Seeds) -> Gradient:
        return forward(self.bound, self.goal).vjp(seeds)


def _begin(
    reason: str, methods: list[Method], bound: BoundProblem, goal: Goal, guess: Guess, log: Log
) -> tuple[list[Method], Goal]:
    """Where the solver has the choice: skip the methods that failed for the guess, and say so."""
    steps, earlier = bound.timeline.steps, guess.snapshot
    if earlier is not None:
        # The mark of a method is its number of levels, or if it has no such choice, minus its
        # spacing; and whether it takes Chebyshev steps.
        outlines = [(m._outline(steps), m.spacing(steps)) for m in methods[:-1]]
        marks = [(x.depth or -spacing, isinstance(x.coarse, str)) for x, spacing in outlines]
        mark = earlier.levels or -earlier.spacing, guess.had_chebyshev_steps
        if mark in marks[1:] and mark != marks[0]:
            methods, reason = methods[marks.index(mark) :], "the guess was solved that way"
    log.notes.append(f"started with {methods[0]._outline(steps).name}, because {reason}")
    if bound.periodic and not goal.anderson:
        goal = replace(goal, anderson=PERIODIC_ANDERSON)
        log.notes.append(f"anderson={goal.anderson}, because the problem is periodic")
    return methods, goal


def _is_chebyshev(method: Method, bound: BoundProblem) -> bool:
    return isinstance(method._outline(bound.timeline.steps).coarse, str)


def _note_coarse_step(scheme: Scheme, plan: Plan, log: Log) -> None:
    """Say which it was, unless it is the problem's own or the reason for the plan tells."""
    outline, is_told = scheme.outline, plan.expected and scheme.method is plan.methods[0]
    if outline.coarse is not None and not is_told:
        log.notes.append(f"the coarsest step is {in_words(outline.coarse, outline.stride)}")


def _after_error(error: Exception, left: list[Method]) -> list[Method]:
    """Those of the methods `left` that may help.

    A function may fail on a coarse step, or on an iterate, that a plain loop never meets.
    """
    level = failed_level(error)
    if isinstance(error, (AdjointError, BatchError, ImportError)):
        return []
    if level or isinstance(error, _NUMERICAL):
        return left
    return [] if level is None else left[-1:]


def _worth_keeping(iteration: Iteration) -> dict[int, tuple[Data, Data]]:
    """The iterates under their spacing, if they are clearly better than the first."""
    stopping, backward, scheme = iteration.stopping, iteration.backward, iteration.scheme
    if not (stopping.state_passes or stopping.residuals[-1] < stopping.residuals[0] / 10):
        return {}
    good = backward is not None and backward.residual < backward.norm / 100
    x_bar = iteration.x_bar if good else scheme.bound.space.zeros(len(iteration.x))
    return {scheme.points.step: (iteration.x, x_bar)}


def _failure(iteration: Iteration, status: Status) -> str:
    """What went wrong, and what to try."""
    cause = iteration.stopping.describe(status, iteration.forward, iteration.backward)
    advice = _suspect(iteration.scheme.method, iteration.scheme.bound)
    if status is Status.EXHAUSTED:
        advice = (
            "If the history still falls, raise max_iter or set anderson=5; if it has levelled "
            f"off at round-off, raise rtol. strict=False returns the last iterate. {advice}"
        ).strip()
    advice = advice or "A periodic problem needs an attracting periodic solution; try anderson=10."
    return f"{cause[0].upper()}{cause[1:]}. {advice}"


def _suspect(method: Method, bound: BoundProblem) -> str:
    """The likely cause of divergence, and what to try."""
    t, outline = bound.timeline.t, method._outline(bound.timeline.steps)
    if outline.stride >= len(t):
        return ""
    other = 'a more stable scheme as coarse=, or coarse="chebyshev" for diffusion'
    if isinstance(outline.coarse, str):
        other = "another coarse step, since a Chebyshev recurrence serves only for diffusion"
    return (
        f"The coarsest grid, level {max(outline.depth - 1, 1)}, takes steps of "
        f"{t[outline.stride] - t[0]:.3g}, which may be unstable or too inaccurate. Try "
        f"{outline.remedy}; {other}; or tb.Sequential()."
    )
