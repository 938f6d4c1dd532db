"""Boxes of indices and strided views, which describe a slice of any size in a few numbers."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.types import NDArray, Shape

LARGE = 2**12
"""From so many entries on, an array's slices are described by strides and not by tables."""

Box = tuple[tuple[int, int], ...]
"""For each axis, the first index and the one after the last."""


def is_large(shape: Shape) -> bool:
    return math.prod(shape) >= LARGE


def whole(shape: Shape) -> Box:
    return tuple([(0, n) for n in shape])


def extents(box: Box) -> Shape:
    return tuple([stop - start for start, stop in box])


def volume(box: Box) -> int:
    return math.prod(extents(box))


def intersection(a: Box, b: Box) -> Box | None:
    """The indices that are in both boxes, or None if there are none."""
    box = tuple([(max(x[0], y[0]), min(x[1], y[1])) for x, y in zip(a, b, strict=True)])
    return box if all(start < stop for start, stop in box) else None


def hull(a: Box, b: Box) -> Box:
    """The smallest box that holds both."""
    return tuple([(min(x[0], y[0]), max(x[1], y[1])) for x, y in zip(a, b, strict=True)])


def difference(box: Box, hole: Box) -> Iterator[Box]:
    """Disjoint boxes that cover what is in `box` and not in `hole`."""
    if (common := intersection(box, hole)) is None:
        yield box
        return
    for axis, ((start, stop), (first, last)) in enumerate(zip(box, common, strict=True)):
        for side in ((start, first), (last, stop)):
            if side[0] < side[1]:
                yield (*common[:axis], side, *box[axis + 1 :])


def uncovered(box: Box, holes: Iterable[Box]) -> list[Box]:
    """Disjoint boxes that cover what is in `box` and in none of the `holes`."""
    left = [box]
    for hole in holes:
        left = [part for each in left for part in difference(each, hole)]
    return left


def covering(mask: NDArray, most: int) -> list[Box] | None:
    """Disjoint boxes that cover just the true entries; None if `mask` has over `most` cells."""
    cuts = []
    for axis, n in enumerate(mask.shape):
        changes = np.moveaxis(np.diff(mask, axis=axis), axis, 0).reshape(n - 1, mask.size // n)
        cuts.append([0, *(np.flatnonzero(changes.any(axis=1)) + 1).tolist(), n])
    if math.prod(len(x) - 1 for x in cuts) > most:
        return None
    return [box for box in product(*map(pairwise, cuts)) if mask[tuple([low for low, _ in box])]]


def row_major(shape: Shape) -> Shape:
    """The strides of a contiguous array in C order, counted in entries."""
    return tuple([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


class Walk(NamedTuple):
    """A strided view in terms of the axes of the array that it views."""

    start: Shape
    """The index of the view's first entry."""
    moves: tuple[tuple[int, int] | None, ...]
    """For each axis of the view: the array's axis along which it runs, and the step.

    It is None where the view does not move, because it has length 1 or is broadcast.
    """


class Strided(NamedTuple):
    """The flat positions ``offset + Σ index[k] × strides[k]``, for each index within `shape`."""

    offset: int
    shape: Shape
    strides: Shape

    @staticmethod
    def of(shape: Shape, box: Box | None = None) -> "Strided":
        """The positions of a `box` in an array of this `shape`; by default, all of them."""
        everything = Strided(0, shape, row_major(shape))
        return everything if box is None else everything.part(box)

    def part(self, box: Box) -> "Strided":
        first = sum(start * stride for (start, _), stride in zip(box, self.strides, strict=True))
        return Strided(self.offset + first, extents(box), self.strides)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        """Whether its positions count up by one."""
        axes = zip(self.shape, self.strides, row_major(self.shape), strict=True)
        return all(n == 1 or stride == dense for n, stride, dense in axes)

    @property
    def is_injective(self) -> bool:
        """Whether it is plain from the strides that no position occurs twice."""
        span = 0
        for stride, n in sorted(zip(map(abs, self.strides), self.shape, strict=True)):
            if n > 1 and stride <= span:
                return False
            span += stride * (n - 1)
        return True

    def table(self) -> NDArray:
        """Its positions, written out."""
        found = np.full(self.shape, self.offset, np.int64)
        for index, stride in zip(np.indices(self.shape, sparse=True), self.strides, strict=True):
            found += index * stride
        return found

    def view(self, array: NDArray, batch: Shape = ()) -> NDArray:
        """These entries of a contiguous `array`, whose last axes `batch` are left as they are."""
        entry = array.itemsize * math.prod(batch)
        strides = [s * entry for s in self.strides] + [s * array.itemsize for s in row_major(batch)]
        return np.ndarray(self.shape + batch, array.dtype, array, self.offset * entry, strides)

    def walk(self, shape: Shape) -> Walk | None:
        """How it runs through an array of this `shape`.

        That is None if one of its axes runs along several of the array's, as a diagonal does, or
        a reshaped view that joins two axes.
        """
        dense = row_major(shape)
        start = tuple([self.offset // stride % n for stride, n in zip(dense, shape, strict=True)])
        low, high = list(start), list(start)
        moves: list[tuple[int, int] | None] = []
        for n, stride in zip(self.shape, self.strides, strict=True):
            if n == 1 or not stride:
                moves.append(None)
                continue
            axis = next(k for k, unit in enumerate(dense) if unit <= abs(stride) and shape[k] > 1)
            step, rest = divmod(stride, dense[axis])
            (high if step > 0 else low)[axis] += step * (n - 1)
            if rest or low[axis] < 0 or high[axis] >= shape[axis]:
                return None
            moves.append((axis, step))
        return Walk(start, tuple(moves))
