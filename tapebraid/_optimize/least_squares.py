"""The commonest objective: weighted squared misfits to measurements at some of the times."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tapebraid import _backends
from tapebraid._backends.timepoint import TimePoint
from tapebraid._comm.channel import digest
from tapebraid._functions.function import Function, objective
from tapebraid._grid.timeline import Timeline
from tapebraid._optimize.observation import Mapping, Selection, observation
from tapebraid._optimize.time_grid import locate
from tapebraid._vectors.arrays import as_inexact
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree, tree_map


def least_squares(
    t: ArrayLike,
    times: ArrayLike,
    data: ArrayLike,
    observe: Any = None,
    weights: ArrayLike | None = None,
    *,
    backend: str = "autograd",
) -> Function:
    """An objective whose sum over time is Σ weights · |observe(u(times)) - data|².

    It goes with any step: point by point or batched, of any backend or hand-written.

    Parameters
    ----------
    t : array_like of shape (N + 1,)
        The grid of the problem, for instance from `time_grid`.
    times : array_like of shape (m,)
        When each measurement was made. Each must be on the grid. They may come in any order,
        and repeat.
    data : array_like of shape (m, ...)
        One row for each time, shaped like what is observed. NaN or a mask marks a missing value.
    observe : optional
        What is measured of a state u. None is all of it; an index or a key is ``u[observe]``.
        Otherwise a function of one state that returns an array, or a pair of such a function and
        its adjoint ``(u, bar) -> u_bar``.
    weights : array_like, optional
        Broadcast against `data`. For errors of standard deviation σ, give 1 / σ².
    backend : {"autograd", "jax"}
        What differentiates an `observe` function. Nothing else here needs a backend.

    Returns
    -------
    objective
        To be given to `Problem`.
    """
    if backend not in _backends.NAMES:
        raise ValueError(f"backend must be one of {_backends.NAMES}, not {backend!r}.")
    grid = Timeline(t).t
    indices = locate(grid, times)
    measured = _checked(data, weights, indices)
    misfit = _Misfit(grid, indices, *measured, observation(observe, backend))

    @objective(vectorized=True)
    def least_squares(u: Tree, p: Tree, at: TimePoint) -> Any:
        return misfit.value(u, at)

    least_squares.def_adjoint(lambda u, p, at, bar: (misfit.adjoint(u, at, bar), None))
    least_squares.def_tangent(lambda u, p, at, du, dp: misfit.tangent(u, at, du))
    least_squares._rules.data = digest(indices, *measured)
    return least_squares


class _Misfit:
    """Holds one column for each measured point of the grid.

    Measurements at one time are pooled: Σ w |y - d|² = W |y - mean|² + Σ w |d - mean|².
    Each method takes a batch, or a bare point, which it treats as a batch of one.
    """

    def __init__(
        self, t: Data, indices: Data, data: Data, weights: Data, observe: Selection | Mapping
    ) -> None:
        self._t, self._observe = t, observe
        self._slack = np.diff(t).min() / 10
        measured, columns = np.unique(indices, return_inverse=True)
        self._columns = np.full(len(t), -1)
        self._columns[measured] = np.arange(len(measured))

        def pooled(rows: Data) -> Data:
            total = np.zeros((len(measured), *rows.shape[1:]), rows.dtype)
            np.add.at(total, columns, rows)
            return total

        total = pooled(weights)
        share = weights / np.where(total > 0, total, 1.0)[columns]
        mean = pooled(share * data)
        self._weights, self._mean = np.moveaxis(total, 0, -1), np.moveaxis(mean, 0, -1)
        self._scatter = _per_point(
            np.moveaxis(pooled(weights * abs(data - mean[columns]) ** 2), 0, -1)
        )

    def value(self, u: Tree, at: TimePoint) -> Any:
        if not np.ndim(at.index):
            return self.value(*_batch(u, at))[0]
        hit, columns = self._find(at)
        out = np.zeros(len(hit))
        if len(columns):
            _, residual = self._residual(_cut(u, hit), columns)
            squares = self._weights[..., columns] * abs(residual) ** 2
            out[hit] = _per_point(squares) + self._scatter[columns]
        return out

    def adjoint(self, u: Tree, at: TimePoint, bar: Any) -> Tree:
        if not np.ndim(at.index):
            return _cut(self.adjoint(*_batch(u, at), np.reshape(bar, 1)), 0)
        hit, columns = self._find(at)
        u_bar = tree_map(np.zeros_like, u)
        if len(columns):
            seen = _cut(u, hit)
            seen_bar = self._observe.adjoint(seen, self._slope(seen, columns) * bar[hit])
            tree_map(lambda whole, part: whole.__setitem__((..., hit), part), u_bar, seen_bar)
        return u_bar

    def tangent(self, u: Tree, at: TimePoint, du: Tree) -> Any:
        if not np.ndim(at.index):
            return self.tangent(*_batch(u, at), _batch(du, at)[0])[0]
        hit, columns = self._find(at)
        out = np.zeros(len(hit))
        if len(columns):
            seen = _cut(u, hit)
            change = self._observe.tangent(seen, _cut(du, hit))
            out[hit] = _per_point((self._slope(seen, columns).conj() * change).real)
        return out

    def _find(self, at: TimePoint) -> tuple[Data, Data]:
        """Which points of the batch are measured, and their columns."""
        index = np.minimum(at.index, len(self._t) - 1)
        if (wrong := abs(self._t[index] - at.t) > self._slack).any():
            i = int(np.argmax(wrong))
            raise ValueError(
                f"tb.least_squares was built for another grid: point {at.index[i]} of the problem "
                f"is at t = {at.t[i]}, not {self._t[index[i]]}. Give both the same t."
            )
        columns = self._columns[index]
        return columns >= 0, columns[columns >= 0]

    def _residual(self, u: Tree, columns: Data) -> tuple[Data, Data]:
        observed = self._observe.value(u)
        if observed.shape[:-1] != self._mean.shape[:-1]:
            raise ValueError(
                f"A row of data has shape {self._mean.shape[:-1]}, but what is observed of the "
                f"state has shape {observed.shape[:-1]}. Give data one row for each time, and let "
                "observe pick what was measured."
            )
        return observed, observed - self._mean[..., columns]

    def _slope(self, u: Tree, columns: Data) -> Data:
        """The derivative by what is observed."""
        observed, residual = self._residual(u, columns)
        slope = 2 * self._weights[..., columns] * residual
        return np.asarray(slope if np.iscomplexobj(observed) else slope.real)


def _checked(data: Any, weights: Any, indices: Data) -> tuple[Data, Data]:
    """Data and weights of one shape, both zero where a value is missing."""
    values = _numbers(data, "data", "Mark a missing value with NaN.")
    if values.shape[:1] != indices.shape:
        raise ValueError(
            f"data must have a row for each of the {len(indices)} times, but has shape "
            f"{values.shape}. Time is its first axis."
        )
    missing = np.isnan(values) | np.ma.getmaskarray(data)
    if np.isinf(values[~missing]).any():
        raise ValueError("data holds infinity. Mark a missing value with NaN.")
    if missing.all():
        raise ValueError("data holds no value that is not missing, so there is nothing to fit.")
    given = _numbers(1.0 if weights is None else weights, "weights", "Give 0 to ignore a value.")
    given = np.where(np.ma.getmask(weights), np.nan, given)
    try:
        given = np.where(missing, 0.0, np.broadcast_to(given, values.shape))
    except ValueError:
        raise ValueError(
            f"weights of shape {given.shape} do not broadcast against data of shape "
            f"{values.shape}. For one weight to each time, add axes: weights[:, None]."
        ) from None
    if np.iscomplexobj(given) or not ((given >= 0) & (given < np.inf)).all():
        raise ValueError("weights must be real, finite and at least 0 wherever there is data.")
    return np.where(missing, 0.0, values), given.astype(float)


def _numbers(given: Any, name: str, for_none: str) -> Data:
    """`given` as an array of floats, without its mask."""
    try:
        array = np.asarray(np.ma.getdata(given))
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have one shape. {for_none}") from error
    if array.dtype.kind in "biufc":
        return as_inexact(array, name)
    if any(entry is None for entry in array.flat):
        raise TypeError(f"{name} holds None. {for_none}")
    raise TypeError(
        f"{name} must be an array of numbers, but has dtype {array.dtype}. Convert it, as in "
        f"np.array({name}, float)."
    )


def _per_point(batch: Data) -> Data:
    return np.asarray(batch.reshape(-1, batch.shape[-1]).sum(axis=0))


def _cut(u: Tree, points: Any) -> Tree:
    return tree_map(lambda leaf: leaf[..., points], u)


def _batch(u: Tree, at: TimePoint) -> tuple[Tree, TimePoint]:
    one = at._replace(t=np.reshape(at.t, 1), index=np.reshape(at.index, 1))
    return tree_map(lambda leaf: np.asarray(leaf)[..., None], u), one
