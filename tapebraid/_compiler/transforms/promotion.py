"""Carries single entries of an array through a loop as numbers, if it touches no others.

In ``u[0] += dose`` or ``force[i] += pull``, a running total stands in an array. As a number, it can
be recognised for what it is.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tapebraid._compiler.ir.core import Node, placeholder
from tapebraid._compiler.ir.graph import between, rewritten
from tapebraid._compiler.ir.static_gather import SHIFT, StaticGather, positions, static_gather
from tapebraid._compiler.primitives.gather import Gather, Put

_MOST_SPLIT = 32
"""An array of up to so many entries may be carried entry by entry."""


class EntriesAsNumbers:
    """The body from `state` to `ends` of a loop that starts with `first`, with such numbers.

    An array that is carried as numbers keeps its place in the three lists, as a value that the body
    neither reads nor changes. The numbers are added at the end.
    """

    def __init__(
        self, counter: Node, state: Sequence[Node], first: Sequence[Node], ends: Sequence[Node]
    ) -> None:
        self.state, self.first, self.ends = list(state), list(first), list(ends)
        self._counter, self._count = counter, len(state)
        self._rebuild: dict[int, Callable[[Sequence[Node]], Node]] = {}
        for n in range(self._count):
            if self.ends[n].op == Put():
                self._at_one_place(n)
            elif type(self.ends[n].op) is StaticGather and state[n].size <= _MOST_SPLIT:
                self._entry_by_entry(n)

    def arrays(self, results: Sequence[Node]) -> list[Node]:
        """The results of the loop as it was given, from those of the one with numbers."""
        return [
            self._rebuild[n](results) if n in self._rebuild else results[n]
            for n in range(self._count)
        ]

    def _replace(self, n: int, ends: list[Node], numbers: list[Node], first: list[Node]) -> bool:
        """Carry the `numbers` in place of array `n`, unless the new `ends` still need that."""
        ends[n], array = self.first[n], self.state[n]
        if array in ends or between([array], ends):
            return False
        self.ends, self.state, self.first = ends, self.state + numbers, self.first + first
        return True

    def _at_one_place(self, n: int) -> None:
        """For an array that is read and updated only at one index, which the loop does not move."""
        (_, index, value), start, place = self.ends[n].args, self.first[n], len(self.state)
        if index in (given := [self._counter, *self.state]) or between(given, [index]):
            return
        number, read = placeholder(index.shape, start.dtype), (self.state[n], index)
        ends = rewritten(
            [*self.ends, value],
            lambda x, _: number if type(x.op) is Gather and x.args == read else None,
            self._counter.order,
        )
        version = self.ends[n]
        while version.op == Put() and version.args[1] is index:
            version = version.args[0]
        first = Gather().make([start, index], index.shape, start.dtype)
        if version is self.state[n] and self._replace(n, ends, [number], [first]):
            self._rebuild[n] = lambda x: Put().make(
                [start, index, x[place]], start.shape, start.dtype
            )

    def _entry_by_entry(self, n: int) -> None:
        """For a short array that is read and written at constant positions."""
        array, place, size = self.state[n], len(self.state), self.state[n].size
        numbers = [placeholder((), array.dtype) for _ in range(size)]
        entries = {array: numbers}
        for node in between([array], self.ends[n : n + 1]):
            if max(x.size for x in (node, *node.args)) > _MOST_SPLIT or not (
                node.op.pointwise or type(node.op) is StaticGather
            ):
                return
            args = [entries.get(x) or _entries(x) for x in node.args]
            entries[node] = _of_entries(node, args)
        if self.ends[n] in entries and self._replace(
            n, [*self.ends, *entries[self.ends[n]]], numbers, _entries(self.first[n])
        ):
            codes = positions(array.shape) << SHIFT
            self._rebuild[n] = lambda x: static_gather(x[place : place + size], codes, array.dtype)


def _entries(node: Node) -> list[Node]:
    return [static_gather([node], i, node.dtype) for i in range(node.size)]


def _of_entries(node: Node, args: list[list[Node]]) -> list[Node]:
    """The entries of a move or a pointwise operation, from those of its arguments."""
    op = node.op
    if isinstance(op, StaticGather):
        places = (divmod(code, 1 << SHIFT) for code in op.codes.array.ravel().tolist())
        return [args[i][j] if i >= 0 else static_gather([None], 0, node.dtype) for i, j in places]
    spread = [np.broadcast_to(positions(x.shape), node.shape).flat for x in node.args]
    rows = zip(*([own[i] for i in at] for own, at in zip(args, spread, strict=True)), strict=True)
    return [op.make(row, (), node.dtype) for row in rows]
