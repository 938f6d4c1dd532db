"""Inner solves on JAX arrays: the functions of `owners.Inner`.

Compiled code cannot raise, so a solve that fails gives NaN. Constant matrices stay NumPy arrays, so
that no tracer of JAX is kept beyond its trace.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from tapebraid._numerics import inner as plain
from tapebraid._numerics import sparse
from tapebraid._numerics.bands import Bands, factor, multiply, substitute, transpose
from tapebraid._numerics.equation import Equation
from tapebraid._numerics.factors import Factors
from tapebraid._numerics.failures import not_constant
from tapebraid._numerics.linear import DIRECT, solve_by_iteration, solve_dense
from tapebraid._numerics.matrices import check_finite, is_sparse, result_dtype
from tapebraid._numerics.newton import invert, newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import Function, Point, State, eliminate
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree


class _JaxPoint(Point):
    """The control flow of the iterations as JAX's loops, for one time point. vmap batches it."""

    xp = jnp

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        # Under vmap, lax.cond always runs both branches. A while loop of at most one trip runs only
        # if some point of the batch needs it.
        def once(_: Any) -> Any:
            return jnp.zeros((), bool), compute()

        return jax.lax.while_loop(lambda state: state[0], once, (condition, default))[1]

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        return jax.lax.while_loop(active, body, state)

    def invert(self, matrix: Any) -> Any:
        return eliminate(jnp, matrix) if len(matrix) <= 3 else jnp.linalg.inv(matrix)

    def apply(self, matrix: Any, vector: Any) -> Any:
        return (matrix * vector).sum(axis=1)


_ON = _JaxPoint()


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    """The root or fixed point, which `lax.custom_root` differentiates implicitly."""
    equation = Equation(function, x0, args, settings, jnp)
    layout, precision = equation.layout, equation.layout.precision

    def linearize(x: Any, r: Any) -> Any:
        return invert(_ON, jax.jacfwd(equation)(x), x, r)

    def find(_: Function, x: Any) -> Any:
        if settings.is_root:
            outcome = newton(_ON, precision, settings, equation, linearize, x, equation(x))
        else:
            outcome = picard(_ON, precision, settings, equation, x, equation(x))
        return jnp.where(outcome.converged, outcome.solution, jnp.nan)

    def iterate(jacobian: Function, b: Any, tangent: bool = False) -> Any:
        limit = max(settings.max_iter, 10000)
        w, converged = solve_by_iteration(
            _ON, precision, settings, lambda w: w + jacobian(w), -b, limit, tangent
        )
        return jnp.where(converged, w, jnp.nan)

    def solve_tangent(jacobian: Function, b: Any) -> Any:
        if not settings.is_root and layout.n > DIRECT:
            return jax.lax.custom_linear_solve(jacobian, b, partial(iterate, tangent=True), iterate)
        matrix = jax.jacfwd(jacobian)(jnp.zeros(b.shape, b.dtype))
        return solve_dense(_ON, precision, settings, matrix, b)[0]

    def residual(x: Any) -> Any:
        # The solution does not depend on the guess unless J is singular. Adding 0 × guess makes a
        # derivative by the guess solve with J, which then gives NaN.
        return (equation(x) if settings.is_root else equation(x) - x) + 0 * equation.start

    return layout.unpack(jax.lax.custom_root(residual, equation.start, find, solve_tangent))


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
    # custom_linear_solve uses the product with A only to differentiate by A, which is constant. So
    # the identity, which has the right shape, can stand in for it.
    return jax.lax.custom_linear_solve(
        lambda x: x,
        _promoted(b, factors.dtype),
        solve=lambda _, b: _on_host(partial(_by_factors, factors, transposed), b),
        transpose_solve=lambda _, b: _on_host(partial(_by_factors, factors, not transposed), b),
    )


def _by_factors(factors: Factors, transposed: bool, b: Any) -> Any:
    return plain.solution(factors, b.reshape(factors.n, -1), transposed).reshape(b.shape)


def sparse_product(pattern: sparse.Pattern, values: Any, x: Any) -> Any:
    return sparse.product(pattern, jnp.asarray(values), x, product)


def solve_sparse(pattern: sparse.Pattern, values: Any, b: Any) -> Any:
    b = _promoted(b, values.dtype)

    def solve(transposed: bool, _: Any, b: Any) -> Any:
        return _on_host(lambda b, a: sparse.solutions(pattern, a, b, transposed), b, values)

    values = jnp.asarray(values, b.dtype)
    times = partial(sparse_product, pattern, values)
    return jax.lax.custom_linear_solve(times, b, partial(solve, False), partial(solve, True))


def expm(a: Any) -> Any:
    return jax.scipy.linalg.expm(a, max_squarings=48)


def conjugate(x: Any) -> Any:
    return jnp.conj(x)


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


def _on_host(solve: Callable[..., Any], b: Any, *others: Any) -> Any:
    """Call the NumPy function ``solve(b, *others)`` from compiled code.

    `solve` gets each argument with an added last axis of time points. The callback may run on a
    thread where JAX's 64-bit types are off, and doubles would be rounded. So the numbers are passed
    both ways as their bits, in 32-bit words.
    """
    parts = [jnp.stack([x.real, x.imag], -1) if x.dtype.kind == "c" else x for x in (b, *others)]
    words = [jax.lax.bitcast_convert_type(x, jnp.uint32) for x in parts]
    types = tuple((x.shape, x.dtype) for x in (b, *others))
    callback = partial(_on_words, solve, types, words[0].shape)
    like = jax.ShapeDtypeStruct(words[0].shape, words[0].dtype)  # type: ignore[no-untyped-call]
    found = jax.pure_callback(callback, like, *words, vmap_method="expand_dims")
    x = jax.lax.bitcast_convert_type(found, parts[0].dtype)
    return jax.lax.complex(x[..., 0], x[..., 1]) if b.dtype.kind == "c" else x


def _on_words(
    solve: Callable[..., Any],
    types: tuple[tuple[tuple[int, ...], Any], ...],
    like: tuple[int, ...],
    *words: Any,
) -> Any:
    """The callback of `_on_host`, which turns words into arrays, solves, and returns words.

    `types` has the shape and dtype of each argument, and `like` is the shape of one point's result.
    """
    # Each vmap has added a leading axis. These are merged into one, which is moved to the end.
    axes = words[0].ndim - len(like)
    batch, arrays = np.broadcast_shapes(*[x.shape[:axes] for x in words]), []
    for x, (shape, dtype) in zip(words, types, strict=True):
        x = np.ascontiguousarray(np.broadcast_to(x, batch + x.shape[axes:]))
        arrays.append(np.moveaxis(x.reshape(-1).view(dtype).reshape(-1, *shape), 0, -1))
    found = np.ascontiguousarray(np.moveaxis(solve(*arrays), -1, 0))
    return found.view(np.uint32).reshape(batch + like)
