"""TODO"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.ir.core import MultiResultOp, Op, make_results
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import static_gather
from tapebraid._compiler.ir.types import Array, Shape


def bind(op: Op, operands: Sequence[Array], shape: Shape, dtype: Any) -> Array:
    """Record `op`, or just compute it if no operand is traced."""
    if Traced in map(type, operands):
        return watched(traced(op.make([node_of(x) for x in operands], shape, np.dtype(dtype))))
    return op.on_point(*map(np.asarray, operands))


def bind_results(op: MultiResultOp, operands: Sequence[Array]) -> list[Array]:
    """`bind` for an operation with several results."""
    if Traced in map(type, operands):
        return [watched(traced(x)) for x in make_results(op, [node_of(x) for x in operands])]
    return list(op.on_point(*map(np.asarray, operands)))


def bind_static_gather(sources: Sequence[Array | None], codes: Any, dtype: Any) -> Array:
    """`pick` on arrays."""
    nodes = [None if x is None else node_of(x) for x in sources]
    node = static_gather(nodes, codes, dtype)
    return traced(node) if Traced in map(type, sources) else node.value


def require(condition: Array) -> None:
    """Where `condition` fails, compiled code leaves the step to the function itself."""
    if (trace := current.get()).symbolic:
        trace.faults.append(np.logical_not(np.all(condition)))


def flagged_errors() -> set[str]:
    """The kinds of floating-point error that the user's function has asked to be told of.

    Only a trace for all calls has to look out for them. On values, NumPy does that itself.
    """
    trace = current.get(None)
    if trace is None or not (trace.symbolic and trace.in_user_code):
        return set()
    return {kind for kind, action in np.geterr().items() if action != "ignore"}


def watched(result: Array) -> Array:
    """`result`. Where it shows an error that `np.errstate` asks for, the function is called."""
    if (kinds := flagged_errors()) and result.dtype.kind in "fc":
        if kinds & {"divide", "over"}:
            require(~np.isinf(result))
        if "invalid" in kinds:
            require(~np.isnan(result))
    return result
