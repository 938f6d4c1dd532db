"""Reading and adding to an array at flat positions. Each of the two is the transpose of the other.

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
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import Array, ConstantArray, Derivatives, NDArray, Shape
from tapebraid._compiler.primitives.linear import Linear

ANY_LENGTH = (-1,)
"""The shape of a vector whose length is left open, so that one program serves for all lengths.

Positions cannot be clipped to its end, so the caller must be sure that they fit.
"""


class Gather(Op):
    """``table.flat[index]``, for a traced `index`."""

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
