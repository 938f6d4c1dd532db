"""``tapebraid demo``: the gradient of the wake problem."""

from __future__ import annotations

import json
import textwrap
import time
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

import tapebraid as tb
from tapebraid import models, plot
from tapebraid._extras import require

RTOL = 1e-9
LEVELS = 3
"""The depth of MGRIT, as in the paper. A fourth level would advect the wake too inaccurately."""
MANY_RANKS = 256


def run(steps: int, rho: float, as_json: bool, picture: Path | None) -> None:
    """Solve on all ranks, and report on the first."""
    comm = tb.world()
    figure = None if picture is None else _figure_for(picture)
    problem = models.wake(steps, backend="numpy")
    if comm.rank == 0 and not as_json:
        print(f"Wake problem: N = {steps}, ρ = {rho:g}, {_some(comm.size, 'rank')}", flush=True)

    start = time.perf_counter()
    method = tb.MGRIT(levels=LEVELS) if steps >= 30000 else tb.MGRIT()
    progress = False if as_json else None
    solve = partial(tb.solve, problem, rho, rtol=RTOL, progress=progress)
    result = solve(method, comm=comm)
    seconds = time.perf_counter() - start

    if comm.rank == 0 and not as_json:
        print(*_report(result, seconds), sep="\n", flush=True)
    parallel = _seconds(_warm(partial(solve, method, comm=comm), result))
    if figure is not None:
        _draw(result, figure)
    if comm.rank != 0:  # Nothing below is collective.
        return
    sequential = _seconds(_warm(partial(solve, tb.Sequential(), threads=1)))
    if as_json:
        run = {"steps": steps, "rho": rho, "ranks": comm.size, "seconds": seconds}
        times = {"mgrit_seconds": parallel, "sequential_seconds": sequential}
        print(json.dumps(_summary(result) | run | times), flush=True)
    else:
        predicted = _warm(partial(solve, threads=1)).predict_speedup(MANY_RANKS)
        print(f"\n{_comparison(parallel, sequential, comm.size, predicted)}", flush=True)
    if figure is not None:
        figure.savefig(picture, dpi=150)


def _warm(solve: Callable[[], tb.Result], first: tb.Result | None = None) -> tb.Result:
    """A solve that is fit to be timed: a second one, unless compiling was little of the first.

    A solve that compiles has other costs that come only once, and are not in `compile_seconds`.
    """
    first = solve() if first is None else first
    return solve() if first.stats.compile_seconds > 0.05 * first.stats.seconds else first


def _seconds(result: tb.Result) -> float:
    return result.stats.seconds - result.stats.compile_seconds


def _comparison(parallel: float, sequential: float, ranks: int, predicted: float) -> str:
    """What MGRIT has cost here, and what many ranks are predicted to gain."""
    ahead = f"to be {_times(predicted)} than" if predicted >= 1.05 else "to gain nothing over"
    text = (
        f"Compiling aside, MGRIT took {parallel:.2g} s on {_some(ranks, 'rank')} and plain "
        f"sequential stepping {sequential:.2g} s on one core, so here MGRIT is "
        f"{_times(sequential / parallel)}. Parallel time is meant for many cores: "
        f"on {MANY_RANKS} ranks, the default method is predicted (not measured) {ahead} "
        "sequential stepping for this run."
    )
    return textwrap.fill(text, 80)


def _times(speedup: float) -> str:
    if 0.95 < speedup < 1.05:
        return "about as fast"
    factor = max(speedup, 1 / speedup)
    return f"{factor:.{int(factor < 10)}f} times {'faster' if speedup > 1 else 'slower'}"


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _summary(result: tb.Result) -> dict[str, Any]:
    return {
        "objective": float(result.objective),
        "grad": float(result.grad),
        "engine": result.stats.engine,
        "iterations": int(result.iterations),
        "state_residuals": [float(x) for x in result.history.state],
        "adjoint_residuals": [float(x) for x in result.history.adjoint],
    }


def _report(result: tb.Result, seconds: float) -> list[str]:
    row, stats = "{:>9}  {:>14}  {:>16}", result.stats
    residuals = zip_longest(result.history.state, result.history.adjoint)
    table = [
        row.format(k, *("" if x is None else f"{x:.2e}" for x in pair)).rstrip()
        for k, pair in enumerate(residuals, 1)
    ]
    if table:
        table = ["", row.format("iteration", "state residual", "adjoint residual"), *table]
    notes = [
        textwrap.fill(f"Note: {note}.", 80, subsequent_indent=6 * " ") for note in result.notes
    ]
    return [
        *table,
        *(["", *notes] if notes else []),
        "",
        f"J     = {result.objective:.10f}",
        f"dJ/dρ = {result.grad:.10f}",
        f"{_some(result.iterations, 'iteration')} of state and adjoint in {seconds:.2f} s",
        f"Engine: {stats.engine}, with {stats.compile_seconds:.2f} s of tracing and compiling",
    ]


def _figure_for(path: Path) -> Any:
    """An empty figure for `path`. It is made before the solve, so that a bad path fails at once."""
    figure = require("matplotlib.figure", "plot", "--plot").Figure((11, 4), layout="constrained")
    formats = sorted(f".{name}" for name in figure.canvas.get_supported_filetypes())
    if path.suffix.lower() not in formats:
        raise ValueError(f"--plot needs a name that ends in one of {' '.join(formats)}, got {path}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot cannot write {path}: there is no directory {path.parent}")
    return figure


def _draw(result: tb.Result, figure: Any) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    plot.convergence(result, left).set_title("Convergence")
    points = len(result.final) - 2
    x = np.arange(1, points + 1) / points
    plot.space_time(result, right, field=lambda u: u[2:], x=x, label="v").set_title("The wake")
