"""A method bound to a problem: its C-points, and who owns them."""

from functools import cached_property

import numpy as np

from tapebraid._arguments import whole_number
from tapebraid._driver.entries import Stretches
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.partition import Partition
from tapebraid._methods.method import Method
from tapebraid._model.bound import Setup
from tapebraid._tape.recorder import Recorder
from tapebraid._vectors.space import Data


class Scheme:
    """An iterate is the block of this rank's C-points, index 0 included."""

    def __init__(self, setup: Setup, method: Method) -> None:
        self.setup, self.method = setup, method
        steps, channel = setup.timeline.steps, setup.channel
        spacing = whole_number(method.spacing(steps), f"What {method!r}.spacing returns", 1)
        self.points = range(0, steps + 1, spacing)
        self.partition = Partition(steps, spacing, channel.size, channel.rank)
        self.own = self.partition.own(self.points)
        self.fixed = int(0 in self.own and not setup.problem.periodic)
        """How many leading rows of an iterate are given, not unknown: u0, or none."""
        self.exact = len(self.points) == 1 and not setup.problem.periodic
        """With no unknowns, one pass forwards and one backwards are the whole solve."""
        self.smooth = method._outline(steps).smooth

    @cached_property
    def stretches(self) -> Stretches:
        return Stretches(self.setup, self.points, self.partition)

    def open(self, points: range, data: Data, *, recording: bool) -> tuple[Grid, Block]:
        """The finest grid on a new tape, with `data` at `points` as its input."""
        setup = self.setup
        recorder = Recorder(setup.channel, recording=recording)
        p = recorder.variable(setup.p_space, setup.p)
        u = Block(recorder, self.partition, points, recorder.variable(setup.space, data))
        measurement = Measurement(recorder, setup.model, p, self.points)
        return Grid(setup.model, p, u, setup.u0, measurement), u

    def checked(self, grid: Grid, u: object, source: str) -> Block:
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
        if data.dtype != object and np.array_equal(data[: self.fixed], self.setup.u0[: self.fixed]):
            return data
        x = self.setup.space.combine((1, data))
        x[: self.fixed] = self.setup.u0[: self.fixed]
        return x

    def default_guess(self) -> Data:
        u0 = self.setup.u0[: int(0 in self.own)]
        if len(self.points) == 1:
            return u0
        grid, u = self.open(range(1), u0, recording=False)
        return self.iterate_from(self.checked(grid, self.method.start(grid, u), "start")._var.data)
