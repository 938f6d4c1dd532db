"""From a step and measurements to parameters with error bars."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from numbers import Real
from typing import Any

import numpy as np

from tapebraid._checks.restarts import restarting
from tapebraid._comm.channel import Channel, connect
from tapebraid._driver.log import progress_bar
from tapebraid._model import function
from tapebraid._model.function import Function
from tapebraid._model.held_integers import holding_integers
from tapebraid._model.problem import Problem
from tapebraid._optimize.adaptive.tolerances import AUTOMATIC, checked_tolerances, given_atol
from tapebraid._optimize.design import Design
from tapebraid._optimize.fit.agreement import require_same_experiments
from tapebraid._optimize.fit.definition import Definition, GridOptions, check_conditions
from tapebraid._optimize.fit.experiment import Experiment, in_double, named, naming
from tapebraid._optimize.fit.likelihood import Likelihood, Trial
from tapebraid._optimize.fit.result import Conclusion, Fit
from tapebraid._optimize.fit.run import Run
from tapebraid._optimize.fit.scales import logarithmic, names_of
from tapebraid._optimize.fit.search import Descent
from tapebraid._optimize.search import BREAKDOWNS
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

__all__ = ["Experiment", "fit"]

_FEW = 100
"""The most parameters for Gauss-Newton, which takes a tangent for each in every update.

Beyond that L-BFGS-B is cheaper: it needs more updates, but only one adjoint for each.
"""


def fit(
    step: Callable[..., Any],
    experiments: Experiment | Iterable[Experiment],
    p0: Any,
    *,
    bounds: Any = None,
    log: Any = False,
    dt: float | None = None,
    rtol: float = 1e-6,
    atol: float = AUTOMATIC,
    comm: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise Σ ((observed - data) / σ)², plus Σ log σ² where σ depends on p. Collective.

    The minimum is a local one. The search retreats from a trial at which the model blows up. The
    functions and their derivatives are checked as in `solve`, at `p0` and at the optimum.

    Parameters
    ----------
    step : callable ``(u, p, at) -> u``
        For instance from `ode`.
    experiments : Experiment, or a list of them
    p0 : number, array, or a dict, tuple or list of these
        Where to start. It is moved inside the bounds. An integer is fitted like a float, unless a
        function needs it as an integer, as in ``range(p["n"])``. Then it is held fixed.
    bounds : optional
        As for `minimize`.
    log : bool, or keys of `p0`
        What to search on a logarithmic scale. All arguments and results stay in your units.
    dt : float, optional
        Use the grids of `time_grid`, and not adaptive ones.
    rtol, atol : float
        For the adaptive grids, as in `adaptive_grid`. By default `atol` follows the units of the
        state, and is lowered until what is observed meets `rtol`.
    comm : mpi4py communicator, optional
        The ranks to share the experiments among. Each is given all of them.
    progress : bool, optional
        Show a progress bar on rank 0. By default on a terminal, in a notebook or under mpiexec.

    Returns
    -------
    Fit
        With `p`, `stderr`, `covariance`, `objective`, `converged`, `message`, `residuals` and
        `predict`. A search that does not converge returns too: look at `converged`.
    """
    with connect(comm, "tb.fit") as channel, np.errstate(all="ignore"):  # Every result is checked.
        with channel.together():
            _check_options(step, grids := GridOptions(dt, rtol, given_atol(atol)))
            # Decorated once, the step shares its traces and its checks among the experiments.
            shared = step if isinstance(step, Function) else function.step(step)
            p0, definitions = in_double(named(p0), "p0"), []
            for i, experiment in enumerate(_listed(experiments)):
                with naming(i):
                    check_conditions(experiment.fixed, p0)
                    definitions.append(Definition(experiment, shared, grids))
                    p0 = definitions[i].with_counts_held(p0)

        @holding_integers
        @restarting
        def attempt(problem: Problem, p0: Tree, *, comm: Any) -> Fit:
            return _fit(definitions, p0, bounds, log, progress, channel)

        # Any of the problems tells `holding_integers` which integers it may hold.
        return attempt(definitions[0].problem, p0, comm=comm)


