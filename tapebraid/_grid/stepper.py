"""A method's own step on a level: one that may read other blocks at the point that it reaches."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from tapebraid._engines.times import Times, shifted
from tapebraid._grid.block import Block
from tapebraid._model.actions import Step
from tapebraid._model.adapters import method_step_rules
from tapebraid._model.function import Function
from tapebraid._model.model import Model
from tapebraid._tape.linear import Recv, Send
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space


class Level(Protocol):
    """What a stepper needs of its grid."""

    points: range
    level: int
    _model: Model
    _p: Var
    _space: Space
    _example: Data

    def _times(self, points: range) -> Times: ...
    def _check(self, u: Block, g: Block | None) -> None: ...
    def _check_space(self, u: Any, space: Any) -> None: ...


class Join(Action):
    """out_i = (x_i, y_i, ...).   x̄_i += the columns of out̄_i that came from x, and so on"""

    kind = "join"

    def __init__(self, out: Var, parts: Sequence[Var]) -> None:
        self._out, self._parts = out.ref, [part.ref for part in parts]
        for columns, part in zip(self._split(out.data), parts, strict=True):
            columns[...] = part.data

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is not None:
            for columns, part in zip(self._split(bar), self._parts, strict=True):
                bars.add(part, 1, columns)

    def tangent(self, dots: Derivatives) -> None:
        for columns, part in zip(self._split(dots.view(self._out)), self._parts, strict=True):
            columns += dots.view(part)

    def _split(self, data: Data) -> list[Data]:
        return np.hsplit(data, len(self._parts))


class Stepper:
    """u_i = function(u_{i-1}, p, at, x_i, y_i, ...) + g_i, for given blocks x, y, ..."""

    def __init__(self, grid: Level, function: Callable[..., Any], given: Sequence[Block]) -> None:
        if isinstance(function, Function) or not callable(function):
            raise TypeError(
                "grid.using takes an undecorated function (u, p, at, *states) of one time point, "
                f"not {function!r}."
            )
        space, model = grid._space, grid._model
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
        rules = method_step_rules(function, model._step)
        example = np.tile(grid._example, 1 + len(given))
        times = model.timeline.for_steps(
            range(1), min(grid.points.step, model.timeline.steps), grid.level
        )
        self._kernel = model.kernel(rules, self._joined, space, example, times)

    def step(self, u: Block, g: Block | None = None) -> Block:
        """As `Grid.step`."""
        grid, recorder = self._grid, u._recorder
        grid._check(u, g)
        stride = grid.points.step
        before = _carried(u[:-1] if grid.points[-1] in u.points else u, stride)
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


def _carried(u: Block, stride: int) -> Block:
    """The states of `u`, each moved on by `stride` indices. At most one leaves a rank."""
    recorder, partition = u._recorder, u._partition
    out = u._blank(shifted(u.points, stride))
    sources, targets = partition.own(u.points), partition.own(out.points)
    staying = len(sources)
    if sources and sources[-1] + stride not in targets:
        staying -= 1
        recorder.record(Send(recorder.channel, u._var[-1:], partition.owner(sources[-1] + stride)))
    out._write(u._with(shifted(sources[:staying], stride), u._var[:staying]))
    if len(targets) > staying:
        recorder.record(Recv(recorder.channel, out._var[:1], partition.owner(targets[0] - stride)))
    return out
