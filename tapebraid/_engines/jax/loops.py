"""The functions that JAX compiles: a traced function f on a batch of points, or in a sweep.

A batch applies f to independent points, and a sweep applies it to each point's predecessor in turn.
Each function takes the constants of the trace, the number `count` of points, and `Arguments`. An
argument that varies from point to point has a first axis of at least `count` rows, and the rows
beyond `count` are padding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tapebraid._engines.jax.point import Arguments, PointFunction
from tapebraid._engines.jax.trace import real_vjp

Bars = tuple[Any, list[Any]]
"""u_bar, and the bar of each leaf of p, which is None where it is zero."""


def values(point: PointFunction, constants: Any, count: Any, x: Arguments) -> Any:
    """f(u_i) for each point, where f may also be a hand-written tangent."""
    return _batch(point, constants, x)[0]


def tangents(point: PointFunction, constants: Any, count: Any, x: Arguments) -> Any:
    """∂f/∂u du_i + ∂f/∂p dp"""
    f = partial(_of_u_and_p, partial(_batch, point, constants), x)
    return jax.jvp(f, ((x.u, x.p),), ((x.dot, x.dp),))[1]


def adjoints(point: PointFunction, constants: Any, count: Any, x: Arguments) -> Bars:
    """(∂f/∂u)ᵀ bar_i and Σ (∂f/∂p)ᵀ bar_i. Points after `count` must have a bar of zero."""
    if point.varies.dot is None:
        # There is no hand-written adjoint. The vjp of the whole batch sums p_bar over the points as
        # it goes, and so needs no copy of p_bar for each of them.
        f = partial(_of_u_and_p, partial(_batch, point, constants), x)
        u_bar, p_bar = real_vjp(f, (x.u, x.p), x.dot)
        return u_bar, p_bar
    u_bar, p_bar = _hand_bars(point, _batch(point, constants, x))
    real = jnp.arange(len(x.u)) < count
    for i in point.bar_leaves:
        if not point.varies.p[i]:
            p_bar[i] = p_bar[i].sum(axis=0, where=real.reshape(-1, *[1] * (p_bar[i].ndim - 1)))
    return u_bar, p_bar


def sweep(point: PointFunction, constants: Any, count: Any, x: Arguments, first: Any) -> Any:
    """u_{i+1} += f(u_i) from u_0 = `first`. Row i of ``x.u``, and of the result, is u_{i+1}."""

    def advance(i: Any, carry: Any) -> Any:
        u, states = carry
        own = _select(point, x._replace(u=states), i)
        u = own.u + point(constants, own._replace(u=u))[0]
        return u, _put(states, u, i)

    return lax.fori_loop(0, count, advance, (first, x.u))[1]


def sweep_adjoint(
    point: PointFunction, constants: Any, count: Any, x: Arguments, last: Any, p_bar: list[Any]
) -> Bars:
    """u_bar_i += (∂f/∂u)ᵀ u_bar_{i+1} backwards from the adjoint `last`, and likewise p_bar.

    Each term is added to the running `p_bar`, so round-off does not depend on how a long sweep is
    cut into calls.
    """

    def retreat(j: Any, carry: Any) -> Any:
        bar, u_bars, p_bar = carry
        i = count - 1 - j
        own = _select(point, x._replace(dot=u_bars), i)
        if point.varies.dot is None:
            f = partial(_of_u_and_p, partial(point, constants), own)
            u_bar, shares = real_vjp(f, (own.u, own.p), bar)
        else:
            u_bar, shares = _hand_bars(point, point(constants, own._replace(dot=bar)))
        p_bar = list(p_bar)
        for leaf, (total, share) in enumerate(zip(p_bar, shares, strict=True)):
            if total is not None:
                by_row = point.varies.p[leaf]
                p_bar[leaf] = _put(total, _get(total, i) + share, i) if by_row else total + share
        bar = own.dot + u_bar
        return bar, _put(u_bars, bar, i), p_bar

    _, u_bars, p_bar = lax.fori_loop(0, count, retreat, (last, x.dot, p_bar))
    return u_bars, p_bar


def _batch(point: PointFunction, constants: Any, x: Arguments) -> Any:
    axes = jax.tree.map(lambda varies: 0 if varies else None, point.varies)
    # Without the jit, JAX 0.6.0 fails to differentiate a batch of a custom_vjp.
    return jax.vmap(jax.jit(partial(point)), (None, axes))(constants, x)


def _of_u_and_p(function: Callable[[Arguments], Any], x: Arguments, u_and_p: Any) -> Any:
    """`function` with the times of `x` fixed, so that it can be differentiated by (u, p)."""
    return function(Arguments(u_and_p[0], x.clock, u_and_p[1]))[0]


def _hand_bars(point: PointFunction, results: list[Any]) -> Bars:
    """The results of a hand-written adjoint, with None for the leaves of p that it gave no bar."""
    given = dict(zip(point.bar_leaves, results[1:], strict=True))
    return results[0], [given.get(i) for i in range(len(point.varies.p))]


def _select(point: PointFunction, x: Arguments, i: Any) -> Arguments:
    """The arguments of point i."""
    pairs = zip(x.p, point.varies.p, strict=True)
    p = [_get(leaf, i) if by_row else leaf for leaf, by_row in pairs]
    return Arguments(_get(x.u, i), [_get(array, i) for array in x.clock], p, _get(x.dot, i))


def _get(rows: Any, i: Any) -> Any:
    if rows is None:
        return None
    return lax.dynamic_index_in_dim(rows, i, keepdims=False, allow_negative_indices=False)


def _put(rows: Any, row: Any, i: Any) -> Any:
    return lax.dynamic_update_index_in_dim(rows, row, i, 0, allow_negative_indices=False)
