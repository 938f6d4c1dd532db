"""Linear solves and inverses, and the products of `tb.linalg`.

A matrix is dense, factorised or banded, or is sparse with a constant pattern and traced values.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy import products
from tapebraid._compiler.primitives.elementwise import cast, complex_of
from tapebraid._compiler.primitives.linear_algebra import hermitian, invert, square
from tapebraid._compiler.primitives.solves import BandSolve, FactoredSolve, SparseSolve
from tapebraid._compiler.transforms.implicit import solved
from tapebraid._numerics import bands as banded
from tapebraid._numerics import factors as factored
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.matrices import check_finite, is_sparse, result_dtype
from tapebraid._numerics.sparse import Pattern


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


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    """A x or Aᵀx, for a dense or sparse `matrix`."""
    matrix, x = plain(matrix), wrap(as_array(x))
    if is_plain(matrix):
        check_finite(matrix)
    matrix = matrix.T if transposed else matrix
    result = products.sparse_times(matrix, x) if is_sparse(matrix) else matrix @ x
    return cast(result, result_dtype(matrix.dtype, x.dtype))


def solution(factors: factored.Factors, b: Any, transposed: bool) -> Any:
    """A⁻¹b or A⁻ᵀb, from the `factors` of a constant matrix."""
    b = as_array(b)
    dtype = result_dtype(factors.dtype, b.dtype)
    if b.dtype.kind == "c" and factors.dtype.kind != "c":
        return complex_of(*(solution(factors, part, transposed) for part in (b.real, b.imag)))
    if factors.band is None and factors.inverse is not None:
        return cast((factors.inverse.T if transposed else factors.inverse) @ b, dtype)
    op = FactoredSolve(transposed, factors.band and (factors.band[0], factors.band[2]))
    return bind(op, [cast(b, dtype), factors, *(factors.band or ())[1:2]], b.shape, dtype)


@dataclass(frozen=True)
class _BandInverse:
    """The `ApplyInverse` of the equation b - A x = 0, for a banded matrix A."""

    bands: Bands

    def __call__(self, b: Array, transposed: bool, ab: Array) -> Array:
        bands = self.bands
        if transposed:
            bands, ab = banded.transpose(XP, bands, np.conjugate(ab))
        return bind(BandSolve(bands), [plain(ab), b], b.shape, b.dtype)


def solve_banded(bands: Bands, ab: Any, b: Any) -> Any:
    """A⁻¹b, where `ab` holds the diagonals of A. Both `ab` and `b` may be traced."""
    ab, b = as_array(ab), as_array(b)
    dtype, is_vector = result_dtype(ab.dtype, b.dtype), ab.ndim == 2 and b.ndim == 1
    working = np.result_type(dtype, float)
    ab, b = cast(ab, working).reshape(*ab.shape[:2], -1), cast(b, working).reshape(len(b), -1)
    b, inverse = np.broadcast_to(b, np.broadcast_shapes(b.shape, ab.shape[1:])), _BandInverse(bands)
    x = solved(
        lambda x: b - banded.multiply(XP, bands, ab, x), inverse(b, False, ab), inverse, [ab]
    )
    return traced(node_of(cast(x[:, 0] if is_vector else x, dtype)))


def sparse_product(pattern: Pattern, values: Array, x: Array) -> Array:
    places = pattern.rows, pattern.columns
    return products.sparse_product(wrap(values), *places, pattern.shape[0], wrap(as_array(x)))


@dataclass(frozen=True)
class _SparseInverse:
    """The `ApplyInverse` of the equation b - A x = 0, for a sparse matrix A."""

    pattern: Pattern

    def __call__(self, b: Array, transposed: bool, values: Array) -> Array:
        flip = np.conjugate if transposed else as_array
        op = SparseSolve(self.pattern, transposed)
        return flip(bind(op, [plain(values), flip(b)], b.shape, b.dtype))


def solve_sparse(pattern: Pattern, values: Array, b: Array) -> Array:
    b, inverse = cast(b, np.result_type(values.dtype, b.dtype, float)), _SparseInverse(pattern)
    x = inverse(b, False, values)
    return solved(lambda x: b - sparse_product(pattern, values, x), x, inverse, [values])
