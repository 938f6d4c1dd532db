"""The commonest objective: weighted squared misfits to measurements at some of the times."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tapebraid import _engines
from tapebraid._comm.channel import digest
from tapebraid._engines.timepoint import TimePoint
from tapebraid._model import adapters
from tapebraid._model.function import Function, objective
from tapebraid._model.timeline import Timeline
from tapebraid._optimize.columns import aligned, column_names, spread
from tapebraid._optimize.misfit import Misfit
from tapebraid._optimize.observation import Observable
from tapebraid._optimize.time_grid import locate
from tapebraid._vectors.arrays import as_inexact
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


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
        What is measured of a state u. None is all of it; an index, a key or a field picks a part.
        Otherwise a function of one state that returns an array, or a pair of such a function and
        its adjoint ``(u, bar) -> u_bar``.
    weights : array_like, optional
        Broadcast against `data`. For errors of standard deviation σ, give 1 / σ². If both have
        named columns, these are matched by name.
    backend : {"autograd", "jax"}
        What differentiates an `observe` function. Nothing else here needs a backend.

    Returns
    -------
    objective
        To be given to `Problem`, or called within another objective.
    """
    _engines.check(backend)
    grid = Timeline(t).t
    indices = locate(grid, times)
    measured = _checked(data, weights, indices)
    paired = adapters.is_pair(observe)
    observed = Observable(observe, backend) if paired or callable(observe) else None
    misfit = Misfit(grid, indices, *measured, observed or observe)
    # If `observe` has its own adjoint or backend, the misfit applies the chain rule by hand.
    chained = paired or (observed is not None and backend != _engines.DEFAULT)
    fingerprint = digest(indices, *measured, None if observed else observe)
    return _objective(misfit, fingerprint, chained, chained or observed is None)


def _objective(misfit: Misfit, fingerprint: bytes, chained: bool, vectorized: bool) -> Function:
    def least_squares(u: Tree, p: Tree, at: TimePoint) -> Any:
        return misfit.value(u, at)

    function = objective(least_squares, vectorized=vectorized)
    if chained:
        function.def_adjoint(misfit.adjoint)
        function.def_tangent(misfit.tangent)
    function._rules.data = fingerprint
    function._recipe = _objective, (misfit, fingerprint, chained, vectorized)
    vars(function)["_check_grid"] = misfit.check_grid
    return function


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
    if (parts := aligned(weights, "weights", column_names(data))) is not None:
        weights = np.stack(np.broadcast_arrays(*parts), axis=-1)
    given = _numbers(1.0 if weights is None else weights, "weights", "Give 0 to ignore a value.")
    given = np.where(np.ma.getmask(weights), np.nan, given)
    given = np.where(missing, 0.0, given.ravel()[spread(given.shape, values, "weights")])
    if np.iscomplexobj(given) or not ((given >= 0) & (given < np.inf)).all():
        raise ValueError("weights must be real, finite and at least 0 wherever there is data.")
    return np.where(missing, 0.0, values), given.astype(float)


def _numbers(given: Any, name: str, for_none: str) -> Data:
    """`given` as an array of floats, without its mask."""
    try:
        array = np.asarray(given)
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
