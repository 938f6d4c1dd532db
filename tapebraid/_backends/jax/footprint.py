"""How much memory one point of a batch needs."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def widest(jaxpr: Jaxpr, varying: set[Any] | None = None) -> int:
    """About the bytes of the largest array that depends on the variables `varying`, or on any."""
    size = 0
    for eqn in jaxpr.eqns:
        inputs = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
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


def _nested(value: Any) -> Iterator[Jaxpr]:
    if isinstance(value, (tuple, list)):
        for item in value:
            yield from _nested(item)
    elif isinstance(value, (Jaxpr, ClosedJaxpr)):
        yield value.jaxpr if isinstance(value, ClosedJaxpr) else value