def _fit(
    definitions: list[Definition], p0: Tree, bounds: Any, log: Any, progress: Any, channel: Channel
) -> Fit:
    """One attempt: bind the experiments, check them, search, and check them at the optimum."""
    with channel.together(), ExitStack() as cleanup:
        design, grids, runs = Design(p0, bounds), definitions[0].grids, []
        if design.space.is_complex or not (design.lower < design.upper).any():
            raise ValueError("p0 must be real, and its bounds must leave some entry free to move.")
        x0 = design.clip(design.flat(p0))
        chosen = logarithmic(log, design, x0)
        for i, definition in enumerate(definitions):
            with naming(i):
                runs.append(Run(definition, design.marked(x0)))
        channel.require_same(
            p0=[design.space, x0], **{"An option": [design.lower, design.upper, chosen, *grids]}
        )
        require_same_experiments(runs, channel)
        if (bar := progress_bar(progress, channel.rank, "fit", unit=" updates")) is not None:
            cleanup.callback(bar.close)

        def show(trial: Trial) -> None:
            if bar is not None:
                bar.set_postfix({"J": f"{trial.objective:.8g}"}, refresh=False)
                bar.update()

        likelihood = Likelihood(runs, channel)
        likelihood.check_functions()
        descent = Descent(likelihood, design, chosen, likelihood.settled(x0, roughly=True), show)
        likelihood.check(descent.best)
        few = np.count_nonzero(design.lower < design.upper) <= _FEW
        accuracy = max(1e-12, 0 if grids.dt else grids.rtol)
        while True:
            converged = descent.gauss_newton(accuracy) if few else descent.quasi_newton()
            if not likelihood.tighten(best := descent.best):
                break
            descent.best = likelihood.evaluate(best.x, best)
        likelihood.check(best)
        known = descent.jacobians(best) if few else None
        doubtful = descent.doubtful(accuracy) if few else np.zeros(0, int)
        remarks = [_verdict(converged, descent.breakdown, np.array(names_of(design))[doubtful])]
        # Only a step of `tb.ode` takes lists, and only that is sure to converge as dt shrinks.
        if grids.dt and definitions[0].step._takes_lists:
            remarks += _coarseness(likelihood, best)
        remarks += dict.fromkeys(
            channel.allreduce([x for run in runs for x in run.simulation.notes])
        )
        conclusion = Conclusion(converged and not doubtful.size, " ".join(remarks), doubtful)
        return Fit(likelihood, design, descent.reach, best, conclusion, known)


def _check_options(step: Callable[..., Any], grids: GridOptions) -> None:
    dt, rtol, atol = grids
    Problem(step, 0.0, [0, 1])  # This refuses what cannot be a step.
    if inspect.isfunction(step) and step.__code__.co_varnames[:1] == ("t",):
        raise TypeError(f"step takes (u, p, at). Make one of a rate with tb.ode({step.__name__}).")
    checked_tolerances(rtol, atol)
    if dt is not None and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
        raise ValueError(f"dt must be a positive number, or None for adaptive grids, not {dt!r}.")


def _listed(experiments: Experiment | Iterable[Experiment]) -> list[Experiment]:
    given = list(experiments) if isinstance(experiments, Iterable) else [experiments]
    if not given:
        raise ValueError("experiments is empty, so there is nothing to fit.")
    for i, item in enumerate(given):
        if not isinstance(item, Experiment):
            raise TypeError(f"experiment {i} is a {type(item).__name__}, not a tb.Experiment.")
    return given


def _verdict(converged: bool, breakdown: str, doubtful: Data) -> str:
    if doubtful.size:
        return (
            f"The fit has NOT converged: the derivatives by {', '.join(doubtful)} do not match "
            "their effect. That happens where the equations jump at a time or a threshold that "
            "moves with p: make the switch smooth, as with np.tanh. Or the equations are stiff, "
            'and need the scheme "radau5".'
        )
    if converged:
        return "The fit has converged."
    return (
        "The fit has NOT converged: the objective still slopes, but the search gets no further. "
        "Try another p0, bounds or log=True, and give the times of jumps as breaks."
    ) + (f" A trial failed. {breakdown}" if breakdown else "")


def _coarseness(likelihood: Likelihood, best: Trial) -> list[str]:
    """A warning, if a fixed grid's own error could move the fit by a third of its error bars."""
    shift = np.inf
    with suppress(*BREAKDOWNS):
        finer = likelihood.evaluate(best.x, None, finer=True)
        shift = float(np.sum((finer.residuals - best.residuals) ** 2))
    if shift <= 0.1 * np.mean(best.residuals**2) + 1e-12 * (best.sizes @ best.sizes):
        return []
    return ["But dt is too large: halving it changes the fitted values. Lower it, or leave it out."]
