"""The primitives of `tapebraid.linalg` for autograd, whose bars use the unconjugated transpose."""

import copy
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive

from tapebraid.linalg import _plain
from tapebraid.linalg._arrays import cast_like


def _linear(function: Callable[[Any, Any, bool], Any]) -> Any:
    """The primitive of ``function(operator, x, transposed)``, which is linear in x."""
    traced = primitive(function)

    def vjp(_: Any, operator: Any, x: Any, transposed: bool) -> Callable[[Any], Any]:
        return lambda bar: cast_like(traced(operator, bar, not transposed), x)

    defvjp(traced, vjp, argnums=[1])
    defjvp(traced, "same", argnums=[1])
    return traced


product = _linear(_plain.product)
solution = _linear(_plain.solution)
conjugate = anp.conj


def snapshot(matrix: Any) -> Any:
    """A copy for the reverse pass, since the caller may refill the matrix before then."""
    if isinstance(matrix, np.ndarray):
        return matrix.copy()
    # A sparse matrix's own copy() validates the format, which takes longer than a small product.
    clone = copy.copy(matrix)
    vars(clone).update({k: v.copy() for k, v in vars(matrix).items() if isinstance(v, np.ndarray)})
    return clone
