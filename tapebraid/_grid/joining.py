"""Bringing several blocks to one point and into one state, for a step that reads them all."""

from collections.abc import Sequence

import numpy as np

from tapebraid._engines.times import shifted
from tapebraid._grid.block import Block
from tapebraid._tape.linear import Recv, Send
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.space import Data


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


def carried(u: Block, stride: int) -> Block:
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
