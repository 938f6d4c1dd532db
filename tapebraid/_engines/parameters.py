"""What each time point sees of the parameters, and where its share of the gradient goes."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from tapebraid._engines.times import as_slice
from tapebraid._vectors.arrays import ArraySpace, leaf_cursor, time_last
from tapebraid._vectors.space import Cursor, Data
from tapebraid._vectors.tree import Tree


class Parameters:
    """The layout of p: leaves under the keys `per_step` have a row per step; others are shared.

    Methods take p, a tangent of p or its adjoint as a block of one point of `space`.
    """

    def __init__(self, space: ArraySpace, per_step: Collection[Any] = ()) -> None:
        self.space, self.per_step = space, per_step
        self.by_row, self._seen = [False] * len(space.leaves), space.leaves
        if per_step:
            pairs = zip(space.structure.keys, space.structure.children, strict=True)
            self.by_row = [key in per_step for key, child in pairs for _ in child.paths()]
            self._seen = [
                replace(leaf, shape=leaf.shape[1:]) if by_row else leaf
                for leaf, by_row in zip(space.leaves, self.by_row, strict=True)
            ]

    def whole(self, p: Data) -> Tree:
        """All of p, read-only."""
        return self.space.structure.build([a[0] for a in self._read_only(self.space.views(p))])

    def points(self, p: Data, rows: range) -> Iterator[Tree]:
        """p as each of the points sees it."""
        if not any(self.by_row):
            return repeat(self.whole(p), len(rows))
        columns = [
            array if by_row else repeat(array)
            for array, by_row in zip(self._cut(p, rows), self.by_row, strict=True)
        ]
        return map(self.space.structure.build, zip(*columns, strict=False))

    def batch(self, p: Data, rows: range) -> Tree:
        """p as a vectorized function sees it."""
        if not any(self.by_row):
            return self.whole(p)
        return self.space.structure.build(
            np.ascontiguousarray(time_last(array)) if by_row else array
            for array, by_row in zip(self._cut(p, rows), self.by_row, strict=True)
        )

    def _read_only(self, views: list[Data]) -> list[Data]:
        """Every call shares these arrays, so none may change them."""
        pairs = zip(self.space.leaves, views, strict=True)
        arrays = [view.astype(leaf.dtype, copy=False) for leaf, view in pairs]
        for array in arrays:
            array.flags.writeable = False
        return arrays

    def _cut(self, p: Data, rows: range) -> list[Any]:
        arrays = self._read_only(self._touched(p, rows))
        return [a if by_row else a[0] for a, by_row in zip(arrays, self.by_row, strict=True)]

    def _touched(self, p: Data, rows: range) -> list[Data]:
        """Views of the given rows of per-step leaves, and of shape (1, ...) of shared ones."""
        return [
            view[0, as_slice(rows)] if by_row else view
            for view, by_row in zip(self.space.views(p), self.by_row, strict=True)
        ]

    def adder(self, p_bar: Data) -> Callable[[int, Tree], None]:
        """A function that adds one point's p_bar, given its row. None stands for zero."""
        cursors: list[Cursor] = [
            leaf_cursor(leaf, view[0] if by_row else view)
            for leaf, view, by_row in zip(
                self._seen, self.space.views(p_bar), self.by_row, strict=True
            )
        ]
        structure = self.space.structure

        def add_leaf(row: int, value: Any) -> None:
            if value is not None:
                cursors[0].add(0, value)

        def add_tree(row: int, tree: Tree) -> None:
            values = structure.leaves(tree, zeros=True)
            for cursor, by_row, value in zip(cursors, self.by_row, values, strict=True):
                if value is not None:
                    cursor.add(row if by_row else 0, value)

        return add_leaf if structure.kind is None else add_tree

    def add_batch(self, p_bar: Data, rows: range, tree: Tree) -> None:
        """Add the p_bar of a vectorized adjoint."""
        values = self.space.structure.leaves(tree, zeros=True)
        parts = zip(self._seen, self._touched(p_bar, rows), self.by_row, values, strict=True)
        for leaf, view, by_row, value in parts:
            if value is not None:
                target = time_last(view) if by_row else view
                target += leaf.conform(value, target.shape if by_row else leaf.shape)

    def finite(self, p_bar: Data, rows: range) -> bool:
        views = self._touched(p_bar, rows) if any(self.by_row) else [p_bar]
        return all(np.isfinite(view).all() for view in views)
