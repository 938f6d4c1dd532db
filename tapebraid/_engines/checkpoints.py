"""One long chain in bounded memory: a schedule of checkpoints, over any engine's chains."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from functools import cache
from typing import NamedTuple

import numpy as np

from tapebraid._engines.chains import Bars, Chains, Indices, Keep
from tapebraid._engines.schedules import Timetable
from tapebraid._engines.times import Times, kept_landmarks
from tapebraid._errors import TapebraidError
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

_DRIFT = 1e-6
"""By how much the size of a state may differ when it is computed again."""


class Course(NamedTuple):
    """The steps of a chain, of which any part can be taken by itself."""

    space: Space
    times: Times
    """Of all steps."""
    chains: Callable[[Times, int], Chains]
    """`Kernel.chains`, with the chain's p and its objective."""
    again: Callable[[Times, int], Chains]
    """The same for steps that were taken before, which need not sum the objective."""
    uncounted: Callable[[], AbstractContextManager[None]]


class CheckpointedChain(Chains):
    """A chain without forcing that stores some of its states, and recomputes the others.

    Positions count steps from the chain's start. `window` is how many states it handles at once,
    as a scratch beside what the schedule stores. The schedule is made only if it is needed.
    """

    is_checkpointed = True

    def __init__(self, course: Course, window: int, schedule: Callable[[], Timetable]) -> None:
        self._course, self._window, self._schedule = course, window, cache(schedule)
        self._space, self._steps = course.space, len(course.times)
        first = self._chain(0, 1)
        self.counts_index_zero, self._in_place = first.counts_index_zero, first.steps_in_place
        self._stack: list[tuple[int, Data]] = []
        """The checkpoints, oldest first: the position of each, and its state."""
        self._last: tuple[int, Chains] | None = None
        """Where the last stretch begins, and its chain, from the forward run until the reversal."""
        self._marks: list[tuple[range, Data]] = []
        self._sizes: dict[int, float] = {}
        """The squared norms of a few states by position, for seeing that they come out the same."""

    def _chain(self, first: int, last: int, *, again: bool = False) -> Chains:
        make = self._course.again if again else self._course.chains
        return make(self._course.times[first : first + 1], last - first)

    def _windows(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        return ((a, min(a + self._window, last)) for a in range(first, last, self._window))

    # Forwards

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        assert g is None and states is None
        self.resume(u)
        with _without_pool(self._space):
            return self._forward(u, ends, keep)

    def _forward(self, u: Data, ends: Data | None, keep: Keep) -> float:
        position, total = 0, 0.0
        if keep is Keep.DERIVATIVES:
            position, u, total = self._advance_to_last_stretch(self._steps, again=False)
        if keep is Keep.DERIVATIVES and self._schedule().stores_stretches:
            self._last = position, self._stretch(position, self._steps)
            total += self._last[1].forward(u, None, None, ends, keep)
            self._inspect(self._last[1], position, self._steps, again=False)
            return total
        if position:
            self._stack.append((position, u))  # The reversal starts from it.
        u, part = self._advance(u, position, self._steps, again=False)
        if ends is not None:
            self._space.assign(ends, 1, u)
        return total + part

    def resume(self, u: Data) -> None:
        self._stack, self._last, self._marks, self._sizes = [(0, u)], None, [], {}

    def _stretch(self, first: int, last: int) -> Chains:
        stretch = self._chain(first, last)
        if self._schedule().stores_stretches:
            stretch.store_all()
        return stretch

    def _advance(self, u: Data, first: int, last: int, *, again: bool) -> tuple[Data, float]:
        """The state at `last`, and the sum of the objective on the way there."""
        total, keep = 0.0, Keep.NOTHING if again and self._in_place else Keep.LANDMARKS
        for a, b in [(first, last)] if self._in_place else self._windows(first, last):
            start, u, chain = u, self._space.empty(1), self._chain(a, b, again=again)
            total += chain.forward(start, None, None, u, keep)
            self._inspect(chain, a, b, again=again)
        return u, total

    def _advance_to_last_stretch(self, end: int, *, again: bool) -> tuple[int, Data, float]:
        """Step from the newest checkpoint before `end`, and set new ones on the way.

        Returns the position and the state at which the last stretch before `end` begins, and the
        sum of the objective up to there.
        """
        while self._stack[-1][0] >= end:
            self._stack.pop()
        (position, u), total, held = self._stack[-1], 0.0, len(self._stack) - 1
        while ahead := self._schedule().ahead(end - position, held):
            if position > self._stack[-1][0]:
                self._stack.append((position, u))
            u, part = self._advance(u, position, position + ahead, again=again)
            position, total, held = position + ahead, total + part, len(self._stack)
        return position, u, total

    def _inspect(self, chain: Chains, first: int, last: int, *, again: bool) -> None:
        """Take what is wanted from a `chain` that has just run, from `first` to `last`."""
        if not again:
            self._keep_landmarks(chain, first, last)
        # A trace holds its own data, but a function may read some that have changed meanwhile.
        # The positions that are powers of two are enough to notice that.
        if self._in_place:
            return
        for power in range((max(first, 1) - 1).bit_length(), (last - 1).bit_length()):
            [(_, states)], row = chain.states(), 2**power - first
            self._require_same(2**power, states[row : row + 1])

    def _keep_landmarks(self, chain: Chains, first: int, last: int) -> None:
        times, space = self._course.times, self._space
        marks = kept_landmarks(len(times.grid) - 1, space)
        if times.stride != 1 or (marks[-1] - times.index[first]) % marks.step >= last - first:
            return
        for points, states in chain.landmarks():
            for index in marks:
                if index in points and index in times.index[first:last]:
                    state = states[points.index(index) :][:1].copy()
                    self._marks.append((range(index, index + 1, marks.step), state))

    def _require_same(self, position: int, u: Data) -> None:
        size = self._space.dot(u, u)
        before = self._sizes.setdefault(position, size)
        if abs(size - before) > max(_DRIFT, 1e3 * self._space.eps) * before:
            raise TapebraidError(
                f"The state at index {self._course.times.index[position]} was not stored, and it "
                "came out differently when its steps were taken again. The step must depend on "
                "(u, p, at) alone, and data that it reads must not change while its result is in "
                "use. To store every state, give tb.solve a larger memory= and no checkpoints."
            )

    # Derivatives

    def vjp(self, bars: Bars) -> None:
        with _without_pool(self._space):
            self._vjp(bars)

    def _vjp(self, bars: Bars) -> None:
        end, bar = self._steps, bars.ends
        while end:
            first, stretch = self._last or self._recomputed_stretch(end)
            self._last = None
            earlier = (self._space.empty(1), False) if first else bars.u
            own = None if bars.states is None else bars.states[:, first:end]
            stretch.vjp(Bars(bars.total, own, bar, earlier, None, bars.p))
            end, bar = first, earlier[0]
            del stretch  # The next one needs its room.

    def _recomputed_stretch(self, end: int) -> tuple[int, Chains]:
        first, u, _ = self._advance_to_last_stretch(end, again=True)
        stretch = self._stretch(first, end)
        stretch.resume(u)
        self._inspect(stretch, first, end, again=True)
        return first, stretch

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        space, u, total = self._space, self._stack[0][1], 0.0
        for a, b in self._windows(0, self._steps):
            window, start, u = self._chain(a, b), u, space.empty(1)
            window.forward(start, None, None, u, Keep.DERIVATIVES)
            before, du = du, space.zeros(1)
            total += window.jvp(before, None, dp, None if dstates is None else dstates[:, a:b], du)
        if dends is not None:
            space.accumulate(dends, 1, du)
        return total

    # Reading

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        u, indices, needed = self._stack[0][1], self._course.times.index, self._steps
        if wanted is not None:
            inside = wanted[
                np.searchsorted(wanted, indices[0]) : np.searchsorted(wanted, indices.stop)
            ]
            needed = indices.index(int(inside[-1])) + 1 if len(inside) else 0
        for a, b in self._windows(0, needed):
            path = self._space.empty(b - a + 1)
            path[:1] = u
            with self._course.uncounted():
                window = self._chain(a, b, again=True)
                keep = Keep.NOTHING if self._in_place else Keep.STATES
                window.forward(u, None, path[None, 1:], None, keep)
            self._inspect(window, a, b, again=True)
            u = path[-1:].copy()
            yield indices[a:b], path[:-1]

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        indices = self._course.times.index
        if not self._marks or self._marks[0][0][0] > indices[0]:
            reach = self._marks[0][0].step if self._marks else 2 * self._steps * indices.step
            yield range(indices[0], indices[0] + 1, reach), self._stack[0][1]
        yield from self._marks

    def stored(self) -> Iterator[Data]:
        yield from (u for _, u in self._stack)
        if self._last is not None:
            yield from self._last[1].stored()

    def for_reading(self) -> Chains:
        twin = copy(self)
        twin._stack, twin._last = self._stack[:1], None
        return twin


@contextmanager
def _without_pool(space: Space) -> Iterator[None]:
    """Each stretch has another length, so an iteration's pool would keep all and reuse none."""
    if not isinstance(space, ArraySpace):
        yield
        return
    pool, space.pool = space.pool, None
    try:
        yield
    finally:
        space.pool = pool


def window_of(space: Space, nbytes: int) -> int:
    """How many states fit into a scratch of `nbytes`; at least one."""
    count = max(nbytes // max(space.planned_bytes, 1), 1)
    # An object may hold far more than it packs.
    return min(count, 4) if isinstance(space, OpaqueSpace) else count
