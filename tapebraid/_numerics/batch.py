"""Tells code inside a vectorized function that its arrays end in an axis of time points."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

batch_size: ContextVar[int | None] = ContextVar("batch_size", default=None)
"""The number of time points while a function, or its derivative, runs on a batch; else None."""


@contextmanager
def batch_of(count: int | None) -> Iterator[None]:
    """Set `batch_size` inside a ``with`` block."""
    token = batch_size.set(count)
    try:
        yield
    finally:
        batch_size.reset(token)
