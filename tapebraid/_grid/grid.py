"""One level of the time grid, with the recorded operations that methods are written in."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from tapebraid._arguments import whole_number
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, as_slice, shifted
from tapebraid._grid.block import Block
from tapebraid._grid.chains import Relaxation
from tapebraid._grid.gathering import Groups
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.partition import sweep_group
from tapebraid._grid.stepper import Stepper
from tapebraid._model import actions
from tapebraid._model.model import Model
from tapebraid._model.transfer import Transfer, check_transfer
from tapebraid._tape.linear import Clone, Recv, Send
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
        self, model: Model, p: Var, u: Block, example: Data, measurement: Measurement
    ) -> None:
        self.points = range(model.timeline.steps + 1)
        self.level = 0
        self._model, self._p, self._measurement = model, p, measurement
        self._recorder, self._partition = u._recorder, u._partition
        self._space, self._example = u._var.space, example
        self._transfers: tuple[Kernel, Kernel] | None = None

    def coarsen(self, factor: int, transfer: Transfer | None = None) -> "Grid":
        """The next level: every `factor`-th point, and coarser in space too with `transfer`."""
        check_transfer(transfer)
        coarse = copy(self)
        coarse.points = self.points[:: whole_number(factor, "factor", 1)]
        coarse.level, coarse._transfers = self.level + 1, None
        if transfer is not None:
            down, up, coarse._example = self._model.transfer(
                transfer, self.level, self._space, self._example
            )
            coarse._space, coarse._transfers = down.target, (down, up)
        key = (coarse.level, coarse.points.step, coarse._space)
        self._model.add_level(key, coarse._transfers, coarse._example)
        return coarse

    def using(self, function: Callable[..., Any], *blocks: Block) -> Stepper:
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
        out = self._step(u, g)
        self._count(len(out), len(out))
        return out

    def _step(self, u: Block, g: Block | None, into: Block | None = None) -> Block:
        stride, own = self.points.step, self._partition.own
        if self.points[-1] in u.points:
            u = u[:-1]
        reached = shifted(u.points, stride)
        out = u._blank(reached) if into is None else into.at(reached)
        sources, targets = own(u.points), own(out.points)
        record, channel = self._recorder.record, self._recorder.channel

        def step_rows(into: Var, start: Var, points: range) -> None:
            if not points:
                return
            kernel, times, p = self._kernel, self._times(points), self._p
            if kernel.takes_chains(times, p.data):
                recording = self._recorder.recording
                record(actions.Chain(kernel, times, 1, start, p, ends=into, recording=recording))
            else:
                record(actions.Step(kernel, into, start, p, times))

        # At most one state leaves this rank and one comes in. They travel while the rest is
        # stepped, and so do their adjoints.
        if sources and sources[-1] + stride not in targets:
            record(Send(channel, u._var[-1:], self._partition.owner(sources[-1] + stride)))
            sources = sources[:-1]
        arriving = len(targets) - len(sources)
        step_rows(out._var[arriving:], u._var[: len(sources)], sources)
        if arriving:
            before = shifted(targets[:1], -stride)
            ghost = self._recorder.blank(self._space, 1)
            record(Recv(channel, ghost, self._partition.owner(before[0])))
            step_rows(out._var[:1], ghost, before)
        if g is not None:
            out._write(g.at(out.points), add=True)
        return out

    def sweep(self, u: Block, g: Block | None = None, steps: int | None = None) -> Block:
        """Step sequentially from the first point of `u`, to the end or for at most `steps` steps.

        The result holds the starting point and every point reached.
        """
        self._check(u, g)
        if not len(u):
            raise ValueError("sweep needs a block with a point to start from, not an empty one.")
        points = self._stretch(u, None if steps is None else whole_number(steps, "steps", 0))
        self._count(1, len(points) - 1)
        count = sweep_group(self._partition.size, len(points) - 1, self._space.nbytes)
        if count == 1 or not isinstance(self._space, ArraySpace):
            return self._sweep(u, g, steps)
        few, groups = copy(self), Groups(self._partition, count)
        few._partition = groups.partition
        g = None if g is None else groups.gathered(g.at(points[1:]))
        return groups.scattered(few._sweep(groups.gathered(u[:1]), g, steps))

    def _stretch(self, u: Block, steps: int | None) -> range:
        points = self.points[self.points.index(u.points[0]) :]
        return points if steps is None else points[: steps + 1]

    def _sweep(self, u: Block, g: Block | None, steps: int | None) -> Block:
        points = self._stretch(u, steps)
        if self._takes_chains():
            out = u._blank(points)
            out._write(u[:1])
            self._relax(points, u[:1], len(points) * points.step, g=g, states=out)
            return out
        forcing = None if g is None else g.at(points[1:])._var
        stride, own, owner = points.step, self._partition.own(points), self._partition.owner
        record, channel = self._recorder.record, self._recorder.channel
        if not own:
            return u._blank(points)

        ghosts = int(own[0] != points[0])  # a row for the state before this rank's first
        chain = self._recorder.variable(self._space, self._space.zeros(len(own) + ghosts))
        if forcing is not None:
            record(Clone(chain[1:], forcing))
        if ghosts:
            record(Recv(channel, chain[:1], owner(own[0] - stride)))
        else:
            record(Clone(chain[:1], u._var[:1]))
        if sources := range(own[0] - ghosts * stride, own[-1], stride):
            record(actions.Sweep(self._kernel, chain, self._p, self._times(sources)))
        if own[-1] != points[-1]:
            record(Send(channel, chain[-1:], owner(own[-1] + stride)))
        return u._with(points, chain[ghosts:])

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
        if self._takes_chains():
            out._write(u)
            self._relax(out.points, u, u.points.step, g=g, states=out)
            return out
        for tile in self._tiles(u):
            for states in self._f_relax(tile, g):
                out._write(states)
        return out

    def advance(self, u: Block, g: Block | None = None) -> Block:
        """F- then C-relaxation: where the steps from each point of `u` arrive at the next.

        The result is at the points of ``u[1:]``.
        """
        return self._advance(u, g, None, u[:-1])

    def measure(self, u: Block) -> Block:
        """`advance`, while the driver takes the objective and the residual from these states.

        Call it once in an iteration, on the finest level, with a state for every C-point.
        """
        measurement = self._begin_measurement(u)
        u = u.at(measurement.points)  # one point alone may have any stride
        measurement.arrivals = self._advance(u, None, measurement, u)
        return measurement.arrivals

    def _begin_measurement(self, u: Block) -> Measurement:
        self._check(u, None)
        measurement = self._measurement
        if self.level or measurement.start is not None or u.points != measurement.points:
            raise ValueError(
                "Call grid.measure once in an iteration, on the finest grid, with a block at "
                f"{measurement.points}. Elsewhere use grid.advance."
            )
        measurement.start = u[:]
        measurement.final = u._blank(self.points[-1:])  # as on the ranks that never see it
        return measurement

    def _advance(
        self, u: Block, g: Block | None, measurement: Measurement | None, starts: Block
    ) -> Block:
        """Go through the intervals that begin at `starts`, and step on from their ends."""
        self._check(u, g)
        out = u._blank(u.points[1:])
        if len(starts):
            end = min(starts.points[-1] + starts.points.step, self.points[-1])
            self._count(len(starts), (end - starts.points[0]) // self.points.step)
            if self._takes_chains(None if measurement is None else self._model.objective):
                if measurement is not None and not self._model.periodic:
                    measurement.access(u[:1])
                points = range(starts.points[0], end + 1, self.points.step)
                self._relax(
                    points, starts, u.points.step, g=g, arrivals=out, measurement=measurement
                )
                return out
        for tile in self._tiles(starts):
            for states in self._f_relax(tile, g):
                if measurement is not None:
                    measurement.visit(states)
            self._step(states[-1:] if len(tile) == 1 else states, g, out)
        return out

    def _run_up(self, points: range, steps: int) -> Block:
        """A guess at `points`: the initial state, put `steps` before each and stepped there."""
        own = self._partition.own(points)
        data = self._space.empty(len(own))
        data[:] = self._example
        if steps and self._takes_chains():
            self._count(len(points) - 1, (len(points) - 1) * steps)
            if later := own[0 in own :]:
                rows = data[0 in own :]
                start, ends = (self._recorder.variable(self._space, x) for x in (rows.copy(), rows))
                times = self._times(shifted(later, -steps))
                actions.Chain(
                    self._kernel, times, steps, start, self._p, ends=ends, recording=False
                )
        var = self._recorder.variable(self._space, data)
        return Block(self._recorder, self._partition, points, var)

    def _takes_chains(self, objective: Kernel | None = None) -> bool:
        first = self.points[: len(self.points) > 1]
        return bool(first) and self._kernel.takes_chains(
            self._times(first), self._p.data, objective
        )

    def _relax(self, points: range, u: Block, gap: int, **blocks: Any) -> None:
        Relaxation(self._kernel, self._times, self._p, points, u, gap, **blocks).record()

    def _tiles(self, u: Block) -> Iterator[Block]:
        """The intervals that concern this rank, in groups that take each step as one batch.

        The last comes first, as it ends with a message to the next rank. The interval that runs
        in from the rank before comes last, when its message has had time to arrive.
        """
        own = self._partition.positions(u.points)
        count, kernel = own.stop - own.start, self._kernel
        length = u.points.step // self.points.step
        few_and_long = length >= 16 and count <= (4 if kernel.batched else length)
        singly = (slice(i, i + 1) for i in reversed(range(count)))
        for part in singly if few_and_long else kernel.batches(count, backwards=True):
            yield u[own.start + part.start : own.start + part.stop]
        if own.start:
            yield u[own.start - 1 : own.start]

    def _f_relax(self, u: Block, g: Block | None) -> Iterator[Block]:
        """The states of the intervals that start at `u`: in lockstep, or one in a single sweep."""
        steps = u.points.step // self.points.step - 1
        if len(u) == 1:
            yield self._sweep(u, g, steps)
            return
        yield u
        for _ in range(steps):
            u = self._step(u, g)
            yield u

    def _count(self, chains: int, steps: int) -> None:
        if chains and steps:
            self._model.passes[self.level, chains, steps] += 1

    @property
    def _kernel(self) -> Kernel:
        return self._model.step(self._space)

    def _times(self, points: range) -> Times:
        return self._model.timeline.for_steps(points, self.points.step, self.level)

    def _transfer(self, kernel: Kernel, u: Block) -> Block:
        self._check_space(u, kernel.space)
        own = self._partition.own(u.points)
        out = self._recorder.blank(kernel.target, len(own))
        times = Times(self._model.timeline.t[as_slice(own)], 0.0, own, self.level - 1, own)
        if own:
            self._recorder.record(actions.Transfer(kernel, out, u._var, self._p, times))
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
