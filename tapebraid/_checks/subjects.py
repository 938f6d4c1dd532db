"""The functions of a problem, each with the points at which to try it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tapebraid._checks.directions import neighbours
from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._model.bound import Setup
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data, Space

_POINTS = 5


@dataclass(frozen=True)
class Subject:
    """A function in one role of a problem, on one level."""

    role: str
    kernel: Kernel
    p: Data
    level: int = 0
    stride: int = 1
    reach: int = 1

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.kernel, self.p, reach=self.reach)

    @property
    def arguments(self) -> tuple[str, str]:
        """What the user calls its u and its p; "" for one that it does not take."""
        if self.role in ("restrict", "prolong"):
            return "u", ""
        return {"u0": "", "postprocess": "total"}.get(self.role, "u"), "p"

    @property
    def timed(self) -> bool:
        return self.role not in ("u0", "postprocess")


def subjects(setup: Setup) -> list[Subject]:
    """The functions of the finest level, in the order in which a solve first calls them."""
    model = setup.model
    kernels = {
        "u0": None if setup.problem.periodic else setup.initial,
        "objective": model.objective,
        "terminal": model.terminal,
        "postprocess": setup.postprocess,
    }
    found = [Subject(role, k, setup.p) for role, k in kernels.items() if k is not None]
    found.insert(kernels["u0"] is not None, step_on(setup, 0, 1, setup.space))
    return found


def step_on(setup: Setup, level: int, stride: int, space: Space) -> Subject:
    kernel = setup.model.step(space)
    reach = max(setup.timeline.steps // stride, 1)
    return Subject("step", kernel, setup.p, level, stride, reach)


def spread(last: int, count: int) -> range:
    """At most `count` of the indices 0...last, ending there, out of step with short periods."""
    stride = max(last // (count - 1), 1)
    while stride > 6 and np.gcd(stride, 30) > 1:
        stride -= 1
    return range(last, -1, -stride)[:count][::-1]


def times_of(setup: Setup, subject: Subject, points: range) -> Times:
    """What the function is told at `points`. An objective's index 0 is dropped, unless alone."""
    if subject.role in ("objective", "terminal"):
        return setup.timeline.for_objective(points)[-1][1]
    if subject.role == "step":
        return setup.timeline.for_steps(points, subject.stride, subject.level)
    if subject.timed:
        return Times(setup.timeline.t[as_indices(points)], 0.0, points, subject.level, points)
    return setup.once


def start_of(setup: Setup, subject: Subject, u0: Data) -> Sample:
    """The first point that the function sees, or the nearest to it that is known beforehand."""
    steps = setup.timeline.steps
    index = {"terminal": steps, "objective": int(setup.problem.periodic)}.get(subject.role, 0)
    u = u0 if subject.timed else SCALARS.block([0.7 * (subject.role == "postprocess")])
    return Sample(u, times_of(setup, subject, range(index, index + 1)))


def made_up(setup: Setup, subject: Subject, u0: Data) -> list[Sample]:
    """Distinct states near `u0`, at times all over the grid. Later samples are tamer."""
    space, stride = subject.probe.space, subject.stride
    start = start_of(setup, subject, u0)
    if subject.role not in ("step", "objective"):
        return [start]
    # A batch as long as an axis of the state would let a wrong axis go unseen.
    leaves = space.leaves if isinstance(space, ArraySpace) else []
    lengths = {n for leaf in leaves for n in leaf.shape}
    count = min(set(range(_POINTS, 17)) - lengths, default=_POINTS)
    points = spread(setup.timeline.steps // stride - (subject.role == "step"), count)
    if not points:
        return []
    points = range(points.start * stride, points[-1] * stride + 1, points.step * stride)
    times = times_of(setup, subject, points)
    rng = np.random.default_rng(3)
    return [Sample(u, times) for u in neighbours(space, u0, len(times), rng)]


class Solution:
    """A few of this rank's states, spread over its stretch of the trajectory."""

    def __init__(self, setup: Setup, states: Trajectory) -> None:
        self._setup, self._states = setup, states
        steps = setup.timeline.steps
        wanted = spread(steps - 1, (_POINTS - 1) * setup.channel.size)
        found, u = states.take(setup.space, np.append(as_indices(wanted), steps))
        rows = np.flatnonzero(found[:-1])
        own = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        self.points, self.u = wanted[own], u[own]
        self.final = u[-1:] if found[-1] else u[:0]

    def samples(self, subject: Subject, u: Data | None = None) -> list[Sample]:
        """Where the solve called the function. `u` replaces the states, on a coarser level."""
        setup, steps = self._setup, self._setup.timeline.steps
        if not subject.timed:
            total = setup.total if subject.role == "postprocess" else 0.0
            return [Sample(SCALARS.block([total]), setup.once)]
        u, found = self.u if u is None else u, []
        if subject.level or subject.role in ("restrict", "prolong"):
            # One point will do, moved to the level's grid: the finest level decides the result.
            last = steps // subject.stride - 1
            if self.points and last >= 0:
                index = min(self.points[len(u) // 2] // subject.stride, last) * subject.stride
                times = times_of(setup, subject, range(index, index + 1))
                found.append(Sample(u[len(u) // 2 :][:1], times))
            return found
        if self.points and subject.role != "terminal":
            times = times_of(setup, subject, self.points)
            if subject.role == "step" or times.index[0] or not setup.problem.periodic:
                found.append(Sample(u[len(u) - len(times) :], times))
        if subject.role == "step" and 0 not in self.points and not setup.problem.periodic:
            found.insert(0, start_of(setup, subject, setup.u0))
        if len(self.final) and subject.role != "step":
            found.append(Sample(self.final, times_of(setup, subject, range(steps, steps + 1))))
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
            times = times_of(self._setup, objective, points)
            sample = Sample(u[len(u) - len(times) :], times)
            if times.index[0] and (values := np.abs(objective.probe.value(sample))).any():
                row = int(values.argmax())
                return [sample.part(slice(row, row + 1))]
        return []

    def coarse(self) -> Iterator[tuple[Subject, Data]]:
        """The transfers and coarse steps that the solve used, with states of their spaces."""
        setup, states, seen = self._setup, {self._setup.space: self.u}, set()
        for (level, stride, space), transfers in setup.model.levels.items():
            if transfers is not None and transfers[0].space in states:
                down, up = (
                    Subject(role, kernel, setup.p, level - 1)
                    for role, kernel in zip(("restrict", "prolong"), transfers, strict=True)
                )
                fine = states[down.probe.space]
                small = down.probe.value(Sample(fine, times_of(setup, down, self.points)))
                states[space] = small
                yield replace(down, stride=stride), fine
                yield replace(up, stride=stride), small
            if space in states and space not in seen:
                seen.add(space)
                yield step_on(setup, level, stride, space), states[space]
