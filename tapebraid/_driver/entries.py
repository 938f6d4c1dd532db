"""Sizes and errors entry by entry, so that a large entry cannot hide a small one's error.

A table has a column for each entry of an array and a row for each stretch of time, and holds the
largest magnitude there. Stretches follow an entry as it grows or decays, but not through zero.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from tapebraid._driver.scheme import Scheme
from tapebraid._driver.setup import Setup
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space

Tables = list[Data]
"""One for each array of a state or a gradient. An opaque state counts as a single entry."""

_STRETCHES = 16
_MOST_CELLS = 2**20
"""A very large state gets fewer stretches, as its table is sent between ranks."""


@dataclass(frozen=True)
class Scale:
    """What errors are measured against, for each cell of some tables."""

    size: Data
    """Its own size, raised where that is lost in round-off."""
    largest: Data
    """The largest size in its array."""

    @classmethod
    def of(cls, tables: Tables, eps: float, rtol: float) -> "Scale":
        """An error is no matter below `eps` times its entry's peak, or eps² times its array's."""
        top = largest(tables)
        return cls(cells(tables) + eps / rtol * (peak(tables) + eps * top), top)

    def worst(self, errors: Data, ignored: Data | float = 0.0) -> float:
        """The largest relative error, among the `errors` that exceed `ignored`."""
        counted = ~(errors <= ignored)
        with np.errstate(all="ignore"):
            return float(np.max(errors[counted] / self.size[counted], initial=0.0))


def cells(tables: Tables) -> Data:
    return np.concatenate([table.ravel() for table in tables] or [np.zeros(0)])


def peak(tables: Tables) -> Data:
    """For each cell, the most that its entry reaches at any time."""
    return cells([np.broadcast_to(table.max(0), table.shape) for table in tables])


def largest(tables: Tables) -> Data:
    """For each cell, the most in its array."""
    return cells([np.full(table.size, table.max(initial=0.0)) for table in tables])


def of_states(scheme: Scheme, x: Data) -> Tables:
    """The tables of an iterate. Its last point is a stretch to itself. Collective."""
    space, count = scheme.setup.space, len(scheme.points)
    stretches = min(_STRETCHES, count - 1, _MOST_CELLS * 8 // max(space.planned_bytes, 1))
    edges = np.append(_edges(count - 1, max(stretches, 1)), count)
    first = scheme.own.start // scheme.points.step
    table = _peaks(_entries(space, x), np.maximum(edges - first, 0))
    return _by_array(space, scheme.setup.channel.allreduce(table, np.maximum))


def of_gradient(setup: Setup, grad: Data, grad_u0: Data) -> Tables:
    """The tables of both gradients. An entry of `grad_u0` that is not finite counts as 0."""
    tables = []
    for view, by_row in zip(setup.p_space.views(grad), setup.model.parameters.by_row, strict=True):
        rows = view[0] if by_row else view
        rows = rows.reshape(len(rows), rows[0].size)
        tables.append(_peaks(rows, _edges(len(rows), min(_STRETCHES, len(rows)))))
    initial = _peaks(_entries(setup.space, grad_u0), _edges(1, 1))
    return tables + _by_array(setup.space, np.where(np.isfinite(initial), initial, 0.0))


def _edges(count: int, stretches: int) -> Data:
    return np.arange(stretches + 1) * count // stretches


def _entries(space: Space, x: Data) -> Data:
    if isinstance(space, ArraySpace):
        return x
    return np.array([space.norms(x[i : i + 1]) for i in range(len(x))]).reshape(len(x), 1)


def _peaks(rows: Data, edges: Data) -> Data:
    # NumPy reduces quickly only if its inner loop is long.
    order: Literal["C", "F"] = "F" if len(rows) > _STRETCHES * rows.shape[1] else "C"
    peaks = [np.abs(rows[a:b], order=order).max(0, initial=0.0) for a, b in pairwise(edges)]
    return np.array(peaks, float)


def _by_array(space: Space, table: Data) -> Tables:
    if isinstance(space, ArraySpace):
        return [table[:, leaf.columns] for leaf in space.leaves]
    return [table]
