"""Gives fields of nearly the same shape one system of coordinates, and one layout in memory.

The interior of a grid is a little smaller than the grid, and a staggered field is a little larger.
In a common frame they can be computed by one loop nest, and can take turns in the same buffers.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from tapebraid._compiler.ir.boxes import Box, Strided, row_major
from tapebraid._compiler.ir.types import Shape

LINE = 8
"""The doubles in a cache line. Each row of a buffer starts on one."""
CHUNK = 256
"""A vector has no rows of its own, so it is cut into rows of so many entries."""
_SMALL_SHARE = 8
"""A frame counts as small if the largest has at least so many times its entries."""


def rows_of_vector(length: int) -> int:
    """The rows that the frame of a vector of this `length` can have at most."""
    return 2 * length // CHUNK + 2


@dataclass(frozen=True)
class GridFrame:
    """The box of this `shape`, in whose middle each of its fields lies."""

    shape: Shape
    is_small: bool

    @cached_property
    def padded(self) -> Shape:
        """`shape`, with the last axis filled up to whole cache lines."""
        return (*self.shape[:-1], *(-(-n // LINE) * LINE for n in self.shape[-1:]))

    @cached_property
    def _allocated(self) -> Shape:
        # If rows lay a multiple of 2 KiB apart, they would compete for the same sets of the cache.
        return (*self.padded[:-1], *(n + LINE * (n % 256 == 0) for n in self.padded[-1:]))

    @cached_property
    def strides(self) -> Shape:
        return row_major(self._allocated)

    @cached_property
    def size(self) -> int:
        """The doubles in a buffer."""
        return math.prod(self._allocated)

    @cached_property
    def loops(self) -> Shape:
        """The lengths of the loops over it. There are at least two, and the first is over rows."""
        if len(self.shape) == 1:
            return -(-self.shape[0] // CHUNK), min(CHUNK, self.padded[0])
        return self.padded or (1, 1)

    def origin(self, shape: Shape) -> Shape:
        """Where the first entry of a field of this `shape` lies."""
        return tuple([(n - own) // 2 for n, own in zip(self.shape, shape, strict=True)])

    def box(self, shape: Shape) -> Box:
        return tuple([(low, low + n) for low, n in zip(self.origin(shape), shape, strict=True)])

    def view(self, shape: Shape) -> Strided:
        """Where a field of this `shape` lies in a buffer."""
        return Strided(0, self.shape, self.strides).part(self.box(shape))

    def rows(self, first: int, last: int) -> tuple[int, int]:
        """The rows that hold these two coordinates of the first axis."""
        return (first // CHUNK, last // CHUNK) if len(self.shape) == 1 else (first, last)


def frames_for(shapes: Iterable[Shape]) -> dict[Shape, GridFrame]:
    """The frame of each of `shapes`."""
    families: list[list[Shape]] = []
    for shape in sorted(set(shapes), key=lambda x: (-math.prod(x), x)):
        family = next((own for own in families if _are_near(own[0], shape)), None)
        if family is None:
            families.append(family := [])
        family.append(shape)
    found, largest = {}, math.prod(families[0][0])
    for family in families:
        shape = tuple(map(max, zip(*family, strict=True)))
        frame = GridFrame(shape, not shape or math.prod(shape) * _SMALL_SHARE <= largest)
        found.update(dict.fromkeys(family, frame))
    return found


def _are_near(a: Shape, b: Shape) -> bool:
    return len(a) == len(b) and all(4 * abs(m - n) <= max(m, n) for m, n in zip(a, b, strict=True))
