"""Records primitive operations on arrays, and the conditions under which a function would fail."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.ir.core import MultiResultOp, Op, make_results
from tapebraid._compiler.ir.rearrange import Piece, rearranged
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import static_gather
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray, Shape


def bind(op: Op, operands: Sequence[Array], shape: Shape, dtype: DTypeLike) -> Array:
    """Record `op`, whose result has this `shape` and `dtype`. On plain operands, compute it."""
    if Traced in map(type, operands):
        return watched(traced(op.make([node_of(x) for x in operands], shape, np.dtype(dtype))))
    return op.on_point(*map(np.asarray, operands))


def bind_results(op: MultiResultOp, operands: Sequence[Array]) -> list[Array]:
    """`bind` for an operation with several results."""
    if Traced in map(type, operands):
        return [watched(traced(x)) for x in make_results(op, [node_of(x) for x in operands])]
    return list(op.on_point(*map(np.asarray, operands)))


def bind_static_gather(sources: Derivatives, codes: NDArray, dtype: DType) -> Array:
    """`static_gather` for plain or traced arrays in place of nodes."""
    nodes = [None if x is None else node_of(x) for x in sources]
    node = static_gather(nodes, codes, dtype)
    return traced(node) if Traced in map(type, sources) else node.value


def bind_rearranged(pieces: Sequence[Piece], shape: Shape, dtype: DType) -> Array:
    """`rearranged` for pieces of plain or traced arrays in place of nodes."""
    nodes = {id(x): node_of(x) for x, _, _ in pieces if x is not None}
    node = rearranged((x._replace(arg=nodes.get(id(x.arg))) for x in pieces), shape, dtype)
    return traced(node) if any(type(piece.arg) is Traced for piece in pieces) else node.value


def require(condition: Array) -> None:
    """Record that the user's function would raise an error unless all of `condition` holds.

    Compiled code cannot raise that error. It reports a fault, and the function itself is then
    called for those inputs. An eager trace needs no record, as the error is raised there and then.
    """
    if (trace := current.get()).symbolic:
        trace.faults.append(np.logical_not(np.all(condition)))


def flagged_errors() -> set[str]:
    """The kinds of floating-point error that `np.errstate` tells the user's code not to ignore.

    Only a symbolic trace has to look out for them. In an eager one, NumPy does that itself.
    """
    trace = current.get(None)
    if trace is None or not (trace.symbolic and trace.in_user_code):
        return set()
    return {kind for kind, action in np.geterr().items() if action != "ignore"}


def watched(result: Array) -> Array:
    """Return `result`, and record a fault where it shows one of the `flagged_errors`."""
    if (kinds := flagged_errors()) and result.dtype.kind in "fc":
        if kinds & {"divide", "over"}:
            require(~np.isinf(result))
        if "invalid" in kinds:
            require(~np.isnan(result))
    return result
