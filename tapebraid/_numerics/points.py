"""Arithmetic and control flow on independent points, so that each iteration is written once.

For n unknowns, a vector has shape (n,), a matrix (n, n) and a number (). In a batch of k points,
each has a further last axis of k.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations, count, islice
from math import comb, prod
from typing import Any, TypeVar

import numpy as np

from tapebraid._numerics.settings import Precision

State = TypeVar("State")
Function = Callable[[Any], Any]


class Point:
    """One point. This class fixes the interface; its own methods are tuned for tiny arrays."""

    xp: Any = np

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return a if condition else b

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        """`where` for a tuple that is computed only if some point needs it."""
        return compute() if condition else default

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        """Apply `body` to the tuple `state`, for each point as long as it is active."""
        while active(state):
            state = body(state)
        return state

    def norm(self, vector: Any) -> Any:
        """The root mean square."""
        return (vector.dot(vector) / len(vector)) ** 0.5

    def apply(self, matrix: Any, vector: Any) -> Any:
        return matrix.dot(vector)

    def invert(self, matrix: Any) -> Any:
        """The inverse, which is not finite where the matrix is singular."""
        if len(matrix) == 1:
            return 1 / matrix
        try:
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return matrix * np.nan


class Batch(Point):
    """Points along the last axis. None of them affects the iterates of another."""

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return self.xp.where(condition, a, b)

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        return self._merge(condition, compute(), default) if condition.any() else default

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        while (mask := active(state)).any():
            state = self._merge(mask, body(state), state)
        return state

    def _merge(self, mask: Any, new: Any, old: Any) -> Any:
        if mask.all():
            return new
        return tuple(a if a is b else np.where(mask, a, b) for a, b in zip(new, old, strict=True))

    def norm(self, vector: Any) -> Any:
        return np.sqrt(np.einsum("ik,ik->k", vector, vector) / len(vector))

    def apply(self, matrix: Any, vector: Any) -> Any:
        return np.einsum("ijk,jk->ik", matrix, vector)

    def invert(self, matrix: Any) -> Any:
        if len(matrix) <= 3:
            return eliminate(np, matrix)
        stack = matrix.transpose(2, 0, 1)
        try:
            inverse = np.linalg.inv(stack)
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(stack)[0] == 0
            inverse = np.full_like(stack, np.nan)
            inverse[~singular] = np.linalg.inv(stack[~singular])
        return np.ascontiguousarray(inverse.transpose(1, 2, 0))


def eliminate(xp: Any, matrix: Any) -> Any:
    """Invert by unrolled Gauss-Jordan elimination: for tiny matrices, a LAPACK call costs more."""
    n = len(matrix)
    identity = xp.eye(n, dtype=matrix.dtype).reshape(n, n, *[1] * (matrix.ndim - 2))
    rows = list(xp.concatenate([matrix, xp.broadcast_to(identity, matrix.shape)], axis=1))
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            rows[i], rows[j] = xp.where(swap, rows[j], rows[i]), xp.where(swap, rows[i], rows[j])
        pivot = rows[j] / rows[j][j]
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


POINT = Point()
BATCH = Batch()
