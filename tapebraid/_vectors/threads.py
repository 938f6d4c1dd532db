"""The threads that compiled sweeps, and the sums of their blocks, share."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

_LEAST_BYTES = 2**20
"""For each thread. Less takes no longer than waking it."""


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(threads, "tapebraid")


def spread(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> Iterator[Any]:
    """`work` on each item, in order. What has not begun is dropped if the caller stops."""
    if threads == 1 or len(items) == 1:
        return map(work, items)
    return _pool(threads, os.getpid()).map(work, items)


def by_rows(work: Callable[..., Any], threads: int, first: Any, *others: Any) -> list[Any]:
    """`work` on each thread's rows of some equally long blocks. It may write to the first."""
    count = min(threads, first.nbytes // _LEAST_BYTES)
    if count < 2 or any(
        len(x) != len(first) or (x is not first and np.may_share_memory(x, first)) for x in others
    ):
        return [work(first, *others)]
    errors: dict[str, Any] = dict(np.geterr())

    def part(rows: tuple[int, int]) -> Any:
        with np.errstate(**errors):
            return work(*(x[slice(*rows)] for x in (first, *others)))

    cuts = [len(first) * i // count for i in range(count + 1)]
    return list(spread(part, list(pairwise(cuts)), threads))
