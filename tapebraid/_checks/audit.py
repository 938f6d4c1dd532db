"""Comparing what a solve has computed with the user's own functions, along its trajectory."""

import functools
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from tapebraid._checks.own_types import require_same_meaning, types_handed_on, unusual_arguments
from tapebraid._checks.probe import Probe, Sample
from tapebraid._checks.subjects import Subject, made_up, start_of, step_on, subjects, times_of
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, as_slice, landmarks, thinned
from tapebraid._errors import AdjointError, TraceMismatchError
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import Setup
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

F = TypeVar("F", bound=Callable[..., Any])
_POINTS_FOR_TYPES = _POINTS_OF_A_SEARCH = 16
_MOST_MISMATCHES = 6
"""The step and two objectives, each with a trace from an earlier solve and with a new one."""


def before(setup: Setup) -> None:
    """Refuse a type that can be seen from u0 alone to mean more than a plain array does."""

    def samples(subject: Subject) -> list[Sample]:
        return [start_of(setup, subject, setup.u0), *made_up(setup, subject, setup.u0)[:1]]

    _try_types(setup, samples)


def after(setup: Setup, states: Trajectory, final: Data) -> None:
    """Each rank tries its own `states`. `final` is the last state, or empty on the other ranks.

    Raises `TraceMismatchError` if a function has to be called in place of its trace.
    """
    model, steps, ranks = setup.model, setup.timeline.steps, setup.channel.size
    turn = zlib.crc32(setup.p[:, :64].tobytes())  # so that an optimiser's solves try other points

    def samples(subject: Subject, count: int) -> Iterator[Sample]:
        if not subject.timed:
            yield Sample(SCALARS.block([setup.total * (subject.role != "u0")]), setup.once)
        elif subject.role == "terminal":
            yield Sample(final, times_of(setup, subject, range(steps, steps + 1)))
        elif subject.role == "step" or steps > 1:
            marks = landmarks(steps)
            marks = marks[len(marks) // 2 :] if count == 1 else marks  # far from the traced call
            points, u = states.nearest(setup.space, thinned(marks, count, turn))
            if points:
                yield Sample(u, times_of(setup, subject, points))

    for subject in subjects(setup):
        role, kernel = subject.role, subject.kernel
        objective = model.objective if role == "step" else None
        count = kernel.points_to_audit(steps, objective)
        for u, times in samples(subject, max(count, ranks)) if count else ():
            if len(u) and (found := kernel.audit(u, times, setup.p, objective)):
                wrong, reason = found
                raise TraceMismatchError(role if wrong is kernel else "objective", reason)
    _try_types(setup, lambda subject: [*samples(subject, _POINTS_FOR_TYPES)])


def require_faithful(kernel: Kernel, u: Data, times: Times, p: Data) -> None:
    """The audit of one function on some of the states `u`, for a search that cannot start again."""
    whole = Sample(u, times)
    u, times = sample = whole.part(as_slice(thinned(range(len(u)), _POINTS_OF_A_SEARCH)))
    if times.stride and unusual_arguments(kernel):
        probe, start = Probe(kernel, p), whole.part(slice(1))
        require_same_meaning(probe, [start, sample], types_handed_on(probe, start))
    if len(u) and (found := kernel.audit(u, times, p, None)):
        raise AdjointError(
            f"Cannot trace {kernel.rules.name}: {found[1]}. Give compile=False to tb.ode or "
            "tb.step, so that the functions are called in place of their traces."
        )


@contextmanager
def withdrawing(setup: Setup) -> Iterator[None]:
    """Once a mismatch has reached all ranks, each stops using the trace of that function."""
    try:
        yield
    except TraceMismatchError as mismatch:
        [subject] = [subject for subject in subjects(setup) if subject.role == mismatch.role]
        subject.kernel.withdraw(mismatch.reason)
        raise


def retrying(solve: F) -> F:
    """Start `solve` again after a mismatch."""

    @functools.wraps(solve)
    def again(*arguments: Any, **options: Any) -> Any:
        for _ in range(_MOST_MISMATCHES):
            with suppress(TraceMismatchError):
                return solve(*arguments, **options)
        return solve(*arguments, **options)

    return cast(F, again)


def _try_types(setup: Setup, samples: Callable[[Subject], list[Sample]]) -> None:
    if unusual_arguments(setup.model.step(setup.space)):
        step = step_on(setup, 0, 1, setup.space)
        later = types_handed_on(step.probe, start_of(setup, step, setup.u0))
        for subject in subjects(setup):
            require_same_meaning(subject.probe, samples(subject), later if subject.timed else None)
