"""Weighted squared misfits as a function of the state, in operations that any backend follows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tapebraid._engines.timepoint import TimePoint
from tapebraid._optimize.observation import Observable, points_of, select
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import Tree, flatten


class Misfit:
    """The data as tables, with a row for each measured time. All other times share row 0.

    That row has no weight, so a trace can evaluate the misfit at every point without a branch.

    Measurements at one time are pooled: Σ w |y - d|² = W |y - mean|² + Σ w |d - mean|².
    Each method takes one point, or a batch with time on the last axis.
    """

    def __init__(self, t: Data, indices: Data, data: Data, weights: Data, observe: Any) -> None:
        self._t, self._observe = t, observe
        self._slack = float(abs(np.diff(t)).min()) / 10
        measured, rows = np.unique(indices, return_inverse=True)
        rows += 1
        self._rows = np.zeros(len(t), int)
        weighed = weights.reshape(len(rows), -1).any(axis=1)
        self._rows[indices[weighed]] = rows[weighed]

        def pooled(values: Data) -> Data:
            total = np.zeros((1 + len(measured), *values.shape[1:]), values.dtype)
            np.add.at(total, rows, values)
            return total

        self._weights = pooled(weights)
        self._mean = pooled(weights / np.where(self._weights > 0, self._weights, 1.0)[rows] * data)
        scatter = pooled(weights * abs(data - self._mean[rows]) ** 2)
        self._scatter = scatter.reshape(len(scatter), -1).sum(axis=1)

    def check_grid(self, t: Any, index: Any) -> None:
        ours = self._t[np.minimum(index, len(self._t) - 1)]
        if (wrong := abs(ours - t) > self._slack).any():
            i, theirs, ours = (np.ravel(x)[np.argmax(wrong)] for x in (index, t, ours))
            raise ValueError(
                f"tb.least_squares was built for another grid: point {i} of the problem is at "
                f"t = {theirs}, not {ours}. Give both the same t."
            )

    def value(self, u: Tree, at: TimePoint) -> Any:
        # `isinstance` will not do, because a traced index claims to be an instance of these.
        if issubclass(type(at.index), (int, np.integer, np.ndarray)):
            self.check_grid(at.t, at.index)
            return self._value(u, self._rows[at.index], known=True)
        xp = _namespace(at.index)
        index = xp.minimum(at.index, len(self._t) - 1)
        # A trace cannot raise an error, but a NaN is found and reported.
        astray = xp.where(abs(_look_up(self._t, index) - at.t) > self._slack, np.nan, 0.0)
        return self._value(u, _look_up(self._rows, index), known=False) + astray

    def _value(self, u: Tree, row: Any, known: bool) -> Any:
        """`known` says that `row` is a plain number or array, and is not being traced."""
        batch = bool(np.shape(row))
        if not isinstance(self._observe, Observable):
            return self._squares(select(u, self._observe, batch=batch), row, known)
        if batch:
            point, total = points_of(u), np.zeros(row.shape)
            for j in np.flatnonzero(row).tolist() if known else range(len(total)):
                value = self._value(point(j), row[j], known)
                if issubclass(type(value), float) and type(total) is np.ndarray:
                    total[j] += value
                else:
                    total = total + value * (np.arange(len(total)) == j)
            return total
        if known:
            return self._squares(self._observe(u), row, known) if row else 0.0
        # A trace calls `observe` at unmeasured points too. Give it a constant there, so that an
        # infinite slope cannot reach the cotangent of the state.
        leaves, structure = flatten(u, is_fixed)
        u = structure.build([_namespace(row).where(row > 0, leaf, 1.0) for leaf in leaves])
        return self._squares(self._observe(u), row, known)

    def _squares(self, observed: Any, row: Any, known: bool) -> Any:
        weights, mean = (_look_up(table, row) for table in (self._weights, self._mean))
        if np.shape(row):
            weights, mean = np.moveaxis(weights, 0, -1), np.moveaxis(mean, 0, -1)
        residual = self._like_data(observed, np.shape(row)) - mean
        axes = tuple(range(self._mean.ndim - 1))
        if isinstance(self._observe, Observable):  # It may be infinite where nothing is measured.
            if not known:
                residual = _namespace(row).where(weights > 0, residual, 0.0)
            elif axes:
                residual, weights, axes = residual[weights > 0], weights[weights > 0], (0,)
        size = abs(residual) if residual.dtype.kind == "c" else residual
        squares = weights * size * size
        return (squares.sum(axis=axes) if axes else squares) + _look_up(self._scatter, row)

    def _like_data(self, observed: Any, batch: tuple[int, ...] = ()) -> Any:
        """`observed` in the shape of a row of data, which for one value may be () or (1,)."""
        ours, theirs = self._mean.shape[1:], observed.shape[: observed.ndim - len(batch)]
        if theirs == ours:
            return observed
        if {ours, theirs} == {(), (1,)}:
            return observed.reshape(ours + batch)
        raise ValueError(
            f"A row of data has shape {ours}, but what is observed of the state has shape "
            f"{theirs}. Give data one row for each time, and let observe pick what was measured."
        )

    # For an observable with derivatives of its own

    def adjoint(self, u: Tree, p: Tree, at: TimePoint, bar: Any) -> tuple[Tree, None]:
        leaves, structure = flatten(u, is_fixed)
        bars = [np.zeros_like(leaf) for leaf in leaves]
        for j, point, slope, present in self._slopes(u, at):
            found = self._observe.adjoint(point, slope * np.asarray(bar)[j], present)
            for whole, part in zip(bars, structure.leaves(found, zeros=True), strict=True):
                whole[j] = 0 if part is None else part
        return structure.build(bars), None

    def tangent(self, u: Tree, p: Tree, at: TimePoint, du: Tree, dp: Tree) -> Any:
        out = np.zeros(np.shape(at.index))
        for j, point, slope, present in self._slopes(u, at):
            change = self._observe.tangent(point, points_of(du)(j[1]) if out.ndim else du, present)
            out[j] = np.vdot(slope, change).real
        return out[()]

    def _slopes(self, u: Tree, at: TimePoint) -> Iterator[tuple[Any, Tree, Data, Data]]:
        """For each measured point: its index in the batch, its state, the derivative of the misfit
        by what is observed, and a mask of the entries that have data.
        """
        rows = self._rows[at.index]
        point = points_of(u)
        for j in np.flatnonzero(rows).tolist():
            place, state = ((..., j), point(j)) if rows.ndim else ((...,), u)
            observed, row = self._observe(point(j) if rows.ndim else u), rows[place]
            weights, mean = (x[row].reshape(observed.shape) for x in (self._weights, self._mean))
            slope = 2 * weights * np.where(weights > 0, observed - mean, 0.0)
            slope = slope if np.iscomplexobj(observed) else slope.real
            yield place, state, np.asarray(slope), np.asarray(weights > 0)


def _namespace(index: Any) -> Any:
    return index.__array_namespace__() if hasattr(index, "__array_namespace__") else np


def _look_up(table: Data, index: Any) -> Any:
    xp = _namespace(index)
    return table[index] if xp is np else xp.asarray(table)[index]
