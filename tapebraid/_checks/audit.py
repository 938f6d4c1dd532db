"""Comparing what a solve has computed with the user's own functions, along its trajectory."""

import zlib
from collections.abc import Callable, Iterator

from tapebraid._checks.own_types import require_same_meaning, types_handed_on, unusual_arguments
from tapebraid._checks.probe import Probe, Sample
from tapebraid._checks.subjects import (
    Found,
    Subject,
    start_of,
    step_on,
    subjects,
    synthetic_samples,
    times_of,
)
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, as_slice, landmarks, thinned
from tapebraid._errors import AdjointError, TraceMismatchError
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

_POINTS_FOR_TYPES = _POINTS_OF_A_SEARCH = 16


def before(bound: BoundProblem) -> None:
    """Refuse a type that can be seen from u0 alone to mean more than a plain array does."""

    def samples(subject: Subject) -> list[Sample]:
        return [
            start_of(bound, subject, bound.u0),
            *synthetic_samples(bound, subject, bound.u0)[:1],
        ]

    _try_types(bound, samples)


def after(bound: BoundProblem, found: Found) -> None:
    """Each rank tries its own states.

    Raises `TraceMismatchError` if a function has to be called in place of its trace.
    """
    (states, final, total), steps, ranks = found, bound.timeline.steps, bound.channel.size
    turn = zlib.crc32(bound.p[:, :64].tobytes())  # so that an optimiser's solves try other points

    def samples(subject: Subject, count: int) -> Iterator[Sample]:
        if not subject.timed:
            yield Sample(SCALARS.block([total * (subject.role != "u0")]), bound.once)
        elif subject.role == "terminal":
            yield Sample(final, times_of(bound, subject, range(steps, steps + 1)))
        elif subject.role == "step" or steps > 1:
            marks = landmarks(steps)
            marks = marks[len(marks) // 2 :] if count == 1 else marks  # far from the traced call
            points, u = states.nearest(bound.space, thinned(marks, count, turn))
            if points:
                yield Sample(u, times_of(bound, subject, points))

    for subject in subjects(bound):
        role, kernel = subject.role, subject.kernel
        objective = bound.objective if role == "step" else None
        count = kernel.points_to_audit(steps, objective)
        for u, times in samples(subject, max(count, ranks)) if count else ():
            if len(u) and (mismatch := kernel.audit(u, times, bound.p, objective)):
                wrong, reason = mismatch
                raise TraceMismatchError(role if wrong is kernel else "objective", reason)
    _try_types(bound, lambda subject: [*samples(subject, _POINTS_FOR_TYPES)])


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


def _try_types(bound: BoundProblem, samples: Callable[[Subject], list[Sample]]) -> None:
    if unusual_arguments(bound.step):
        step = step_on(bound, 0, 1, bound.space)
        later = types_handed_on(step.probe, start_of(bound, step, bound.u0))
        for subject in subjects(bound):
            require_same_meaning(subject.probe, samples(subject), later if subject.timed else None)
