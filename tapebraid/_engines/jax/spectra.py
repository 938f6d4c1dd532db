"""Guards the derivatives of JAX's eigenvalue and singular value decompositions.

Where two eigenvalues or singular values are equal, the vectors have no derivative, but JAX may
return one that is finite and wrong. Here it is made NaN, which a solve then reports.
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
    """The `results` of `primitive`, with NaN derivatives if it is a degenerate decomposition."""
    if primitive not in _PRIMITIVES:
        return results
    values = jax.lax.stop_gradient(min(results, key=lambda x: x.ndim))
    least = least_gap(values.dtype) * abs(values).max(-1, keepdims=True, initial=0)
    near = abs(values[..., None, :] - values[..., None]) <= least[..., None]
    poison = jnp.where(near.sum((-2, -1)) > values.shape[-1], jnp.nan, 1)
    # The eigenvalues of a Hermitian matrix, and singular values, keep their derivatives.
    kept = values.ndim if primitive != "eig" else None
    return [x if x.ndim == kept else _scale_tangent(x, poison) for x in results]


@jax.custom_jvp
def _scale_tangent(x: Any, factor: Any) -> Any:
    """`x` itself, with its tangent multiplied by `factor`."""
    return x


@_scale_tangent.defjvp
def _scale_tangent_jvp(primals: Any, tangents: Any) -> Any:
    x, factor = primals
    spread = factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim)).astype(x.dtype)
    return _scale_tangent(x, factor), tangents[0] * spread
