"""One contender's run in its own process: the cap on memory, the timing and the answer."""

import importlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..sample import Answer, Sample, cap_memory, peak_mib

Work = Callable[[], dict[str, Any]]
"""One call gives ``objective``, and ``grad`` or ``final`` or both. Ours adds its ``stats``."""

COMPARED = "objective", "grad", "final"


def digest(found: dict[str, Any]) -> Answer:
    """Each value as at most 100 sums with random weights, so that every entry of a field counts."""
    answer = {}
    for name in found.keys() & COMPARED:
        leaves = found[name] if isinstance(found[name], tuple) else [found[name]]
        flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
        weighted = flat * np.random.default_rng(0).standard_normal(flat.size)
        answer[name] = [float(part.sum()) for part in np.array_split(weighted, min(flat.size, 100))]
    return answer


def run(module: str, problem: str, side: int, steps: int, cap_gib: float, **options: Any) -> Sample:
    """Time the `Work` that the function `problem` of `module` makes.

    The time is the median of three calls after the first, or the mean of two if they are long, or
    the median of as many as fill a second. No result is held during the next call, so the peak is
    that of one solve at a time.
    """
    cap_memory(cap_gib)
    work = getattr(importlib.import_module(f".{module}", __package__), problem)(
        side, steps, **options
    )

    start = time.perf_counter()
    found = work()
    figures, method = {"first_call_seconds": time.perf_counter() - start}, ""
    if "stats" in found:
        figures["compile_seconds"], method = found["stats"].compile_seconds, found["stats"].engine
    times: list[float] = []
    while len(times) < (2 if sum(times) > 6 else 3) or (sum(times) < 1 and len(times) < 20):
        del found
        start = time.perf_counter()
        found = work()
        times.append(time.perf_counter() - start)
    figures |= {"seconds": statistics.median(times), "least_seconds": min(times)}
    figures["peak_mib"] = peak_mib()
    return Sample(digest(found), figures, method)
