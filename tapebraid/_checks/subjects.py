"""The functions of a problem, each with the points at which to try it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tapebraid._checks.directions import neighbours
from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data, Space

_POINTS = 5


@dataclass(eq=False)
class Subject:
    """A function under test, in one role of a problem and on one level."""

    role: str
    """One of "u0", "step", "objective", "terminal", "postprocess", "restrict" and "prolong"."""
    kernel: Kernel
    p: Data
    level: int = 0
    stride: int = 1
    """How many fine steps one step of its level spans."""
    reach: int = 1
    """How many times in a row it is applied."""

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.kernel, self.p, reach=self.reach)

    @property
    def arguments(self) -> tuple[str, str]:
        """The names of its two arguments in messages, with "" for one that it does not take."""
        if self.role in ("restrict", "prolong"):
            return "u", ""
        return {"u0": "", "postprocess": "total"}.get(self.role, "u"), "p"

    @property
    def timed(self) -> bool:
        """Whether it is called at time points, and not just once."""
        return self.role not in ("u0", "postprocess")


def subjects(bound: BoundProblem) -> list[Subject]:
    """The functions of the finest level, in the order in which a solve first calls them."""
    # `BoundProblem.at` shares the memory, so what is kept there may be for another p or grid.
    p, timeline, kept = bound.memory.get(subjects, (None, None, ()))
    if p is not bound.p or timeline is not bound.timeline:
        kernels = {
            "u0": None if bound.periodic else bound.initial,
            "objective": bound.objective,
            "terminal": bound.terminal,
            "postprocess": bound.postprocess,
        }
        kept = [Subject(role, k, bound.p) for role, k in kernels.items() if k is not None]
        kept.insert(kernels["u0"] is not None, step_on(bound, 0, 1, bound.space))
        bound.memory[subjects] = bound.p, bound.timeline, kept
    return list(kept)


def step_on(
    bound: BoundProblem, level: int, stride: int, space: Space, coarse: Rules | str | None = None
) -> Subject:
    reach = max(bound.timeline.steps // stride, 1)
    return Subject("step", bound.steps[space, coarse], bound.p, level, stride, reach)


def _spread(last: int, count: int) -> range:
    """At most `count` evenly spaced indices from 0...last, of which `last` is one.

    A long stride avoids multiples of 2, 3 and 5, or an input that repeats every few steps would be
    seen in one phase only.
    """
    stride = max(last // (count - 1), 1)
    while stride > 6 and np.gcd(stride, 30) > 1:
        stride -= 1
    return range(last, -1, -stride)[:count][::-1]


def times_of(bound: BoundProblem, subject: Subject, points: range) -> Times:
    """The times that the function is given at `points`.

    An objective cannot take index 0 in one batch with others, so it is then left out.
    """
    if subject.role in ("objective", "terminal"):
        return bound.timeline.for_objective(points)[-1][1]
    if subject.role == "step":
        return bound.timeline.for_steps(points, subject.stride, subject.level)
    return Times(bound.timeline.t[as_indices(points)], 0.0, points, subject.level, points)


def untimed_sample(bound: BoundProblem, subject: Subject, total: float) -> Sample:
    """The one point of a function that is called once. `postprocess` takes `total`, and u0 a 0."""
    return Sample(SCALARS.block([total if subject.role == "postprocess" else 0.0]), bound.once)


def start_of(bound: BoundProblem, subject: Subject, u0: Data) -> Sample:
    """The first point that the function sees, or the nearest to it that is known beforehand."""
    if not subject.timed:
        return untimed_sample(bound, subject, 0.7)  # The sum is not known yet, so any will do.
    steps = bound.timeline.steps
    index = {"terminal": steps, "objective": int(bound.periodic)}.get(subject.role, 0)
    return Sample(u0, times_of(bound, subject, range(index, index + 1)))


def synthetic_samples(bound: BoundProblem, subject: Subject, u0: Data) -> list[Sample]:
    """Batches of states near `u0`, at times all over the grid.

    Each batch stays closer to `u0` than the one before, for a function that fails on that one.
    """
    space, stride = subject.probe.space, subject.stride
    if subject.role not in ("step", "objective"):
        return [start_of(bound, subject, u0)]
    # A batch as long as an axis of the state would let a wrong axis go unseen.
    leaves = space.leaves if isinstance(space, ArraySpace) else []
    lengths = {n for leaf in leaves for n in leaf.shape}
    count = min(set(range(_POINTS, 17)) - lengths, default=_POINTS)
    points = _spread(bound.timeline.steps // stride - (subject.role == "step"), count)
    if not points:
        return []
    points = range(points.start * stride, points[-1] * stride + 1, points.step * stride)
    times = times_of(bound, subject, points)
    rng = np.random.default_rng(3)
    return [Sample(u, times) for u in neighbours(space, u0, len(times), rng)]


class Found(NamedTuple):
    """What a solve has found, as far as this rank holds it."""

    states: Trajectory
    final: Data
    """The last state, or an empty block."""
    total: float
    """The sum of the objectives over time."""


class SolutionSamples:
    """A few of this rank's states, spread over its stretch of the trajectory."""

    def __init__(self, bound: BoundProblem, solved: Found) -> None:
        self._bound, self._states, self._total = bound, solved.states, solved.total
        steps = bound.timeline.steps
        wanted = _spread(steps - 1, (_POINTS - 1) * bound.channel.size)
        if solved.states.is_checkpointed:  # To read the very states would take all steps again.
            self.points, self.u = solved.states.nearest(bound.space, wanted)
            self.final = solved.final
            return
        found, u = solved.states.take(bound.space, np.append(as_indices(wanted), steps))
        rows = np.flatnonzero(found[:-1])
        own = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        self.points, self.u = wanted[own], u[own]
        self.final = u[-1:] if found[-1] else u[:0]

    def samples(self, subject: Subject, u: Data | None = None) -> list[Sample]:
        """Points at which the solve has called the function.

        For a coarse level, `u` holds the states in the space of that level.
        """
        bound, steps = self._bound, self._bound.timeline.steps
        if not subject.timed:
            return [untimed_sample(bound, subject, self._total)]
        u, found = self.u if u is None else u, []
        if subject.level or subject.role in ("restrict", "prolong"):
            # One point will do, because only the finest level decides the result. It is moved to
            # a time of the coarse grid.
            last = steps // subject.stride - 1
            if self.points and last >= 0:
                index = min(self.points[len(u) // 2] // subject.stride, last) * subject.stride
                times = times_of(bound, subject, range(index, index + 1))
                found.append(Sample(u[len(u) // 2 :][:1], times))
            return found
        if self.points and subject.role != "terminal":
            times = times_of(bound, subject, self.points)
            if subject.role == "step" or times.index[0] or not bound.periodic:
                found.append(Sample(u[len(u) - len(times) :], times))
        if subject.role == "step" and 0 not in self.points and not bound.periodic:
            found.insert(0, start_of(bound, subject, bound.u0))
        if len(self.final) and subject.role != "step":
            found.append(Sample(self.final, times_of(bound, subject, range(steps, steps + 1))))
        # Where an objective is zero, its adjoint is likely zero too, which would prove nothing.
        sought = subject.role == "objective" and not subject.kernel.is_traced
        if sought and not any(subject.probe.value(x).any() for x in found):
            return self._observed(subject) or found
        return found

    def scale_of(self, subject: Subject) -> list[Data]:
        """States that show the sizes of entries, or span the directions of an opaque state."""
        return [] if subject.role == "postprocess" else [self.u, self.final]

    def _observed(self, objective: Subject) -> list[Sample]:
        """A point where the objective is not zero, for one that only counts at a few times."""
        for points, u in self._states.pieces():
            times = times_of(self._bound, objective, points)
            sample = Sample(u[len(u) - len(times) :], times)
            if times.index[0] and (values := np.abs(objective.probe.value(sample))).any():
                row = int(values.argmax())
                return [sample.part(slice(row, row + 1))]
        return []

    def coarse(self) -> Iterator[tuple[Subject, Data]]:
        """The transfers and coarse steps that the solve used, with states of their spaces."""
        bound, states, seen = self._bound, {self._bound.space: self.u}, set()
        for (level, stride, space, step), transfers in bound.levels.items():
            if transfers is not None and transfers[0].space in states:
                down, up = (
                    Subject(role, kernel, bound.p, level - 1)
                    for role, kernel in zip(("restrict", "prolong"), transfers, strict=True)
                )
                fine = states[down.probe.space]
                small = down.probe.value(Sample(fine, times_of(bound, down, self.points)))
                states[space] = small
                yield replace(down, stride=stride), fine
                yield replace(up, stride=stride), small
            if space in states and (space, step) not in seen:
                seen.add((space, step))
                yield step_on(bound, level, stride, space, step), states[space]
