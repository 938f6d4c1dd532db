"""Finds the nodes of operands in an eager trace, in the common cases and without detours.

Each function gives None for an operand that only the general rules can handle.
"""

from typing import Any

import numpy as np

from tapebraid._compiler.array.node_cache import node_cache
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.core import CONSTANT, Node
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import DType
from tapebraid._compiler.primitives.elementwise import Alias

FLOAT, COMPLEX = np.dtype(float), np.dtype(complex)
_MOST_NUMBERS = 1024
NUMBER_NODES: dict[float, Node] = {}
"""Constants in double precision, by value. Nodes never change, so all traces can share them."""


def variable_node(x: Traced) -> Node | None:
    """The node of `x`, if it has a value and a derivative. It is cached in ``x._node``."""
    if x._node is not None or (cache := node_cache.get()) is None:
        return x._node
    if x._located()[0] is None or not (x._shape or x.scalar):
        return None
    node = x.node
    if node.value is None or node.op is CONSTANT or node.dtype.kind not in "fc":
        return None
    # A transparent operation may refuse to be differentiated. Only the general rules can tell
    # whether the entries that it gave are read.
    source = node.args[-1].op if type(node.op) is StaticGather else node.op
    if source.transparent and type(source) is not Alias:
        return None
    cache.arrays.append(x)
    x._node = node
    return node


def plain_array(x: Any) -> Any:
    """The array or NumPy scalar of numbers that `x` is or wraps, if nothing traced is in it."""
    if type(x) is np.ndarray and current.get().overlays:
        x = Traced(None, x)
    if type(x) is Traced:
        if x._node is not None or x._located()[0] is not None:
            return None
        x = x._view
    is_array = type(x) is np.ndarray or isinstance(x, np.generic)
    return x if is_array and x.dtype.kind in "biufc" else None


def number_node(x: complex, dtype: DType) -> Node:
    """A Python number as a constant of this `dtype`."""
    node = Node(CONSTANT, (), (), dtype, dtype.type(x))
    # Zeros are not looked up by value, because -0.0 and 0.0 would be the same key.
    if dtype is FLOAT and x:
        if len(NUMBER_NODES) >= _MOST_NUMBERS:
            NUMBER_NODES.clear()
        NUMBER_NODES[x.real] = node
    return node


def partner_node(x: Any, dtype: DType, weak: bool) -> Node | None:
    """The node of `x`, if NumPy computes in `dtype` where `x` meets a value of that dtype.

    With `weak`, that value stands for a Python number.
    """
    kind = type(x)
    if kind is float or kind is int or (kind is complex and dtype.kind == "c"):
        return (dtype is FLOAT and NUMBER_NODES.get(x)) or number_node(x, dtype)
    if kind is Traced and (node := x._node or variable_node(x)):
        return node if node.dtype is dtype else None
    if (array := plain_array(x)) is None:
        return None
    own = array.dtype
    if own is not dtype and (np.promote_types(own, dtype) != dtype or (weak and own.kind in "fc")):
        return None
    # It is copied, because the function may refill it before a derivative rule reads it.
    return Node(CONSTANT, (), array.shape, dtype, array.astype(dtype))
