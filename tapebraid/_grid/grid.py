"""One level of the time grid, with the recorded operations that methods are written in."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from tapebraid._arguments import whole_number
from tapebraid._engines.chains import Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, as_slice, shifted
from tapebraid._grid.allowance import Allowance
from tapebraid._grid.arrivals import arriving, receive
from tapebraid._grid.block import Block
from tapebraid._grid.chain import Chain
from tapebraid._grid.gathering import Groups, sweep_group
from tapebraid._grid.intervals import Intervals
from tapebraid._grid.joining import Join, carried
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.actions import Step, TransferStep
from tapebraid._model.adapters import method_step_rules
from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import Coarse, calls_of
from tapebraid._model.function import Function
from tapebraid._model.transfer import Transfer, check_transfer
from tapebraid._tape.recorder import Var
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data


class Grid:
    """A level of the time grid. Every operation is collective, batched and recorded.

    Below, Φ is one step of this level, and the optional block `g` is added after each step:
    ``u_i = Φ(u_{i-1}) + g_i``. It must hold every point that is stepped to.

    Attributes
    ----------
    points : range
        The fine-grid indices of this level's points.
    level : int
        What steps see as ``at.level``.
    """

    def __init__(
        self,
        bound: BoundProblem,
        p: Var,
        u: Block,
        example: Data,
        measurement: Measurement,
        allowance: Allowance,
    ) -> None:
        self.points = range(bound.timeline.steps + 1)
        self.level = 0
        self._bound, self._p, self._measurement = bound, p, measurement
        self._recorder, self._partition = u._recorder, u._partition
        self._space, self._example, self._allowance = u._var.space, example, allowance
        self._kernel, self._calls = bound.step, 1
        self._transfers: tuple[Kernel, Kernel] | None = None

    def coarsen(self, factor: int, transfer: Transfer | None = None) -> "Grid":
        """The next level: every `factor`-th point, and coarser in space too with `transfer`."""
        return self._coarsen(factor, transfer, None)

    def _coarsen(self, factor: int, transfer: Transfer | None, step: Coarse) -> "Grid":
        check_transfer(transfer)
        coarse = copy(self)
        coarse.points = self.points[:: whole_number(factor, "factor", 1)]
        coarse.level, coarse._transfers = self.level + 1, None
        if transfer is not None:
            down, up, coarse._example = self._bound.transfer(
                transfer, self.level, self._space, self._example
            )
            coarse._space, coarse._transfers = down.target, (down, up)
        level = self._bound.level(coarse.level, coarse.points.step, coarse._space, step)
        coarse._calls = calls_of(step, coarse.points.step)
        coarse._kernel = self._bound.add_level(level, coarse._transfers, coarse._example)
        return coarse

    def using(self, function: Callable[..., Any], *blocks: Block) -> "Stepper":
        """This level's `step` and `sweep`, with ``function(u, p, at, *states)`` in place of Φ.

        `states` are those of `blocks` at the point that the step arrives at.
        """
        return Stepper(self, function, blocks)

    def restrict(self, u: Block) -> Block:
        """States of the next finer level, as states of this one. The points stay the same."""
        return u if self._transfers is None else self._transfer(self._transfers[0], u)

    def prolong(self, u: Block) -> Block:
        """States of this level, as states of the next finer one. The points stay the same."""
        return u if self._transfers is None else self._transfer(self._transfers[1], u)

    def step(self, u: Block, g: Block | None = None) -> Block:
        """One step from each point of `u`, all at once. The grid's last point takes none."""
        self._check(u, g)
        stride = self.points.step
        u = u[:-1] if self.points[-1] in u.points else u
        self._count(len(u), len(u))
        out, record = u._blank(shifted(u.points, stride)), self._recorder.record
        sources, targets = self._partition.own(u.points), self._partition.own(out.points)
        if sources:
            with arriving(out, shifted(sources, stride)) as ends:
                record(self._chain(u._var, sources, 1, ends))
        if targets and targets[0] - stride not in sources:
            receive(out, targets[0], targets[0] - stride)
        if g is not None:
            out._write(g.at(out.points), add=True)
        return out

    def _chain(self, u: Var, starts: range, steps: int, ends: Var) -> Chain:
        times = self._times(starts)
        chains = self._kernel.chains(times, steps, self._p.data)
        keep = Keep.DERIVATIVES if self._recorder.recording else Keep.NOTHING
        return Chain(chains, times, steps, u, self._p, keep, ends=ends)

    def sweep(self, u: Block, g: Block | None = None, steps: int | None = None) -> Block:
        """Step sequentially from the first point of `u`, to the end or for at most `steps` steps.

        The result holds the starting point and every point reached.
        """
        self._check(u, g)
        if not len(u):
            raise ValueError("sweep needs a block with a point to start from, not an empty one.")
        points = self.points[self.points.index(u.points[0]) :]
        points = points if steps is None else points[: whole_number(steps, "steps", 0) + 1]
        self._count(1, len(points) - 1)
        seconds = self._bound.step_seconds * self._calls
        count = sweep_group(self._partition.size, len(points) - 1, self._space.nbytes, seconds)
        if count == 1 or not isinstance(self._space, ArraySpace):
            return self._sweep(u[:1], g, points)
        groups = Groups(self._partition, count)
        g = None if g is None else groups.gathered(g.at(points[1:]))
        return groups.scattered(self._sweep(groups.gathered(u[:1]), g, points))

    def _sweep(self, first: Block, g: Block | None, points: range) -> Block:
        out = first._blank(points)
        out._write(first)
        self._intervals(points, first, len(points) * points.step, g=g, states=out)
        return out

    def fill(self, u: Block, g: Block | None = None) -> Block:
        """F-relaxation: step from each point of `u` to just short of where the next is due.

        The result holds `u` and every point reached.
        """
        self._check(u, g)
        if not len(u):
            return u
        end = min(u.points[-1] + u.points.step, self.points[-1] + 1)
        out = u._blank(range(u.points[0], end, self.points.step))
        self._count(len(u), len(out) - len(u))
        out._write(u)
        self._intervals(out.points, u, u.points.step, g=g, states=out)
        return out

    def advance(self, u: Block, g: Block | None = None) -> Block:
        """F- then C-relaxation: where the steps from each point of `u` arrive at the next.

        The result is at the points of ``u[1:]``.
        """
        self._check(u, g)
        return self._advance(u, u[:-1], g=g)

    def measure(self, u: Block) -> Block:
        """`advance`, while the driver takes the objective and the residual from these states.

        Call it once in an iteration, on the finest level, with a state for every C-point.
        """
        return self._measure(u, None)

    def _measure(self, u: Block, checkpoints: int | None) -> Block:
        self._check(u, None)
        measurement = self._measurement
        if self.level or measurement.start is not None or u.points != measurement.points:
            raise ValueError(
                "Call grid.measure once in an iteration, on the finest grid, with a block at "
                f"{measurement.points}. Elsewhere use grid.advance."
            )
        # A block of one point may have any stride, and the intervals need that of the C-points.
        u = measurement.start = u._with(measurement.points, u._var)
        states = u._blank(self.points) if measurement.keeps_states else None
        measurement.arrivals = self._advance(
            u, u, states=states, measurement=measurement, checkpoints=checkpoints
        )
        if states is not None:
            states._write(u)
            measurement.states = Trajectory((self._partition.own(self.points), states._var.data))
        return measurement.arrivals

    def _advance(self, u: Block, starts: Block, **options: Any) -> Block:
        """Step through the intervals that begin at `starts`, and on to the points of ``u[1:]``."""
        out = u._blank(u.points[1:])
        if len(starts):
            end = min(starts.points[-1] + u.points.step, self.points[-1])
            points = range(starts.points[0], end + 1, self.points.step)
            self._count(len(starts), len(points) - 1)
            self._intervals(points, starts, u.points.step, arrivals=out, **options)
        return out

    def _run_up(self, points: range, steps: int) -> Block:
        """A guess at `points`: the initial state, put `steps` before each and stepped there.

        It suits a system that forgets its past within so many steps. It has no derivative.
        """
        own = self._partition.own(points)
        data = self._space.empty(len(own))
        data[:] = self._example
        self._count(len(points) - 1, (len(points) - 1) * steps)
        if steps and (later := own[0 in own :]):
            rows = data[0 in own :]
            times, p = self._times(shifted(later, -steps)), self._p.data
            chains = self._allowance.chains(self._kernel, times, steps, p, None, Keep.NOTHING)
            chains.forward(rows.copy(), None, None, rows, Keep.NOTHING)
        var = self._recorder.variable(self._space, data)
        return Block(self._recorder, self._partition, points, var)

    def _intervals(self, points: range, u: Block, gap: int, **options: Any) -> None:
        Intervals(
            self._kernel, self._times, self._p, points, u, gap, self._allowance, **options
        ).record()

    def _count(self, chains: int, steps: int) -> None:
        if chains and steps:
            self._bound.passes.append((self.level, chains, steps))

    def _times(self, points: range) -> Times:
        return self._bound.timeline.for_steps(points, self.points.step, self.level)

    def _transfer(self, kernel: Kernel, u: Block) -> Block:
        self._check_space(u, kernel.space)
        own = self._partition.own(u.points)
        out = self._recorder.blank(kernel.target, len(own))
        times = Times(self._bound.timeline.t[as_slice(own)], 0.0, own, self.level - 1, own)
        if own:
            self._recorder.record(TransferStep(kernel, out, u._var, self._p, times))
        return u._with(u.points, out)

    def _check_space(self, u: Any, space: Any) -> None:
        if not isinstance(u, Block):
            raise TypeError(f"A grid works on blocks of states, not on a {type(u).__name__}.")
        u._check_on(self._recorder)
        if u._var.space != space:
            raise ValueError(
                f"Expected states of the form {space!r}, not {u._var.space!r}. Bring the block "
                "to the right level with restrict or prolong."
            )

    def _check(self, u: Block, g: Block | None) -> None:
        for block in (u,) if g is None else (u, g):
            self._check_space(block, self._space)
        if any(index not in self.points for index in u.points[:2]):
            raise ValueError(
                f"A block at {u.points} does not lie on level {self.level}, whose points are "
                f"{self.points}. Select some of those, as in u.at(grid.points)."
            )

    def __repr__(self) -> str:
        return f"<level {self.level} at {self.points}>"


