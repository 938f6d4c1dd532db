"""TODO"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import Array, ConstantArray, Shape
from tapebraid._compiler.primitives.linear import Linear

ANY_LENGTH = (-1,)
"""The shape of a table whose length a program need not know, as its indices are sure to fit."""


@dataclass(frozen=True)
class Gather(Op):
    """The entries of a table at traced flat positions, which are clipped to it."""

    def evaluate(self, *x: Any) -> Any:
        table, index = x
        if table.shape[-1] == 1:
            return table.take(index, mode="clip")
        k = table.shape[-1]
        return table.take(np.clip(index, 0, table.size // k - 1) * k + np.arange(k))

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return gather(dots[0], x[1])

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [scatter_add(bar, x[1], x[0].shape), None]


@dataclass(frozen=True)
class ScatterAdd(Op):
    """Each entry is added to an array of zeros, at a traced flat position that is clipped to it."""

    shape: Shape

    def evaluate(self, *x: Any) -> Any:
        values, index = np.broadcast_arrays(*x)
        k, size = values.shape[-1], math.prod(self.shape)
        out = np.zeros(size * k, values.dtype)
        np.add.at(out, np.clip(index, 0, size - 1) * k + np.arange(k), values)
        return out.reshape((*self.shape, k))

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return scatter_add(dots[0], x[1], self.shape)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [gather(bar, x[1]), None]


def gather(table: Array, index: Array) -> Array:
    if is_plain(index := plain(index)) and table.shape != ANY_LENGTH:
        return np.ravel(table)[np.clip(index, 0, table.size - 1)]
    return bind(Gather(), [table, index], index.shape, table.dtype)


def scatter_add(values: Array, index: Array, shape: Shape) -> Array:
    values = np.broadcast_to(values, index.shape)
    return bind(ScatterAdd(shape), [values, index], shape, values.dtype)


@dataclass(frozen=True)
class StaticScatterAdd(Linear):
    """Each entry is added to its own constant place in an array of zeros."""

    places: ConstantArray
    shape: Shape

    @cached_property
    def _segments(self) -> tuple[Any, Any, Any]:
        places = self.places.array.ravel()
        order = np.argsort(places, kind="stable")
        return order, *np.unique(places[order], return_index=True)

    def evaluate(self, *x: Any) -> Any:
        (order, places, starts), k = self._segments, x[0].shape[-1]
        out = np.zeros((math.prod(self.shape), k), x[0].dtype)
        out[places] = np.add.reduceat(x[0].reshape(-1, k)[order], starts)
        return out.reshape((*self.shape, k))

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [np.ravel(bar)[self.places.array]]


def static_scatter_add(values: Array, places: Any, shape: Shape) -> Array:
    """Zeros, with `values` added at the flat `places`."""
    values = np.broadcast_to(values, places.shape)
    if not places.size:
        return np.zeros(shape, values.dtype)
    return bind(StaticScatterAdd(ConstantArray(places), shape), [values], shape, values.dtype)
