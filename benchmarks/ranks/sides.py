"""What is measured, each function in a process of its own.

Every time is that of a repeated solve, as a first one traces and compiles. No result is held
during the next solve.
"""

import inspect
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import tapebraid as tb

from ..sample import Sample, cap_memory, peak_mib
from . import steppers

RTOL = 1e-6
LONG = 10.0
"""A solve that lasts so many seconds of real time is timed only once."""

Timed = Callable[[], tuple[tb.Result, float]]


def _solver(problem: str, steps: int, cap_gib: float, threads: int = 0) -> Any:
    """`tb.solve` with the problem and p. The cap counts a thread's whole stack, used or not."""
    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    stack = 2**23 if stack == resource.RLIM_INFINITY else stack
    cap_memory(cap_gib + threads * stack / 2**30)
    return partial(tb.solve, *getattr(steppers, problem)(steps), rtol=RTOL)


def _clocked(clock: Callable[[], float], solve: Callable[[], tb.Result]) -> tuple[tb.Result, float]:
    start = clock()
    return solve(), clock() - start


def _repeated(
    timed: Timed, most: int, agreed: Callable[[float], float] = float
) -> tuple[tb.Result, float]:
    """After an untimed solve, the last result and the median time of up to `most` solves.

    Real ranks must make equally many, so the time that decides it goes through `agreed`.
    """
    timed()
    start = time.perf_counter()
    result, seconds = timed()
    times, lasted = [seconds], agreed(time.perf_counter() - start)
    for _ in range(0 if lasted > LONG else most - 1 if lasted < 1 else 2):
        del result
        result, seconds = timed()
        times.append(seconds)
    return result, statistics.median(times)


def _values(result: tb.Result) -> tuple[np.ndarray, np.ndarray]:
    leaves = result.grad.values() if isinstance(result.grad, dict) else [result.grad]
    return np.ravel(result.objective), np.concatenate([np.ravel(leaf) for leaf in leaves])


def _sequential(solve: Any) -> tuple[Any, float]:
    """J and the gradient, and the processor time: a simulated rank's clock counts the same."""
    loop = partial(solve, tb.Sequential(), threads=1)
    result, seconds = _repeated(partial(_clocked, time.process_time, loop), 3)
    return _values(result), seconds


def _named(method: Any) -> str:
    """The call that makes `method`, without the arguments that have their defaults."""
    given = [
        f"{name}={getattr(method, name)!r}"
        for name, parameter in inspect.signature(type(method)).parameters.items()
        if getattr(method, name) != parameter.default
    ]
    return f"{type(method).__name__}({', '.join(given)})"


def _sample(result: tb.Result, exact: Any, **figures: float) -> Sample:
    for name, found, expected in zip(("objective", "grad"), _values(result), exact, strict=True):
        difference = np.linalg.norm(found - expected)
        figures[f"{name}_error"] = float(difference and difference / np.linalg.norm(expected))
    figures["state_iterations"] = len(result.history.state)
    figures["adjoint_iterations"] = len(result.history.adjoint)
    return Sample({}, figures | {"peak_mib": peak_mib()}, _named(result.method))


def default(ranks: int, **work: Any) -> Sample:
    """The default method on simulated ranks, and what `predict_speedup` expects of it."""
    solve = _solver(threads=ranks, **work)
    exact, sequential = _sequential(solve)
    solve()
    on_one = float(solve().predict_speedup(ranks))
    result, seconds = _repeated(partial(tb.simulate, ranks, lambda comm: solve(comm=comm)), 5)
    predicted = {"predicted_on_one": on_one, "predicted": float(result.predict_speedup(ranks))}
    return _sample(result, exact, seconds=seconds, sequential_seconds=sequential, **predicted)


def simulated(ranks: int, method: str, options: dict[str, Any], **work: Any) -> Sample:
    """The class `method` of tapebraid, on simulated ranks."""
    solve, named = _solver(threads=ranks, **work), getattr(tb, method)(**options)
    exact, sequential = _sequential(solve)
    timed = partial(tb.simulate, ranks, lambda comm: solve(named, comm=comm))
    result, seconds = _repeated(timed, 5)
    return _sample(result, exact, seconds=seconds, sequential_seconds=sequential)


def real(method: str, options: dict[str, Any], **work: Any) -> Sample:
    """The same on the ranks that were started, by the wall clock of the slowest."""
    solve, named, comm = _solver(**work), getattr(tb, method)(**options), tb.world()

    def slowest(seconds: float) -> float:
        return float(max(comm.allgather(seconds)))

    def timed() -> tuple[tb.Result, float]:
        comm.Barrier()
        result, seconds = _clocked(time.perf_counter, partial(solve, named, comm=comm))
        return result, slowest(seconds)

    result, seconds = _repeated(timed, 5, slowest)
    return _sample(result, _values(solve(tb.Sequential(), threads=1)), seconds=seconds)
