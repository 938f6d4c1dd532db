"""The time points of a block, as functions are told of them."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from tapebraid._backends.timepoint import TimePoint
from tapebraid._vectors.space import Data


@dataclass(frozen=True)
class Times:
    """When each point of a block is."""

    t: Data
    dt: Any
    """A float on a uniform grid, else an array like `t`."""
    index: range
    level: int
    rows: range
    """The row of the per-step parameters that each point sees."""
    t_next: Any = None
    """An array like `t`: where each step arrives. For any other function it is `t`, the default."""

    def __post_init__(self) -> None:
        if self.t_next is None:
            object.__setattr__(self, "t_next", self.t)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice) -> "Times":
        dt = self.dt if isinstance(self.dt, float) else self.dt[part]
        t, t_next = self.t[part], self.t_next[part]
        return Times(t, dt, self.index[part], self.level, self.rows[part], t_next)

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


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop if indices.stop >= 0 else None, indices.step)
