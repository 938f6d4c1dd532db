"""tapebraid's own sides, through its public interface."""

import importlib
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import tapebraid as tb

from .problems import answer_of, build
from .sample import Sample, timed, timed_again, timed_in_jax


def _solve(model: str, steps: int, backend: str | None, method: Any, **options: Any) -> Sample:
    problem, p = build(model, steps, backend)
    comm = tb.world()

    def work() -> tb.Result:
        return tb.solve(problem, p, method, comm=comm, **options)

    if backend == "jax":
        result, figures = timed_in_jax(work)
    elif backend == "manual":
        result, figures = timed(work)
    else:
        importlib.import_module("llvmlite.binding")  # an import is no part of a solve's memory
        first, result, figures = timed_again(work, getattr(comm, "bcast", float))
        figures["compile_seconds"] = first.stats.compile_seconds
    if model == "wake":
        figures["trajectory_mib"] = (steps + 1) * result.final.nbytes / 2**20
    if not isinstance(result.method, tb.Sequential):
        figures["iterations"] = result.iterations
    return Sample(answer_of(result, options.get("gradient", True)), figures, repr(result.method))


def default(model: str, steps: int, backend: str | None = None) -> Sample:
    """A gradient with every option at its default."""
    return _solve(model, steps, backend, None)


def sequential(model: str, steps: int, backend: str | None = None) -> Sample:
    """A gradient by `tb.Sequential`."""
    return _solve(model, steps, backend, tb.Sequential())


def checkpointed(model: str, steps: int, backend: str | None = None) -> Sample:
    """A gradient by `tb.Sequential`, with 50 checkpoints."""
    return _solve(model, steps, backend, tb.Sequential(checkpoints=50))


def default_and_sequential(model: str, steps: int, backend: str | None = None) -> Sample:
    """Both in turn, as they mostly differ by less than one process does from the next."""
    problem, p = build(model, steps, backend)
    times: dict[Any, list[float]] = {tb.Sequential(): [], None: []}
    while len(times[None]) < 4 or sum(times[None][1:]) < 1:
        for method, seconds in times.items():
            result, figures = timed(partial(tb.solve, problem, p, method))
            seconds.append(figures["seconds"])
    loop, ours = (statistics.median(seconds[1:]) for seconds in times.values())
    figures = {"seconds": ours, "least_seconds": min(times[None][1:]), "sequential": loop}
    return Sample(answer_of(result), figures, repr(result.method))


def mgrit(model: str, steps: int, backend: str | None = None) -> Sample:
    """A gradient by `tb.MGRIT`, with every option at its default."""
    return _solve(model, steps, backend, tb.MGRIT())


def piggyback(
    backend: str, steps: int, levels: int, coarsening: int, atol: float, gradient: bool = True
) -> Sample:
    """The wake problem by the iteration that XBraid runs, from a guess of all ones."""
    method = tb.MGRIT(levels=levels, coarsening=coarsening)
    options = {"adjoint": "piggyback", "rtol": 0, "atol": atol, "guess": np.ones(102)}
    return _solve("wake", steps, backend, method, gradient=gradient, **options)


def point_by_point(steps: int, step_seconds: float) -> Sample:
    """A gradient from functions that take one point, with the time spent inside them.

    The model is backward Euler on u' = p·rates·u. Its step and the step's adjoint are padded to
    ``step_seconds``, so that the row means the same on any machine; the objective is not.
    """
    rates = np.linspace(0.1, 1.0, 100)
    clock = time.perf_counter
    inside = 0.0

    def metered(function: Callable[..., Any], least: float) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            nonlocal inside
            start = clock()
            value = function(*args)
            while (spent := clock() - start) < least:
                pass
            inside += spent
            return value

        return call

    def euler(u: Any, p: Any, at: tb.TimePoint) -> Any:
        return u / (1 - p * at.dt * rates)

    def euler_adjoint(u: Any, p: Any, at: tb.TimePoint, bar: Any) -> tuple[Any, Any]:
        factor = 1 / (1 - p * at.dt * rates)
        u_bar = factor * bar
        return u_bar, at.dt * (u_bar @ (rates * factor * u))

    step = tb.step(metered(euler, step_seconds))
    step.def_adjoint(metered(euler_adjoint, step_seconds))
    energy = tb.objective(metered(lambda u, p, at: at.dt * (u @ u), 0.0))
    energy.def_adjoint(metered(lambda u, p, at, bar: (2 * at.dt * bar * u, None), 0.0))
    problem = tb.Problem(step, np.ones(rates.size), np.linspace(0, 5, steps + 1), energy)
    result, figures = timed(lambda: tb.solve(problem, -1.0, tb.MGRIT()))
    extra = {"inside_seconds": inside, "iterations": result.iterations}
    return Sample(answer_of(result), figures | extra)
