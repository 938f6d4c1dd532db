"""Rewrites moves of a few entries of a long array as reads and updates at positions.

As a gather, ``u[0] = 1`` makes a whole new array, and the adjoint of ``u[0]`` fills one. That costs
nothing where it fuses with other work on the array. But a loop over entries must not do it.
"""

from collections.abc import Sequence

import numpy as np

from tapebraid._compiler.ir.core import CONSTANT, Node, constant
from tapebraid._compiler.ir.graph import between, remade
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import (
    POSITION,
    SHIFT,
    StaticGather,
    positions,
    static_gather,
)
from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.primitives.gather import Gather, Put

_LEAST_LONG, _SMALL_SHARE = 33, 8
"""An array is long from so many entries on, and one in so many of them are few."""


def _is_few(count: int, array: Node) -> bool:
    return array.size >= _LEAST_LONG and count * _SMALL_SHARE <= array.size


def _gathered(args: Sequence[Node], codes: NDArray, like: Node) -> Node:
    """`static_gather`, with a `Gather` from each argument of which little is read."""
    sources, codes = list(args), codes.copy()
    for n, arg in enumerate(args):
        own = codes >> SHIFT == n
        if arg.op is not CONSTANT and own.any() and _is_few(own.sum(), arg):
            index = codes & POSITION if own.all() else codes[own] & POSITION
            sources[n] = Gather().make([arg, constant(index)], index.shape, arg.dtype)
            codes[own] = (n << SHIFT) + np.arange(index.size)
    return static_gather(sources, codes, like.dtype)


def at_positions(node: Node, args: Sequence[Node]) -> Node:
    """The operation of `node` on `args`, at positions if it is a move that touches few."""
    op = node.op
    if isinstance(op, (StaticGather, Rearrange)):
        bases = [(n, x) for n, x in enumerate(args) if x.shape == node.shape and _is_few(1, x)]
        if bases or any(_is_few(node.size, x) for x in args):
            codes = op.codes() if isinstance(op, Rearrange) else op.codes.array
            for n, base in bases:
                changed = np.flatnonzero(codes != positions(node.shape) + (n << SHIFT))
                if _is_few(len(changed), base):
                    values = _gathered(args, codes.take(changed), node)
                    return Put().make([base, constant(changed), values], node.shape, node.dtype)
            if any(_is_few(node.size, x) for x in args):
                return _gathered(args, np.array(codes), node)
    return remade(node, args)


def with_updates(inputs: Sequence[Node], outputs: Sequence[Node]) -> list[Node]:
    """`outputs`, with `at_positions` applied to all that depends on `inputs`."""
    new: dict[Node, Node] = {}
    for node in between(inputs, outputs):
        new[node] = at_positions(node, [new.get(arg, arg) for arg in node.args])
    return [new.get(node, node) for node in outputs]
