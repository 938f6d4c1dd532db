"""The wake on more ranks than there are cores, and what `predict_speedup` expects of it.

A simulated time is that of the real solver on in-process ranks with logical clocks: compute is
measured, and messages take the time that `NETWORK` states.
"""

import time
from typing import Any

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks, time_ranks

from .problems import PARAMETERS, answer_of
from .sample import Sample, timed

NETWORK = {"latency": 2e-5, "bandwidth": 1e10}
"""Simulated messages are not serialised, so the latency includes that cost."""


def _solver(steps: int, method: dict[str, Any] | None = None, **options: Any) -> Any:
    """Without a `method`, the library chooses. A first solve compiles, and is not timed."""
    problem, mgrit = models.wake(steps, "numpy"), method and tb.MGRIT(**method)
    return lambda comm: tb.solve(
        problem, PARAMETERS["wake"], mgrit, comm=comm, threads=1, **options
    )


def real(**work: Any) -> Sample:
    """The wall-clock time on the ranks that were started."""
    solve, comm = _solver(**work), tb.world()
    solve(comm)
    result, figures = timed(lambda: solve(comm))
    return Sample(answer_of(result), figures | {"iterations": result.iterations})


def simulated(ranks: int, **work: Any) -> Sample:
    """The simulated time on ``ranks`` ranks."""
    solve = _solver(**work)
    run_ranks(ranks, solve)
    result, seconds = time_ranks(ranks, solve, **NETWORK)
    figures = {"seconds": seconds, "iterations": result.iterations}
    return Sample(answer_of(result), figures, repr(result.method))


def sequential(steps: int) -> Sample:
    """`tb.Sequential` by the clock of a simulated rank, which a busy machine slows alike."""
    problem, p = models.wake(steps, "numpy"), PARAMETERS["wake"]
    tb.solve(problem, p, tb.Sequential())
    start = time.thread_time()  # on this thread, as a new one would fault all its memory in
    result = tb.solve(problem, p, tb.Sequential())
    return Sample(answer_of(result), {"seconds": time.thread_time() - start})


def predicted(ranks: list[int], **work: Any) -> Sample:
    """The time of `tb.Sequential` over the speed-up that a run on one rank predicts.

    That for n ranks is the figure "on n".
    """
    solve = _solver(**work)
    result = solve(None) and solve(None)
    seconds = sequential(work["steps"]).figures["seconds"]
    times = {f"on {n}": seconds / result.predict_speedup(n, **NETWORK) for n in ranks}
    return Sample(answer_of(result), {"seconds": result.stats.seconds, **times})
