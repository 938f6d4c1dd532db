"""Tells code inside a vectorized function that its arrays end in an axis of time points."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

batch_size: ContextVar[int | None] = ContextVar("batch_size", default=None)
"""k while a function (or its derivative) runs on a batch of k points; None on a bare point."""


@contextmanager
def batch_of(count: int | None) -> Iterator[None]:
    token = batch_size.set(count)
    try:
        yield
    finally:
        batch_size.reset(token)
