"""An inner solve as a `custom_root` of JAX. Compiled code cannot raise, so failure gives NaN."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from tapebraid._implicit.layout import check_results, guess_leaves, layout_for, result_leaves
from tapebraid._implicit.linear import DIRECT, solve_dense
from tapebraid._implicit.newton import invert, newton
from tapebraid._implicit.picard import picard
from tapebraid._implicit.plain import MAX_DENSE, too_large
from tapebraid._implicit.points import Function, Point, State, eliminate
from tapebraid._implicit.settings import Settings
from tapebraid._vectors.tree import Tree


class _TracedPoint(Point):
    xp = jnp

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return jnp.where(condition, a, b)

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        # Under vmap a cond runs both branches always; a loop of one trip runs only if needed.
        def once(_: Any) -> Any:
            return jnp.zeros((), bool), compute()

        return jax.lax.while_loop(lambda state: state[0], once, (condition, default))[1]

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        return jax.lax.while_loop(active, body, state)

    def norm(self, vector: Any) -> Any:
        return jnp.sqrt(jnp.mean(vector * vector))

    def apply(self, matrix: Any, vector: Any) -> Any:
        return (matrix * vector).sum(axis=1)

    def invert(self, matrix: Any) -> Any:
        return eliminate(jnp, matrix) if len(matrix) <= 3 else jnp.linalg.inv(matrix)


_ON = _TracedPoint()


def solve(function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings) -> Tree:
    guesses, structure = guess_leaves(x0, settings, jnp)

    def results_at(x: Tree) -> list[Any]:
        return list(map(jnp.asarray, result_leaves(structure, function(x, *args), settings)))

    layout = layout_for(structure, guesses, results_at(structure.build(guesses)), None)
    precision = layout.precision
    if settings.is_root and layout.n > MAX_DENSE:
        raise too_large(layout.n)

    def equation(x: Any) -> Any:
        results = results_at(layout.unpack(x))
        check_results(layout, results, settings)
        return layout.pack(results, jnp)

    def find(residual: Function, x: Any) -> Any:
        if settings.is_root:
            linearize = partial(_linearize, residual)
            x, converged, *_ = newton(_ON, precision, settings, residual, linearize, x, residual(x))
        else:
            x, converged, *_ = picard(_ON, precision, settings, equation, x, equation(x))
        return jnp.where(converged, x, jnp.nan)

    def iterate(product: Function, b: Any) -> Any:
        limits = settings._replace(atol=0.0, max_iter=max(settings.max_iter, 10000))
        w, converged, *_ = picard(
            _ON, precision, limits, lambda w: b + product(w), b, b + product(b)
        )
        return jnp.where(converged, w, jnp.nan)

    def solve_tangent(product: Function, b: Any) -> Any:
        if settings.is_root or layout.n <= DIRECT:
            return solve_dense(_ON, jax.jacfwd(product)(jnp.zeros(b.shape, b.dtype)), b)
        # The residual is x - g(x), so the derivative of g is w - product(w).
        inverse: Any = lambda product, b: iterate(lambda w: w - product(w), b)  # noqa: E731
        return jax.lax.custom_linear_solve(product, b, inverse, inverse)

    start = [jnp.broadcast_to(leaf, s) for leaf, s in zip(guesses, layout.shapes, strict=True)]
    residual = equation if settings.is_root else lambda x: x - equation(x)
    return layout.unpack(
        jax.lax.custom_root(residual, layout.pack(start, jnp), find, solve_tangent)
    )


def _linearize(f: Function, x: Any, r: Any) -> tuple[Any, Any, Any]:
    return invert(_ON, jax.jacfwd(f)(x), x, r)
