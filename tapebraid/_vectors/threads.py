"""The pool of threads that runs compiled sweeps, and linear algebra on large blocks."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

Watch = Callable[[Iterable[Any]], Iterable[Any]]
"""Wraps a loop so that it can be interrupted, as `Channel.watch` does."""

_LEAST_BYTES = 2**20
"""The least work worth giving to a thread. Less takes no longer than waking the thread does."""
_CACHED_BYTES = 2**18
"""The size of a piece whose temporary arrays still fit in a core's cache."""

_running = threading.local()


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """The pool of this process. `process` is in the key, as a forked child inherits no threads."""
    return ThreadPoolExecutor(helpers, "tapebraid")


class Errand:
    """Work that one thread hands to others, and gives up if an error leaves its ``with`` block.

    Only the main thread sees Ctrl-C, so work that may never end has to ask `is_abandoned`.
    """

    def __init__(self) -> None:
        self._outer: Errand | None = getattr(_running, "errand", None)
        self._has_failed = False

    def run(self, work: Callable[..., Any], *args: Any) -> Any:
        _running.errand = self
        try:
            return work(*args)
        finally:
            _running.errand = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, *exception: object) -> None:
        self._has_failed = kind is not None


def is_abandoned() -> bool:
    """Whether nobody waits any longer for what this thread is doing."""
    errand = getattr(_running, "errand", None)
    while errand is not None and not errand._has_failed:
        errand = errand._outer
    return errand is not None


def spread(
    work: Callable[[Any], Any], items: Sequence[Any], threads: int, watch: Watch = iter
) -> list[Any]:
    """The results of `work` on each of `items`, in order, computed on up to `threads` threads.

    Each thread takes the next item when it is free. The calling thread works too, and its loop is
    wrapped in `watch`. After an error, the items that have not been started are dropped.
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
    count, errand = min(threads, len(items)) - 1, Errand()
    helpers = [pool.submit(errand.run, take, turns()) for _ in range(count)]
    try:
        with errand:
            take(watch(turns()))
            wait([helper for helper in helpers if not helper.cancel()])
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results


def together(work: Callable[[int], object], threads: int) -> None:
    """Call ``work(0)`` on this thread, and ``work(1)`` and so on on others, without waiting.

    The calls must agree among themselves who does what, and the first must return only when all is
    done.
    """
    try:
        for who in range(1, threads):
            _pool(threads - 1, os.getpid()).submit(work, who)
    finally:  # Even after an interrupt, the others may have begun, and must not be left working.
        work(0)


def by_rows(work: Callable[..., Any], threads: int, first: Any, *others: Any) -> list[Any]:
    """Cut equally long blocks into a range of rows for each thread, and call `work` on each range.

    `work` may write to the first block. If another overlaps that one, it all runs on one thread.
    """
    count = min(threads, first.nbytes // _LEAST_BYTES)
    if count < 2 or any(
        len(x) != len(first) or (x is not first and np.may_share_memory(x, first)) for x in others
    ):
        return [work(first, *others)]
    return _in_parts(work, count, threads, first, *others)


def copy_into(target: Any, source: Any, threads: int) -> None:
    """``target[...] = source``. On fresh pages, threads save more time than on the copy itself."""
    if target.nbytes < 2 * _LEAST_BYTES:
        target[...] = source
    else:
        by_rows(np.copyto, threads, target, np.broadcast_to(source, target.shape))


def by_pieces(work: Callable[..., Any], threads: int, *blocks: Any) -> list[Any]:
    """Call `work`, which only reads, on pieces of `blocks` that are small enough for the cache."""
    size = blocks[0].nbytes
    if size < 2 * _CACHED_BYTES:
        return [work(*blocks)]
    count = min(size // _CACHED_BYTES, len(blocks[0]))
    return _in_parts(work, count, sharing(threads, size), *blocks)


def sharing(threads: int, nbytes: int) -> int:
    """How many threads to use on `nbytes` of data: all of `threads`, or one if there is little."""
    return threads if nbytes >= 2 * _LEAST_BYTES else 1


def _in_parts(work: Callable[..., Any], count: int, threads: int, *blocks: Any) -> list[Any]:
    cuts = pairwise(len(blocks[0]) * i // count for i in range(count + 1))
    return spread(lambda rows: work(*[x[slice(*rows)] for x in blocks]), list(cuts), threads)
