"""The piggyback iteration: state and adjoint converge together, the adjoint a little later."""

import numpy as np

import tapebraid as tb
from tapebraid import plot

from .study import METHOD


def run(study):
    steps = study.sizes[0]
    problem = study.problem(steps)
    options = {"adjoint": "piggyback", "guess": problem.u0, "rtol": 0, "atol": 1e-9}
    result = tb.solve(problem, 2.0, METHOD, comm=study.comm, **options)
    if not study.root:
        return
    history = result.history
    state, adjoint = _cells(history.state), _cells(history.adjoint)
    rows = zip(state, adjoint, history.objective, strict=True)
    study.table(
        "history",
        "The piggyback iteration",
        f"N = {steps} and ρ = 2, from a guess of all ones, until both residuals are below 1e-9. "
        "The adjoint's factors of reduction best match those that the state had "
        f"{_lag(history)} iteration(s) earlier: that is its lag.",
        ["Iteration", "State residual", "Factor", "Adjoint residual", "Factor", "J"],
        [[k, *r, *s, f"{J:.10f}"] for k, (r, s, J) in enumerate(rows, 1)],
    )

    def draw(ax):
        plot.convergence(result, ax).set_title(f"Piggyback iteration, N = {steps}, ρ = 2")

    study.figure("history", 1, draw)


def _factors(residuals):
    return np.divide(residuals[1:], residuals[:-1])


def _cells(residuals):
    factors = ["", *(f"{factor:.3f}" for factor in _factors(residuals))]
    return [(f"{r:.3e}", factor) for r, factor in zip(residuals, factors, strict=True)]


def _lag(history):
    state, adjoint = np.log(_factors(history.state)), np.log(_factors(history.adjoint))
    return min(range(4), key=lambda k: np.median(abs(adjoint[k:] - state[: len(state) - k])))
