"""Recorded states at evenly spaced time points, spread over the ranks."""

from typing import Any

from tapebraid._grid.partition import Partition, locate
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._tape.linear import Sum
from tapebraid._tape.operators import Recorded
from tapebraid._tape.recorder import Recorder, Var


class Block(Recorded):
    """The states at some time points. Each rank holds those in its own stretch of time.

    Blocks at the same points can be added and subtracted, and any block scaled by a number.
    ``block[a:b:c]`` slices it like a list of its points, whichever ranks hold them.

    Attributes
    ----------
    points : range
        The indices of the points on the finest grid.
    """

    def __init__(self, recorder: Recorder, partition: Partition, points: range, var: Var) -> None:
        self._recorder, self._partition, self._var = recorder, partition, var
        self.points = points

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, part: slice) -> "Block":
        if not isinstance(part, slice):
            raise TypeError(f"Index a block with a slice, such as u[:1] or u[-1:], not {part!r}.")
        return self.at(self.points[part])

    def at(self, points: range) -> "Block":
        """The part of this block at `points`, which are increasing fine-grid indices."""
        if not isinstance(points, range) or points.step < 0:
            raise ValueError(f"Points must be an increasing range, not {points!r}.")
        if locate(points, self.points) is None:
            raise ValueError(f"A block at {self.points} has no states at some of {points}.")
        own = self._partition.own
        rows = locate(own(points), own(self.points))
        return self._with(points, self._var[rows or slice(0)])

    def merge(self, *others: "Block") -> "Block":
        """One block of these states and those of `others`. Their points must interlock evenly."""
        blocks = [block for block in (self, *map(self._same_space, others)) if len(block)]
        if len(blocks) <= 1:
            return blocks[0] if blocks else self
        first, second, *_ = sorted(i for block in blocks for i in block.points[:2])
        points = range(first, max(block.points[-1] for block in blocks) + 1, second - first or 1)
        places = [locate(block.points, points) for block in blocks]
        covered = bytearray(len(points))
        for place, block in zip(places, blocks, strict=True):
            if place is not None:
                covered[place] = b"\1" * len(block)
        if sum(map(len, blocks)) != len(points) or 0 in covered:
            raise ValueError(
                f"Blocks at {[block.points for block in blocks]} cannot be merged: together they "
                "must hold evenly spaced points, each once."
            )
        out = self._blank(points)
        for block in blocks:
            out._write(block)
        return out

    def values(self) -> Any:
        """A plain copy of the states on every rank, with time on the first axis. Collective.

        It has no derivative, so use it only in terms that vanish at the solution.
        """
        self._recorder.check_open()
        space, own = self._var.space, Trajectory((self._partition.own(self.points), self._var.data))
        data = own.gather(self._recorder.channel, space, as_indices(self.points))
        assert data is not None
        return space.export(data)

    def _with(self, points: range, var: Var) -> "Block":
        return Block(self._recorder, self._partition, points, var)

    def _blank(self, points: range) -> "Block":
        """Room for states like these at other points."""
        count = len(self._partition.own(points))
        return self._with(points, self._recorder.blank(self._var.space, count))

    def _write(self, part: "Block", *, add: bool = False) -> None:
        """Copy or add `part` to its points of this block, which nothing has read yet."""
        if len(part._var):
            self._recorder.record(Sum(self.at(part.points)._var, (1, part._var), add=add))

    def _same_space(self, other: Any) -> "Block":
        if not isinstance(other, Block):
            raise TypeError(f"Expected a block of states, not a {type(other).__name__}.")
        other._check_on(self._recorder)
        if other._var.space != self._var.space:
            raise ValueError(
                f"Blocks of {self._var.space!r} and of {other._var.space!r} do not go together. "
                "Bring them to one level with restrict or prolong."
            )
        return other

    def _operand(self, other: Any) -> "Block":
        block = self._same_space(other)
        if block.points != self.points:
            raise ValueError(
                f"Cannot add blocks at different points, {self.points} and {block.points}. "
                "Select the same ones, as in u + v.at(u.points)."
            )
        return block

    def _result(self, var: Var, terms: list[tuple[complex, "Block"]]) -> "Block":
        return self._with(self.points, var)

    def __repr__(self) -> str:
        return f"<block of {self._var.space!r} at {self.points}>"
