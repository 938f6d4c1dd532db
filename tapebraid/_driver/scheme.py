"""A method bound to a problem: its C-points, who owns them, and one pass of it on a new tape."""

import math
from typing import NamedTuple

import numpy as np

from tapebraid._arguments import whole_number
from tapebraid._comm.headroom import free_bytes
from tapebraid._driver.memory import require_blocks
from tapebraid._driver.options import Goal
from tapebraid._engines.budget import SMALL, spare_bytes
from tapebraid._engines.schedules import anywhere
from tapebraid._errors import NonFiniteError
from tapebraid._grid.allowance import Allowance, room_for_chains
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.partition import Partition
from tapebraid._methods.method import Method
from tapebraid._model.bound import BoundProblem
from tapebraid._tape.recorder import Recorder
from tapebraid._vectors.space import Data


class Pass(NamedTuple):
    """One call of a method's `iterate`. The blocks are on its tape."""

    grid: Grid
    u: Block
    out: Block
    measurement: Measurement


class Scheme:
    """An iterate is the block of this rank's C-points, index 0 included."""

    def __init__(self, bound: BoundProblem, method: Method, goal: Goal | None = None) -> None:
        self.bound, self.method = bound, method
        steps, channel = bound.timeline.steps, bound.channel
        name = f"What {type(method).__name__}.spacing returns"
        spacing = whole_number(method.spacing(steps), name, 1)
        self.points = range(0, steps + 1, spacing)
        self.partition = Partition(steps, spacing, channel.size, channel.rank)
        self.own = self.partition.own(self.points)
        self.fixed = int(0 in self.own and not bound.periodic)
        """How many leading rows of an iterate are given and not unknown: 1 for u0, or 0."""
        self.is_sequential = len(self.points) == 1 and not bound.periodic
        """With no unknowns, one pass forwards and one backwards are the whole solve."""
        self.outline = method._outline(steps)
        self._room, self._blocks = SMALL, 0
        if len(self.points) > 1:
            memory, state = bound.budget, bound.space.nbytes
            self._blocks = require_blocks(
                method, steps, bound.space, channel.size, goal or Goal(), memory
            )
            self._room = room_for_chains(memory, self._blocks, steps, state)

    def hold_two_tapes(self) -> bool:
        """Share the memory among two iterations, if there is room for them. Collective.

        Measuring round-off takes a third for a while.
        """
        bound, blocks = self.bound, 3 * self._blocks
        memory, space = bound.budget, bound.space
        if memory is not None or anywhere(space, blocks > SMALL):
            room = spare_bytes(free_bytes(), space.nbytes) if memory is None else memory
            if bound.channel.allreduce(anywhere(space, blocks + 3 * space.nbytes > room), max):
                return False
        whole = room_for_chains(memory, blocks, bound.timeline.steps, space.nbytes)
        self._room = whole // (2 if memory is None else 3)
        return True

    def open(self, points: range, data: Data, *, recording: bool) -> tuple[Grid, Block]:
        """The finest grid on a new tape, with `data` at `points` as its input."""
        bound = self.bound
        recorder = Recorder(bound.channel, recording=recording)
        p = recorder.variable(bound.p_space, bound.p)
        u = Block(recorder, self.partition, points, recorder.variable(bound.space, data))
        measurement = Measurement(recorder, bound, p, self.points)
        return Grid(bound, p, u, bound.u0, measurement, Allowance(bound.budget, self._room)), u

    def run(self, x: Data, *, recording: bool, keep_states: bool = False) -> Pass:
        """Call the method on the iterate `x`. If it measures nothing, measure what it returns."""
        grid, u = self.open(self.points, x, recording=recording)
        grid._measurement.keeps_states = keep_states
        # The method gets a block of its own, whose name `+=` may bind to another.
        out = self._checked(grid, self.method.iterate(grid, u._with(u.points, u._var)), "iterate")
        if grid._measurement.start is None:
            grid.measure(out)
        return Pass(grid, u, out, grid._measurement)

    def _checked(self, grid: Grid, u: object, source: str) -> Block:
        """What the method returned, if it is an iterate."""
        if not isinstance(u, Block) or u.points != self.points:
            raise TypeError(
                f"{type(self.method).__name__}.{source} must return a block at the C-points, "
                f"{self.points}, not {u!r}. To put the initial state in front, use u[:1].merge(v)."
            )
        grid._check(u, None)
        return u._with(self.points, u._var)

    def iterate_from(self, data: Data) -> Data:
        """`data`, or if it does not start from the initial state, a copy that does."""
        if data.dtype != object and np.array_equal(data[: self.fixed], self.bound.u0[: self.fixed]):
            return data
        x = self.bound.space.combine((1, data))
        x[: self.fixed] = self.bound.u0[: self.fixed]
        return x

    def default_guess(self) -> Data:
        u0 = self.bound.u0[: int(0 in self.own)]
        if len(self.points) == 1:
            return u0
        grid, u = self.open(range(1), u0, recording=False)
        return self.iterate_from(self._checked(grid, self.method.start(grid, u), "start")._var.data)


def require_finite_sum(total: float) -> None:
    if not math.isfinite(total):
        raise NonFiniteError("The sum of the objective overflows. Scale the objective down.")
