"""Operations on dense matrices: products, inverses, exponentials and the routines of LAPACK."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, bind_results
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.ir.core import MultiResultOp, Op, Opaque, Passthrough
from tapebraid._compiler.ir.types import Array, ArrayType, Derivatives, DType, NDArray, Shape
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._numerics import exponential


class MatMul(Op):
    """The product of two matrices, or of two stacks of matrices with the same leading axes."""

    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        a, b = x
        # If one matrix is shared by the whole batch, one large product does for all points.
        if a.ndim == 3 and a.shape[-1] == 1:
            return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
        if a.ndim == 3 and b.shape[-1] == 1:
            return b[..., 0].T @ a
        if min(a.shape[-3], *b.shape[-3:-1]) <= 4:
            return np.einsum("...ijk,...jlk->...ilk", a, b)
        return np.moveaxis(np.moveaxis(a, -1, 0) @ np.moveaxis(b, -1, 0), 0, -1)

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        (da, db), (a, b) = dots, x
        return a @ db if da is None else da @ b if db is None else da @ b + a @ db

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        a, b = x
        return [
            bar @ hermitian(b) if wanted[0] else None,
            hermitian(a) @ bar if wanted[1] else None,
        ]


def hermitian(a: Array) -> Array:
    """The conjugate transpose of each matrix in `a`."""
    return np.swapaxes(np.conjugate(a) if a.dtype.kind == "c" else a, -1, -2)


def inexact(a: Array, *others: Array) -> Array:
    """The matrices `a` in the floating-point type of a computation with `others`."""
    a = as_array(a)
    if a.ndim < 2:
        raise np.linalg.LinAlgError("Array must be at least two-dimensional")
    dtypes = [x.dtype if x.dtype.kind in "fc" else float for x in (a, *others)]
    return cast(a, np.result_type(*dtypes))


def square(a: Array, *others: Array) -> Array:
    """Like `inexact`, but raises NumPy's error if the matrices are not square."""
    a = inexact(a, *others)
    if a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return a


class Invert(Opaque):
    """The inverse of each matrix of a stack, or NaN where it is singular.

    A linear solve is recorded as a product with the inverse. If the matrix is invariant, the
    inversion is then hoisted out of the loop. Derivatives come from the equation, by `Implicit`.
    """

    costly = True

    def evaluate(self, *x: NDArray) -> Any:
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
class Lapack(MultiResultOp, Opaque):
    """``function(matrices, *options)``, for a function of `np.linalg` or one like it.

    It has no derivative of its own, and is given one by `with_jvp`. In a batch, a matrix that the
    function refuses gives NaN, so that it does not spoil the results for the others.
    """

    function: Callable[..., Any]
    options: tuple[Any, ...]
    types: tuple[ArrayType, ...]
    costly = True

    def result_types(self) -> Sequence[ArrayType]:
        return self.types

    def on_point(self, *x: NDArray) -> tuple[NDArray, ...]:
        results = self.function(x[0], *self.options)
        pairs = zip(results if isinstance(results, tuple) else [results], self.types, strict=True)
        return tuple(np.asarray(result, kind.dtype) for result, kind in pairs)

    def evaluate(self, *x: NDArray) -> Any:
        stack = np.moveaxis(x[0], -1, 0)
        finite = np.isfinite(stack).all(axis=(-2, -1))
        outputs = [np.full((len(stack), *shape), np.nan, dtype) for shape, dtype in self.types]

        def compute(index: Any) -> None:
            for out, result in zip(outputs, self.on_point(stack[index]), strict=True):
                out[index] = result

        try:
            if finite.any():
                compute(finite)
        except np.linalg.LinAlgError:
            for index in zip(*np.nonzero(finite), strict=True):
                with suppress(np.linalg.LinAlgError):
                    compute(index)
        return tuple(out.transpose(*range(1, out.ndim), 0) for out in outputs)

    def __str__(self) -> str:
        return self.function.__name__


def by_lapack(
    function: Callable[..., Any], a: Array, types: Sequence[tuple[Shape, DType]], *options: Any
) -> list[Array]:
    """The results of `function` on the matrices `a`. `types` are those for one matrix."""
    stacked = tuple(ArrayType(a.shape[:-2] + shape, dtype) for shape, dtype in types)
    return bind_results(Lapack(function, options, stacked), [a])


class Exponential(Passthrough):
    """Gives its first argument the derivatives of the exponential of its second.

    The jvp is the Fréchet derivative of exp at A, and the vjp is the Fréchet derivative at Aᴴ.
    """

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return _frechet(x[1], as_array(dots[1]))

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [None, _frechet(hermitian(x[1]), bar)]


def _frechet(a: Array, da: Array) -> Array:
    return exponential.frechet(np, expm, a, da, detach(da))


def expm(a: Array) -> Array:
    a = square(a)
    [x] = by_lapack(exponential.expm, a, [(a.shape[-2:], a.dtype)])
    return bind(Exponential(), [x, a], a.shape, a.dtype)
