"""Finds the entries that are zero whatever the inputs are, and takes roots of them safely.

On the diagonal of a matrix of distances, the root of (x[i] - x[i])² has the derivative zero, as any
constant has. The chain rule would multiply that zero by the infinite slope of the root.
"""

from functools import reduce

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import node_of
from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.core import CONSTANT, Node, Op
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather, positions
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.primitives.elementwise import Alias, Cast, Imag, Ufunc, Where, detach
from tapebraid._compiler.primitives.exact import Restated
from tapebraid._compiler.primitives.reductions import Reduce

_DEEPEST = 24
"""How many operations are searched backwards from a root."""
_NONE = np.zeros((), bool)
_KEEPING = frozenset(
    {"square", "absolute", "negative", "sqrt", "cbrt", "rint", "trunc", "sign", "sin", "tanh"}
    | {"divide", "fmod", "remainder"}
)
"""The ufuncs that give zero, or else NaN, if their first argument is zero."""
_JOINING = frozenset({"add", "subtract", "hypot", "maximum", "minimum"})
"""Those that give zero if both arguments are."""


class MovingOp(Op):
    """An operation that only moves the entries of its arguments, whatever their dtype."""


class CompositeOp(Op):
    """An operation that stands for several, which its `make` records in its place."""


_MOVES = StaticGather, Rearrange, MovingOp


def root_beside_zeros(root: np.ufunc, x: Array) -> Array | None:
    """``root(x)`` with no derivative where `x` is always zero; None if there is no such entry."""
    node = node_of(x)
    if node.op is CONSTANT or (node.value is not None and node.value.all()):
        return None
    zeros = np.broadcast_to(_Analysis().zeros(node, _DEEPEST), node.shape)
    if not zeros.any():
        return None
    # In those entries x is 0 or NaN, and so is its own root.
    elsewhere = bind(Ufunc(root), [np.where(zeros, 1, x)], node.shape, node.dtype)
    result: Array = np.where(zeros, detach(x), elsewhere)
    return result[()]


def _may_cancel(difference: Node) -> bool:
    """Whether to compare the terms of a `difference` entry by entry.

    On a large grid that is costly. It is done only for pairs, which outnumber the points.
    """
    if not is_large(difference.shape):
        return True
    shared = set.intersection(*map(_sources, difference.args))
    return any(x.size < difference.size for x in shared)


def _sources(node: Node) -> set[Node]:
    """The nodes whose entries `node` is made of."""
    found, pending = set(), [node]
    while pending:
        if (x := pending.pop()) not in found:
            found.add(x)
            pending += x.args if isinstance(x.op, _MOVES) else ()
    return {x for x in found if not isinstance(x.op, _MOVES)}


class _Analysis:
    def __init__(self) -> None:
        self._zeros: dict[Node, NDArray] = {}
        self._labels: dict[Node, NDArray] = {}
        self._count = 1

    def zeros(self, node: Node, depth: int) -> NDArray:
        """A mask of entries that are zero or NaN for all inputs. It may need to be broadcast."""
        if node not in self._zeros:
            mask = self._found(node, depth - 1) if depth else _NONE
            self._zeros[node] = np.broadcast_to(mask, node.shape) if mask.any() else _NONE
        return self._zeros[node]

    def _found(self, node: Node, depth: int) -> NDArray:
        op, args = node.op, node.args
        masks = (self.zeros(arg, depth) for arg in args)
        if op is CONSTANT:
            return np.asarray(node.value == 0)
        if isinstance(op, CompositeOp):
            return self.zeros(op.make(args, node.shape, node.dtype), depth)
        if type(op) in (Cast, Imag, Restated) or op == Alias(None):
            return next(masks)
        if isinstance(op, _MOVES):
            given = list(masks)
            if all(mask is _NONE for mask in given):
                return _NONE
            pairs = zip(given, args, strict=True)
            return ~np.asarray(op.on_point(*(np.broadcast_to(~x, y.shape) for x, y in pairs)))
        if type(op) is Reduce:
            return _NONE if (mask := next(masks)) is _NONE else np.asarray(mask.all(op.axes))
        if type(op) is Where:
            a, b = (self.zeros(arg, depth) for arg in args[1:])
            return np.where(args[0].value, a, b) if args[0].op is CONSTANT else a & b
        name = op.function.__name__ if type(op) is Ufunc else ""
        if name in _KEEPING:
            return next(masks)
        if name == "multiply":
            return reduce(np.logical_or, masks)
        if name not in _JOINING:
            return _NONE
        both = first if (first := next(masks)) is _NONE else first & next(masks)
        if name != "subtract" or not _may_cancel(node):
            return both
        return np.asarray(both | (self.labels(args[0], depth) == self.labels(args[1], depth)))

    def labels(self, node: Node, depth: int) -> NDArray:
        """A number for each entry, which is the same for entries that are copies of one another."""
        if node not in self._labels:
            if depth and isinstance(node.op, CompositeOp):
                inner = node.op.make(node.args, node.shape, node.dtype)
                self._labels[node] = self.labels(inner, depth - 1)
            elif depth and isinstance(node.op, _MOVES):
                given = (self.labels(arg, depth - 1) for arg in node.args)
                self._labels[node] = node.op.on_point(*given)
            else:
                self._labels[node] = positions(node.shape) + self._count
                self._count += node.size
        return self._labels[node]
