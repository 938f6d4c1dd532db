"""Reading, writing and adding to an array at flat positions.

Positions that are traced are clipped to the array, so that machine code never leaves its memory.
The caller uses `require` to report those that NumPy would refuse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.core import Node, Op
from tapebraid._compiler.ir.types import Array, ConstantArray, Derivatives, DType, NDArray, Shape
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.linear import Linear

ANY_LENGTH = (-1,)
"""The shape of a vector whose length is left open, so that one program serves for all lengths.

Positions cannot be clipped to its end, so the caller must be sure that they fit.
"""


class Gather(Op):
    """``table.flat[index]``, for a traced `index`."""

    is_indexed = True

    def evaluate(self, *x: NDArray) -> Any:
        table, index = x
        if table.shape[-1] == 1:
            return table.take(index, mode="clip")
        k = table.shape[-1]
        return table.take(np.clip(index, 0, table.size // k - 1) * k + np.arange(k))

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return gather(dots[0], x[1])

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [scatter_add(bar, x[1], x[0].shape), None]

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        table, index = args
        if table.op == Put() and table.args[1] is index:
            return table.args[2]
        return super().make(args, shape, dtype)


@dataclass(frozen=True)
class Put(Op):
    """The array of its first argument, after ``array.flat[index] = values``.

    The values have the shape of the index. Unless they are added, no position may be repeated.
    Machine code updates the array in place, if nothing else reads it later.
    """

    adds: bool = False
    overwrites: bool = False
    """Whether `evaluate` may change the array that it is given."""

    is_indexed = True

    @property
    def overwritable(self) -> Sequence[int]:
        return (0,)

    @property
    def in_place(self) -> "Put":
        return Put(self.adds, overwrites=True)

    def evaluate(self, *x: NDArray) -> Any:
        out, index, values = x
        k = max(array.shape[-1] for array in x)
        if not (self.overwrites and out.shape[-1] == k and out.flags.c_contiguous):
            out = np.array(np.broadcast_to(out, (*out.shape[:-1], k)), order="C")
        places = index.clip(0, out.size // k - 1) * k + np.arange(k)
        if self.adds:
            np.add.at(out.reshape(-1), places, values)
        else:
            out.reshape(-1)[places] = values
        return out

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        array = np.zeros(ans.shape, ans.dtype) if dots[0] is None else dots[0]
        return put(array, x[1], 0 if dots[2] is None else dots[2], adds=self.adds)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        values = bind(Gather(), [bar, x[1]], x[1].shape, bar.dtype)
        return [bar if self.adds else put(bar, x[1], 0), None, values]

    def __str__(self) -> str:
        return "add_at" if self.adds else "put"


def put(array: Array, index: Array, values: Array, *, adds: bool = False) -> Array:
    """A copy of `array` that has the `values` at the flat `index`, or has them added there."""
    values = cast(values, array.dtype)
    values = values if values.shape == index.shape else np.broadcast_to(values, index.shape)
    return bind(Put(adds), [array, index, values], array.shape, array.dtype)


@dataclass(frozen=True)
class ScatterAdd(Linear):
    """An array of zeros of this `shape`, to which each value is added at its traced flat index."""

    shape: Shape

    def evaluate(self, *x: NDArray) -> Any:
        values, index = np.broadcast_arrays(*x)
        k, size = values.shape[-1], math.prod(self.shape)
        out = np.zeros(size * k, values.dtype)
        np.add.at(out, np.clip(index, 0, size - 1) * k + np.arange(k), values)
        return out.reshape((*self.shape, k))

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [gather(bar, x[1]), None]


def gather(table: Array, index: Array) -> Array:
    """``table.flat[index]``. With a constant `index`, this is recorded as a `StaticGather`."""
    if is_plain(index := plain(index)) and table.shape != ANY_LENGTH:
        return np.ravel(table)[np.clip(index, 0, table.size - 1)]
    return bind(Gather(), [table, index], index.shape, table.dtype)


def scatter_add(values: Array, index: Array, shape: Shape) -> Array:
    """Zeros of this `shape`, with `values` added at the traced flat `index`."""
    values = np.broadcast_to(values, index.shape)
    return bind(ScatterAdd(shape), [values, index], shape, values.dtype)


@dataclass(frozen=True)
class StaticScatterAdd(Linear):
    """Like `ScatterAdd`, but the flat `places` are constant."""

    places: ConstantArray
    shape: Shape

    @cached_property
    def _segments(self) -> tuple[Any, Any, Any]:
        """The order that sorts the places, the distinct places, and where each starts in that
        order.
        """
        places = self.places.array.ravel()
        order = np.argsort(places, kind="stable")
        return order, *np.unique(places[order], return_index=True)

    def evaluate(self, *x: NDArray) -> Any:
        (order, places, starts), k = self._segments, x[0].shape[-1]
        out = np.zeros((math.prod(self.shape), k), x[0].dtype)
        out[places] = np.add.reduceat(x[0].reshape(-1, k)[order], starts)
        return out.reshape((*self.shape, k))

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [np.ravel(bar)[self.places.array]]


def static_scatter_add(values: Array, places: NDArray, shape: Shape) -> Array:
    """Zeros of this `shape`, with `values` added at the constant flat `places`."""
    values = np.broadcast_to(values, places.shape)
    if not places.size:
        return np.zeros(shape, values.dtype)
    return bind(StaticScatterAdd(ConstantArray(places), shape), [values], shape, values.dtype)
