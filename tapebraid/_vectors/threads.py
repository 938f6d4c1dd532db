"""The threads that compiled sweeps, and the sums of their blocks, share."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

Watch = Callable[[Iterable[Any]], Iterable[Any]]

_LEAST_BYTES = 2**20
"""For each thread. Less takes no longer than waking it."""
_CACHED_BYTES = 2**18


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(helpers, "tapebraid")


def spread(
    work: Callable[[Any], Any], items: Sequence[Any], threads: int, watch: Watch = iter
) -> list[Any]:
    """`work` on each item. Each thread takes the next when it is free, the caller through `watch`.

    After an error, what has not begun is dropped.
    """
    if threads == 1 or len(items) == 1:
        return [work(item) for item in watch(items)]
    results: list[Any] = [None] * len(items)
    errors: dict[str, Any] = dict(np.geterr())
    left = deque(range(len(items)))

    def turns() -> Iterator[int]:
        with suppress(IndexError):
            while True:
                yield left.popleft()

    def take(positions: Iterable[int]) -> None:
        try:
            with np.errstate(**errors):
                for i in positions:
                    results[i] = work(items[i])
        finally:
            left.clear()

    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(take, turns()) for _ in range(min(threads, len(items)) - 1)]
    try:
        take(watch(turns()))
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results


def by_rows(work: Callable[..., Any], threads: int, first: Any, *others: Any) -> list[Any]:
    """`work` on each thread's rows of some equally long blocks. It may write to the first."""
    count = min(threads, first.nbytes // _LEAST_BYTES)
    if count < 2 or any(
        len(x) != len(first) or (x is not first and np.may_share_memory(x, first)) for x in others
    ):
        return [work(first, *others)]
    return _in_parts(work, count, threads, first, *others)


def by_pieces(work: Callable[..., Any], threads: int, *blocks: Any) -> list[Any]:
    """`work`, which only reads, on so few rows at a time that its temporaries stay in the cache."""
    size = blocks[0].nbytes
    if size < 2 * _CACHED_BYTES:
        return [work(*blocks)]
    count = min(size // _CACHED_BYTES, len(blocks[0]))
    return _in_parts(work, count, sharing(threads, size), *blocks)


def sharing(threads: int, nbytes: int) -> int:
    """How many of `threads` are worth waking, to go through so many bytes."""
    return threads if nbytes >= 2 * _LEAST_BYTES else 1


def _in_parts(work: Callable[..., Any], count: int, threads: int, *blocks: Any) -> list[Any]:
    cuts = pairwise(len(blocks[0]) * i // count for i in range(count + 1))
    return spread(lambda rows: work(*[x[slice(*rows)] for x in blocks]), list(cuts), threads)
