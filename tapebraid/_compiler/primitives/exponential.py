"""The matrix exponential as an operation."""

from collections.abc import Sequence

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.ir.core import Passthrough
from tapebraid._compiler.ir.types import Array, Derivatives
from tapebraid._compiler.primitives.elementwise import detach
from tapebraid._compiler.primitives.linear_algebra import by_lapack, hermitian, square
from tapebraid._numerics import exponential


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
