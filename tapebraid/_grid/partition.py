"""How the time points are shared among the ranks."""

from bisect import bisect_left, bisect_right
from copy import copy
from math import isqrt

_GATHERED_BYTES = 2**20
"""The most that one rank takes on from its neighbours, to sweep it for them."""


class Partition:
    """Each rank owns one stretch of the indices 0...steps, on every level. It may be empty.

    Stretches begin at multiples of `spacing` if there are enough of those for all ranks, so
    that an F-interval of the finest level lies on one rank.
    """

    def __init__(self, steps: int, spacing: int, size: int, rank: int) -> None:
        unit = spacing if -(-steps // spacing) >= size else 1
        units = -(-steps // unit)
        self._bounds = [unit * -(-units * r // size) for r in range(size)] + [steps + 1]
        self.size, self.rank = size, rank

    def owner(self, index: int) -> int:
        return bisect_right(self._bounds, index) - 1

    def grouped(self, count: int) -> "Partition":
        """The partition in which the first of every `count` ranks owns the stretches of all."""
        other, size = copy(self), self.size
        other._bounds = [self._bounds[min(-(-r // count) * count, size)] for r in range(size + 1)]
        return other

    def before(self, rank: int, points: range) -> int:
        """How many of `points` the ranks before this one own."""
        return bisect_left(points, self._bounds[rank])

    def positions(self, points: range) -> slice:
        """Where in `points` this rank's own are."""
        first, end = self._bounds[self.rank : self.rank + 2]
        return slice(bisect_left(points, first), bisect_left(points, end))

    def own(self, points: range) -> range:
        return points[self.positions(points)]


def sweep_group(ranks: int, steps: int, nbytes: int) -> int:
    """How many neighbouring ranks should leave a sweep to one of them.

    A sweep waits at every boundary between ranks, while a group gathers and scatters through a
    tree, and all groups at the same time. What limits them is the memory to be moved.
    """
    count = min(ranks, _GATHERED_BYTES * ranks // max(steps * nbytes, 1))
    return count if count >= 3 and ranks >= 8 and steps > 3 * isqrt(ranks) else 1


def locate(part: range, whole: range) -> slice | None:
    """The slice of `whole` that is `part`; None if there is none."""
    if not part:
        return slice(0, 0)
    stride, rest = divmod(part.step, whole.step) if len(part) > 1 else (1, 0)
    if rest or part[0] not in whole or part[-1] not in whole:
        return None
    return slice(whole.index(part[0]), whole.index(part[-1]) + 1, stride)
