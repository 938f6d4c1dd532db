"""The pass that makes a trace round as NumPy and Python do, wherever the last bit can matter.

It matters on the way to a decision: a comparison, a rounding to a whole number, or a sort. There,
one bit can select another branch and change the result by any amount. Elsewhere machine code is
free to fuse a product with a sum, and to use its own sine or power.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.graph import ancestors, producer, remade, rewritten
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc
from tapebraid._compiler.primitives.exact import Restated, reduced_in_order, with_derivatives_of
from tapebraid._compiler.primitives.partials import PIECEWISE_CONSTANT
from tapebraid._compiler.primitives.reductions import EuclideanNorm, Reduce
from tapebraid._compiler.primitives.sorting import ArgSort

DISCONTINUOUS = {*PIECEWISE_CONSTANT, "remainder", "fmod", "copysign", "arctan2"}
"""The ufuncs with a real result that can jump."""
_CLASSIFYING = {"isfinite", "isinf", "isnan"}
"""These give truth values, but are no decisions, because round-off does not change them."""
_FUSING = (np.add, np.subtract, np.multiply, np.square)
"""The ufuncs that LLVM may combine into a fused multiply-add."""


def is_decision(node: Node) -> bool:
    """Whether a change in the last bit of an argument can make `node` jump."""
    op = node.op
    if not node.args or node.args[0].dtype.kind not in "fc":
        return False
    if type(op) is Ufunc:
        name = op.function.__name__
        return name in DISCONTINUOUS or (node.dtype.kind == "b" and name not in _CLASSIFYING)
    return type(op) is ArgSort or (type(op) is Cast and node.dtype.kind in "biu")


def reproducible(outputs: Sequence[Node]) -> list[Node]:
    """`outputs`, with no fused multiply-add on the way to any decision, a derivative's included.

    The derivative of a maximum asks which argument equals the result. Loop nests may compute a
    value in several places, and it must get the same bits in all, or neither argument would.
    """
    deciding = set(ancestors(filter(is_decision, ancestors(outputs))))

    def rule(node: Node, args: list[Node]) -> Node | None:
        op = node.op
        if (
            node in deciding
            and node.dtype.kind == "f"
            and type(op) is Ufunc
            and op.function in _FUSING
        ):
            return replace(op, exact=True).make(args, node.shape, node.dtype)
        return None

    return rewritten(outputs, rule)


def exact_decisions(results: Sequence[Node], fault: Node, carried: Collection[Node]) -> list[Node]:
    """The `results` and then the `fault` of a user's function, with exact operations where needed.

    `carried` are the inputs that the results are fed back to, if the function is iterated. If a
    decision reads one of those, each call feeds the decisions of the next, and so none of its sums
    and products may be fused.
    """
    trace, outputs = current.get(), [*results, fault]
    nodes = ancestors(outputs)
    decisions = [node for node in nodes if is_decision(node) and not trace.is_internal(node.order)]
    # Exactness is not asked of the arguments of a matrix product, a solve or a norm. These round in
    # their own way, however exact the arguments are.
    inexact = {node for node in nodes if node.op.costly and not producer(node).op.transparent}
    inexact.update(node for node in nodes if type(node.op) is EuclideanNorm)
    inexact.difference_update(node for node in decisions if type(node.op) is ArgSort)
    exact = set(ancestors([*decisions, *map(node_of, trace.sensitive)], inexact))
    unfused: set[Node] = set()
    if not exact.isdisjoint(carried):
        needed = set(ancestors(results))
        if not set(ancestors(needed.intersection(decisions), inexact)).isdisjoint(carried):
            unfused = needed
    # x + 0.0 turns -0.0 into 0.0. A division shows that sign, so such a divisor keeps its sum.
    divisors = (node.args[1] for node in nodes if node.op == Ufunc(np.divide))
    unfused.update(x for x in divisors if any(arg.equals(0) for arg in x.args))

    def rule(node: Node, args: list[Node]) -> Node | None:
        op, is_exact = node.op, node in exact and node.dtype.kind == "f"
        if type(op) is Restated:
            if not is_exact:
                return args[0]
            value = op.original(*op.options, *map(traced, args[1:]))
            return node_of(with_derivatives_of(value, traced(args[0])))
        if type(op) is Reduce and op.function is np.add and is_exact:
            value = reduced_in_order(np.add, op.axes, traced(args[0]))
            return node_of(with_derivatives_of(value, traced(remade(node, args))))
        if type(op) is Ufunc and node.dtype.kind == "f":
            is_marked = is_exact or (node in unfused and op.function in _FUSING)
            return replace(op, exact=True).make(args, node.shape, node.dtype) if is_marked else None
        return None

    if not (exact or unfused or any(type(node.op) is Restated for node in nodes)):
        return outputs
    return rewritten(outputs, rule)
