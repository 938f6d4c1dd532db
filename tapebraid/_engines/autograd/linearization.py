"""One call of a function, recorded for any number of products with its Jacobian.

`make_vjp` would hand the boxes that the function has captured to every rule, which a rule in plain
NumPy cannot take; and `make_jvp` would call the function again after its closure has moved on.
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
    """A call of a primitive, on copies of plain values."""

    def __init__(self, value: Any, fun: Any, args: Any, kwargs: Any, argnums: Any, parents: Any):
        self.call = (unboxed(value), fun, unboxed(args), unboxed(kwargs), argnums)
        try:
            super().__init__(*self.call, parents)
        except NotImplementedError:  # This is an error only if a reverse pass comes this way.
            self.vjp = lambda bar: VJPNode(*self.call, parents).vjp(bar)


notrace_primitives[_ReplayableNode] = notrace_primitives[VJPNode]


def linearize(function: Function, x: Any) -> tuple[Function, Function]:
    """The products with the Jacobian at `x` and with its transpose, for plain real arrays."""
    end = trace(_ReplayableNode.new_root(), lambda x: function(x) + 0 * x, x)[1]

    def jvp(tangent: Any) -> Any:
        start, *calls = reversed(list(toposort(end)))
        nodes = {start: JVPNode.new_root(tangent)}
        for node in calls:
            nodes[node] = JVPNode(*node.call, [nodes[parent] for parent in node.parents])
        return nodes[end].g.astype(x.dtype)

    return jvp, lambda bar: backward_pass(bar, end).astype(x.dtype)


def mapped(function: Function, tree: Any) -> Any:
    """`function` of each leaf. Boxed containers are opened; unchanged plain ones stay shared."""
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
    """A copy of an array, which its owner may refill before a rule reads it."""
    value = getval(leaf)
    if isinstance(value, np.ndarray) and value.dtype == object and any(map(isbox, value.flat)):
        raise AdjointError(
            "The function of tb.root or tb.fixed_point has made an array of dtype object from "
            "traced values, which would lose their derivatives. Use autograd.numpy, not numpy"
        )
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def unboxed(tree: Any) -> Any:
    return mapped(lambda leaf: kept(getval(leaf)), getval(tree))
