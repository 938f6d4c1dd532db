"""Dense linear solves."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import as_array, bind, implements
from tapebraid._compiler.ir.graph import Array, Opaque
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.numpy.implicit import solved
from tapebraid._compiler.numpy.products import hermitian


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


def _by_inverse(b: Array, transposed: bool, a: Array, inverse: Array) -> Array:
    """One refinement leaves as small a residual as elimination would."""
    if transposed:
        a, inverse = hermitian(a), hermitian(inverse)
    x = inverse @ b
    return x + inverse @ (b - a @ x)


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


@implements(np.linalg.solve)
def solve(a: Array, b: Array) -> Array:
    b = as_array(b)
    a = square(a, b)
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    b, inverse = cast(b, a.dtype), invert(a)
    return solved(lambda x: b - a @ x, _by_inverse(b, False, a, inverse), _by_inverse, [a, inverse])


@implements(np.linalg.inv)
def inv(a: Array) -> Array:
    a = square(a)
    inverse, identity = invert(a), np.eye(a.shape[-1], dtype=a.dtype)
    return solved(lambda x: identity - a @ x, inverse, _by_inverse, [a, inverse])
