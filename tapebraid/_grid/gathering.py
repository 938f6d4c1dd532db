"""Bringing the states of a group of neighbouring ranks to the first of them, and back."""

import math
from collections.abc import Callable

from tapebraid._comm.channel import Channel
from tapebraid._grid.block import Block
from tapebraid._grid.partition import Partition
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.space import Data, Space

Exchange = Callable[[Channel, Data | None], Data | None]
"""Takes this rank's rows before a move, and returns its rows after it. None stands for zeros."""

HOP, MESSAGE = 1.2e-4, 1e-5
"""The library's own seconds, for the model of cost: where a sweep passes from one rank to the next,
and for any one message."""
_GATHERED_BYTES = 2**20
"""The most that one rank takes on from its neighbours, to sweep it for them."""
_ITERATIONS, _MOVED_BYTE = 6, 1e-9


def sweep_group(ranks: int, steps: int, nbytes: int, seconds: float) -> int:
    """How many neighbouring ranks should leave a sweep to one of them, if a step takes `seconds`.

    A sweep loses time at every boundary between ranks, while a group gathers and scatters through a
    tree, and all groups at the same time. But pipelined iterations pay for the boundaries once, and
    wait for the rank that sweeps in each of them. The size of a group balances the two.
    """
    if ranks < 8 or steps <= 3 * math.isqrt(ranks):
        return 1
    each = _ITERATIONS * steps / ranks * (seconds + nbytes * _MOVED_BYTE)
    balanced = round(math.sqrt(ranks * HOP / each)) if each else ranks
    count = min(ranks, balanced, _GATHERED_BYTES * ranks // max(steps * nbytes, 1))
    return count if count >= 3 else 1


class _Tree:
    """This rank's place in the binomial tree of its group. Ranks without points take no part."""

    def __init__(self, space: Space, points: range, partition: Partition, count: int) -> None:
        rank, place = partition.rank, partition.rank % count
        last = min(rank + (place & -place or count), rank - place + count, partition.size)

        def edge(other: int) -> int:
            return partition.before(min(other, last), points) - partition.before(rank, points)

        spans = [2**n for n in range((last - rank - 1).bit_length())]
        children = [
            (rank + span, slice(edge(rank + span), edge(rank + 2 * span))) for span in spans
        ]
        self._children = [(child, rows) for child, rows in children if rows.start < rows.stop]
        self._space, self._own, self._rows = space, slice(edge(rank + 1)), edge(last)
        self._parent = rank - (place & -place) if place else None

    def up(self, channel: Channel, own: Data | None) -> Data | None:
        if not self._rows:
            return None
        parts = [(self._own, own), *((rows, channel.recv(i)) for i, rows in self._children)]
        whole = None
        if any(part is not None for _, part in parts):
            whole = self._space.empty(self._rows)
            for rows, part in parts:
                whole[rows] = 0 if part is None else part
        if self._parent is None:
            return whole
        channel.send(whole, self._parent)
        return None

    def down(self, channel: Channel, whole: Data | None) -> Data | None:
        if not self._rows:
            return None
        if self._parent is not None:
            whole = channel.recv(self._parent)
        for child, rows in reversed(self._children):
            channel.send(None if whole is None else self._space.pack(whole[rows]), child)
        return None if whole is None else whole[self._own]


class Move(Action):
    """out = x, on other ranks.   x̄ += out̄, which travels the other way"""

    kind = "move"

    def __init__(self, channel: Channel, out: Var, x: Var, forth: Exchange, back: Exchange) -> None:
        self._out, self._x, self._forth, self._back = out.ref, x.ref, forth, back
        if (moved := forth(channel, x.data)) is not None:
            out.data[...] = moved

    def transpose(self, bars: Derivatives) -> None:
        bars.add(self._x, 1, self._back(bars.channel, bars.read(self._out)))

    def tangent(self, dots: Derivatives) -> None:
        dots.add(self._out, 1, self._forth(dots.channel, dots.read(self._x)))


class Groups:
    """The first of every `count` ranks takes on the stretches of all. For arrays. Collective."""

    def __init__(self, partition: Partition, count: int) -> None:
        self._spread, self._count, self.partition = partition, count, partition.grouped(count)

    def gathered(self, u: Block) -> Block:
        tree = _Tree(u._var.space, u.points, self._spread, self._count)
        return _moved(u, self.partition, tree.up, tree.down)

    def scattered(self, u: Block) -> Block:
        tree = _Tree(u._var.space, u.points, self._spread, self._count)
        return _moved(u, self._spread, tree.down, tree.up)


def _moved(u: Block, partition: Partition, forth: Exchange, back: Exchange) -> Block:
    recorder = u._recorder
    out = Block(recorder, partition, u.points, u._var)._blank(u.points)
    recorder.record(Move(recorder.channel, out._var, u._var, forth, back))
    return out
