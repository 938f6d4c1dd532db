"""The central difference, for vectors of any kind."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def central(value: Callable[[float], T], h: float, combine: Callable[..., T]) -> tuple[T, T]:
    """The slope of `value` at 0, and its value at h. `combine` is like `Space.combine`."""
    ahead, behind = value(h), value(-h)
    return combine((0.5 / h, combine((1.0, ahead), (-1.0, behind)))), ahead
