"""Sizes and errors entry by entry, so that a large entry cannot hide a small one's error.

A table has a column for each entry of an array and a row for each stretch of time, and holds the
largest magnitude there. A stretch is short enough to follow an entry as it grows or decays, and
long enough that the entry does not look tiny where it passes through zero.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._driver.seeds import Gradient
from tapebraid._grid.partition import Partition
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.threads import sharing, spread

Tables = list[Data]
"""One for each array of the two gradients. An opaque state counts as a single entry."""

_STRETCHES = 16
_LARGEST_BY_ENTRY, _MOST_COMPONENTS = 64, 32
"""A larger array of the gradient by u0 is a field, and a longer axis of it is one of space.

A field is cut into about as many patches as time has stretches. It passes through zero somewhere,
and a solve would be long for the sake of the entries there.
"""
_MOST_CELLS = 2**20
"""A very large state gets fewer stretches, as ranks that share one must exchange its row."""
_SMALL = 2**12
"""Going through so few numbers costs less than one more NumPy call would."""


@dataclass(frozen=True)
class Scale:
    """What errors are measured against, for each cell."""

    size: Data
    """Its own size, raised where that is lost in round-off."""
    largest: Data
    """The largest size in its array."""
    channel: Channel | None = None
    """Given if each rank has cells of its own. The methods are then collective."""

    @classmethod
    def of(cls, tables: Tables, eps: float, rtol: float) -> "Scale":
        top = largest(tables)
        peak = cells([x if len(x) == 1 else np.tile(x.max(0), len(x)) for x in tables])
        return cls(cells(tables) + _floor(peak, top, eps, rtol), top)

    def worst(self, errors: Data, ignored: Data | float = 0.0) -> float:
        """The largest relative error, among the `errors` that exceed `ignored`."""
        with np.errstate(all="ignore"):
            return self.most(errors / self.size, ~(errors <= ignored))

    def most(self, values: Data, counted: Data) -> float:
        own = values.max(initial=0.0, where=counted)
        return float(own if self.channel is None else self.channel.allreduce(own, np.maximum))


class Stretches:
    """Makes the table of an iterate. A rank holds only the rows in which it has a C-point.

    The rows do not depend on the number of ranks. The last point is a stretch to itself.
    """

    def __init__(self, bound: BoundProblem, points: range, partition: Partition) -> None:
        self._space, self._channel, owner = bound.space, bound.channel, partition.owner
        most = min(_STRETCHES, _MOST_CELLS * 8 // max(self._space.planned_bytes, 1))
        spans = list(pairwise([*_edges(len(points) - 1, most), len(points)]))
        own = partition.positions(points)
        held = [(a, b) for a, b in spans if max(a, own.start) < min(b, own.stop)]
        self._starts = [max(a - own.start, 0) for a, _ in held]
        self._shared = {
            a: row for row, (a, b) in enumerate(held) if owner(points[a]) != owner(points[b - 1])
        }
        """The rows of the stretches that lie on other ranks too, by the first point of each."""

    def table(self, x: Data, minus: Data | None = None) -> Data:
        """The table of ``x - minus`` at this rank's points alone.

        For errors that is enough, because only the worst of all ranks counts.
        """
        space = self._space
        if isinstance(space, ArraySpace):
            return _peaks(x, self._starts, minus, space.threads)
        x = x if minus is None else space.combine((1, x), (-1, minus))
        return _peaks(_entries(space, x), self._starts)

    def peak(self, table: Data) -> Data:
        """The most that each entry reaches at any time. Collective."""
        return np.asarray(self._channel.allreduce(table.max(0, initial=0.0), np.maximum))

    def scale(self, x: Data, rtol: float) -> tuple[Scale, Data]:
        """The scale of the iterate `x`, and its `peak`. Collective."""
        table = self.table(x)
        shared = {a: table[i].copy() for a, i in self._shared.items()}
        peak, merged = self._channel.allreduce(
            (table.max(0, initial=0.0), shared),
            lambda a, b: (np.maximum(a[0], b[0]), _largest_of_each(a[1], b[1])),
        )
        for a, i in self._shared.items():
            table[i] = merged[a]
        top = largest(_by_array(self._space, peak[None]))
        table += _floor(peak, top, self._space.eps, rtol)
        return Scale(table, top, self._channel), peak


def _largest_of_each(a: dict[int, Data], b: dict[int, Data]) -> dict[int, Data]:
    return a | b | {key: np.maximum(a[key], b[key]) for key in a.keys() & b.keys()}


def of_gradient(bound: BoundProblem, gradient: Gradient) -> Tables:
    """A table for each array of p and of u0. An infinite slope in u0 counts as 0."""
    tables = []
    for view, by_row in zip(bound.p_space.views(gradient.p), bound.parameters.by_row, strict=True):
        rows = view[0] if by_row else view
        rows = rows.reshape(len(rows), rows[0].size)
        tables.append(_peaks(rows, _edges(len(rows), _STRETCHES)[:-1]))
    sizes = np.abs(_entries(bound.space, gradient.u0))
    sizes = np.where(np.isfinite(sizes), sizes, 0.0).astype(float, copy=False)
    if not isinstance(bound.space, ArraySpace):
        return [*tables, sizes]
    return tables + [_in_patches(sizes[0, x.columns].reshape(x.shape)) for x in bound.space.leaves]


def _in_patches(sizes: Data) -> Data:
    """A table of one row: the largest of `sizes` in each patch of a field, or else all of them."""
    axes = [axis for axis, length in enumerate(sizes.shape) if length > _MOST_COMPONENTS]
    for axis in axes if sizes.size > _LARGEST_BY_ENTRY else ():
        edges = _edges(sizes.shape[axis], round(_STRETCHES ** (1 / len(axes))))
        sizes = np.maximum.reduceat(sizes, edges[:-1], axis)
    return sizes.reshape(1, -1)


def cells(tables: Tables) -> Data:
    return np.concatenate(tables or [np.zeros(0)], axis=None)


def largest(tables: Tables) -> Data:
    """For each cell, the most in its array."""
    return cells([np.full(table.size, table.max(initial=0.0)) for table in tables])


def _floor(peak: Data, top: Data, eps: float, rtol: float) -> Data:
    """A size to add to each cell, so that errors at the level of round-off pass `rtol`.

    Those are errors below `eps` times the entry's `peak`, or eps² times the `top` of its array.
    """
    return eps / rtol * (peak + eps * top)


def _edges(count: int, most: int) -> list[int]:
    """Cuts `count` points into stretches, none of them empty."""
    stretches = max(min(most, count), 1)
    return [i * count // stretches for i in range(stretches + 1)] if count else [0]


def _entries(space: Space, x: Data) -> Data:
    if isinstance(space, ArraySpace):
        return x
    return np.array([space.norms(x[i : i + 1]) for i in range(len(x))]).reshape(len(x), 1)


def _peaks(rows: Data, starts: list[int], minus: Data | None = None, threads: int = 1) -> Data:
    """The largest magnitudes of ``rows - minus``, from each of `starts` to the next."""
    # NumPy reduces quickly only if its inner loop is long.
    order: Literal["C", "F"] = "F" if len(rows) > _STRETCHES * rows.shape[1] else "C"

    def sizes(part: slice) -> Data:
        return np.abs(rows[part] if minus is None else rows[part] - minus[part], order=order)

    if len(starts) == len(rows):
        return sizes(slice(None)).astype(float, copy=False)
    if rows.size <= 16 * _SMALL and (order == "F" or rows.size <= _SMALL):
        return np.maximum.reduceat(sizes(slice(None)), starts).astype(float, copy=False)
    parts = [slice(a, b) for a, b in pairwise([*starts, len(rows)])]
    return np.array(spread(lambda x: sizes(x).max(0), parts, sharing(threads, rows.nbytes)), float)


def _by_array(space: Space, table: Data) -> Tables:
    if isinstance(space, ArraySpace):
        return [table[:, leaf.columns] for leaf in space.leaves]
    return [table]
