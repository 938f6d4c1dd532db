"""Sees when a read of a large array, of which only a part is traced, meets nothing but constants.

Such a read must be a constant, so that code which needs plain numbers can take it. On small arrays
that comes about by itself, because a gather of a gather is folded into one.
"""

import numpy as np

from tapebraid._compiler.ir.core import CONSTANT, Node, constant
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import POSITION, SHIFT, StaticGather
from tapebraid._compiler.ir.types import NDArray


def constant_if_known(node: Node) -> Node:
    """`node`, or an equal constant if it only moves entries of constants."""
    # A few entries are tried first, which nearly always settles it.
    samples = np.arange(1, 8, 2) * node.size // 8
    if node.op is CONSTANT or _entries(node, samples) is None:
        return node
    found = _entries(node, np.arange(node.size))
    return node if found is None else constant(found.reshape(node.shape), own=True)


def _entries(node: Node, places: NDArray) -> NDArray | None:
    """The entries at these flat `places`, if all are constant."""
    found = np.zeros(len(places), node.dtype)
    pending = [(node, places, np.arange(len(places)))]
    while pending:
        node, places, wanted = pending.pop()
        if node.op is CONSTANT:
            found[wanted] = node.value.take(places)
            continue
        if isinstance(node.op, Rearrange):
            codes = node.op.codes_at(places)
        elif isinstance(node.op, StaticGather):
            codes = node.op.codes.array.take(places)
        else:
            return None
        for number in np.unique(codes[codes >= 0] >> SHIFT):
            own = codes >> SHIFT == number
            pending.append((node.args[number], codes[own] & POSITION, wanted[own]))
    return found
