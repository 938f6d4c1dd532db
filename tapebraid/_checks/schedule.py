"""When a guard that has been passed must run again."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data


@dataclass
class Schedule:
    """A guard runs on first use, and then ever more rarely, as new inputs come.

    A fault can hide at special inputs, such as p = 0, or in a branch not yet taken. So a new kind
    of input is tried at once, and an open verdict sooner than a settled one. Over n solves the
    guard runs O(log n) times.
    """

    bare: bool | None = None
    """Whether the function takes a point without a time axis. Once False, it stays so."""
    _kinds: set[Hashable] = field(default_factory=set)
    _last: bytes = b""
    _count: int = 0
    _next: int = 0

    def is_due(self, inputs: bytes, kind: Hashable) -> bool:
        """`inputs` is a digest of them. Until `passed` is called, the answer stays yes."""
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


def peculiarities(space: ArraySpace, x: Data) -> Hashable:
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
