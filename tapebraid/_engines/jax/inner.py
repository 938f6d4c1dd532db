"""An inner solve as a `custom_root` of JAX. Compiled code cannot raise, so failure gives NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from tapebraid._engines.jax.linalg import (
    conjugate,
    constant,
    expm,
    product,
    solution,
    solve_banded,
    solve_sparse,
    sparse_product,
)
from tapebraid._numerics.equation import Equation
from tapebraid._numerics.linear import DIRECT, solve_by_iteration, solve_dense
from tapebraid._numerics.newton import invert, newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import Function, Point, State, eliminate
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree

__all__ = [
    "conjugate",
    "constant",
    "expm",
    "product",
    "solution",
    "solve",
    "solve_banded",
    "solve_sparse",
    "sparse_product",
]


class _TracedPoint(Point):
    xp = jnp

    def when(self, condition: Any, compute: Callable[[], State], default: State) -> State:
        # Under vmap a cond runs both branches always; a loop of one trip runs only if needed.
        def once(_: Any) -> Any:
            return jnp.zeros((), bool), compute()

        return jax.lax.while_loop(lambda state: state[0], once, (condition, default))[1]

    def repeat(self, active: Function, body: Callable[[State], State], state: State) -> State:
        return jax.lax.while_loop(active, body, state)

    def invert(self, matrix: Any) -> Any:
        return eliminate(jnp, matrix) if len(matrix) <= 3 else jnp.linalg.inv(matrix)

    def apply(self, matrix: Any, vector: Any) -> Any:
        return (matrix * vector).sum(axis=1)


_ON = _TracedPoint()


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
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
        # The guess has no derivative, unless J is singular: that must then come to light.
        return (equation(x) if settings.is_root else equation(x) - x) + 0 * equation.start

    return layout.unpack(jax.lax.custom_root(residual, equation.start, find, solve_tangent))
