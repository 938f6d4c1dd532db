"""A short cut for the call of a primitive to which the user has given rules with autograd."""

from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import Traced, valued
from tapebraid._compiler.frontend.cache_guards import ATOMS
from tapebraid._compiler.frontend.eager.operands import plain_array, variable_node
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import caller, is_library
from tapebraid._compiler.primitives.bridge import autograd_bridge
from tapebraid._compiler.primitives.foreign import Foreign


def by_users_primitive(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """``function(*args)``, if it is such a primitive from arrays to one array; or else None.

    If the call turns out to do anything unusual, the general rules repeat it and judge that.
    """
    inner = getattr(function, "fun", None)
    if inner is None or kwargs or is_library(getattr(inner, "__module__", "numpy")):
        return None
    if not (bridge := autograd_bridge()) or bridge.primitive_for(function) is not function:
        return None
    nodes: dict[int, Node] = {}
    kept = list(args)
    for i, x in enumerate(args):
        if type(x) is Traced and (node := x._node or variable_node(x)):
            nodes[i], kept[i] = node, node.value[()]
        elif (array := plain_array(x)) is not None:
            kept[i] = array.copy()
        elif type(x) not in ATOMS or type(x) is slice:
            return None
    if not nodes:
        return None

    def on_copies(*values: Any) -> Any:
        given = [x.copy() if type(x) is np.ndarray else x for x in kept]
        for i, x in zip(nodes, values, strict=True):
            given[i] = x
        return function(*given)

    given = [x.copy() if type(x) is np.ndarray else x for x in kept]
    value = function(*given)
    if not (type(value) is np.ndarray or isinstance(value, np.generic)):
        return None
    for copy, x in zip(given, kept, strict=True):
        if copy is not x and copy.tobytes() != x.tobytes():
            return None
    if value.dtype.kind not in "fc":
        return None
    # The value is copied, because the function may return the same buffer again.
    value = np.array(value)[()]
    op = Foreign(on_copies, value, bridge, function.__name__, caller())
    result = valued(Node(op, tuple(nodes.values()), value.shape, value.dtype, value))
    result.layout_known = value.ndim < 2
    return result
