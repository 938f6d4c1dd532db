"""The times of a problem, and how its points are shared among ranks."""

from bisect import bisect_left, bisect_right
from copy import copy
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from tapebraid._backends.times import Times, on_grid
from tapebraid._comm.channel import digest

_GATHERED_BYTES = 2**20
"""The most that one rank takes on from its neighbours, to sweep it for them."""


class Timeline:
    """N + 1 times, which increase or decrease."""

    def __init__(self, t: Any) -> None:
        try:
            given = np.asarray(t)
        except ValueError as error:
            raise ValueError(f"t must be a flat array of times: {error}") from None
        if given.dtype.kind not in "iuf":
            raise TypeError(f"t must hold real numbers, not {given.dtype} values.")
        if given.ndim != 1 or len(given) < 2:
            raise ValueError(
                f"t must be a 1-D array of at least two times, but has shape {given.shape}. "
                "For N steps up to T, use np.linspace(0, T, N + 1)."
            )
        self.t = given.astype(float)
        self.t.flags.writeable = False
        self.steps = len(given) - 1
        if not np.isfinite(self.t).all():
            i = int(np.argmin(np.isfinite(self.t)))
            raise ValueError(f"t must be finite, but t[{i}] is {self.t[i]}.")
        backwards = self.t[-1] < self.t[0]
        onwards = np.diff(self.t) < 0 if backwards else np.diff(self.t) > 0
        if not onwards.all():
            i = int(np.argmin(onwards))
            raise ValueError(
                f"t must {'decrease' if backwards else 'increase'}, but t[{i}] = {self.t[i]} and "
                f"t[{i + 1}] = {self.t[i + 1]}. Times go one way from the first to the last, "
                "without repeats: np.unique(t) sorts them, and np.unique(t)[::-1] goes backwards."
            )
        dt = float(self.t[-1] - self.t[0]) / self.steps
        eps = float(np.finfo(given.dtype if given.dtype.kind == "f" else float).eps)
        slack = min(4 * eps * np.abs(self.t).max(), 0.01 * abs(dt))
        uniform = np.abs(self.t - (self.t[0] + dt * np.arange(len(given)))).max() <= slack
        self.dt = dt if uniform else None

    @cached_property
    def digest(self) -> bytes:
        return digest(self.t)

    def for_steps(self, points: range, stride: int, level: int) -> Times:
        """What a step from each of `points`, over `stride` fine steps, is told."""
        return on_grid(self.t, self.dt and self.dt * stride, points, stride, level)

    def for_objective(self, points: range) -> list[tuple[slice, Times]]:
        """What an objective is told, in parts: index 0 stands alone, as no step leads to it."""
        parts = []
        start = int(0 in points)
        if start:
            parts.append((slice(1), on_grid(self.t, self.dt and 0.0, range(1), 0, 0)))
        if later := points[start:]:
            parts.append((slice(start, None), on_grid(self.t, self.dt, later, 0, 0)))
        return parts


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
