"""Whether what a solve runs means the same as the user's own functions.

It may differ in two ways. A trace stands in for a function, and might not be faithful to it. And
the solve passes plain arrays, where the user may have given a matrix, a masked array or a pandas
object, whose operators mean something else. Both are checked in every solve, on a few states.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tapebraid._checks.probe import Probe, Sample
from tapebraid._checks.subjects import (
    Found,
    Subject,
    start_of,
    step_on,
    subjects,
    synthetic_samples,
    times_of,
    untimed_sample,
)
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times, as_slice, landmarks, thinned
from tapebraid._errors import AdjointError, TraceMismatchError
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.own_types import OwnTypes, Unusual
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

_POINTS_FOR_TYPES = _POINTS_OF_A_SEARCH = 16


def before(bound: BoundProblem) -> None:
    """Refuse a function that, near u0, gives another result on the user's types."""

    def samples(subject: Subject) -> list[Sample]:
        return [
            start_of(bound, subject, bound.u0),
            *synthetic_samples(bound, subject, bound.u0)[:1],
        ]

    _try_types(bound, samples)


def after(bound: BoundProblem, found: Found) -> None:
    """Audit the traces and the types along the solution. Each rank tries its own states.

    Raises `TraceMismatchError` if a function has to be called in place of its trace.
    """
    (states, final, total), steps, ranks = found, bound.timeline.steps, bound.channel.size
    # The points shift with p, so that an optimiser's solves try different ones.
    turn = zlib.crc32(bound.p[:, :64].tobytes())

    def samples(subject: Subject, count: int) -> Iterator[Sample]:
        if not subject.timed:
            yield untimed_sample(bound, subject, total)
        elif subject.role == "terminal":
            yield Sample(final, times_of(bound, subject, range(steps, steps + 1)))
        elif subject.role == "step" or steps > 1:
            marks = landmarks(steps)
            # A single point should lie far from the start, where the function was traced.
            marks = marks[len(marks) // 2 :] if count == 1 else marks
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
    """Audit one function on some of the states `u`, for a caller that cannot start again."""
    whole = Sample(u, times)
    u, times = sample = whole.part(as_slice(thinned(range(len(u)), _POINTS_OF_A_SEARCH)))
    if times.stride and _unusual_arguments(kernel):
        probe, start = Probe(kernel, p), whole.part(slice(1))
        _require_same_meaning(probe, [start, sample], _types_handed_on(probe, start))
    if len(u) and (found := kernel.audit(u, times, p, None)):
        raise AdjointError(
            f"Cannot trace {kernel.rules.name}: {found[1]}. Give compile=False to tb.ode or "
            "tb.step, so that the functions are called in place of their traces."
        )


def _try_types(bound: BoundProblem, samples: Callable[[Subject], list[Sample]]) -> None:
    if _unusual_arguments(bound.step):
        step = step_on(bound, 0, 1, bound.space)
        later = _types_handed_on(step.probe, start_of(bound, step, bound.u0))
        for subject in subjects(bound):
            _require_same_meaning(subject.probe, samples(subject), later if subject.timed else None)


def _unusual_arguments(kernel: Kernel) -> list[Unusual]:
    """The parts of u and p that were given as a matrix, a masked array, a table or the like."""
    if not isinstance(kernel.space, ArraySpace):
        return []
    return [*kernel.parameters.space.own_types.unusual, *kernel.space.own_types.unusual]


def _types_handed_on(step: Probe, start: Sample) -> OwnTypes:
    """The types that the state would have after one step of the user's own loop.

    They need not be those of u0. A Series in p, for example, makes the state a Series.
    """
    space, results = step.kernel.array_spaces()[0], []

    def noted(result: Tree) -> Tree:
        results.append(result)
        return result

    if _on_own_types(step, start.points()[0], space.own_types, noted) is None:
        return space.own_types
    return OwnTypes(space.structure, space.structure.leaves(results[0]), "u")


def _require_same_meaning(probe: Probe, samples: Sequence[Sample], later: OwnTypes | None) -> None:
    """Refuse a function whose result depends on the types of its `_unusual_arguments`.

    `later` are the `_types_handed_on`, or None if the function is given no state.
    """
    given = probe.kernel.array_spaces()[0].own_types
    for point in (point for sample in samples for point in sample.points()):
        types = later if later is not None and point.times.index[0] else given
        if (own := _on_own_types(probe, point, types)) is None:
            continue
        try:
            plain = probe.value(point)
        except Exception as error:
            raise _refusal(probe, point, f"fails ({type(error).__name__}: {error})") from error
        change = own - point.u if point.times.stride else own
        allowed = 1e3 * probe.eps * abs(own).max() + np.sqrt(probe.eps) * abs(change)
        # If the function does not even repeat its own result, another check says so more clearly.
        if (abs(plain - own) > allowed).any() and (
            abs(plain - probe.value(point)) <= allowed
        ).all():
            raise _refusal(probe, point, "gives another result")


def _on_own_types(
    probe: Probe,
    point: Sample,
    state: OwnTypes,
    seen: Callable[[Tree], Tree] = lambda result: result,
) -> Data | None:
    """The function's result on the user's types, which `seen` is shown first.

    It is None if the function fails on them, and so must have been written for plain arrays.
    """
    rules, parameters, (space, target) = probe.rules, probe.parameters, probe.kernel.array_spaces()
    p_space, by_row = parameters.space, parameters.by_row

    def call(u: Tree, p: Tree, at: TimePoint) -> Tree:
        if not rules.vectorized:
            u = state.build(space.structure.leaves(u))
        if not (rules.vectorized and any(by_row)):
            p = p_space.own_types.build(p_space.structure.leaves(p), point.times.rows[0], by_row)
        return seen((rules.unwrapped or rules.call)(u, p, at))

    kernel = PythonKernel(
        replace(rules, call=call), space, target, parameters, probe.kernel.channel
    )
    try:
        with rules.derivatives.precision():
            return Probe(kernel, probe.p).value(point)
    except Exception:
        return None


def _refusal(probe: Probe, point: Sample, outcome: str) -> TypeError:
    parts = _unusual_arguments(probe.kernel)
    given = ", ".join(f"{part.path} is a {part.type_name}" for part in parts)
    return TypeError(
        f"{given}. A solve computes with plain arrays, and on those {probe.name} {outcome}, "
        f"{point.place}. {'. '.join(part.remedy for part in parts)}."
    )
