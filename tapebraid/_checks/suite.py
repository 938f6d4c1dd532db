"""Trying the user's functions before a solve, and their derivatives on its solution.

Each rank works alone and keeps its own verdicts. Ranks only compare their measurements.
"""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import chain
from typing import Any

from tapebraid._checks.adjoints import examine, wrong
from tapebraid._checks.batching import try_batches
from tapebraid._checks.differences import Verdict
from tapebraid._checks.directions import norm
from tapebraid._checks.first_call import first_call, require_time_axis
from tapebraid._checks.probe import Sample
from tapebraid._checks.repeatability import require_apart, require_repeatable
from tapebraid._checks.schedule import Schedule, peculiarities
from tapebraid._checks.subjects import Solution, Subject, made_up, start_of, step_on, subjects
from tapebraid._comm.channel import digest
from tapebraid._engines.kernel import Kernel, Work
from tapebraid._errors import AdjointError, BareFormError
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import Setup
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

RTOL = 1e-4
"""An adjoint's error is let through if, summed over all steps, it stays below this."""
_MOST_VERDICTS = 256


def before(setup: Setup, *, gradient: bool, check: bool) -> None:
    """Refuse what can be seen to be wrong from u0 alone, and find who takes bare points."""
    occasion = _Occasion(weakref.proxy(setup), gradient, check)  # the setup will hold it, in `vet`
    functions = subjects(setup)
    data = [subject.kernel.rules.data for subject in functions]
    setup.channel.require_same(**{"The data of tb.least_squares": [b"".join(data)]})
    for subject in functions:
        _admit(occasion, subject, setup.u0)
    _keep_apart(occasion, functions)
    setup.model.vet = partial(_admit_level, occasion, set())


def after(setup: Setup, states: Trajectory, *, gradient: bool, check: bool) -> None:
    """Refuse what is wrong at the states that the result rests on."""
    occasion, model = _Occasion(setup, gradient, check), setup.model
    due = []
    for subject in subjects(setup):
        kernel = subject.kernel
        if kernel.batched and not (kernel.is_traced or kernel.bare):
            occasion.schedule(subject, "before").bare = False  # it may have failed on the way
        tested = occasion.doubts(kernel) or kernel.rules.vectorized
        if tested and occasion.is_due(subject, "after"):
            due.append(subject)
    levels = tuple((level, _form(space)) for level, _, space in model.levels)
    step = step_on(setup, 0, 1, setup.space)
    coarse = chain(model.steps.values(), *filter(None, model.levels.values()))
    coarse_is_due = levels and any(map(occasion.doubts, coarse)) and occasion.is_due(step, levels)
    if not (due or coarse_is_due):
        return
    with _uncounted(step):
        solution = Solution(setup, states)
        for subject in due:
            settled = _confirm(occasion, subject, solution)
            occasion.passed(subject, "after", settled=settled)
    if coarse_is_due and solution.points:
        for subject, u in solution.coarse():
            if occasion.doubts(subject.kernel):
                _require_adjoint(subject, solution.samples(subject, u), [u])
    if coarse_is_due:
        occasion.passed(step, levels, settled=True)


def forbid_bare(setup: Setup) -> None:
    """Give every vectorized function of this solve a time axis from now on."""
    model, model.vet = setup.model, None
    for kernel in (*model.steps.values(), model.objective, model.terminal):
        if kernel is not None and kernel.rules.vectorized:
            kernel.bare = False


class _Occasion:
    """One solve's inputs, as the schedules of the guards see them."""

    def __init__(self, setup: Setup, gradient: bool, check: bool) -> None:
        self.setup, self.gradient, self.check = setup, gradient, check

    def doubts(self, kernel: Kernel) -> bool:
        """Whether its adjoint is to be tested."""
        return self.gradient and self.check and not kernel.is_traced

    @cached_property
    def _inputs(self) -> bytes:
        setup, t = self.setup, self.setup.timeline.t
        return digest(setup.p, norm(setup.space, setup.u0), len(t), t[0], t[-1])

    @cached_property
    def _kind(self) -> Hashable:
        setup, timeline = self.setup, self.setup.timeline
        space, u0 = setup.space, setup.u0
        start = peculiarities(space, u0) if isinstance(space, ArraySpace) else not norm(space, u0)
        grid = timeline.dt is None, timeline.dt == 1, timeline.steps.bit_length()
        return peculiarities(setup.p_space, setup.p), start, grid

    def schedule(self, subject: Subject, stage: Hashable) -> Schedule:
        setup, kernel = self.setup, subject.kernel
        verdicts: dict[Any, Any] = kernel.rules.verdicts
        if subject.role in ("u0", "postprocess"):
            # Its rules last for one solve. Holding `given` keeps its id from being reused.
            given = getattr(setup.problem, subject.role)
            kept = vars(setup.problem).setdefault("_verdicts", {})
            if kept.get(subject.role, (None,))[0] is not given:
                kept[subject.role] = given, {}
            verdicts = kept[subject.role][1]
        spaces = map(_form, (kernel.space, kernel.target, setup.p_space))
        layout = *spaces, tuple(kernel.parameters.by_row)
        tests = self.gradient, self.check, kernel.is_traced
        key = stage, subject.role, subject.level, layout, tests, setup.channel.rank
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


