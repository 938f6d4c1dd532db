"""Tells code inside a vectorized function that its arrays end in an axis of time points."""

from contextvars import ContextVar

batch_size: ContextVar[int | None] = ContextVar("batch_size", default=None)
"""k while a function (or its derivative) runs on a batch of k points; None on a bare point."""
