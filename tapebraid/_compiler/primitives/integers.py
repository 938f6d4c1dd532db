"""What can be told of an integer without its value: its bounds, and its form as a sum."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.core import CONSTANT, Node
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.primitives.elementwise import Ufunc, Where
from tapebraid._compiler.primitives.gather import Gather

_DEEPEST = 24
"""So many operations are followed back. An index is seldom computed by more."""

_UNBOUNDED = -math.inf, math.inf


def bounds(node: Node, depth: int = _DEEPEST) -> tuple[float, float]:
    """A number that no entry of `node` is below, and one that none is above."""
    known = current.get().bounds
    if node not in known:
        if not depth or node.dtype != np.int64 or not node.size:
            return _UNBOUNDED
        low, high = _bounds_from_arguments(node, depth - 1)
        known[node] = (low, high) if max(-low, high) < 2**62 else _UNBOUNDED
    return known[node]


def _bounds_from_arguments(node: Node, depth: int) -> tuple[float, float]:
    op = node.op
    if node.value is not None:
        return int(node.value.min()), int(node.value.max())
    if type(op) is Gather:
        return bounds(node.args[0], depth)
    if type(op) is Where:
        (a, b), (c, d) = (bounds(x, depth) for x in node.args[1:])
        return min(a, c), max(b, d)
    if type(op) is not Ufunc:
        return _UNBOUNDED
    (a, b), (c, d) = bounds(node.args[0], depth), bounds(node.args[-1], depth)
    name = op.function.__name__
    if name == "remainder" and c > 0:
        return 0, d - 1
    if math.isinf(b) or math.isinf(d):
        return _UNBOUNDED
    if name == "multiply" or (name == "floor_divide" and c > 0):
        corners = [x * y if name == "multiply" else x // y for x in (a, b) for y in (c, d)]
        return min(corners), max(corners)
    return {
        "add": (a + c, b + d),
        "subtract": (a - d, b - c),
        "negative": (-b, -a),
        "maximum": (max(a, c), max(b, d)),
        "minimum": (min(a, c), min(b, d)),
    }.get(name, _UNBOUNDED)


class Affine(NamedTuple):
    """An array of integers as ``constant + Σ factor × number``."""

    factors: dict[Node, int]
    """The factor of each symbolic number. None is 0."""
    constant: NDArray


def affine(node: Node, depth: int = _DEEPEST) -> Affine | None:
    """The integers `node` in that form, unless their differences are symbolic too."""
    if node.op is CONSTANT:
        return Affine({}, node.value)
    op, is_open = node.op, depth and node.dtype == np.int64
    name = op.function.__name__ if type(op) is Ufunc else ""
    is_move = (isinstance(op, StaticGather) and op.has_one_source) or (
        isinstance(op, Rearrange) and op.is_view
    )
    if is_open and (is_move or name in ("add", "subtract", "multiply")):
        a, b = [*(affine(x, depth - 1) for x in node.args), None][:2]
        if a and is_move:
            return Affine(a.factors, op.on_point(a.constant))
        if a and b and (combined := _combined(name, a, b)):
            return combined._replace(constant=np.broadcast_to(combined.constant, node.shape))
    return None if node.shape else Affine({node: 1}, np.zeros((), np.int64))


def _combined(name: str, a: Affine, b: Affine) -> Affine | None:
    factors = Counter[Node]()
    if name == "multiply":
        a, b = (b, a) if b.factors else (a, b)
        if b.factors or b.constant.ndim:
            return None
        factors.update({x: n * int(b.constant) for x, n in a.factors.items()})
    else:
        factors.update(a.factors)
        (factors.update if name == "add" else factors.subtract)(b.factors)
    return Affine(
        {x: n for x, n in factors.items() if n}, getattr(np, name)(a.constant, b.constant)
    )


def is_inside(index: Node, size: int) -> bool:
    """Whether each entry of `index` is sure to be a position in an array of this `size`."""
    if (form := affine(index)) is None or not index.size:
        return False
    terms = [sorted(n * end for end in bounds(x)) for x, n in form.factors.items()]
    low, high = (sum(term[i] for term in terms) for i in (0, 1))
    return bool(low + form.constant.min() >= 0 and high + form.constant.max() < size)


def is_distinct(index: Node) -> bool:
    """Whether the entries of `index` are sure to differ from one another."""
    form = affine(index)
    return form is not None and np.unique(form.constant).size == index.size


def constant_difference(a: Node, b: Node) -> int | None:
    """a - b for two integers, if that is the same whatever their values."""
    first, second = affine(a), affine(b)
    if first is None or second is None or first.factors != second.factors:
        return None
    return int(first.constant - second.constant)
