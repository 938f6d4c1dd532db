"""Moves of the entries of large arrays, described by a few strided pieces in place of a table.

Slices, transposes, rolls, pads, concatenations and assignments to slices all become a `Rearrange`.
Its size does not depend on that of the arrays. Small arrays and irregular indices use the tables of
`static_gather`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided, extents, is_large, row_major
from tapebraid._compiler.ir.core import Node, Op, constant
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import SHIFT, ZERO, StaticGather, static_gather
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray, Shape

_SMALL_SHARE = 32
"""A read of less than one in so many entries goes straight to where those entries came from.

A larger read refers to the rearranged array itself, which can then be computed once for all its
readers.
"""

_BOXES_PER_EFFORT = 4
"""To look through so many pieces takes as long as to record an operation."""


class Piece(NamedTuple):
    """``result[target] = arg[source]``. The two views have the same shape."""

    arg: Any
    """The array that is read: a node, or in an operation the number of an argument."""
    target: Strided
    source: Strided

    def part(self, box: Box) -> "Piece":
        return Piece(self.arg, self.target.part(box), self.source.part(box))

    def boxed(self, shape: Shape) -> tuple[Box, "Piece"] | None:
        """If it fills a box of a result of this `shape`: that box, and the piece along its axes."""
        target, source = self.target, self.source
        if target.is_contiguous and source.is_contiguous:
            own = _range_as_box(target, shape) or target.shape
            target, source = (Strided.of(own)._replace(offset=x.offset) for x in (target, source))
        if (walk := target.walk(shape)) is None:
            return None
        box = [(i, i + 1) for i in walk.start]
        offset, strides = source.offset, [0] * len(shape)
        for move, n, stride in zip(walk.moves, source.shape, source.strides, strict=True):
            if move is None:
                if n > 1:
                    return None
                continue
            axis, step = move
            if abs(step) > 1 or box[axis][1] - box[axis][0] > 1:
                return None
            first = walk.start[axis] - (n - 1) * (step < 0)
            box[axis], strides[axis] = (first, first + n), stride * step
            offset += stride * (n - 1) * (step < 0)
        filled = tuple(box)
        source = Strided(offset, extents(filled), tuple(strides))
        return filled, Piece(self.arg, Strided.of(shape, filled), source)


def _range_as_box(run: Strided, shape: Shape) -> Shape | None:
    """The extents of the box that a contiguous `run` fills in an array of this `shape`, if any."""
    for axis, unit in enumerate(row_major(shape)):
        (first, offcut), (count, rest) = divmod(run.offset, unit), divmod(run.size, unit)
        if not (offcut or rest) and first % shape[axis] + count <= shape[axis]:
            return count, *shape[axis + 1 :]
    return None


class StridedCotangent(NamedTuple):
    """A term of a cotangent that is zero except for ``term[source] += bar[target]`` in `pieces`."""

    bar: Array
    pieces: Sequence[Piece]


@dataclass(frozen=True)
class Rearrange(Op):
    """An array of this `shape` that is zero except for its `pieces`, whose targets are disjoint.

    Its tangent is the same rearrangement of the tangents, which the jvp pass records itself.
    """

    shape: Shape
    pieces: tuple[Piece, ...]

    @cached_property
    def boxes(self) -> list[tuple[Box, Piece]] | None:
        """Each piece with the box that it fills; None if any fills something else."""
        found = [piece.boxed(self.shape) for piece in self.pieces]
        return None if None in found else [pair for pair in found if pair]

    @cached_property
    def is_view(self) -> bool:
        """Whether it is a single strided view of its argument."""
        return len(self.pieces) == 1 and self.pieces[0].target == Strided.of(self.shape)

    def codes(self) -> NDArray:
        """The codes of the `StaticGather` that does the same."""
        codes = np.full(self.shape, ZERO)
        for arg, target, source in self.pieces:
            target.view(codes)[...] = source.table() + (arg << SHIFT)
        return codes

    def codes_at(self, places: NDArray) -> NDArray:
        """Those at the flat `places`."""
        if self.boxes is None or not self.shape:
            return self.codes().take(places)
        codes, index = (
            np.full(len(places), ZERO),
            np.transpose(np.unravel_index(places, self.shape)),
        )
        for box, (arg, _, source) in self.boxes:
            low, high = np.transpose(box)
            inside = ((low <= index) & (index < high)).all(axis=1)
            codes[inside] = (index[inside] - low) @ source.strides + source.offset + (arg << SHIFT)
        return codes

    def evaluate(self, *x: NDArray) -> Any:
        def read(piece: Piece) -> NDArray:
            return piece.source.view(given[piece.arg], given[piece.arg].shape[-1:])

        given = list(map(np.ascontiguousarray, x))
        if self.is_view:
            return read(self.pieces[0])
        batch = (max(array.shape[-1] for array in x),)
        out = np.zeros(self.shape + batch, x[0].dtype)
        for piece in self.pieces:
            piece.target.view(out, batch)[...] = read(piece)
        return out

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        own = ([piece for piece in self.pieces if piece.arg == i] for i in range(len(x)))
        return [StridedCotangent(bar, pieces) for pieces in own]

    def on(self, args: Sequence[Any]) -> list[Piece]:
        """Its pieces, with the given arguments in place of their numbers."""
        return [piece._replace(arg=args[piece.arg]) for piece in self.pieces]

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        return rearranged(self.on(args), shape, dtype)

    def __str__(self) -> str:
        def text(view: Strided) -> str:
            return f"{view.offset}+{list(view.strides)}"

        pieces = (f"{list(a.shape)} at {text(a)} from {n}@{text(b)}" for n, a, b in self.pieces)
        return f"rearrange[{'; '.join(pieces)}]"


def rearranged(pieces: Iterable[Piece], shape: Shape, dtype: DType) -> Node:
    """The node that is made of `pieces` of other nodes. An `arg` of None holds zeros.

    The result is simplified, and so may be a constant or one of the arguments.
    """
    numbers: dict[Node, int] = {}
    kept = []
    for piece in (part for each in pieces for part in _traced_back(each)):
        if piece.arg in numbers or not piece.arg.equals(0):
            boxed = piece.boxed(shape)
            number = numbers.setdefault(piece.arg, len(numbers))
            kept.append((boxed[1] if boxed else piece)._replace(arg=number))
    if not kept:
        return constant(np.zeros(shape, dtype), own=True)
    op, args = Rearrange(shape, tuple(kept)), list(numbers)
    if op.is_view and args[0].shape == shape and kept[0].source.is_contiguous:
        return args[0]
    is_small = not is_large(shape) and not any(is_large(arg.shape) for arg in args)
    if is_small or wants_tables() or (op.is_view and _is_selection(args[0])):
        return static_gather(args, op.codes(), dtype)
    return Op.make(op, args, shape, dtype)


def wants_tables() -> bool:
    return (trace := current.get(None)) is not None and trace.as_tables


def _is_selection(node: Node) -> bool:
    """Whether `node` picks some entries by a table, as a mask does.

    A view of it becomes a table too, so that assigning it through a mask leaves a single move.
    """
    return type(node.op) is StaticGather and node.size < node.args[0].size


def is_small_part(view: Strided, shape: Shape) -> bool:
    return view.size * _SMALL_SHARE <= math.prod(shape)


def _traced_back(piece: Piece) -> list[Piece]:
    """`piece` in terms of what its argument was made from, if that is a view or little is read."""
    node = piece.arg
    if node is None or not piece.target.size:
        return []
    if type(op := node.op) is not Rearrange:
        return [piece]
    if op.is_view and (inner := op.pieces[0].source).is_contiguous:
        source = piece.source._replace(offset=piece.source.offset + inner.offset)
        return _traced_back(Piece(node.args[0], piece.target, source))
    if op.boxes is None or not (op.is_view or is_small_part(piece.source, node.shape)):
        return [piece]
    if (trace := current.get(None)) is not None and trace.symbolic:
        trace.spend(len(op.boxes) // _BOXES_PER_EFFORT)
    boxes = [(box, part._replace(arg=node.args[part.arg])) for box, part in op.boxes]
    found = read_through(piece, boxes, node.shape)
    return [piece] if found is None else [part for each in found for part in _traced_back(each)]


def read_through(
    piece: Piece, boxes: Iterable[tuple[Box, Piece]], shape: Shape
) -> list[Piece] | None:
    """`piece`, which reads an array of this `shape` that is made of `boxes`, in terms of those.

    It is None if the parts that come from the different boxes are not themselves boxes.
    """
    if (walk := piece.source.walk(shape)) is None:
        return None
    moving = [move[0] for move in walk.moves if move]
    if len(set(moving)) < len(moving):
        return None
    found = []
    for box, inner in boxes:
        still = (axis for axis in range(len(shape)) if axis not in moving)
        if not all(box[axis][0] <= walk.start[axis] < box[axis][1] for axis in still):
            continue
        part, strides = [], []
        for move, n in zip(walk.moves, piece.source.shape, strict=True):
            axis, step = move or (0, 0)
            part.append(steps_inside(walk.start[axis], step, n, box[axis]) if move else (0, n))
            strides.append(step * inner.source.strides[axis] if move else 0)
        if all(start < stop for start, stop in part):
            corner = tuple(
                [(i - low, i - low) for i, (low, _) in zip(walk.start, box, strict=True)]
            )
            source = Strided(inner.source.part(corner).offset, piece.source.shape, tuple(strides))
            found.append(Piece(inner.arg, piece.target, source).part(tuple(part)))
    return found


def steps_inside(start: int, step: int, count: int, bounds: tuple[int, int]) -> tuple[int, int]:
    """The range of those i below `count` for which ``start + i × step`` is within `bounds`."""
    near, far = (bounds[0], bounds[1] - 1)[:: 1 if step > 0 else -1]
    return max(-((start - near) // step), 0), min((far - start) // step + 1, count)
