"""Sequential stepping in bounded memory, on Griewank's binomial checkpoint schedule."""

from collections.abc import Iterable, Iterator
from math import comb

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._grid.trajectory import Indices, Trajectory
from tapebraid._model.model import Model
from tapebraid._tape.linear import Recv, Send
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

_WINDOW_BYTES = 2**14
"""Small states are stepped several in one call, through a window of this size."""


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


class Stepper:
    """Steps and objectives over one rank's points, keeping nothing."""

    def __init__(self, model: Model, space: Space, p: Data, own: range) -> None:
        self.model, self.space, self.p, self.own = model, space, p, own
        self.step = model.step(space)
        self._window = max(_WINDOW_BYTES // max(space.planned_bytes, 1), 1)
        if isinstance(space, OpaqueSpace):  # an object may hold far more than it packs
            self._window = min(self._window, 4)

    def times(self, first: int, last: int) -> Times:
        return self.model.timeline.for_steps(range(first, last), 1, 0)

    def march(self, u: Data, first: int, last: int) -> Iterator[tuple[range, Data]]:
        """The states after `first` up to `last`, a window at a time."""
        for start in range(first, last, self._window):
            stop = min(start + self._window, last)
            window = self.space.zeros(stop - start + 1)
            window[:1] = u
            self.step.scan(window, self.times(start, stop), self.p)
            u = window[-1:]
            yield range(start + 1, stop + 1), window[1:]

    def objective(self, points: range) -> Iterator[tuple[Kernel, slice, Times]]:
        """The calls of the objective that fall to this rank among `points`."""
        first = max(self.own[0], int(self.model.periodic))
        skip = max(first - points[0], 0)
        if self.model.objective is not None:
            for rows, times in self.model.timeline.for_objective(points[skip:]):
                start = skip + (rows.start or 0)
                yield self.model.objective, slice(start, start + len(times)), times


class Checkpointed(Action):
    """out = u_last and total += Σ f(u_i), by stepping from u_first.

    The transpose recomputes each state from the nearest checkpoint before it.
    """

    kind = "checkpointed"

    def __init__(
        self, stepper: Stepper, out: Var, total: Var, u: Var, p: Var, first: int, slots: int
    ) -> None:
        self._stepper, self._u, self._first, self._slots = stepper, u, first, slots
        self._out, self._total, self._p = out.ref, total.ref, p.ref
        self._last = stepper.own[-1]
        self._stack = [(first, u.data)]

        def access(points: range, states: Data) -> None:
            for kernel, rows, times in stepper.objective(points):
                values = total.space.empty(len(times))
                kernel.apply(states[rows], times, stepper.p, values)
                total.data[0] += values.sum(axis=0)

        access(range(first, first + 1), u.data)
        index, state = first, u.data
        for goal, keep in [*self._goals(self._last), (self._last, False)]:
            for points, states in stepper.march(state, index, goal):
                access(points, states)
                state = states[-1:].copy()
            index = goal
            if keep or index == self._last - 1:  # the transpose starts there
                self._stack.append((index, state))
        out.data[:] = self._end = state

    def _goals(self, end: int) -> Iterator[tuple[int, bool]]:
        """The way from the newest checkpoint to end - 1: each stop, and whether to keep it."""
        index, free = self._stack[-1][0], self._slots - len(self._stack)
        while end - index > 1:
            index += split(end - index, free + 1)
            free -= 1
            yield index, end - index > 1

    def _state_before(self, end: int) -> Data:
        while self._stack[-1][0] >= end:
            self._stack.pop()
        index, state = self._stack[-1]
        for goal, keep in list(self._goals(end)):
            for _, states in self._stepper.march(state, index, goal):
                state = states[-1:].copy()
            index = goal
            if keep:
                self._stack.append((index, state))
        return state

    def transpose(self, bars: Derivatives) -> None:
        stepper, space = self._stepper, self._stepper.space
        seed, p_bar = bars.read(self._total), bars.view(self._p)
        state, bar = self._end, space.combine((1, bars.view(self._out)))
        for index in range(self._last, self._first - 1, -1):
            if seed is not None:
                for kernel, _, times in stepper.objective(range(index, index + 1)):
                    kernel.adjoint(state, times, stepper.p, seed, bar, p_bar)
            if index > self._first:
                state, later, bar = self._state_before(index), bar, space.zeros(1)
                times = stepper.times(index - 1, index)
                stepper.step.adjoint(state, times, stepper.p, later, bar, p_bar)
        bars.add(self._u.ref, 1, bar)

    def tangent(self, dots: Derivatives) -> None:
        stepper, space = self._stepper, self._stepper.space
        state, du, dp = self._u.data, dots.view(self._u.ref), dots.view(self._p)
        for index in range(self._first, self._last + 1):
            for kernel, _, times in stepper.objective(range(index, index + 1)):
                kernel.tangent(state, times, stepper.p, du, dp, dots.view(self._total))
            if index < self._last:
                earlier, du = du, space.zeros(1)
                times = stepper.times(index, index + 1)
                stepper.step.tangent(state, times, stepper.p, earlier, dp, du)
                [(_, state)] = stepper.march(state, index, index + 1)
        dots.add(self._out, 1, du)

    def stored(self) -> Iterable[Data]:
        return [state for _, state in self._stack]


class Recomputed(Trajectory):
    """A trajectory that is stepped through again whenever it is read."""

    def __init__(self, stepper: Stepper, u: Data, first: int) -> None:
        super().__init__()
        self._stepper, self._u, self._first = stepper, u, first

    def pieces(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        own = self._stepper.own
        if self._first in own:
            yield own[:1], self._u
        yield from self._stepper.march(self._u, self._first, own[-1])

    def at_hand(self) -> Iterator[tuple[range, Data]]:
        """It has none, and steps once more."""
        return self.pieces()

    def in_order(self) -> Iterator[tuple[int, Data]]:
        for points, states in self.pieces():
            for row, index in enumerate(points):
                yield index, states[row : row + 1]


def measure_with_checkpoints(grid: Grid, u: Block, slots: int) -> None:
    """`Grid.measure` from the one state at index 0, keeping at most `slots` states on a rank."""
    measurement = grid._begin_measurement(u)
    recorder, owner, own = u._recorder, u._partition.owner, u._partition.own(grid.points)
    measurement.arrivals, final = u[:0], u._blank(grid.points[-1:])
    if own:
        space, channel = u._var.space, recorder.channel
        first, start = max(own[0] - 1, 0), u._var
        if own[0] > 0:
            start = recorder.blank(space, 1)
            recorder.record(Recv(channel, start, owner(first)))
        end = final._var if len(final._var) else recorder.blank(space, 1)
        stepper = Stepper(grid._model, space, grid._p.data, own)
        recorder.record(Checkpointed(stepper, end, measurement.total, start, grid._p, first, slots))
        if not len(final._var):
            recorder.record(Send(channel, end, owner(own[-1] + 1)))
        measurement.states = Recomputed(stepper, start.data, first)
    measurement.finish(final)
