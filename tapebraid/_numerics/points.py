"""Arithmetic and control flow on independent points, so that each iteration is written once.

For n unknowns, a vector has shape (n,), a matrix (n, n) and a number (). In a batch of k points,
each has a further last axis of k.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations, count, islice
from math import comb, prod
from typing import Any, TypeVar, cast

import numpy as np

from tapebraid._numerics.settings import Precision

State = TypeVar("State")
Function = Callable[[Any], Any]


class Point:
    """One point in NumPy, or a batch in which none affects the iterates of another.

    A backend that records or compiles overrides these methods. Code written over them has no
    branch of Python's on a value.
    """

    xp: Any = np

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return self.xp.where(condition, a, b)

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        """`where` for a tuple that is computed only if some point needs it."""
        return _merge(condition, compute(), default) if np.count_nonzero(condition) else default

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        """Apply `body` to the tuple `state`, for each point as long as it is active."""
        while np.count_nonzero(mask := active(state)):
            state = _merge(mask, body(state), state)
        return state

    def norm(self, vector: Any) -> Any:
        """The root mean square."""
        return self.xp.sqrt(squares(vector) / len(vector))

    def apply(self, matrix: Any, vector: Any) -> Any:
        return matrix.dot(vector) if vector.ndim == 1 else np.einsum("ijk,jk->ik", matrix, vector)

    def invert(self, matrix: Any) -> Any:
        """The inverse, which is not finite where the matrix is singular."""
        if matrix.ndim == 3 and len(matrix) <= 3:
            return eliminate(np, matrix)
        try:
            return np.linalg.inv(matrix.T.swapaxes(-1, -2)).swapaxes(-1, -2).T.copy()
        except np.linalg.LinAlgError:
            if matrix.ndim == 2:
                return matrix * np.nan
            return np.stack([self.invert(one) for one in np.moveaxis(matrix, 2, 0)], axis=2)


POINT = Point()


def _merge(mask: Any, new: State, old: Any) -> State:
    if not mask.ndim or mask.all():
        return new
    pairs = zip(cast(Any, new), old, strict=True)
    return cast(State, tuple(a if a is b else np.where(mask, a, b) for a, b in pairs))


def squares(vector: Any) -> Any:
    return (vector * vector).sum(axis=0)


def counter(on: Point, vector: Any) -> Any:
    """An integer zero for each point."""
    return on.xp.zeros(vector.shape[1:], "int32")[()]


def at_both(on: Point, f: Function, a: Any, b: Any) -> tuple[Any, ...]:
    """f(a) and f(b), in a loop, so that compiled code holds one copy of f."""
    start = (counter(on, a), a, a, a)
    return on.repeat(lambda s: s[0] < 2, lambda s: (s[0] + 1, b, s[3], f(s[1])), start)[2:]


def eliminate(xp: Any, matrix: Any) -> Any:
    """Invert by unrolled Gauss-Jordan elimination: for tiny matrices, a LAPACK call costs more."""
    n = len(matrix)
    identity = xp.eye(n, dtype=matrix.dtype).reshape(n, n, *[1] * (matrix.ndim - 2))
    rows = list(xp.concatenate([matrix, xp.broadcast_to(identity, matrix.shape)], axis=1))
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            rows[i], rows[j] = xp.where(swap, rows[j], rows[i]), xp.where(swap, rows[i], rows[j])
        pivot = rows[j] * (1 / rows[j][j])
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return xp.stack([row[n:] for row in rows])


def weights(like: Any) -> Any:
    """Irregular numbers in [-1, 1] for a probe, which no stencil is likely to cancel."""
    numbers = np.cos(2.4 * np.arange(prod(like.shape)) ** 2)
    return numbers.astype(like.dtype).reshape(like.shape)


def mixes_points(
    precision: Precision, f: Function, x: Any, value: Any, glance: bool = False
) -> bool:
    """Whether moving some points of the batch `x` changes the `value` of f at others."""
    masks = _splits(x.shape[1])
    moved = x + precision.quarter * abs(x + (x == 0)) * weights(x)
    return any(
        ((f(np.where(kept, x, moved)) != value) & kept & np.isfinite(value)).any()
        for kept in (masks[1:2] if glance and len(masks) > 4 else masks)
    )


@lru_cache(maxsize=128)
def _splits(k: int) -> tuple[Any, ...]:
    """A few masks over k points, such that for any two points one holds the first alone.

    Each point is in its own choice of half the masks, and no such choice contains another.
    """
    m = next(m for m in count() if comb(m, m // 2) >= k)
    choices = list(islice(combinations(range(m), m // 2), k))
    # Shuffled, each mask is irregular and so parts many neighbours.
    choices = [choices[i] for i in np.random.default_rng(0).permutation(k)]
    return tuple(np.array([i in choice for choice in choices]) for i in range(m))
