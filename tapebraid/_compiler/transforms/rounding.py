"""The pass that makes a trace round as NumPy and Python do, wherever the last bit can matter.

It matters on the way to a decision: a comparison, a rounding to a whole number, or a sort. There,
one bit can select another branch and change the result by any amount. Elsewhere machine code is
free to fuse a product with a sum, and to use its own sine or power.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import FIRST_CARRIED, Repetition
from tapebraid._compiler.ir.core import INPUT, Item, Node
from tapebraid._compiler.ir.graph import (
    ancestors,
    between,
    extract_program,
    opened,
    producer,
    remade,
    rewritten,
    transformed,
)
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc
from tapebraid._compiler.primitives.exact import (
    IN_MATH,
    Libm,
    Restated,
    reduced_in_order,
    with_derivatives_of,
)
from tapebraid._compiler.primitives.partials import PIECEWISE_CONSTANT
from tapebraid._compiler.primitives.reductions import EuclideanNorm, Reduce
from tapebraid._compiler.primitives.sorting import ArgSort
from tapebraid._compiler.transforms.derivatives import LoopWithRules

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


def relaxed(outputs: Sequence[Node]) -> list[Node]:
    """`outputs` with the quicker forms of sines, powers and the like, if they make no decision.

    The adjoint of an iteration is told how often that ran, and so need not round as its test did.
    """
    has_loops = any(node.op.subprograms for node in ancestors(outputs))
    return rewritten(outputs, _relaxed) if has_loops and not _decide(outputs) else list(outputs)


def _decide(outputs: Sequence[Node]) -> bool:
    """Whether `outputs` come from a decision, other than one on counts and constants alone."""
    nodes = ancestors(outputs)
    reals = [
        x for x in nodes if x.dtype.kind in "fc" and (x.op is INPUT or x.op.costly or is_curve(x))
    ]
    bodies = (opened(body)[1] for node in nodes for body in node.op.subprograms)
    return any(map(is_decision, between(reals, outputs))) or any(map(_decide, bodies))


def is_curve(node: Node) -> bool:
    """Whether `node` is a sine, a power or the like, whose last bit depends on the library."""
    return isinstance(node.op, (Ufunc, Libm)) and node.op.function.__name__ in IN_MATH


def _relaxed(node: Node, args: list[Node]) -> Node | None:
    op = node.op
    if isinstance(op, Repetition):
        body = transformed(op.body, lambda outputs: rewritten(outputs, _relaxed))
        return replace(op, body=body).make(args)
    if isinstance(op, (Ufunc, Libm)) and is_curve(node):
        return Ufunc(op.function).make(args, node.shape, node.dtype)
    return None


def exact_decisions(results: Sequence[Node], fault: Node, carried: Collection[Node]) -> list[Node]:
    """The `results` and then the `fault` of a user's function, with exact operations where needed.

    `carried` are the inputs that the results are fed back to, if the function is iterated. If a
    decision reads one of those, each call feeds the decisions of the next, and so none of its sums
    and products may be fused.
    """
    trace, outputs = current.get(), [*results, fault]
    nodes = ancestors(outputs)
    decisions = {node for node in nodes if is_decision(node) and not trace.is_internal(node.order)}
    exact = _feeding(nodes, decisions, map(node_of, trace.sensitive))
    unfused: set[Node] = set()
    if not exact.keys().isdisjoint(carried):
        needed = ancestors(results)
        if not _feeding(needed, decisions.intersection(needed)).keys().isdisjoint(carried):
            unfused = set(needed)
    return _made_exact(outputs, nodes, exact, unfused)


class _ExactBody(NamedTuple):
    """The body of a loop as a graph, with what `_feeding` has found in it."""

    inputs: list[Node]
    outputs: list[Node]
    nodes: list[Node]
    exact: dict[Node, Any]


def _feeding(
    nodes: Sequence[Node], decisions: Collection[Node], others: Iterable[Node] = ()
) -> dict[Node, Any]:
    """Those of the `nodes` that the `decisions` or the `others` need to be exact.

    Each loop of the user's is among them, with its `_ExactBody`.
    """
    found: dict[Node, Any] = dict.fromkeys([*decisions, *others])
    results: dict[Node, set[int]] = defaultdict(set)
    for node in reversed(nodes):
        op = node.op
        if isinstance(op, LoopWithRules):
            body = found[node] = _feeding_in_body(op, results[node])
            pairs = zip(node.args[FIRST_CARRIED:], body.inputs[1:], strict=True)
            found.update((arg, None) for arg, own in pairs if own in body.exact)
        elif node not in found:
            continue
        elif type(op) is Item and isinstance(node.args[0].op, LoopWithRules):
            results[node.args[0]].add(op.position)
        elif type(op) is Restated:  # Its first argument then serves only for the derivatives.
            found.update(dict.fromkeys(node.args[1:]))
        # Exactness is not asked of the arguments of a matrix product, a solve or a norm. These
        # round in their own way, however exact the arguments are.
        elif type(op) is not EuclideanNorm and (
            not op.costly or producer(node).op.transparent or node in decisions
        ):
            found.update(dict.fromkeys(node.args))
    return found


def _feeding_in_body(op: LoopWithRules, results: set[int]) -> _ExactBody:
    """`_feeding` in the body of `op`, for its own decisions and for the `results` given."""
    inputs, outputs = opened(op.body)
    nodes = ancestors(outputs)
    decisions = set(filter(is_decision, nodes))
    results = results.intersection(range(op.carried))
    while True:
        exact = _feeding(nodes, decisions, [outputs[i] for i in results])
        read = {i for i in range(op.carried) if inputs[1 + i] in exact}
        if read <= results:
            exact.update((inputs[1 + i], None) for i in results)
            return _ExactBody(inputs, outputs, nodes, exact)
        results = results | read


def _made_exact(
    outputs: Sequence[Node], nodes: Sequence[Node], exact: dict[Node, Any], unfused: set[Node]
) -> list[Node]:
    """`outputs`, with those of their `nodes` marked that must be `exact` or `unfused`."""
    # x + 0.0 turns -0.0 into 0.0. A division shows that sign, so such a divisor keeps its sum.
    divisors = (node.args[1] for node in nodes if node.op == Ufunc(np.divide))
    unfused.update(x for x in divisors if any(arg.equals(0) for arg in x.args))

    def rule(node: Node, args: list[Node]) -> Node | None:
        op, is_exact = node.op, node in exact and node.dtype.kind == "f"
        if isinstance(op, LoopWithRules):
            inputs, results, inner, own = exact[node]
            results = _made_exact(results, inner, own, set(inner if node in unfused else ()))
            return replace(op, body=extract_program(inputs, results, since=0)[0]).make(args)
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
        return list(outputs)
    return rewritten(outputs, rule)
