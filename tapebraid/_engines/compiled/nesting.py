"""A tangent inside a function that is itself traced, which is what second derivatives need."""

from collections.abc import Callable, Sequence

import numpy as np

from tapebraid._compiler.array.traced import Traced, is_weak, node_of, traced
from tapebraid._compiler.ir.graph import Array, Node, Op, current, rewritten
from tapebraid._compiler.numpy.elementwise import Alias, Ufunc
from tapebraid._compiler.numpy.reductions import Length
from tapebraid._compiler.transforms.derivatives import or_zeros, push, recorded, variable
from tapebraid._engines.compiled.calls import jvp


def dual(
    function: Callable[[list[Array]], list[Array]], values: Sequence[Array], dots: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    if not any(type(x) is Traced for x in (*values, *dots)):
        moved = jvp(function, (list(values),), (), (list(dots),))
        return function(list(values)), moved
    inputs = [variable(node_of(x), "dual") for x in values]
    since = inputs[0].birth
    given = [traced(node, weak=is_weak(x)) for node, x in zip(inputs, values, strict=True)]
    outputs = rewritten([node_of(x) for x in function(given)], _smooth, since)
    with current.get().own_arithmetic():
        tangents = or_zeros(push(inputs, outputs, dots, recorded), outputs)
    # The aliases that rules make are all unequal, and would cost a compilation each time.
    nodes = [*outputs, *map(node_of, tangents)]
    nodes = rewritten(nodes, lambda node, x: x[0] if type(node.op) is Alias else None, since)
    found = list(map(traced, nodes))
    return found[: len(outputs)], found[len(outputs) :]


def _smooth(node: Node, args: list[Node]) -> Node | None:
    """The square of a modulus or a norm, without the kink that would hide its curvature at zero."""
    if not _is(node.op, np.square):
        return None
    [x] = args
    if _is(x.op, np.absolute) or _is(x.op, np.hypot):
        return node_of(sum(np.square(recorded(part)) for part in x.args))
    if type(x.op) is Length:
        return x.args[1]
    return None


def _is(op: Op, ufunc: np.ufunc) -> bool:
    return type(op) is Ufunc and op.function is ufunc
