"""How the time points are shared among the ranks."""

from bisect import bisect_left
from copy import copy

_MANY_RANKS = 16
"""From so many on, a few idle ranks cost less than an interval that is cut on every one."""


class Partition:
    """Each rank owns one stretch of the indices 0...steps, on every level. It may be empty.

    Stretches begin at multiples of `spacing` if there are enough of those for all ranks, or for
    most of many, so that an F-interval of the finest level lies on one rank.
    """

    def __init__(self, steps: int, spacing: int, size: int, rank: int) -> None:
        intervals = -(-steps // spacing)
        unit = spacing if intervals >= size or 2 * intervals > size >= _MANY_RANKS else 1
        self._steps, self._unit, self._units = steps, unit, -(-steps // unit)
        self.size, self.rank, self._group = size, rank, 1
        self._own = self._bound(rank), self._bound(rank + 1)

    def _bound(self, rank: int) -> int:
        """Where the stretch of `rank` begins."""
        rank = -(-rank // self._group) * self._group
        if rank >= self.size:
            return self._steps + 1
        return min(self._unit * -(-self._units * rank // self.size), self._steps + 1)

    def owner(self, index: int) -> int:
        rank = min(index // self._unit * self.size // self._units, self.size - 1)
        return rank - rank % self._group

    def grouped(self, count: int) -> "Partition":
        """The partition in which the first of every `count` ranks owns the stretches of all."""
        other = copy(self)
        other._group = count
        other._own = other._bound(self.rank), other._bound(self.rank + 1)
        return other

    def before(self, rank: int, points: range) -> int:
        """How many of `points` the ranks before this one own."""
        return bisect_left(points, self._bound(rank))

    def positions(self, points: range) -> slice:
        """Where in `points` this rank's own are."""
        first, end = self._own
        return slice(bisect_left(points, first), bisect_left(points, end))

    def own(self, points: range) -> range:
        return points[self.positions(points)]


def locate(part: range, whole: range) -> slice | None:
    """The slice of `whole` that is `part`; None if there is none."""
    if not part:
        return slice(0, 0)
    stride, rest = divmod(part.step, whole.step) if len(part) > 1 else (1, 0)
    if rest or part[0] not in whole or part[-1] not in whole:
        return None
    return slice(whole.index(part[0]), whole.index(part[-1]) + 1, stride)
