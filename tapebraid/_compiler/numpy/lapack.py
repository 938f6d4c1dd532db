"""What LAPACK computes of a matrix, and how such a result is given its derivatives."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import as_array, bind, call, is_plain, node_of, plain, traced
from tapebraid._compiler.ir.graph import Array, Identity, Opaque, Shape, current, placeholder
from tapebraid._compiler.ir.program import close
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.places import Place, caller, shown
from tapebraid._compiler.transforms.derivatives import Linearized, recorded
from tapebraid._errors import AdjointError

_MOST_GROUPS = 32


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


def results(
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


@dataclass(frozen=True)
class Ruled(Identity):
    """x, a function of the matrix a.   dx = rule(a, da, *options)[position]

    The rule is linear in da and is traced, so that its transpose and its own derivatives follow.
    """

    rule: Callable[..., Sequence[Array]]
    options: tuple[Any, ...]
    position: int

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return self.rule(x[1], dots[1], *self.options)[self.position]

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        zero = np.zeros(x[1].shape, x[1].dtype)
        da = placeholder(zero.shape, zero.dtype, None if current.get().symbolic else zero)
        program, free = close([da], [node_of(self.tangent([None, traced(da)], ans, *x))])
        return [None, *Linearized(program, [zero, *map(recorded, free)], [0], bar).pull(bar)]

    def __str__(self) -> str:
        return f"{self.rule.__name__}[{self.position}]"


def ruled(
    rule: Callable[..., Sequence[Array]], a: Array, values: Sequence[Array], *options: Any
) -> list[Array]:
    """`values`, whose tangents ``rule(a, da, *options)`` gives."""
    return [bind(Ruled(rule, options, i), [x, a], x.shape, x.dtype) for i, x in enumerate(values)]


@dataclass(frozen=True)
class Defined(Identity):
    """x, which has a derivative only where the second argument is true.

    Not even a bar of zero passes elsewhere: in V log(w) Vᵀ at the identity the bar of V is zero,
    and yet the turning of V matters. Compiled code gives NaN, and so asks the function itself.
    """

    cause: str
    place: Place | None

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        if current.get().symbolic or not is_plain(plain(x[1])):
            return np.where(x[1], as_array(dots[0]), np.nan)
        if not np.all(x[1]):
            raise AdjointError(f"Cannot differentiate {self.cause}.{shown(self.place)}")
        return dots[0]

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [self.tangent([bar], ans, *x)]


def defined(x: Array, where: Array, cause: str) -> Array:
    """`x`, with no derivative but `where`. A column that nothing reads does no harm."""
    if is_plain(plain(x)) or not x.size:
        return x
    op, where = Defined(cause, None if current.get().symbolic else caller()), as_array(where)
    if where.shape[-1:] != x.shape[-1:] or not x.ndim:
        return bind(op, [x, where], x.shape, x.dtype)
    groups = np.array_split(np.arange(x.shape[-1]), min(x.shape[-1], _MOST_GROUPS))
    pairs = [(x[..., group], where[..., group]) for group in groups]
    return call(np.concatenate, [bind(op, pair, pair[0].shape, x.dtype) for pair in pairs], -1)
