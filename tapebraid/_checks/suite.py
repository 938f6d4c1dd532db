"""Trying the user's functions before a solve, and their derivatives on its solution.

Each rank works alone and keeps its own verdicts. Ranks only compare their measurements.
"""

import weakref
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

from tapebraid._checks import audit
from tapebraid._checks.adjoints import examine, wrong
from tapebraid._checks.batching import try_batches
from tapebraid._checks.differences import Verdict
from tapebraid._checks.directions import norm
from tapebraid._checks.first_call import first_call, require_time_axis
from tapebraid._checks.probe import Sample
from tapebraid._checks.repeatability import require_apart, require_repeatable
from tapebraid._checks.schedule import Schedule, peculiarities
from tapebraid._checks.subjects import (
    Found,
    SolutionSamples,
    Subject,
    start_of,
    step_on,
    subjects,
    synthetic_samples,
)
from tapebraid._comm.channel import digest
from tapebraid._engines.kernel import Kernel
from tapebraid._errors import AdjointError, BareFormError
from tapebraid._model.bound import BoundProblem, Level
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

RTOL = 1e-4
"""An adjoint's error is let through if, summed over all steps, it stays below this."""
_MOST_VERDICTS = 256


class Tests(NamedTuple):
    """Which derivatives a solve relies on."""

    gradient: bool
    check: bool = True
    """False if the user has asked not to test them."""
    objectives: bool = True
    """Whether those of the objectives and of `postprocess` are among them."""


def before(bound: BoundProblem, tests: Tests) -> None:
    """Refuse what can be seen to be wrong from u0 alone, and find who takes bare points."""
    audit.before(bound)
    # A proxy avoids a reference cycle, as the problem will hold the context in `on_new_level`.
    context = _CheckContext(weakref.proxy(bound), tests)
    functions = subjects(bound)
    data = [subject.kernel.rules.data for subject in functions]
    bound.channel.require_same(**{"The data of tb.least_squares": [b"".join(data)]})
    for subject in functions:
        _admit(context, subject, bound.u0)
    _keep_apart(context, functions)
    bound.on_new_level = partial(_admit_level, context, set())


def after(bound: BoundProblem, found: Found, tests: Tests, *, converged: bool = True) -> None:
    """Refuse what is wrong at the states that the result rests on."""
    audit.after(bound, found)
    if not converged:
        return
    context = _CheckContext(bound, tests)
    due = []
    for subject in subjects(bound):
        kernel = subject.kernel
        tested = context.needs_adjoint_test(kernel) or kernel.rules.vectorized
        if tested and context.is_due(subject, "after"):
            due.append(subject)
    if not (due or bound.levels):
        return
    levels = tuple((level, _form(space)) for level, _, space in bound.levels)
    step = step_on(bound, 0, 1, bound.space)
    coarse = chain(bound.steps.values(), *filter(None, bound.levels.values()))
    coarse_is_due = (
        levels and any(map(context.needs_adjoint_test, coarse)) and context.is_due(step, levels)
    )
    if not (due or coarse_is_due):
        return
    solution = SolutionSamples(bound, found)
    for subject in due:
        settled = _confirm(context, subject, solution)
        context.passed(subject, "after", settled=settled)
    if coarse_is_due and solution.points:
        for subject, u in solution.coarse():
            if context.needs_adjoint_test(subject.kernel):
                _require_adjoint(subject, solution.samples(subject, u), [u])
    if coarse_is_due:
        context.passed(step, levels, settled=True)


class _CheckContext:
    """One solve's inputs, as the schedules of the guards see them."""

    def __init__(self, bound: BoundProblem, tests: Tests) -> None:
        self.bound, self.check, self._tests = bound, tests.check, tests

    def differentiates(self, kernel: Kernel) -> bool:
        is_objective = kernel in (self.bound.objective, self.bound.terminal, self.bound.postprocess)
        return self._tests.gradient and (self._tests.objectives or not is_objective)

    def needs_adjoint_test(self, kernel: Kernel) -> bool:
        """Whether its adjoint is to be tested."""
        return self.check and not kernel.is_traced and self.differentiates(kernel)

    @cached_property
    def _inputs(self) -> bytes:
        bound, t = self.bound, self.bound.timeline.t
        return digest(bound.p, norm(bound.space, bound.u0), len(t), t[0], t[-1])

    @cached_property
    def _kind(self) -> Hashable:
        bound, timeline = self.bound, self.bound.timeline
        space, u0 = bound.space, bound.u0
        start = peculiarities(space, u0) if isinstance(space, ArraySpace) else not norm(space, u0)
        grid = timeline.dt is None, timeline.dt == 1, timeline.steps.bit_length()
        return peculiarities(bound.p_space, bound.p), start, grid

    def schedule(self, subject: Subject, stage: Hashable) -> Schedule:
        bound, kernel = self.bound, subject.kernel
        verdicts: dict[Any, Any] = kernel.rules.verdicts
        if subject.role in ("u0", "postprocess"):
            # Its rules last for one solve. Holding `given` keeps its id from being reused.
            given = getattr(bound.problem, subject.role)
            kept = vars(bound.problem).setdefault("_verdicts", {})
            if kept.get(subject.role, (None,))[0] is not given:
                kept[subject.role] = given, {}
            verdicts = kept[subject.role][1]
        spaces = map(_form, (kernel.space, kernel.target, bound.p_space))
        layout = *spaces, tuple(kernel.parameters.by_row)
        tests = self.differentiates(kernel), self.check, kernel.is_traced
        key = stage, subject.role, subject.level, layout, tests, bound.channel.rank
        if key not in verdicts and len(verdicts) >= _MOST_VERDICTS:
            verdicts.clear()
        schedule: Schedule = verdicts.setdefault(key, Schedule())
        return schedule

    def is_due(self, subject: Subject, stage: Hashable) -> bool:
        return self.schedule(subject, stage).is_due(self._inputs, self._kind)

    def passed(self, subject: Subject, stage: Hashable, *, settled: bool) -> None:
        self.schedule(subject, stage).passed(self._inputs, self._kind, settled=settled)


