"""Band solves in JAX's own operations, which compile and batch with the rest of a step."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from tapebraid.linalg._arrays import result_dtype
from tapebraid.linalg._bands import Bands, diagonals


def solve(bands: Bands, ab: Any, b: Any) -> Any:
    ab, b = jnp.asarray(ab), jnp.asarray(b)
    dtype = jax.dtypes.canonicalize_dtype(result_dtype(ab.dtype, b.dtype))
    one = partial(_solve_one, bands)
    if ab.ndim == 3 or b.ndim == 2:
        one = jax.vmap(one, (2 if ab.ndim == 3 else None, 1 if b.ndim == 2 else None), 1)
    working = jnp.promote_types(dtype, ab.dtype)
    return one(ab.astype(working), b.astype(working)).astype(dtype)


def _solve_one(bands: Bands, ab: Any, b: Any) -> Any:
    (lower, upper), n = bands, len(b)
    # by_row[i, c] is entry (i, i - lower + c); by_column[j, c] is entry (j - upper + c, j).
    by_row = by_column = jnp.zeros((n, lower + upper + 1), ab.dtype)
    for row, i, j in diagonals(bands, n):
        by_row = by_row.at[i, -1 - row].set(ab[row, j])
        by_column = by_column.at[j, row].set(ab[row, j])

    def multiply(x: Any) -> Any:
        padded = jnp.pad(x, bands)
        return sum(by_row[:, c] * padded[c : c + n] for c in range(lower + upper + 1))

    return jax.lax.custom_linear_solve(
        multiply,
        b,
        solve=lambda _, b: _eliminate(lower, by_row, b),
        transpose_solve=lambda _, b: _eliminate(upper, by_column, b),
    )


def _eliminate(lower: int, rows: Any, b: Any) -> Any:
    """Gaussian elimination with row pivoting, on a window of lower + 1 rows that slides down."""
    n, width = rows.shape
    rows = jnp.pad(rows, ((0, lower), (0, 0)))
    b = jnp.pad(b, (0, lower))

    def reduce(window: Any, incoming: Any) -> Any:
        candidates = [*window, incoming]
        for i in range(1, lower + 1):
            (top, y), (row, z) = candidates[0], candidates[i]
            swap = abs(row[0]) > abs(top[0])
            candidates[0] = jnp.where(swap, row, top), jnp.where(swap, z, y)
            candidates[i] = jnp.where(swap, top, row), jnp.where(swap, y, z)
        (top, y), *others = candidates
        tail, y = top[1:] / top[0], y / top[0]
        window = [(jnp.pad(row[1:] - row[0] * tail, (0, 1)), z - row[0] * y) for row, z in others]
        return window, (tail, y)

    def substitute(later: Any, equation: Any) -> Any:
        tail, y = equation
        x = y - (tail * later).sum()
        return jnp.concatenate([x[None], later])[:-1], x

    first = [(jnp.roll(rows[i], i - lower), b[i]) for i in range(lower)]
    _, triangular = jax.lax.scan(reduce, first, (rows[lower:], b[lower:]), length=n)
    x = jax.lax.scan(substitute, jnp.zeros(width - 1, b.dtype), triangular, reverse=True)[1]
    return jnp.where(jnp.isfinite(rows).all(), x, jnp.nan)
