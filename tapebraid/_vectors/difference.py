"""The central difference, for vectors of any kind."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def central(value: Callable[[float], T], h: float, combine: Callable[..., T]) -> tuple[T, T]:
    """The central difference of `value` at 0 with the step h, and ``value(h)``.

    `combine` forms a linear combination from pairs (a, x), as `Space.combine` does.
    """
    ahead, behind = value(h), value(-h)
    return combine((0.5 / h, combine((1.0, ahead), (-1.0, behind)))), ahead
