"""One experiment at any p: the values that it observes, their σ, and the derivatives of both."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tapebraid._checks.restarts import restarting
from tapebraid._driver.solution import Solution
from tapebraid._engines.chains import Indices
from tapebraid._engines.rules import FiniteDifferenceWarning, Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model.function import described
from tapebraid._optimize.fit.definition import Definition
from tapebraid._optimize.fit.experiment import flat
from tapebraid._optimize.fit.functions import Map
from tapebraid._optimize.fit.observed import check_observed
from tapebraid._optimize.fit.simulation import Simulation, vjp
from tapebraid._optimize.time_grid import locate
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


class Evaluation(NamedTuple):
    """An experiment at one p. `values` and `sigma` have an entry for each value in its data."""

    solution: Solution
    indices: Indices
    """Where the measured times are in the solution's grid."""
    states: Data
    """The states at those times."""
    values: Data
    sigma: Data


class Run:
    """An experiment whose functions have been tried and traced at `p0`."""

    def __init__(self, definition: Definition, p0: Tree) -> None:
        self.definition, self.simulation = definition, Simulation(definition, p0)
        bound, experiment = self.simulation.bound, definition.experiment
        table = self.table = definition.table
        self.has_sigma, self.fits_sigma = experiment.sigma is not None, callable(experiment.sigma)
        self.mask = table.present[table.rows].reshape(len(table.times), -1)
        """For each measured time, which values are present."""
        check_observed(self._observed(bound.u0, bound.p)[0], table.data)
        name = described("observe function", experiment.observe).replace(" <lambda>", "")
        self._observe = Map(definition.observed, name, bound, table.times, self.mask)
        self._noise: Map | None = None
        """The sigma function, as a map that is given one state and ignores it."""
        if self.fits_sigma:
            every, start = np.ones((1, self.mask.sum()), bool), np.array([table.start])
            name = "the sigma function"
            self._noise = Map(lambda u, p: definition.sigma(p), name, bound, start, every)
        self._sigma = self._noise.values(bound.u0, bound.p) if self._noise else definition.sigma(p0)
        if (wrong := ~((self._sigma > 0) & (self._sigma < np.inf))).any():
            raise ValueError(
                "sigma must be positive and finite wherever there is data, but is "
                f"{self._sigma[wrong][0]} for data{np.argwhere(table.present)[wrong][0].tolist()}."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Kernels hold closures and machine code, so a copy makes its own."""
        bound = self.simulation.bound
        return _rebuilt, (self.definition, bound.p_space, bound.p)

    def _observed(self, u: Data, p: Data) -> list[Data]:
        """The whole row that is observed of each state, by plain calls of the user's function."""
        bound, observed = self.simulation.bound, self.definition.observed
        rules = Rules(lambda u, p, at: observed(u, p), "", bound.step_rules.backend)
        at = TimePoint(0.0, 0.0)
        return [rules.plain(x, bound.p_space.value(p), at) for x in bound.space.copies(u)]

    def samples(self) -> dict[str, Data]:
        """What u0, sigma and observe give at p0, whether or not they are functions."""
        # A shifted state is observed, since a factor on an entry of 0 would not show.
        u0, seen = self.simulation.bound.u0, np.zeros(0)
        shift = 0.01 * (abs(u0).max() or 1.0) * np.linspace(1, 2, u0.size)
        with suppress(Exception):  # The shifted state may lie outside the domain of observe.
            seen = np.array(self._observed(u0 + shift, self.simulation.bound.p), float)
        return {"u0": u0, "sigma": self._sigma, "observe": seen}

    # Values

    def evaluate(self, p: Data, near: Evaluation | None, finer: bool) -> Evaluation:
        """See `Simulation.solve` for `near` and `finer`."""
        sigma = self._noise.values(self.simulation.bound.u0, p) if self._noise else self._sigma
        if not (sigma > 0).all():
            raise NonFiniteError(f"The sigma function gave {sigma.min()}, which is not positive.")
        solution = self.simulation.solve(p, near.solution if near else None, finer)
        indices = locate(solution.bound.timeline.t, self.table.times)
        states = solution.all_states()[indices]
        return Evaluation(solution, indices, states, self._observe.values(states, p), sigma)

    def tighten(self, at: Evaluation, roughly: bool) -> bool:
        """See `Control.tighten`. The results that must be accurate are the observed values."""

        def miss(better: Data) -> float:
            values = self._observe.values(better[at.indices], at.solution.bound.p)
            norm = np.linalg.norm
            return float(norm((at.values - values) / at.sigma) / norm(values / at.sigma))

        return self.simulation.tighten(at.solution, miss, roughly)

    @restarting
    def predict(self, times: ArrayLike, p: Data) -> Data:
        given = self.table.checked(flat(times, "times"), "times")
        t, states = self.simulation.through(self.definition.knots_for(given), p)
        found = np.array(self._observed(states[locate(t, given)], p) if len(given) else [], float)
        return np.reshape(found, (*np.shape(times)[:1], *self.table.data.shape[1:]))

    # Derivatives

    def check(self, at: Evaluation) -> None:
        """Check the traces and derivatives of all functions, at the states of `at`."""
        bound = at.solution.bound
        self.simulation.check(at.solution, at.indices)
        self._observe.audit(at.states, bound.p)
        if callable(self.definition.experiment.observe):
            self._observe.check(at.states, bound.p)
        if self._noise:
            self._noise.audit(bound.u0, bound.p)
            self._noise.check(bound.u0, bound.p)

    def tangents(self, at: Evaluation, dp: Data) -> tuple[Data, Data]:
        """The derivatives of the values and of sigma, with a row for each row of `dp`."""
        bound = at.solution.bound
        with warnings.catch_warnings():  # Finite differences are accurate enough for a search.
            warnings.simplefilter("ignore", FiniteDifferenceWarning)
            du = at.solution.jvp(dp, at.indices)
        values = self._observe.jvp(at.states, bound.p, du, dp)
        sigma = np.zeros_like(values)
        if self._noise:
            sigma = self._noise.jvp(bound.u0, bound.p, bound.space.zeros(len(dp)), dp)
        if (wrong := np.argwhere(~np.isfinite(values + sigma))).size:
            # If the step is at fault, its adjoint raises an error that says where. That error also
            # lets the fit hold an integer that has no derivative, such as n in (-1) ** n.
            with suppress(AdjointError):
                vjp(at.solution, at.indices, np.ones_like(at.states))
            t = self.table.times[np.nonzero(self.mask)[0][wrong[0, 1]]]
            raise NonFiniteError(
                f"What is observed at t = {t:.6g} has no finite derivative by p. Look for a root "
                "or a power of zero, and add a small number under it."
            )
        return values, sigma

    def gradient(self, at: Evaluation, values_bar: Data, sigma_bar: Data) -> Data:
        """The cotangent of p as a vector, given those of the values and of sigma."""
        bound = at.solution.bound
        states_bar, p_bar = self._observe.vjp(at.states, bound.p, values_bar)
        p_bar += vjp(at.solution, at.indices, states_bar)
        if self._noise:
            p_bar += self._noise.vjp(bound.u0, bound.p, sigma_bar)[1]
        return p_bar.ravel()


def _rebuilt(definition: Definition, p_space: ArraySpace, p0: Data) -> Run:
    with np.errstate(all="ignore"):
        return Run(definition, p_space.as_given(p0))
