"""The arithmetic and control flow in which Newton's method and Picard iteration are written.

The same code must run on NumPy arrays, for one time point or for a batch of them, and on the arrays
of a tracer, whose values are not known yet. It therefore never uses Python's ``if`` or ``while`` on
a value, but the methods `where`, `when` and `repeat` of a `Point`, which is passed as `on`.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations, count, islice
from math import comb, prod
from typing import Any, TypeVar, cast

import numpy as np

from tapebraid._numerics.settings import MAX_DENSE, Precision

State = TypeVar("State")
"""A tuple of arrays, each of which has the last axis of the batch, if there is one."""

# These arrays may belong to any library, so the names can only tell their shapes. There are n
# unknowns at each time point, and k time points in a batch.
Vector = Any
"""Of shape (n,), or (n, k) in a batch."""
Matrix = Any
"""Of shape (n, n), or (n, n, k) in a batch."""
Scalar = Any
"""One number for each time point: of shape (), or (k,) in a batch."""
Mask = Any
"""One boolean for each time point: of shape (), or (k,) in a batch."""
Function = Callable[[Any], Any]


class Point:
    """The operations on NumPy arrays, for one time point or for a batch.

    Each point of a batch gets the iterates that it would get alone. An engine that traces overrides
    these methods with its own loops.
    """

    xp: Any = np

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return self.xp.where(condition, a, b)

    def when(self, condition: Mask, compute: Callable[[], State], default: State) -> State:
        """``compute()`` where `condition` holds, else `default`. It is skipped if none needs it."""
        return _merge(condition, compute(), default) if anywhere(condition) else default

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        """``while active(state): state = body(state)``, for each time point by itself."""
        while anywhere(mask := active(state)):
            state = _merge(mask, body(state), state)
        return state

    def norm(self, vector: Vector) -> Scalar:
        """The root mean square."""
        return self.xp.sqrt(squares(vector) / len(vector))

    def apply(self, matrix: Matrix, vector: Vector) -> Vector:
        """The product of a matrix and a vector."""
        return matrix.dot(vector) if vector.ndim == 1 else np.einsum("ijk,jk->ik", matrix, vector)

    def invert(self, matrix: Matrix) -> Matrix:
        """The inverse, which is not finite where the matrix is singular."""
        if matrix.ndim == 3 and len(matrix) <= 3:
            return eliminate(np, matrix)
        try:
            if matrix.ndim == 2:
                return np.linalg.inv(matrix)
            return np.linalg.inv(matrix.T.swapaxes(-1, -2)).swapaxes(-1, -2).T.copy()
        except np.linalg.LinAlgError:
            if matrix.ndim == 2:
                return matrix * np.nan
            return np.stack([self.invert(one) for one in np.moveaxis(matrix, 2, 0)], axis=2)


POINT = Point()


def anywhere(mask: Mask) -> bool:
    """Whether a plain `mask` holds at some time point. For one point, ``any`` is far slower."""
    return bool(np.count_nonzero(mask) if mask.ndim else mask)


def _merge(mask: Mask, new: State, old: Any) -> State:
    """The arrays of `new` at the time points of `mask`, and those of `old` at the others."""
    if not mask.ndim or mask.all():
        return new
    pairs = zip(cast(Any, new), old, strict=True)
    return cast(State, tuple(a if a is b else np.where(mask, a, b) for a, b in pairs))


def squares(vector: Vector) -> Scalar:
    if type(vector) is np.ndarray and vector.ndim == 1 and len(vector) <= MAX_DENSE:
        return vector.dot(vector)  # On a short vector, a reduction takes several times as long.
    return (vector * vector).sum(axis=0)


def counter(on: Point, vector: Vector) -> Scalar:
    """An integer zero for each point."""
    return on.xp.zeros(vector.shape[1:], "int32")[()]


def at_both(on: Point, f: Function, a: Vector, b: Vector) -> tuple[Vector, ...]:
    """f(a) and f(b), computed in a loop of two trips, so that a trace holds f only once."""
    # The state is the trip, the next argument, and the last two results.
    start = (counter(on, a), a, a, a)
    return on.repeat(lambda s: s[0] < 2, lambda s: (s[0] + 1, b, s[3], f(s[1])), start)[2:]


def eliminate(xp: Any, matrix: Matrix) -> Matrix:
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
    """Fixed, irregular numbers in [-1, 1], shaped like `like`.

    They serve as a direction in which to probe a function: no stencil is likely to map them to
    zero.
    """
    numbers = np.cos(2.4 * np.arange(prod(like.shape)) ** 2)
    return numbers.astype(like.dtype).reshape(like.shape)


def mixes_points(
    precision: Precision, f: Function, x: Vector, value: Vector, glance: bool = False
) -> bool:
    """Whether f couples the columns of `x`, so that they are not independent time points.

    It moves some columns, and looks for a change from `value`, which is f(x), in the others. The
    full test tries every ordered pair of columns in O(log k) calls. With `glance`, a batch of more
    than a few points gets one call only, which may miss a coupling.
    """
    masks = _splits(x.shape[1])
    moved = x + precision.quarter * abs(x + (x == 0)) * weights(x)
    return any(
        ((f(np.where(kept, x, moved)) != value) & kept & np.isfinite(value)).any()
        for kept in (masks[1:2] if glance and len(masks) > 4 else masks)
    )


@lru_cache(maxsize=128)
def _splits(k: int) -> tuple[Mask, ...]:
    """A few masks over k points, such that for any i ≠ j, some mask holds i but not j.

    Each point lies in a different subset of m // 2 of the m masks. Subsets of equal size cannot
    contain each other, so point i is always in a mask that j is not in.
    """
    m = next(m for m in count() if comb(m, m // 2) >= k)
    choices = list(islice(combinations(range(m), m // 2), k))
    # Shuffling makes each mask irregular, so that even one of them separates many neighbours.
    choices = [choices[i] for i in np.random.default_rng(0).permutation(k)]
    return tuple(np.array([i in choice for choice in choices]) for i in range(m))
