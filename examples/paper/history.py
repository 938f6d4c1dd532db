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
    rows = zip(history.state, history.adjoint, history.objective, strict=True)
    study.table(
        "history",
        "The piggyback iteration",
        f"N = {steps} and ρ = 2, from a guess of all ones, until both residuals are below 1e-9. "
        "The two have different scales, so the lag is taken between their relative falls: to fall "
        "to 1e-2, 1e-4 and 1e-6 of its first value, the state's residual needs "
        f"{_falls(history.state)} iterations, and the adjoint's {_falls(history.adjoint)}.",
        ["Iteration", "State residual", "Adjoint residual", "J"],
        [[k, f"{r:.3e}", f"{s:.3e}", f"{J:.10f}"] for k, (r, s, J) in enumerate(rows, 1)],
    )

    def draw(ax):
        plot.convergence(result, ax).set_title(f"Piggyback iteration, N = {steps}, ρ = 2")

    study.figure("history", 1, draw)


def _falls(residuals):
    """After how many iterations the residuals first reach each fraction, on a log scale."""
    fallen = np.maximum.accumulate(np.log10(residuals[0] / np.maximum(residuals, 1e-300)))
    counts = np.interp([2, 4, 6], fallen, 1 + np.arange(len(fallen)), right=np.inf)
    return ", ".join(f"{k:.1f}" if k < np.inf else f"over {len(fallen)}" for k in counts)
