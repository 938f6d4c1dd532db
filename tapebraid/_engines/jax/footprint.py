"""How much memory one point of a batch needs."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Var


def widest(jaxpr: Any, varying: set[Any] | None = None) -> int:
    """About the bytes of the largest array that depends on the variables `varying`, or on any."""
    size = 0
    for eqn in jaxpr.eqns:
        inputs = [atom for atom in eqn.invars if isinstance(atom, Var)]
        if varying is not None:
            if varying.isdisjoint(inputs):
                continue
            varying.update(eqn.outvars)
        # A batch takes both branches of a cond, with a copy of the operands for each point.
        held = [*eqn.outvars, *(inputs if eqn.primitive.name == "cond" else ())]
        own = (8 * math.prod(getattr(variable.aval, "shape", ())) for variable in held)
        # The adjoint of a scan keeps the arrays of every trip.
        trips = eqn.params["length"] if eqn.primitive.name == "scan" else 1
        inner = (trips * widest(nested) for nested in _nested(list(eqn.params.values())))
        size = max([size, *own, *inner])
    return size


def _nested(value: Any) -> Iterator[Any]:
    if isinstance(value, (tuple, list)):
        for item in value:
            yield from _nested(item)
    elif hasattr(value, "eqns"):
        yield value
