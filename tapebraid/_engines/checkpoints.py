"""One long chain in bounded memory: Griewank's binomial schedule, over any engine's chains."""

from collections.abc import Iterator
from copy import copy
from math import comb

import numpy as np

from tapebraid._engines.chains import Bars, Chains, Indices, Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data

_WINDOW_BYTES = 2**18
"""The scratch beside the checkpoints: as many states as fit into this are stepped in one call."""


def split(steps: int, slots: int) -> int:
    """How far to step before the next checkpoint, so that reversal recomputes the least.

    With s slots, and no step taken more than r times, C(s + r, s) steps can be reversed.
    """
    if slots == 1:
        return steps - 1
    repeats = 1
    while comb(slots + repeats, slots) < steps:
        repeats += 1
    far = steps - comb(slots + repeats - 1, slots - 1)
    return max(far, comb(slots + repeats - 2, slots), 1)


class CheckpointedChain(Chains):
    """A chain without forcing that stores at most `slots` states, and recomputes the others.

    The schedule counts in segments, each of which is reversed by one call of the engine. Where a
    call has a cost of its own, a segment is a whole window of steps. Otherwise it is a single step,
    and the number of steps is the least possible. Positions count steps from the chain's start.
    """

    is_checkpointed = True

    def __init__(
        self,
        kernel: Kernel,
        times: Times,
        steps: int,
        p: Data,
        objective: Kernel | None,
        slots: int,
    ) -> None:
        self._kernel, self._times, self._steps, self._p = kernel, times.along(steps), steps, p
        self._objective, self._slots, self._space = objective, slots, kernel.space
        self._window = max(_WINDOW_BYTES // max(kernel.space.planned_bytes, 1), 1)
        if isinstance(kernel.space, OpaqueSpace):  # An object may hold far more than it packs.
            self._window = min(self._window, 4)
        self._segment = self._window if kernel.pays_per_batch else 1
        # Machine code that is fused with an objective rounds differently from the step alone. Chaos
        # would turn that into another trajectory, so recompute with the code that ran first.
        is_fused = kernel.is_traced and objective is not None and objective.is_traced
        self._recomputed_with = objective if is_fused else None
        self._stack: list[tuple[int, Data]] = []
        """The checkpoints, oldest first: the position of each, and its state."""
        self.counts_index_zero = self._chain(0, 1, objective).counts_index_zero

    def _chain(self, first: int, last: int, objective: Kernel | None) -> Chains:
        return self._kernel.chains(self._times[first : first + 1], last - first, self._p, objective)

    def _windows(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        return ((a, min(a + self._window, last)) for a in range(first, last, self._window))

    def _advance(
        self, u: Data, first: int, last: int, objective: Kernel | None
    ) -> tuple[Data, float]:
        """The state at `last`, and the sum of `objective` on the way there."""
        total = 0.0
        for a, b in self._windows(first, last):
            start, u = u, self._space.empty(1)
            total += self._chain(a, b, objective).forward(start, None, None, u, Keep.NOTHING)
        return u, total

    def _advance_to_last_segment(
        self, end: int, objective: Kernel | None
    ) -> tuple[int, Data, float]:
        """Step from the newest checkpoint before `end`, and set new ones on the way.

        Returns the position and the state at which the last segment before `end` begins, and the
        sum of `objective` up to there.
        """
        while self._stack[-1][0] >= end:
            self._stack.pop()
        (position, u), total = self._stack[-1], 0.0
        while (segments := -((position - end) // self._segment)) > 1:
            if position > self._stack[-1][0]:
                self._stack.append((position, u))
            goal = position + self._segment * split(segments, self._slots - len(self._stack) + 1)
            u, part = self._advance(u, position, goal, objective)
            position, total = goal, total + part
        return position, u, total

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        assert g is None and states is None
        self._stack = [(0, u)]
        position, total = 0, 0.0
        if keep is Keep.DERIVATIVES:
            position, u, total = self._advance_to_last_segment(self._steps, self._objective)
            if position:
                self._stack.append((position, u))  # The reversal starts from it.
        u, part = self._advance(u, position, self._steps, self._objective)
        if ends is not None:
            self._space.assign(ends, 1, u)
        return total + part

    def resume(self, u: Data) -> None:
        self._stack = [(0, u)]

    def vjp(self, bars: Bars) -> None:
        end, bar = self._steps, bars.ends
        while end:
            first, u, _ = self._advance_to_last_segment(end, self._recomputed_with)
            segment = self._chain(first, end, self._objective)
            segment.resume(u)
            earlier = (self._space.empty(1), False) if first else bars.u
            own = None if bars.states is None else bars.states[:, first:end]
            segment.vjp(Bars(bars.total, own, bar, earlier, None, bars.p))
            end, bar = first, earlier[0]

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        space, u, total = self._space, self._stack[0][1], 0.0
        for a, b in self._windows(0, self._steps):
            window, start, u = self._chain(a, b, self._objective), u, space.empty(1)
            window.forward(start, None, None, u, Keep.DERIVATIVES)
            before, du = du, space.zeros(1)
            total += window.jvp(before, None, dp, None if dstates is None else dstates[:, a:b], du)
        if dends is not None:
            space.accumulate(dends, 1, du)
        return total

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        u, indices, needed = self._stack[0][1], self._times.index, self._steps
        if wanted is not None:
            inside = wanted[
                np.searchsorted(wanted, indices[0]) : np.searchsorted(wanted, indices.stop)
            ]
            needed = indices.index(int(inside[-1])) + 1 if len(inside) else 0
        for a, b in self._windows(0, needed):
            path = self._space.empty(b - a + 1)
            path[:1] = u
            with self._kernel.uncounted():
                window = self._chain(a, b, self._recomputed_with)
                window.forward(u, None, path[None, 1:], None, Keep.NOTHING)
            u = path[-1:].copy()
            yield indices[a:b], path[:-1]

    def stored(self) -> Iterator[Data]:
        return (u for _, u in self._stack)

    def for_reading(self) -> Chains:
        twin = copy(self)
        twin._stack = self._stack[:1]
        return twin
