"""Operations that round exactly as NumPy and Python do.

A trace computes some things in an order of its own, such as x³ by two products or a cumulative sum
by doubling. That is quicker, and right to round-off. It is not good enough for a value that is then
compared, so `restated` also records how the original rounds, for the pass in `rounding` to use.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, bind_static_gather
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.core import Opaque, Passthrough
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import ZERO
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import Ufunc, detach

_BLOCK, _PARTIAL_SUMS = 128, 8
"""NumPy halves a sum until this many terms are left, and deals those out to 8 partial sums."""


@dataclass(frozen=True)
class Restated(Passthrough):
    """Its first argument, which ``original(*options, *other arguments)`` gives to the last bit."""

    original: Callable[..., Array]
    options: tuple[Any, ...]


def restated(value: Array, original: Callable[..., Array], options: Any, *args: Array) -> Array:
    trace = current.get(None)
    if trace is None or not (trace.in_user_code and trace.symbolic):
        return value
    if type(value) is not Traced or value.dtype.kind != "f" or not value.varies:
        return value
    return bind(Restated(original, options), [value, *args], value.shape, value.dtype)


@dataclass(frozen=True)
class WithDerivativesOf(Passthrough):
    """Its first argument, with the derivatives of its second, which differs only by round-off."""

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return dots[1]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [None, bar]


def with_derivatives_of(value: Array, other: Array) -> Array:
    return bind(WithDerivativesOf(), [detach(value), other], other.shape, other.dtype)


def exactly(ufunc: Any, *args: Array) -> Array:
    """`ufunc` on arrays of one dtype, in a form that no later stage may round otherwise."""
    shape = np.broadcast_shapes(*[x.shape for x in args])
    return bind(Ufunc(ufunc, exact=True), args, shape, args[0].dtype)


@dataclass(frozen=True)
class Accumulate(Opaque):
    """``function.accumulate`` along the first axis, one row after another."""

    function: Any

    def evaluate(self, *x: Any) -> Any:
        return self.function.accumulate(x[0], 0)

    def __str__(self) -> str:
        return f"{self.function.__name__}.accumulate"


def accumulated_in_order(ufunc: Any, x: Array) -> Array:
    return bind(Accumulate(ufunc), [x], x.shape, x.dtype)


def reduced_in_order(ufunc: Any, axes: tuple[int, ...], x: Array) -> Array:
    """``ufunc.reduce`` of an array in C order. Only a sum over the last axes goes by pairs."""
    kept = [i for i in range(x.ndim) if i not in axes]
    last_kept = max((i for i in kept if x.shape[i] > 1), default=-1)
    by_pairs = math.prod(x.shape[i] for i in axes if i > last_kept) if ufunc is np.add else 1
    shape = tuple(x.shape[i] for i in kept)
    rows = np.transpose(x, [*axes, *kept]).reshape(-1, by_pairs, math.prod(shape))
    rows = _pairwise_sum(np.swapaxes(rows, 0, 1)) if by_pairs > 1 else rows[:, 0]
    total = accumulated_in_order(ufunc, rows)[-1].reshape(shape)
    return exactly(ufunc, total, np.array(ufunc.identity, x.dtype))  # which turns -0.0 into 0.0


def _pairwise_sum(x: Array) -> Array:
    """NumPy's sum over the first axis, with all its blocks side by side and padded with zeros."""
    if len(x) < _PARTIAL_SUMS:
        return accumulated_in_order(np.add, x)[-1]
    cuts = np.array([0, len(x)])
    while (lengths := np.diff(cuts)).max() > _BLOCK:
        halves = np.where(lengths > _BLOCK, lengths // 2 // _PARTIAL_SUMS * _PARTIAL_SUMS, lengths)
        cuts = np.sort(np.concatenate([cuts, cuts[:-1] + halves]))
    dealt, width = lengths // _PARTIAL_SUMS * _PARTIAL_SUMS, math.prod(x.shape[1:])

    def terms(firsts: Any, counts: Any) -> Array:
        """Shape (terms, blocks, width)."""
        i = np.arange(counts.max()).reshape(-1, 1, 1)
        places = (firsts[:, None] + i) * width + np.arange(width)
        return bind_static_gather([x], np.where(i < counts[:, None], places, ZERO), x.dtype)

    def by_pairs(rows: Array) -> Array:
        while len(rows) > 1:
            rows = exactly(np.add, rows[::2], rows[1::2])
        return rows[0]

    rounds = terms(cuts[:-1], dealt).reshape(-1, _PARTIAL_SUMS, len(lengths), width)
    totals = by_pairs(accumulated_in_order(np.add, rounds)[-1])
    for left_over in terms(cuts[:-1] + dealt, lengths - dealt) if len(x) % _PARTIAL_SUMS else ():
        totals = exactly(np.add, totals, left_over)
    return by_pairs(totals).reshape(x.shape[1:])
