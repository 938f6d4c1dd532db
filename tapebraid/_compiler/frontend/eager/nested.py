"""Takes a tangent inside a function that is itself being traced, as second derivatives need."""

from collections.abc import Callable, Sequence

import numpy as np

from tapebraid._compiler.array.convert import is_weak
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.frontend.eager import differentiate
from tapebraid._compiler.frontend.eager.operations import expanded
from tapebraid._compiler.ir.core import Node, Op
from tapebraid._compiler.ir.graph import rewritten
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import Alias, Ufunc
from tapebraid._compiler.primitives.reductions import EuclideanNorm
from tapebraid._compiler.transforms.derivatives import jvp, or_zeros, recorded, variable


def dual(
    function: Callable[[list[Array]], list[Array]], values: Sequence[Array], dots: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """The results of `function` at `values`, and their tangents along `dots`.

    If any of these is traced, both are recorded, and so can be differentiated in their turn.
    """
    if not any(type(x) is Traced for x in (*values, *dots)):
        moved = differentiate("jvp", function, (list(values),), (), (list(dots),))
        return function(list(values)), moved
    inputs = [variable(node_of(x), "dual") for x in values]
    since = inputs[0].order
    given = [traced(node, weak=is_weak(x)) for node, x in zip(inputs, values, strict=True)]
    outputs = rewritten(expanded([node_of(x) for x in function(given)], since), _smooth, since)
    with current.get().internal_arithmetic():
        tangents = or_zeros(jvp(inputs, outputs, dots, recorded), outputs)
    # Each alias has a tag of its own, so a program that held one would never equal an earlier
    # program, and would be compiled again.
    nodes = [*outputs, *map(node_of, tangents)]
    nodes = rewritten(nodes, lambda node, x: x[0] if type(node.op) is Alias else None, since)
    found = list(map(traced, nodes))
    return found[: len(outputs)], found[len(outputs) :]


def _smooth(node: Node, args: list[Node]) -> Node | None:
    """Rewrite the square of a modulus or a norm as a sum of squares.

    The modulus has a kink at zero, through which the second derivative of its square would be lost.
    """
    if not _is(node.op, np.square):
        return None
    [x] = args
    if _is(x.op, np.absolute) or _is(x.op, np.hypot):
        return node_of(sum(np.square(recorded(part)) for part in x.args))
    if type(x.op) is EuclideanNorm:
        return x.args[1]
    return None


def _is(op: Op, ufunc: np.ufunc) -> bool:
    return type(op) is Ufunc and op.function is ufunc
