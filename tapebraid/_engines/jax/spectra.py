"""At equal eigenvalues or singular values, JAX's own derivatives may be finite and wrong.

They are made NaN here, which a solve reports.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from tapebraid._numerics.roundoff import least_gap

_PRIMITIVES = ("eig", "eigh", "svd")


def occur_in(eqn: Any) -> bool:
    """Whether this equation of a jaxpr is a decomposition, or calls one."""
    inner = getattr(getattr(eqn.params.get("jaxpr"), "jaxpr", None), "eqns", ())
    return eqn.primitive.name in _PRIMITIVES or any(map(occur_in, inner))


def guarded(primitive: str, results: Sequence[Any]) -> Sequence[Any]:
    if primitive not in _PRIMITIVES:
        return results
    values = jax.lax.stop_gradient(min(results, key=lambda x: x.ndim))
    least = least_gap(values.dtype) * abs(values).max(-1, keepdims=True, initial=0)
    near = abs(values[..., None, :] - values[..., None]) <= least[..., None]
    poison = jnp.where(near.sum((-2, -1)) > values.shape[-1], jnp.nan, 1)
    # The values of a Hermitian matrix, and singular values, keep their slopes.
    kept = values.ndim if primitive != "eig" else None
    return [x if x.ndim == kept else _scaling_slopes(x, poison) for x in results]


@jax.custom_jvp
def _scaling_slopes(x: Any, factor: Any) -> Any:
    return x


@_scaling_slopes.defjvp
def _scaled(primals: Any, tangents: Any) -> Any:
    x, factor = primals
    spread = factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim)).astype(x.dtype)
    return _scaling_slopes(x, factor), tangents[0] * spread
