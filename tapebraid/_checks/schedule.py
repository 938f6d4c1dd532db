"""When the checks that a function has passed in one solve must run again in a later one."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from tapebraid._checks.directions import norm
from tapebraid._checks.subjects import Subject
from tapebraid._comm.channel import digest
from tapebraid._model.bound import BoundProblem
from tapebraid._model.problem import Problem
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

_MOST_SCHEDULES = 256


@dataclass
class Schedule:
    """Checks run on first use, and then ever more rarely as solves with new inputs follow.

    A fault can hide at special inputs, such as p = 0, or in a branch not yet taken. So a new kind
    of input is checked at once. Otherwise the checks run again when the count of solves has grown
    16-fold, or has doubled if they could not tell. Over n solves they run O(log n) times.
    """

    bare: bool | None = None
    """Whether the function takes a point without a time axis. Once False, it stays so."""
    _kinds: set[Hashable] = field(default_factory=set)
    _last: bytes = b""
    _count: int = 0
    _next: int = 0

    def is_due(self, inputs: bytes, kind: Hashable) -> bool:
        """Whether to check now. If so, the answer stays the same until `passed` is called.

        `inputs` is a digest of the solve's inputs. A solve that repeats the last does not count.
        """
        if kind not in self._kinds:
            return True
        if inputs != self._last:
            if self._count + 1 >= self._next:
                return True
            self._last, self._count = inputs, self._count + 1
        return False

    def passed(self, inputs: bytes, kind: Hashable, *, settled: bool) -> None:
        self._kinds.add(kind)
        self._last, self._count = inputs, self._count + 1
        self._next = self._count * (16 if settled else 2)


def schedules_of(problem: Problem, subject: Subject, ranks: int) -> dict[Hashable, Schedule]:
    """Where a function's schedules are kept from one solve to the next."""
    schedules: dict[Hashable, Schedule] = subject.kernel.rules.verdicts
    if not subject.timed:
        # The rules of u0 and postprocess are made anew for each solve, so the problem keeps their
        # schedules, for as long as it has the same function.
        given, kept = getattr(problem, subject.role), vars(problem).setdefault("_verdicts", {})
        if kept.get(subject.role, (None,))[0] is not given:
            kept[subject.role] = given, {}
        schedules = kept[subject.role][1]
    if len(schedules) > _MOST_SCHEDULES * ranks:  # Simulated ranks keep theirs side by side.
        schedules.clear()
    return schedules


def space_key(space: Space) -> Hashable:
    """An opaque space is no fit key: it holds a state, and its size may differ between ranks."""
    return type(space.ops) if isinstance(space, OpaqueSpace) else space


def digest_and_kind(bound: BoundProblem) -> tuple[bytes, Hashable]:
    """The arguments of `Schedule.is_due` for this p, u0 and grid."""
    timeline, space, size = bound.timeline, bound.space, norm(bound.space, bound.u0)
    start = _peculiarities(space, bound.u0) if isinstance(space, ArraySpace) else not size
    grid = timeline.dt is None, timeline.dt == 1, timeline.steps.bit_length()
    inputs = digest(bound.p, size, len(timeline.t), timeline.t[0], timeline.t[-1])
    return inputs, (_peculiarities(bound.p_space, bound.p), start, grid)


def _peculiarities(space: ArraySpace, x: Data) -> Hashable:
    """For each leaf of `x`, what may hide a fault: entries near 0 or ±1, equal, or symmetric."""
    marks = []
    for view in space.views(x):
        entries, sizes = view[0], np.abs(view[0])
        special = (sizes < 1e-6) | (sizes == 1)
        marks.append(
            (
                special.tobytes() if special.size <= 8 else (special.any(), special.all()),
                not sizes.any(),
                bool((entries == entries.flat[0]).all()) if entries.size else True,
                entries.ndim == 2 and np.array_equal(entries, entries.T),
            )
        )
    return tuple(marks)
