"""One long chain on a large grid, whose states stay in the buffers of the loop nests throughout.

A checkpoint is then no copy, but only a hold on the buffers of a state, and a stretch stores just
the fields that the adjoint reads. Whatever is unusual is left to the general chain, which works on
rows: it finds the step at which something fails, and can hand that to the user's function.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._engines.budget import (
    SMALL,
    Costs,
    fits_checkpoint,
    require_one_state,
    room_for,
    steps_to_checkpoint,
)
from tapebraid._engines.chains import Bars, Chains, Destination, Keep
from tapebraid._engines.checkpoints import CheckpointedChain, Course
from tapebraid._engines.compiled.jobs import NUMERICAL, OutputBuffer, as_rows
from tapebraid._engines.compiled.on_grid import Fields, GridBinding, OnGrid
from tapebraid._engines.compiled.sweeps import Sweeps
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.schedules import Timetable
from tapebraid._engines.times import kept_landmarks
from tapebraid._vectors.space import Data


class _LeftToRows(ArithmeticError):
    """A step has a fault, or a number is not finite."""


def _store(code: OnGrid, bound: GridBinding, state: Fields, destination: Destination) -> None:
    output = OutputBuffer(*destination)
    code.store(state, output.rows[0], bound.threads)
    output.close()


class GridChain(CheckpointedChain):
    """`sweeps` must be on a grid. The other arguments are those of the general chain."""

    def __init__(
        self,
        kernel: Kernel,
        sweeps: Sweeps,
        memory: int | None,
        course: Course,
        window: int,
        schedule: Callable[[], Timetable],
    ) -> None:
        super().__init__(course, window, schedule)
        self._kernel, self._sweeps, self._memory = kernel, sweeps, memory
        self.is_checkpointed = memory is not None or self._steps * self._space.nbytes > SMALL
        self._pool: BufferPool | None = None
        self._held: list[tuple[int, Fields]] = []
        """The checkpoints, oldest first: the position of each, and its state."""
        self._saved: list[Fields] = []
        """For each step of the last stretch, what its adjoint needs."""
        self._due: list[int] = []
        """The positions at which the first run keeps a landmark."""
        self._has_failed = False

    @cached_property
    def _costs(self) -> Costs:
        plan = self._sweeps.forward.lowered["grid"]
        layout = plan.layouts[self._sweeps.forward]
        return Costs(plan.nbytes(layout.row), plan.nbytes(layout.kept))

    @cached_property
    def _room(self) -> int:
        if self._memory is None:
            return room_for(None, self._steps, self._costs)
        # The least budget is the user's own state, which may be smaller than its padded buffers.
        require_one_state(self._memory, self._steps, self._space.nbytes)
        return room_for(max(self._memory, self._costs.state), self._steps, self._costs)

    def _lowering(self, *, backwards: bool) -> tuple[OnGrid, GridBinding]:
        sweeps = self._sweeps
        found: Any = sweeps.ready(sweeps.backward if backwards else sweeps.forward, 1)
        return found[0].code, found[1]

    def _buffers(self) -> BufferPool:
        self._pool = self._pool or BufferPool(self._room)
        return self._pool

    def _release(self) -> None:
        self._pool, self._held, self._saved, self._due = None, [], [], []

    # Forwards

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        self.resume(u)
        self._release()
        self._pool = BufferPool(self._room if keep is Keep.DERIVATIVES else 0)
        with suppress(*NUMERICAL):
            return self._forward_in_buffers(ends, keep)
        self._release()
        self._has_failed = True
        return super().forward(u, g, states, ends, keep)

    def _forward_in_buffers(self, ends: Data | None, keep: Keep) -> float:
        (code, bound), times = self._lowering(backwards=False), self._course.times
        marks = kept_landmarks(len(times.grid) - 1, self._space)
        # The state at the end is kept anyway, and stands in for the last landmark.
        self._due = [i - times.index[0] for i in marks[:-1] if i in times.index]
        if keep is Keep.DERIVATIVES:
            position, state = self._to_last_stretch(self._steps)
            state = self._take(state, position, self._steps, self._saved)
        else:
            state = self._take(self._first_state(), 0, self._steps)
        self._due = []
        if ends is not None:
            _store(code, bound, state, (ends, False))
            self._marks.append((range(times.index.stop, times.index.stop + 1, marks.step), ends))
        return float(code.sums(state)[0])

    def _first_state(self) -> Fields:
        code, bound = self._lowering(backwards=False)
        return code.load(as_rows(self._stack[0][1])[0], self._buffers(), bound.threads)

    def _take(
        self, state: Fields, first: int, last: int, saved: list[Fields] | None = None
    ) -> Fields:
        """Step from the position `first` to `last`. `saved` is as for `OnGrid.advance`."""
        (code, bound), times = self._lowering(backwards=False), self._course.times
        cuts = [first, *(i for i in self._due if first < i <= last), last]
        with self._kernel.running("scan", self._stack[0][1], times[:1], last - first):
            for n in range(1, len(cuts)):
                calls = code.calls(times.index[cuts[n - 1] : cuts[n]])
                for indices in self._kernel.channel.watch(calls):
                    finite, state = code.advance(bound, state, indices, self._buffers(), saved)
                    if not (finite and code.is_faultless(state)):
                        raise _LeftToRows
                if n < len(cuts) - 1:
                    self._keep_landmark(state, times.index[cuts[n]])
        return state

    def _keep_landmark(self, state: Fields, index: int) -> None:
        _store(*self._lowering(backwards=False), state, (copy := self._space.empty(1), False))
        reach = kept_landmarks(len(self._course.times.grid) - 1, self._space).step
        self._marks.append((range(index, index + 1, reach), copy))

    def _to_last_stretch(self, end: int) -> tuple[int, Fields]:
        """Step from the newest checkpoint, and set new ones, until the rest up to `end` fits.

        Returns the position and the state there.
        """
        held, costs = self._held, self._costs
        position, state = held.pop() if held else (0, self._first_state())
        # The state in hand counts as a checkpoint, except for the first, which is the user's.
        room = self._room - (len(held) + bool(position)) * costs.state
        while room >= costs.step and (ahead := steps_to_checkpoint(end - position, room, costs)):
            held += [(position, state)] * bool(position)
            state, position = self._take(state, position, position + ahead), position + ahead
            room -= costs.state if fits_checkpoint(room, costs) else room + 1
        return position, state

    def _save_again(self, end: int) -> None:
        """Recompute the last stretch before `end`."""
        code, (position, state) = self._lowering(backwards=False)[0], self._to_last_stretch(end)
        # The state at `end` is not needed, so the last step is taken only to save a new value.
        is_spared = code.saved_without_stepping(state) is not None
        state = self._take(state, position, end - is_spared, self._saved)
        self._saved += [code.saved_without_stepping(state) or []] * is_spared

    # Backwards

    def vjp(self, bars: Bars) -> None:
        try:
            if bars.states is None and not self._has_failed:
                with suppress(*NUMERICAL):
                    return self._vjp_in_buffers(bars)
        finally:
            self._release()
        return super().vjp(bars)

    def _vjp_in_buffers(self, bars: Bars) -> None:
        (code, bound), times, end = self._lowering(backwards=True), self._course.times, self._steps
        # The bars have a pool of their own, so that all else is freed before they are delivered.
        pool = BufferPool()
        bar = code.load(None if bars.ends is None else as_rows(bars.ends)[0], pool, bound.threads)
        tables = [np.zeros(size) for size in self._sweeps.backward.tables]
        while end:
            if not self._saved:
                self._save_again(end)
            count = len(self._saved)
            with self._kernel.running("scan_adjoint", self._stack[0][1], times[:1], count):
                for indices in self._kernel.channel.watch(
                    code.calls(times.index[end - count : end][::-1])
                ):
                    saved = [self._saved.pop() for _ in indices]
                    bar = code.reverse(bound, bar, indices, pool, bars.total, saved, tables)
                    del saved
            end -= count
        self._release()
        self._deliver(bar, tables, bars)

    def _deliver(self, bar: Fields, tables: list[Data], bars: Bars) -> None:
        """Write the results of a reversal, unless any is not finite."""
        code, bound = self._lowering(backwards=True)
        leaves = self._sweeps.p_bar(code.sums(bar) + tables)
        if not (code.is_finite(bar) and all(np.isfinite(x).all() for x in (*tables, *leaves))):
            raise _LeftToRows
        _store(code, bound, bar, bars.u)
        for view, leaf in zip(self._kernel.parameters.space.views(bars.p), leaves, strict=True):
            view += leaf

    def stored(self) -> Iterator[Data]:
        yield from super().stored()
        yield from (x for fields in (*self._saved, *(x for _, x in self._held)) for x in fields)

    def for_reading(self) -> Chains:
        twin = super().for_reading()
        assert isinstance(twin, GridChain)
        twin._release()
        return twin
