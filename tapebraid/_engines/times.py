"""The time points of a block, as functions are told of them."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from tapebraid._engines.timepoint import TimePoint
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

_LANDMARK_BYTES = 2**18


@dataclass(eq=False)
class Times:
    """When each point of a block is. It never changes."""

    t: Data
    dt: Any
    """A float on a uniform grid, else an array like `t`."""
    index: range
    level: int
    rows: range
    """The row of the per-step parameters that each point sees."""
    t_next: Any = None
    """An array like `t`: where each step arrives. For any other function it is `t`, the default."""
    grid: Any = None
    """All times of the finest grid, if the points are among them."""
    stride: int = 0
    """The fine steps that a step spans; 0 for any other function."""

    def __post_init__(self) -> None:
        if self.t_next is None:
            self.t_next = self.t

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice) -> "Times":
        dt = self.dt if isinstance(self.dt, float) else self.dt[part]
        t, t_next = self.t[part], self.t_next[part]
        index, rows = self.index[part], self.rows[part]
        return Times(t, dt, index, self.level, rows, t_next, self.grid, self.stride)

    def moved_to(self, points: range) -> "Times":
        """What the same step is told at other `points` of the grid."""
        dt = self.dt if isinstance(self.dt, float) else None
        return on_grid(self.grid, dt, points, self.stride, self.level)

    def along(self, steps: int) -> "Times":
        """What the steps are told in a chain of so many, from the first point."""
        first = self.index[0]
        return self.moved_to(range(first, first + steps * self.stride, self.stride))

    def for_objective(self, points: range) -> "Times":
        """What an objective is told at `points`, if these are the times of a finest-level step."""
        dt = (self.dt if points[0] else 0.0) if isinstance(self.dt, float) else None
        return on_grid(self.grid, dt, points, 0, 0)

    def points(self) -> Iterator[TimePoint]:
        dt = repeat(self.dt) if isinstance(self.dt, float) else self.dt.tolist()
        fields = zip(self.t.tolist(), dt, self.index, repeat(self.level))
        points = map(tuple.__new__, repeat(TimePoint), fields)  # twice as fast as TimePoint(...)
        for at, t_next in zip(points, self.t_next.tolist(), strict=True):
            at._t_next = t_next
            yield at

    def batch(self) -> TimePoint:
        dt = self.dt if isinstance(self.dt, float) else self.dt.copy()
        index = np.arange(self.index.start, self.index.stop, self.index.step)
        return TimePoint(self.t.copy(), dt, index, self.level, t_next=self.t_next.copy())


class OneTime(Times):
    """A user's own TimePoint, passed on as it is. Its fields may be arrays."""

    at: TimePoint

    def __init__(self, at: TimePoint) -> None:
        index = int(np.ravel(at.index)[0])
        t, dt = np.ravel(at.t)[:1].astype(float), float(np.ravel(at.dt)[0])
        t_next = np.ravel(at.t_next)[:1].astype(float)
        super().__init__(t, dt, range(index, index + 1), at.level, range(1), t_next)
        self.at = copy.deepcopy(at)

    def __getitem__(self, part: slice) -> Times:
        return self

    def points(self) -> Iterator[TimePoint]:
        return iter([self.at])


def on_grid(grid: Data, dt: float | None, points: range, stride: int, level: int) -> Times:
    """What a step is told at `points`, or with a `stride` of 0, what an objective is told.

    `dt` is None on a grid that is not uniform. An objective is told of the step that led to its
    point. No step leads to index 0, so for an objective that index must come alone.
    """
    t, t_next = grid[as_slice(points)], grid[as_slice(shifted(points, stride))]
    rows = points if stride or 0 in points else shifted(points, -1)
    varying = dt is None and (t_next - t if stride else t - grid[as_slice(rows)])
    return Times(t, varying if dt is None else dt, points, level, rows, t_next, grid, stride)


@lru_cache(maxsize=64)
def landmarks(steps: int) -> range:
    """The points of a grid at which a solve may be audited: at most 64, up to the last step."""
    return thinned(range(min(1, steps - 1), steps), 64)


def kept_landmarks(steps: int, space: Space) -> range:
    """The `landmarks` at which a long chain keeps a state: for a large state, only one or two."""
    is_opaque = isinstance(space, OpaqueSpace)  # Its size may differ between ranks.
    return _thinned_landmarks(steps, 2**20 if is_opaque else max(space.nbytes, 1))


@lru_cache(maxsize=256)
def _thinned_landmarks(steps: int, nbytes: int) -> range:
    fewest = min(max(8 * _LANDMARK_BYTES // nbytes, 1), 4)
    return thinned(landmarks(steps), max(_LANDMARK_BYTES // nbytes, fewest))


def thinned(points: range, count: int, turn: int = 0) -> range:
    """Up to `count` of the `points`, evenly spread.

    The stride avoids multiples of 2, 3 and 5, or an input that repeats every few steps would be
    seen in one phase only. The points end with the last one. `turn` moves them all back, by less
    than a stride, so that different solves can try different points.
    """
    stride = -(-len(points) // count)
    while stride > 4 and math.gcd(stride, 30) > 1:
        stride += 1
    room = (len(points) - 1) % stride + 1
    return points[: len(points) - turn % room][::-stride][::-1]


def shifted(points: range, by: int) -> range:
    return range(points.start + by, points.stop + by, points.step)


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop if indices.stop >= 0 else None, indices.step)