def _admit(occasion: _Occasion, subject: Subject, u0: Data) -> None:
    kernel, vectorized = subject.kernel, subject.kernel.rules.vectorized
    if kernel.is_traced and not vectorized:
        return
    setup, gradient, doubted = occasion.setup, occasion.gradient, occasion.doubts(kernel)
    schedule = occasion.schedule(subject, "before")
    if occasion.is_due(subject, "before"):
        probe, start = subject.probe, start_of(setup, subject, u0)
        if not subject.level and kernel.is_traced:
            require_time_axis(probe, start)
        elif not subject.level:
            real = subject.role in ("u0", "step", "objective") and not setup.problem.periodic
            first_call(probe, start, gradient=gradient, real=real and setup.channel.rank == 0)
        samples, settled = made_up(setup, subject, u0), True
        if not (kernel.is_traced or kernel.stateless or subject.level):
            settled = require_repeatable(probe, start, samples, gradient=doubted)
        if vectorized:
            tried = try_batches(probe, samples, (), gradient=gradient, adjoint=occasion.check)
            if schedule.bare is not False and not kernel.is_traced:
                schedule.bare = tried[0].takes_bare_points() if tried else None
            settled = settled and bool(tried)
        if doubted and subject.role == "step" and probe.rules.hand_adjoint and not subject.level:
            _require_adjoint(subject, [start], [sample.u for sample in samples[:1]])
        occasion.passed(subject, "before", settled=settled)
    if vectorized and not kernel.is_traced:
        kernel.bare = bool(schedule.bare)


def _keep_apart(occasion: _Occasion, functions: Sequence[Subject]) -> None:
    """Each function may be repeatable alone, while an objective reads what the step has written."""
    setup = occasion.setup
    step = step_on(setup, 0, 1, setup.space)
    for subject in () if step.kernel.stateless else functions:
        if subject.role in ("objective", "terminal") and occasion.is_due(subject, "apart"):
            samples = made_up(setup, step, setup.u0)
            for point in made_up(setup, subject, setup.u0)[-1:]:
                require_apart(subject.probe, point.points()[-1], step.probe, samples)
            occasion.passed(subject, "apart", settled=True)


def _admit_level(
    occasion: _Occasion, seen: set[Space], level: int, stride: int, space: Space, example: Data
) -> None:
    """Try the step on the first coarse level of each space, when a method first goes there."""
    subject = step_on(occasion.setup, level, stride, space)
    if subject.kernel.rules.vectorized and space not in seen:
        seen.add(space)
        allowed = subject.kernel.bare or space != occasion.setup.space
        _admit(occasion, subject, example)
        if space == occasion.setup.space and not subject.kernel.is_traced:  # level 0 shares it
            subject.kernel.bare = allowed and occasion.schedule(subject, "before").bare is not False


def _confirm(occasion: _Occasion, subject: Subject, solution: Solution) -> bool:
    """Try a function on the solution. True if nothing was left open."""
    probe, samples = subject.probe, solution.samples(subject)
    if probe.rules.vectorized:
        tried = try_batches(probe, (), samples, gradient=occasion.gradient, adjoint=occasion.check)
        bare = subject.kernel.bare and not subject.kernel.is_traced
        if bare and any(batching.bare_points_mislead() for batching in tried):
            occasion.schedule(subject, "before").bare = False
            raise BareFormError(
                f"{probe.title} gives other results for a state without a time axis than for a "
                "batch of one."
            )
    doubted = occasion.doubts(subject.kernel)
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


@contextmanager
def _uncounted(step: Subject) -> Iterator[None]:
    """Keep out of the statistics the steps that recompute a checkpointed trajectory."""
    work, step.kernel.work = step.kernel.work, Work()
    try:
        yield
    finally:
        step.kernel.work = work
