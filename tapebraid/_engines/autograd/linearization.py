"""Records one call of a function with autograd, for any number of products with its Jacobian.

Autograd's own tools will not do. If the function captures values of an outer trace, `make_vjp`
passes those boxes to every rule, and a rule written in plain NumPy cannot take them. `make_jvp`
calls the function again for each product, when the variables of its closure may have changed.
"""

from typing import Any

import numpy as np
from autograd.core import backward_pass
from autograd.extend import JVPNode, VJPNode
from autograd.tracer import getval, isbox, notrace_primitives, trace
from autograd.util import toposort

from tapebraid._errors import AdjointError
from tapebraid._numerics.points import Function


class _ReplayableNode(VJPNode):  # type: ignore[misc]
    """A node of autograd's graph that keeps its call, so that `jvp` can replay it.

    It holds plain copies of the arguments, without the boxes of any outer trace.
    """

    def __init__(self, value: Any, fun: Any, args: Any, kwargs: Any, argnums: Any, parents: Any):
        self.call = (unboxed(value), fun, unboxed(args), unboxed(kwargs), argnums)
        try:
            super().__init__(*self.call, parents)
        # The primitive has no vjp. Put the error off until a reverse pass reaches this node.
        except NotImplementedError:
            self.vjp = lambda bar: VJPNode(*self.call, parents).vjp(bar)


notrace_primitives[_ReplayableNode] = notrace_primitives[VJPNode]


def linearize(function: Function, x: Any) -> tuple[Function, Function]:
    """The jvp and the vjp of `function` at `x`. Both take and return plain real arrays."""
    # Adding 0 × x gives the result a node even if the function ignores x.
    end = trace(_ReplayableNode.new_root(), lambda x: function(x) + 0 * x, x)[1]

    def jvp(tangent: Any) -> Any:
        start, *calls = reversed(list(toposort(end)))
        nodes = {start: JVPNode.new_root(tangent)}
        for node in calls:
            nodes[node] = JVPNode(*node.call, [nodes[parent] for parent in node.parents])
        return nodes[end].g.astype(x.dtype)

    return jvp, lambda bar: backward_pass(bar, end).astype(x.dtype)


def mapped(function: Function, tree: Any) -> Any:
    """`tree` with `function` applied to each leaf.

    A boxed container becomes a plain one of boxes. A plain container in which nothing changes is
    returned itself, and not a copy.
    """
    value = getval(tree)
    if not isinstance(value, (dict, tuple, list)):
        return function(tree)
    keys = list(value) if isinstance(value, dict) else range(len(value))
    items = [mapped(function, tree[key]) for key in keys]
    if value is tree and all(item is tree[key] for key, item in zip(keys, items, strict=True)):
        return tree
    if isinstance(value, dict):
        return dict(zip(keys, items, strict=True))
    return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)


def kept(leaf: Any) -> Any:
    """A copy of `leaf` if it is an array, since its owner may refill it before a rule reads it."""
    value = getval(leaf)
    if isinstance(value, np.ndarray) and value.dtype == object and any(map(isbox, value.flat)):
        raise AdjointError(
            "The function of tb.root or tb.fixed_point has made an array of dtype object from "
            "traced values, which would lose their derivatives. Use autograd.numpy, not numpy"
        )
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def unboxed(tree: Any) -> Any:
    """A copy of `tree` with the plain value of every box."""
    return mapped(lambda leaf: kept(getval(leaf)), getval(tree))
