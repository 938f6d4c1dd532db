"""``np.array([a, b])`` and ``np.concatenate([a, b])``, with which most steps build their result."""

from collections.abc import Sequence
from typing import Any

STACK = "stack"
CONCATENATE = "concatenate"
"""The rules of the two along the first axis."""


def places(rule: str, parts: Sequence[Any]) -> Sequence[int | slice]:
    """The index of each of `parts` in the result."""
    if rule is STACK:
        return range(len(parts))
    indices, stop = [], 0
    for part in parts:
        start, stop = stop, stop + len(part)
        indices.append(slice(start, stop))
    return indices
