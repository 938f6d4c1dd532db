"""Operations that round exactly as NumPy and Python do.

A trace computes some things in its own way, such as x³ by two products or a cumulative sum by
doubling. That is quicker, and right up to round-off. But if the value is then compared with
another, the last bit can change the branch. So `restated` also records how to compute the
original's very result, and the rounding pass switches to that for the values that a decision reads.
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
from tapebraid._compiler.ir.types import Array, Derivatives, NDArray
from tapebraid._compiler.primitives.elementwise import Ufunc, detach

_BLOCK, _PARTIAL_SUMS = 128, 8
"""NumPy halves a sum until at most 128 terms are left, and adds those in 8 interleaved sums."""


@dataclass(frozen=True)
class Restated(Passthrough):
    """A value that was computed in the quick way, with a recipe for the exact way.

    The first argument is that value. ``original(*options, *other arguments)`` gives it with NumPy's
    own rounding.
    """

    original: Callable[..., Array]
    options: tuple[Any, ...]


def restated(value: Array, original: Callable[..., Array], options: Any, *args: Array) -> Array:
    """Attach to `value` the recipe ``original(*options, *args)``, where it might be needed.

    That is only for real values that the user's code computes in a symbolic trace.
    """
    trace = current.get(None)
    if trace is None or not (trace.in_user_code and trace.symbolic):
        return value
    if type(value) is not Traced or value.dtype.kind != "f" or not value.varies:
        return value
    return bind(Restated(original, options), [value, *args], value.shape, value.dtype)


class WithDerivativesOf(Passthrough):
    """The value of its first argument, with the derivatives of its second.

    The two differ only by round-off. So an exact computation needs no derivative rules of its own.
    """

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return dots[1]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [None, bar]


def with_derivatives_of(value: Array, other: Array) -> Array:
    return bind(WithDerivativesOf(), [detach(value), other], other.shape, other.dtype)


def exactly(ufunc: np.ufunc, *args: Array) -> Array:
    """`ufunc` on arrays of one dtype, marked so that no later stage changes its rounding."""
    shape = np.broadcast_shapes(*[x.shape for x in args])
    return bind(Ufunc(ufunc, exact=True), args, shape, args[0].dtype)


@dataclass(frozen=True)
class Accumulate(Opaque):
    """``function.accumulate`` along the first axis, one row after another."""

    function: np.ufunc

    def evaluate(self, *x: NDArray) -> Any:
        return self.function.accumulate(x[0], 0)

    def __str__(self) -> str:
        return f"{self.function.__name__}.accumulate"


def accumulated_in_order(ufunc: np.ufunc, x: Array) -> Array:
    return bind(Accumulate(ufunc), [x], x.shape, x.dtype)


def reduced_in_order(ufunc: np.ufunc, axes: tuple[int, ...], x: Array) -> Array:
    """``ufunc.reduce`` over `axes`, with the terms combined in the order that NumPy uses.

    `x` is taken to be in C order. NumPy then sums pairwise over the trailing axes, and combines all
    else one row after another.
    """
    kept = [i for i in range(x.ndim) if i not in axes]
    last_kept = max((i for i in kept if x.shape[i] > 1), default=-1)
    by_pairs = math.prod(x.shape[i] for i in axes if i > last_kept) if ufunc is np.add else 1
    shape = tuple(x.shape[i] for i in kept)
    rows = np.transpose(x, [*axes, *kept]).reshape(-1, by_pairs, math.prod(shape))
    rows = _pairwise_sum(np.swapaxes(rows, 0, 1)) if by_pairs > 1 else rows[:, 0]
    total = accumulated_in_order(ufunc, rows)[-1].reshape(shape)
    # NumPy starts from the identity, which turns a sum of -0.0 into 0.0.
    return exactly(ufunc, total, np.array(ufunc.identity, x.dtype))


def _pairwise_sum(x: Array) -> Array:
    """NumPy's pairwise sum over the first axis.

    NumPy recurses into blocks. Here all blocks are summed side by side, padded with zeros to one
    length, so that the trace has few operations however long the axis is.
    """
    if len(x) < _PARTIAL_SUMS:
        return accumulated_in_order(np.add, x)[-1]
    cuts = np.array([0, len(x)])
    while (lengths := np.diff(cuts)).max() > _BLOCK:
        halves = np.where(lengths > _BLOCK, lengths // 2 // _PARTIAL_SUMS * _PARTIAL_SUMS, lengths)
        cuts = np.sort(np.concatenate([cuts, cuts[:-1] + halves]))
    dealt, width = lengths // _PARTIAL_SUMS * _PARTIAL_SUMS, math.prod(x.shape[1:])

    def terms(firsts: Any, counts: Any) -> Array:
        """`counts` rows from each of `firsts` on, in the shape (terms, blocks, width)."""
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


# The C library. NumPy has its own versions of some of its functions, which differ in the last bit.
# Python's `math`, and ``**`` on Python's numbers, use those of the C library.

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME = ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot", "erf", "erfc")
LIBM = {x: x for x in (*_CIRCULAR, *_SAME, "fmod")} | {f"arc{x}": f"a{x}" for x in _CIRCULAR}
"""By the name of a ufunc, the name of the same function in the C library."""
LIBM |= {"power": "pow", "arctan2": "atan2"}


IN_MATH = {
    name: symbol
    for name, symbol in LIBM.items()
    if hasattr(math, symbol) and name not in ("hypot", "fmod")
}
"""Those that Python's `math` takes from the C library, and whose last bit depends on the library.
"""


@dataclass(frozen=True)
class Libm(Opaque):
    """A ufunc, rounded as the C library computes it."""

    function: np.ufunc
    pointwise = True

    def evaluate(self, *x: NDArray) -> Any:
        args = np.broadcast_arrays(*x)
        out = np.array(self.function(*args))
        # Where the result is not finite, math would raise an error, so NumPy's result is kept.
        defined = np.isfinite(out)
        columns = (arg[defined].tolist() for arg in args)
        out[defined] = list(map(getattr(math, IN_MATH[self.function.__name__]), *columns))
        return out

    def __str__(self) -> str:
        return str(self.function.__name__)


def by_libm(ufunc: np.ufunc, *args: Array) -> Array:
    """`ufunc` of numbers in double precision, as the C library computes it."""
    return bind(Libm(ufunc), args, np.broadcast_shapes(*map(np.shape, args)), float)