class Stepper:
    """u_i = function(u_{i-1}, p, at, x_i, y_i, ...) + g_i, for given blocks x, y, ..."""

    def __init__(self, grid: Grid, function: Callable[..., Any], given: Sequence[Block]) -> None:
        if isinstance(function, Function) or not callable(function):
            raise TypeError(
                "grid.using takes an undecorated function (u, p, at, *states) of one time point, "
                f"not {function!r}."
            )
        space, bound = grid._space, grid._bound
        if not isinstance(space, ArraySpace):
            raise TypeError(
                "grid.using needs states made of arrays. With an opaque state, let the problem's "
                "step choose what to do by at.level."
            )
        for block in given:
            grid._check_space(block, space)
        self._grid, self._given = grid, given
        state = space.structure.marked().build(space.first(grid._example))
        self._joined = ArraySpace((state,) * (1 + len(given)), "the state", order=space.order)
        rules = method_step_rules(function, bound.step_rules)
        example = np.tile(grid._example, 1 + len(given))
        times = bound.timeline.for_steps(
            range(1), min(grid.points.step, bound.timeline.steps), grid.level
        )
        self._kernel = bound.kernel(rules, self._joined, space, example, times)

    def step(self, u: Block, g: Block | None = None) -> Block:
        """As `Grid.step`."""
        grid, recorder = self._grid, u._recorder
        grid._check(u, g)
        stride = grid.points.step
        before = carried(u[:-1] if grid.points[-1] in u.points else u, stride)
        parts = [block.at(before.points)._var for block in (before, *self._given)]
        out = u._blank(before.points)
        if reached := u._partition.own(out.points):
            joined = recorder.blank(self._joined, len(reached))
            recorder.record(Join(joined, parts))
            times = grid._times(shifted(reached, -stride))
            recorder.record(Step(self._kernel, out._var, joined, grid._p, times))
        if g is not None:
            out._write(g.at(out.points), add=True)
        return out

    def sweep(self, u: Block, g: Block | None = None) -> Block:
        """As `Grid.sweep`, to the end."""
        self._grid._check(u, g)
        chain = [u[:1]]
        while len(reached := self.step(chain[-1], g)):
            chain.append(reached)
        return chain[0].merge(*chain[1:])
