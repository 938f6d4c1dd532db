"""Tells the axes of a grid from those that only number its components.

In an array of shape (9, 400, 200) or (400, 200, 9), the nine entries at a point are different
quantities. Each becomes a field of its own, so that all loops run along long, contiguous axes. The
choice affects only speed, and never a result.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.ir.boxes import Strided, is_large, row_major
from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.types import Shape

LONGEST_SHORT = 32
"""No longer axis is taken for one of components."""
_FEW, _MOST_COMPONENTS = 15, 81
_MOST_FIELDS = 12_000
"""Components are split off only as far as the programs then have at most so many fields."""


class Axes:
    """One reading of all shapes in `programs`, which depends only on the length of an axis."""

    def __init__(self, programs: Sequence[Program]) -> None:
        shapes = [kind.shape for program in programs for kind in program.types]
        long = {tuple([n for n in shape if n > LONGEST_SHORT]) for shape in shapes}
        self._grids = sorted((x for x in long if len(x) > 1), key=lambda x: (-math.prod(x), x))
        large = {self.unfolded(shape) for shape in shapes if is_large(shape)}
        lengths = {n for shape in large for n in shape}
        made = [self.unfolded(x.shape) for program in programs for x in program.body if x.args]
        for self._short in range(LONGEST_SHORT, 0, -1):
            # An axis that also occurs a little shorter is being sliced, as that of a grid is.
            sliced = any(9 < n <= self._short and {n - 1, n - 2} & lengths for n in lengths)
            # A vector with many components is better taken for a narrow grid.
            narrow = any(self.count(x) > _FEW and len(self.long(x)) < 2 for x in large)
            most = max(map(self.count, large), default=1)
            if (
                not (sliced or narrow)
                and most <= _MOST_COMPONENTS
                and self._total(made) <= _MOST_FIELDS
            ):
                break

    def _total(self, shapes: Iterable[Shape]) -> int:
        return sum(map(self.count, shapes))

    def _split(self, n: int) -> Shape:
        """An axis that holds a few whole grids, as a flattened state does, in the axes of those."""
        for grid in self._grids:
            count, rest = divmod(n, math.prod(grid))
            if not rest and 0 < count <= LONGEST_SHORT:
                return (count,) * (count > 1) + grid
        return (n,)

    def unfolded(self, shape: Shape) -> Shape:
        return tuple([part for n in shape for part in self._split(n)])

    def unfolded_axes(self, shape: Shape, axes: Sequence[int]) -> list[int]:
        """The axes of the unfolded `shape` that stand for these `axes`."""
        owners = [axis for axis, n in enumerate(shape) for _ in self._split(n)]
        return [i for i, axis in enumerate(owners) if axis in axes]

    def unfolded_view(self, view: Strided) -> Strided:
        pairs = zip(view.shape, view.strides, strict=True)
        strides = [stride * unit for n, stride in pairs for unit in row_major(self._split(n))]
        return Strided(view.offset, self.unfolded(view.shape), tuple(strides))

    # The following take shapes that are unfolded already.

    def is_short(self, n: int) -> bool:
        return 0 <= n <= self._short

    def long(self, shape: Shape) -> Shape:
        """The shape of each field."""
        return tuple([n for n in shape if not self.is_short(n)])

    def count(self, shape: Shape) -> int:
        return math.prod(filter(self.is_short, shape))

    def components(self, shape: Shape) -> Iterator[Shape]:
        """The index of each field along the short axes."""
        return np.ndindex(*filter(self.is_short, shape))

    def key(self, shape: Shape, component: Shape) -> Any:
        """The key by which NumPy takes that field from the array."""
        given = iter(component)
        return (*[next(given) if self.is_short(n) else slice(None) for n in shape], ...)

    def view(self, shape: Shape, component: Shape) -> Strided:
        """Where that field lies in the array."""
        axes = list(zip(shape, row_major(shape), strict=True))
        short = [stride for n, stride in axes if self.is_short(n)]
        strides = tuple([stride for n, stride in axes if not self.is_short(n)])
        return Strided(
            sum(map(math.prod, zip(component, short, strict=True))), self.long(shape), strides
        )
