"""What a solve checks before its first step and after its last.

This file decides when the `checklist` runs on each function. It adds the checks that concern the
solve and no single function: the `audit`, and whether an objective reads what the step has stored.
It also finds out which vectorized functions can be given a bare point, one without a time axis,
which is quicker than a batch of one.

Each rank checks its own states, and keeps its own record of what has passed.
"""

import weakref
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from itertools import chain

from tapebraid._checks import audit
from tapebraid._checks.checklist import Examination, Tests, When
from tapebraid._checks.repeatability import require_apart
from tapebraid._checks.schedule import Schedule, digest_and_kind, schedules_of, space_key
from tapebraid._checks.subjects import (
    Found,
    SolutionSamples,
    Subject,
    step_on,
    subjects,
    synthetic_samples,
)
from tapebraid._engines.kernel import Kernel
from tapebraid._errors import BareFormError
from tapebraid._model.bound import BoundProblem, Level
from tapebraid._vectors.space import Data

__all__ = ["Tests", "after", "before"]


def before(bound: BoundProblem, tests: Tests) -> None:
    """Raise for the faults that can be seen from u0 alone. Collective."""
    audit.before(bound)
    # A proxy avoids a reference cycle, as the problem will hold the context in `on_new_level`.
    context, functions = _CheckContext(weakref.proxy(bound), tests), subjects(bound)
    if bound.channel.size > 1:
        data = b"".join(subject.kernel.rules.data for subject in functions)
        bound.channel.require_same(**{"The data of tb.least_squares": [data]})
    for subject in functions:
        # A traced function needs these checks only if it is vectorized.
        if subject.kernel.rules.vectorized or not subject.kernel.is_traced:
            _check_at_start(context, subject, When.START, bound.u0)
    if not bound.step.stateless:
        _keep_apart(context, functions)
    bound.on_new_level = partial(_check_level, context, set())


def after(bound: BoundProblem, found: Found, tests: Tests, *, converged: bool = True) -> None:
    """Raise for the faults that show at the states that the solve has found.

    If it has not `converged`, these states may be far from any solution, and are only audited.
    """
    audit.after(bound, found)
    if not converged:
        return
    context, due = _CheckContext(bound, tests), []
    for subject in subjects(bound):
        tested = subject.kernel.rules.vectorized or tests.needs_adjoint_test(subject)
        if tested and context.schedule(subject, "after").is_due(*context.inputs):
            due.append(subject)
    coarse = _coarse_schedule(context) if bound.levels and tests.gradient and tests.check else None
    if not (due or coarse):
        return
    solution = SolutionSamples(bound, found)
    for subject in due:
        _check_on_solution(context, subject, solution)
    if coarse:
        for subject, u in solution.coarse() if solution.points else ():
            exam = Examination(bound, subject, tests)
            exam.run(When.COARSE_SOLUTION, solution.samples(subject, u), [u])
        coarse.passed(*context.inputs, settled=True)


class _CheckContext:
    """One solve, with what is needed to tell which of its checks are due."""

    def __init__(self, bound: BoundProblem, tests: Tests) -> None:
        self.bound, self.tests = bound, tests

    @cached_property
    def inputs(self) -> tuple[bytes, Hashable]:
        return digest_and_kind(self.bound)

    def schedule(self, subject: Subject, stage: Hashable) -> Schedule:
        """A pass counts only for the same role, level, spaces, rank and set of tests."""
        bound, kernel = self.bound, subject.kernel
        spaces = map(space_key, (kernel.space, kernel.target, bound.p_space))
        layout = *spaces, tuple(kernel.parameters.by_row)
        tests = self.tests.differentiates(subject), self.tests.check, kernel.is_traced
        key = stage, subject.role, subject.level, layout, tests, bound.channel.rank
        return schedules_of(bound.problem, subject, bound.channel.size).setdefault(key, Schedule())


def _check_at_start(context: _CheckContext, subject: Subject, when: When, u0: Data) -> None:
    kernel, schedule = subject.kernel, context.schedule(subject, "before")
    may_be_bare = kernel.rules.vectorized and not kernel.is_traced
    if schedule.is_due(*context.inputs):
        exam = Examination(context.bound, subject, context.tests)
        exam.u0 = u0
        exam.run(when)
        if may_be_bare and schedule.bare is not False:
            schedule.bare = exam.batchings[0].takes_bare_points() if exam.batchings else None
        schedule.passed(*context.inputs, settled=exam.is_settled)
    if may_be_bare:
        kernel.bare = bool(schedule.bare) and BareFormError not in kernel.rules.verdicts


def _check_level(context: _CheckContext, seen: set[Kernel], level: Level, example: Data) -> None:
    """Try a vectorized step on its first coarse level in each space, when a method goes there."""
    subject = step_on(context.bound, *level)
    if subject.kernel.rules.vectorized and subject.kernel not in seen:
        seen.add(subject.kernel)
        was_bare = subject.kernel.bare
        _check_at_start(context, subject, When.COARSE_START, example)
        if subject.kernel is context.bound.step and not subject.kernel.is_traced:
            # The finest level uses this same kernel, so both levels must take bare points.
            subject.kernel.bare = was_bare and context.schedule(subject, "before").bare is not False


def _check_on_solution(context: _CheckContext, subject: Subject, solution: SolutionSamples) -> None:
    exam, kernel = Examination(context.bound, subject, context.tests), subject.kernel
    exam.run(When.SOLUTION, solution.samples(subject), solution.scale_of(subject))
    was_bare = kernel.bare and not kernel.is_traced
    if was_bare and any(batching.bare_points_mislead() for batching in exam.batchings):
        context.schedule(subject, "before").bare = False
        raise BareFormError(
            f"{exam.probe.title} gives other results for a state without a time axis than for a "
            "batch of one."
        )
    context.schedule(subject, "after").passed(*context.inputs, settled=exam.is_settled)


def _coarse_schedule(context: _CheckContext) -> Schedule | None:
    """The one schedule for the adjoints of all coarse steps and transfers, if they are due."""
    bound = context.bound
    steps = (bound.steps[level.space, level.coarse] for level in bound.levels)
    kernels = chain(steps, *filter(None, bound.levels.values()))
    if all(kernel.is_traced for kernel in kernels):
        return None
    levels = tuple((x.number, space_key(x.space), x.coarse) for x in bound.levels)
    schedule = context.schedule(step_on(bound, 0, 1, bound.space), levels)
    return schedule if schedule.is_due(*context.inputs) else None


def _keep_apart(context: _CheckContext, functions: Sequence[Subject]) -> None:
    """Each function may be repeatable alone, while an objective reads what the step has written."""
    bound = context.bound
    step = step_on(bound, 0, 1, bound.space)
    for subject in functions:
        is_objective = subject.role in ("objective", "terminal")
        schedule = context.schedule(subject, "apart") if is_objective else None
        if schedule and schedule.is_due(*context.inputs):
            samples = synthetic_samples(bound, step, bound.u0)
            for point in synthetic_samples(bound, subject, bound.u0)[-1:]:
                require_apart(subject.probe, point.points()[-1], step.probe, samples)
            schedule.passed(*context.inputs, settled=True)
