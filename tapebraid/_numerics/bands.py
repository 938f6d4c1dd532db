"""Products and solves with band matrices, for any array library `xp`.

No branch depends on a value, so this code can be traced. The storage is SciPy's:
``ab[upper + i - j, j]`` is entry (i, j), and the unused corners of `ab` are never read.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bands = tuple[int, int]
"""The numbers of diagonals below and above the main one."""

Arrays = tuple[Any, ...]

Scan = Callable[..., tuple[Arrays, Arrays]]
"""``scan(body, carry, rows, reverse=False)`` as in JAX, on flat tuples of arrays."""


_MOST_DIAGONALS = 9


def narrow_bands(rows: NDArray[np.int64], columns: NDArray[np.int64]) -> Bands | None:
    """The bands of a matrix with entries at these places, or None if it has too many diagonals."""
    below = rows - columns
    lower, upper = int(below.max(initial=0)), int(-below.min(initial=0))
    return (lower, upper) if lower + upper + 1 <= _MOST_DIAGONALS else None


def _shifted(xp: Any, v: Any, by: int) -> Any:
    """v[i + by] for each i, and zero beyond the ends."""
    if not by:
        return v
    zeros = xp.zeros((min(abs(by), v.shape[0]), *v.shape[1:]), v.dtype)
    return xp.concatenate([v[by:], zeros] if by > 0 else [zeros, v[:by]])


def transpose(xp: Any, bands: Bands, ab: Any) -> tuple[Bands, Any]:
    """The bands and the storage of Aᵀ, with zeros in the corners.

    Column i of that storage is row i of A: its entry [c, i] is entry (i, i - lower + c) of A.
    """
    rows = [_shifted(xp, ab[-1 - c], c - bands[0]) for c in range(ab.shape[0])]
    return (bands[1], bands[0]), xp.stack(rows)


def multiply(xp: Any, bands: Bands, ab: Any, x: Any) -> Any:
    """A x. Each row of `ab` must broadcast against `x`, of shape (n, ...)."""
    rows = transpose(xp, bands, ab)[1]
    return sum(rows[c] * _shifted(xp, x, c - bands[0]) for c in range(ab.shape[0]))


def factor(xp: Any, scan: Scan, bands: Bands, ab: Any, pivot: bool = True) -> Arrays:
    """The LU factors of one matrix, for `substitute`.

    Gaussian elimination only ever works on lower + 1 rows, so it is a scan over the rows that
    carries a window of them. A diagonally dominant matrix needs no `pivot`.

    The factors are arrays with a row for each unknown: the entries of the unit triangle U right of
    its diagonal, the reciprocal of the pivot, `lower` multipliers and, with `pivot`, `lower` flags
    that tell which rows were swapped.
    """
    lower, upper = bands
    rows = transpose(xp, bands, ab)[1].T

    def eliminate(window: Arrays, incoming: Arrays) -> tuple[Arrays, Arrays]:
        top, *others = *window, *incoming
        swaps = []
        for i, row in enumerate(others if pivot else ()):
            swaps.append(abs(row[0]) > abs(top[0]))
            top, others[i] = xp.where(swaps[i], row, top), xp.where(swaps[i], top, row)
        reciprocal = 1 / top[0]
        tail, zero = top[1:] * reciprocal, xp.zeros(1, ab.dtype)
        window = tuple(xp.concatenate([row[1:] - row[0] * tail, zero]) for row in others)
        # Without swaps, U has no entries beyond the upper band of A.
        kept = tail if pivot else tail[:upper]
        return window, (kept, reciprocal, *(row[0] * reciprocal for row in others), *swaps)

    first = tuple(_shifted(xp, row, lower - i) for i, row in enumerate(_head(xp, rows, lower)))
    return scan(eliminate, first, (_shifted(xp, rows, lower),))[1]


def substitute(xp: Any, scan: Scan, bands: Bands, factors: Arrays, b: Any) -> Any:
    """A⁻¹b from the `factors` of A. `b` has shape (n,), and already has the dtype of the result."""
    lower, (tails, *steps) = bands[0], factors

    def forward(window: Arrays, step: Arrays) -> tuple[Arrays, Arrays]:
        incoming, reciprocal, *rest = step
        top, *others = *window, incoming
        for i, swap in enumerate(rest[lower:]):
            top, others[i] = xp.where(swap, others[i], top), xp.where(swap, top, others[i])
        window = tuple(z - m * top for z, m in zip(others, rest[:lower], strict=True))
        return window, (top * reciprocal,)

    def backward(later: Arrays, step: Arrays) -> tuple[Arrays, Arrays]:
        x, tail = step
        # Subtract the term of the newest unknown last. The processor can then work on the other
        # terms while that one is still being computed.
        for c in reversed(range(len(later))):
            x = x - tail[c] * later[c]
        return (x, *later)[:-1], (x,)

    (y,) = scan(forward, _head(xp, b, lower), (_shifted(xp, b, lower), *steps))[1]
    beyond = (xp.zeros((), b.dtype),) * tails.shape[1]
    return scan(backward, beyond, (y, tails), reverse=True)[1][0]


def _head(xp: Any, v: Any, count: int) -> Arrays:
    """The first `count` rows of v, and zeros beyond its end."""
    return tuple(v[i] if i < v.shape[0] else xp.zeros(v.shape[1:], v.dtype) for i in range(count))
