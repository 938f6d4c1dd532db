"""The threads that compiled sweeps share."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(threads, "tapebraid")


def spread(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> Iterator[Any]:
    """`work` on each item, in order. What has not begun is dropped if the caller stops."""
    if threads == 1 or len(items) == 1:
        return map(work, items)
    return _pool(threads, os.getpid()).map(work, items)
