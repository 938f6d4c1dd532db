"""Dense linear solves and inverses."""

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.linear_algebra import hermitian, invert, square
from tapebraid._compiler.transforms.implicit import solved


def _by_inverse(b: Array, transposed: bool, a: Array, inverse: Array) -> Array:
    """A⁻¹b or A⁻ᴴb, as a product with the `inverse`.

    One step of iterative refinement makes the residual as small as elimination would.
    """
    if transposed:
        a, inverse = hermitian(a), hermitian(inverse)
    x = inverse @ b
    return x + inverse @ (b - a @ x)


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
