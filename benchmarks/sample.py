"""What one run of one side of a comparison measures, and the instruments it measures with."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Answer = dict[str, list[float]]


class Unavailable(Exception):
    """A side needs something that is not installed; the message says how to get it."""


@dataclass
class Sample:
    """One run.

    Attributes
    ----------
    answer
        What was computed, by name. Sides are compared on the names that they share.
    figures
        What it cost: ``seconds``, and any of ``peak_mib`` (of the process), ``added_mib`` (the
        peak less that before the work), ``iterations``, ``compile_seconds``,
        ``first_call_seconds``, ``least_seconds`` (of repeated calls) or a side's own.
    method
        The method that tapebraid used, or the form in which a peer was fastest.
    """

    answer: Answer = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)
    method: str = ""


def answer(**values: Any) -> Answer:
    """Flatten arrays for comparison. A long one is cut to its norm and a thousand entries."""
    import numpy as np  # not at the top: a worker pins itself before any BLAS is loaded

    flat = {name: np.asarray(value, dtype=float).ravel() for name, value in values.items()}
    kept = {name: array[:: array.size // 1000 + 1].tolist() for name, array in flat.items()}
    long = {name: array for name, array in flat.items() if array.size >= 1000}
    return kept | {f"norm of {name}": [float(np.linalg.norm(a))] for name, a in long.items()}


def rusage_mib(usage: resource.struct_rusage) -> float:
    """The peak resident memory in ``usage``, which macOS counts in bytes and Linux in KiB."""
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def peak_mib() -> float:
    """This process's peak resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return rusage_mib(resource.getrusage(resource.RUSAGE_SELF))


def cap_memory(gib: float) -> None:
    """Let an allocation fail if it takes this process's data, touched or not, beyond ``gib``."""
    cap, hard = int(gib * 2**30), resource.getrlimit(resource.RLIMIT_DATA)[1]
    cap = cap if hard == resource.RLIM_INFINITY else min(cap, hard)
    resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))


def timed(work: Callable[[], T]) -> tuple[T, dict[str, float]]:
    """Call ``work``; return its value, and its time and memory as a sample's figures."""
    before, start = peak_mib(), time.perf_counter()
    value = work()
    seconds, peak = time.perf_counter() - start, peak_mib()
    return value, {"seconds": seconds, "peak_mib": peak, "added_mib": peak - before}


def timed_again(work: Callable[[], T], agreed: Callable[[float], float] = float) -> Any:
    """Like `timed`, with the median time of further calls, for about half a second.

    There are at least three further calls, so that one pause, as of the garbage collector, cannot
    move the median. Memory is that of the first call, which is returned too, as it holds what was
    compiled. Ranks must make equally many calls, so a time goes through `agreed`.
    """
    first, figures = timed(work)
    value, second = timed(work)
    fitting = int(0.5 / agreed(second["seconds"]))
    more = [timed(work)[1] for _ in range(min(max(fitting, 2), 100))]
    seconds = [each["seconds"] for each in (second, *more)]
    times = {"seconds": statistics.median(seconds), "least_seconds": min(seconds)}
    return first, value, figures | times | {"first_call_seconds": figures["seconds"]}


def timed_in_jax(work: Callable[[], T]) -> tuple[T, dict[str, float]]:
    """`timed_again`, with the time that JAX spent on compiling."""
    import jax.monitoring

    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):  # tracing, lowering and XLA
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    _, value, figures = timed_again(work)
    compiling = reached = 0.0
    for start, end in sorted(spans):  # traces nest, so count their union
        compiling += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return value, figures | {"compile_seconds": compiling}