def _form(space: Space) -> Hashable:
    """Not an opaque space itself: it holds a state, and its size may differ between ranks."""
    return type(space.ops) if isinstance(space, OpaqueSpace) else space


def _admit(context: _CheckContext, subject: Subject, u0: Data) -> None:
    kernel, vectorized = subject.kernel, subject.kernel.rules.vectorized
    if kernel.is_traced and not vectorized:
        return
    bound, gradient, doubted = (
        context.bound,
        context.differentiates(kernel),
        context.needs_adjoint_test(kernel),
    )
    schedule = context.schedule(subject, "before")
    if context.is_due(subject, "before"):
        probe, start = subject.probe, start_of(bound, subject, u0)
        if not subject.level and kernel.is_traced:
            require_time_axis(probe, start)
        elif not subject.level:
            real = subject.role in ("u0", "step", "objective") and not bound.periodic
            first_call(probe, start, gradient=gradient, real=real and bound.channel.rank == 0)
        samples, settled = synthetic_samples(bound, subject, u0), True
        if not (kernel.is_traced or kernel.stateless or subject.level):
            settled = require_repeatable(probe, start, samples, gradient=doubted)
        if vectorized:
            tried = try_batches(probe, samples, (), gradient=gradient, adjoint=context.check)
            if schedule.bare is not False and not kernel.is_traced:
                schedule.bare = tried[0].takes_bare_points() if tried else None
            settled = settled and bool(tried)
        if doubted and subject.role == "step" and probe.rules.hand_adjoint and not subject.level:
            _require_adjoint(subject, [start], [sample.u for sample in samples[:1]])
        context.passed(subject, "before", settled=settled)
    if vectorized and not kernel.is_traced:
        kernel.bare = bool(schedule.bare) and BareFormError not in kernel.rules.verdicts


def _keep_apart(context: _CheckContext, functions: Sequence[Subject]) -> None:
    """Each function may be repeatable alone, while an objective reads what the step has written."""
    bound = context.bound
    if bound.step.stateless:
        return
    step = step_on(bound, 0, 1, bound.space)
    for subject in functions:
        if subject.role in ("objective", "terminal") and context.is_due(subject, "apart"):
            samples = synthetic_samples(bound, step, bound.u0)
            for point in synthetic_samples(bound, subject, bound.u0)[-1:]:
                require_apart(subject.probe, point.points()[-1], step.probe, samples)
            context.passed(subject, "apart", settled=True)


def _admit_level(context: _CheckContext, seen: set[Space], level: Level, example: Data) -> None:
    """Try the step on the first coarse level of each space, when a method first goes there."""
    subject, space = step_on(context.bound, *level), level.space
    if subject.kernel.rules.vectorized and space not in seen:
        seen.add(space)
        allowed = subject.kernel.bare or space != context.bound.space
        _admit(context, subject, example)
        if space == context.bound.space and not subject.kernel.is_traced:  # level 0 shares it
            subject.kernel.bare = allowed and context.schedule(subject, "before").bare is not False


def _confirm(context: _CheckContext, subject: Subject, solution: SolutionSamples) -> bool:
    """Try a function on the solution. True if nothing was left open."""
    probe, samples = subject.probe, solution.samples(subject)
    if probe.rules.vectorized:
        tried = try_batches(
            probe,
            (),
            samples,
            gradient=context.differentiates(subject.kernel),
            adjoint=context.check,
        )
        bare = subject.kernel.bare and not subject.kernel.is_traced
        if bare and any(batching.bare_points_mislead() for batching in tried):
            context.schedule(subject, "before").bare = False
            raise BareFormError(
                f"{probe.title} gives other results for a state without a time axis than for a "
                "batch of one."
            )
    doubted = context.needs_adjoint_test(subject.kernel)
    return not doubted or _require_adjoint(subject, samples, solution.scale_of(subject))


def _require_adjoint(subject: Subject, samples: Sequence[Sample], states: Sequence[Data]) -> bool:
    """Refuse a wrong adjoint. True if it was seen to be right for every argument."""
    right: dict[str, bool] = {}
    for finding in examine(subject.probe, samples, subject.arguments, states, RTOL):
        if finding.verdict is Verdict.WRONG:
            raise AdjointError(wrong(finding, timed=subject.timed))
        name = finding.line.argument
        right[name] = right.get(name, False) or finding.verdict is Verdict.RIGHT
    return all(right.values())
