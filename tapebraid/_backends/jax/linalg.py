"""`tapebraid.linalg` on JAX arrays. Matrices stay NumPy arrays, so nothing here keeps a tracer."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid._backends import plain
from tapebraid._numerics.bands import Bands, factor, multiply, substitute, transpose
from tapebraid._numerics.factors import Factors
from tapebraid._numerics.failures import not_constant
from tapebraid._numerics.matrices import check_finite, is_sparse, result_dtype


def constant(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None
    return None if array.dtype == object else array


def _promoted(x: Any, matrix: np.dtype[Any]) -> Any:
    return jnp.asarray(x, jax.dtypes.canonicalize_dtype(result_dtype(matrix, x.dtype)))


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    if not is_sparse(matrix) and (matrix := constant(matrix)) is None:
        raise not_constant()
    check_finite(matrix)
    matrix, x = matrix.T if transposed else matrix, _promoted(x, matrix.dtype)
    if not is_sparse(matrix):
        return jnp.matmul(matrix.astype(x.dtype), x, precision="highest")
    entries = matrix.tocoo(copy=True)
    terms = entries.data.astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1)) * x[entries.col]
    return jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype).at[entries.row].add(terms)


def solution(factors: Factors, b: Any, transposed: bool) -> Any:
    if factors.inverse is not None:
        return product(factors.inverse, b, transposed)
    # A is constant, so JAX needs the product only for its shape.
    return jax.lax.custom_linear_solve(
        lambda x: x,
        _promoted(b, factors.dtype),
        solve=lambda _, b: _solve_on_host(factors, b, transposed),
        transpose_solve=lambda _, b: _solve_on_host(factors, b, not transposed),
    )


def solve_banded(bands: Bands, ab: Any, b: Any) -> Any:
    ab, b = jnp.asarray(ab), _promoted(b, ab.dtype)
    one = partial(_solve_band, bands)
    if ab.ndim == 3 or b.ndim == 2:
        one = jax.vmap(one, (2 if ab.ndim == 3 else None, 1 if b.ndim == 2 else None), 1)
    working = jnp.promote_types(b.dtype, ab.dtype)
    return one(ab.astype(working), b.astype(working)).astype(b.dtype)


def _solve_band(bands: Bands, ab: Any, b: Any) -> Any:
    transposed = transpose(jnp, bands, ab)

    def solve(bands: Bands, ab: Any, _: Any, b: Any) -> Any:
        x = substitute(jnp, jax.lax.scan, bands, factor(jnp, jax.lax.scan, bands, ab), b)
        return jnp.where(jnp.isfinite(transposed[1]).all(), x, jnp.nan)

    return jax.lax.custom_linear_solve(
        partial(multiply, jnp, bands, ab), b, partial(solve, bands, ab), partial(solve, *transposed)
    )


def _solve_on_host(factors: Factors, b: Any, transposed: bool) -> Any:
    """Call the factors back from compiled code.

    The callback may run on a thread where 64-bit types are off, so numbers cross as raw words.
    """
    parts = jnp.stack([b.real, b.imag], axis=-1) if b.dtype.kind == "c" else b
    words = jax.lax.bitcast_convert_type(parts, jnp.uint32)
    callback = partial(_solve_words, factors, transposed, b.shape, b.dtype)
    like = jax.ShapeDtypeStruct(words.shape, words.dtype)  # type: ignore[no-untyped-call]
    words = jax.pure_callback(callback, like, words, vmap_method="expand_dims")
    parts = jax.lax.bitcast_convert_type(words, parts.dtype)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if b.dtype.kind == "c" else parts


def _solve_words(
    factors: Factors, transposed: bool, shape: tuple[int, ...], dtype: np.dtype[Any], words: Any
) -> Any:
    # vmap puts its axes first; they join the columns of one solve.
    b = np.ascontiguousarray(words).reshape(-1).view(dtype).reshape(-1, *shape).swapaxes(0, 1)
    x = plain.solution(factors, b.reshape(factors.n, -1), transposed).reshape(b.shape)
    return np.ascontiguousarray(x.swapaxes(0, 1)).view(np.uint32).reshape(words.shape)
