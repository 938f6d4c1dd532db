"""TODO"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.ir.core import Op, Opaque
from tapebraid._compiler.ir.types import Array, Shape
from tapebraid._compiler.primitives.elementwise import cast


@dataclass(frozen=True)
class MatMul(Op):
    """Of two matrices, or two stacks of them that have one shape."""

    costly = True

    def evaluate(self, *x: Any) -> Any:
        a, b = x
        if a.ndim == 3 and a.shape[-1] == 1:
            return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
        if a.ndim == 3 and b.shape[-1] == 1:
            return b[..., 0].T @ a
        if min(a.shape[-3], *b.shape[-3:-1]) <= 4:
            return np.einsum("...ijk,...jlk->...ilk", a, b)
        return np.moveaxis(np.moveaxis(a, -1, 0) @ np.moveaxis(b, -1, 0), 0, -1)

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        (da, db), (a, b) = dots, x
        return a @ db if da is None else da @ b if db is None else da @ b + a @ db

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        a, b = x
        return [
            bar @ hermitian(b) if wanted[0] else None,
            hermitian(a) @ bar if wanted[1] else None,
        ]


def hermitian(a: Array) -> Array:
    return np.swapaxes(np.conjugate(a) if a.dtype.kind == "c" else a, -1, -2)


def inexact(a: Array, *others: Array) -> Array:
    """The matrices `a` in the floating-point type of a computation with `others`."""
    a = as_array(a)
    if a.ndim < 2:
        raise np.linalg.LinAlgError("Array must be at least two-dimensional")
    dtypes = [x.dtype if x.dtype.kind in "fc" else float for x in (a, *others)]
    return cast(a, np.result_type(*dtypes))


def square(a: Array, *others: Array) -> Array:
    a = inexact(a, *others)
    if a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return a


@dataclass(frozen=True)
class Invert(Opaque):
    """The inverse of each matrix of a stack; NaN where it is singular.

    A solve is a product with this, so that a matrix which all steps share is inverted once.
    """

    costly = True

    def evaluate(self, *x: Any) -> Any:
        stack = np.moveaxis(x[0], -1, 0)
        try:
            inverse = np.linalg.inv(stack)
        except np.linalg.LinAlgError:
            inverse = np.full_like(stack, np.nan)
            for index in np.ndindex(stack.shape[:-2]):
                with suppress(np.linalg.LinAlgError):
                    inverse[index] = np.linalg.inv(stack[index])
        return np.moveaxis(inverse, 0, -1)


def invert(a: Array) -> Array:
    return bind(Invert(), [a], a.shape, a.dtype)


@dataclass(frozen=True)
class Lapack(Opaque):
    """``function(matrices, *options)``, with the results for each matrix packed into one row.

    In a batch, a matrix that the function refuses gives NaN.
    """

    function: Callable[..., Any]
    options: tuple[Any, ...]
    size: int
    dtype: Any
    costly = True

    def on_point(self, *x: Any) -> Any:
        results = self.function(x[0], *self.options)
        parts = results if isinstance(results, tuple) else [results]
        rows = [np.reshape(part, (*x[0].shape[:-2], -1)) for part in parts]
        return np.concatenate(rows, axis=-1).astype(self.dtype, copy=False)

    def evaluate(self, *x: Any) -> Any:
        stack = np.moveaxis(x[0], -1, 0)
        finite = np.isfinite(stack).all(axis=(-2, -1))
        out = np.full((*finite.shape, self.size), np.nan, self.dtype)
        try:
            if finite.any():
                out[finite] = self.on_point(stack[finite])
        except np.linalg.LinAlgError:
            for index in zip(*np.nonzero(finite), strict=True):
                with suppress(np.linalg.LinAlgError):
                    out[index] = self.on_point(stack[index])
        return np.moveaxis(out, 0, -1)

    def __str__(self) -> str:
        return self.function.__name__


def by_lapack(
    function: Callable[..., Any], a: Array, types: Sequence[tuple[Shape, Any]], *options: Any
) -> list[Array]:
    """The results of `function`, without derivatives. `types` are those for one matrix."""
    dtype = np.result_type(*[kind for _, kind in types])
    size, stack = sum(math.prod(shape) for shape, _ in types), a.shape[:-2]
    row = bind(Lapack(function, options, size, dtype), [a], (*stack, size), dtype)
    parts, start = [], 0
    for shape, kind in types:
        part, start = row[..., start : start + math.prod(shape)], start + math.prod(shape)
        parts.append(cast(part.reshape(stack + shape), kind))
    return parts
