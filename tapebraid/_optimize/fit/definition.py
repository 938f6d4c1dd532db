"""An experiment in the solver's terms: a `Problem`, and the functions that relate it to data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tapebraid import _engines
from tapebraid._model.adapters import initial_rules
from tapebraid._model.function import Function
from tapebraid._model.integers import held
from tapebraid._model.lists import arraying
from tapebraid._model.problem import Problem
from tapebraid._optimize.adaptive.control import first_times
from tapebraid._optimize.columns import aligned
from tapebraid._optimize.fit.experiment import Experiment, Measurements, in_double, numbers
from tapebraid._optimize.fit.functions import conditioned
from tapebraid._optimize.fit.observed import observer
from tapebraid._optimize.time_grid import time_grid
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


class GridOptions(NamedTuple):
    """How a fit chooses its time grids: by a fixed `dt`, or if that is None, by the tolerances."""

    dt: float | None
    rtol: float
    atol: ArrayLike | None


class Definition:
    """All that does not depend on the value of p. Each function sees the conditions in its p.

    It outlives a restart of the fit, and with it what the checks have learnt of the step and of u0.
    """

    def __init__(self, experiment: Experiment, step: Function, grids: GridOptions) -> None:
        self.experiment = replace(experiment)  # A copy, since the user may change theirs.
        self.step, self.grids, self.table = step, grids, Measurements(experiment)
        self._fixed = dict(experiment.fixed or {})
        self._xp: ModuleType = _engines.load(step.backend).numpy
        self._observer = observer(experiment.observe, self.table.columns, self._xp)
        given = self.experiment.u0
        arrayed = arraying(step.backend, (list, tuple) if step._takes_lists else (list,))

        def u0(p: Tree) -> Tree:
            return arrayed(given(self._with_conditions(p)))

        self.knots = self.knots_for(self.table.times)
        self.problem = Problem(
            conditioned(step, self._fixed),
            u0 if callable(given) else in_double(arrayed(given), "u0"),
            self.knots if grids.dt else first_times(self.knots),
        )
        rules = replace(initial_rules(u0, step.backend), compile=step._rules.compile)
        self.initial = rules if callable(given) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Definition, (self.experiment, self.step, self.grids)

    def _with_conditions(self, p: Tree) -> Tree:
        return p | self._fixed if self._fixed else p

    def with_counts_held(self, p: Tree) -> Tree:
        """`p`, in which the integers that some function cannot take as floats are marked static."""
        step, u0, t = self.problem.step, self.problem.u0, self.problem.t
        observed, sigma = lambda u, p, at: self.observed(u, p), lambda u, p, at: self.sigma(p)
        return held(Problem(step, u0, t, observed, terminal=sigma), p)

    def knots_for(self, times: Data) -> Data:
        """The times that a grid from the start to all of `times` must hold.

        With a fixed dt they are the whole grid.
        """
        start, dt = self.table.start, self.grids.dt
        end = times.max(initial=start)
        if end <= start + 4 * np.spacing(abs(end)):  # A problem needs at least one step.
            end = start + (dt or max(1e-8 * abs(start), 1e-20))
        inner = np.r_[self.table.times, self.table.breaks]
        times = np.r_[times, inner[(start < inner) & (inner < end)], end]
        return time_grid(times, dt or end - start, start)

    def observed(self, u: Tree, p: Tree) -> Data:
        """What is measured of the state `u`, shaped like a row of the data."""
        return self._observer(u, self._with_conditions(p))

    def sigma(self, p: Tree) -> Data:
        """The standard deviation of each value that is present."""
        given = self.experiment.sigma
        if callable(given):
            return self._spread(given(self._with_conditions(p)), self._xp, self._xp.asarray)
        return self._spread(1.0 if given is None else given, np, lambda x: numbers(x, "sigma"))

    def _spread(self, sigma: Any, xp: ModuleType, as_array: Callable[[Any], Data]) -> Data:
        table, observe = self.table, self.experiment.observe
        # If the columns of the data are not named after the keys that are observed, then they are
        # in the order of those keys, and sigma may use the keys as their names.
        keys = observe if isinstance(observe, list) else [observe]
        if any(isinstance(key, str) and key in table.columns for key in keys):
            keys = []
        if (parts := aligned(sigma, "sigma", table.columns, keys)) is None:
            array = as_array(sigma)
        else:
            parts = list(map(as_array, parts))
            ones = np.ones(np.broadcast_shapes(*(part.shape for part in parts)))
            array = xp.stack([ones * part for part in parts], axis=min(ones.ndim, 1))
        return 1.0 * array.reshape(-1)[table.spread(array.shape)]


def check_conditions(fixed: object, p: Tree) -> None:
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a dict of conditions, not a {type(fixed).__name__}.")
    if fixed and not isinstance(p, dict):
        raise TypeError(f"fixed adds entries to p, so p0 must be a dict, not a {type(p).__name__}.")
    if both := [key for key in fixed or () if key in p]:
        raise ValueError(f"{both} are both in fixed and in p0. Take them out of one of the two.")
