"""The products and linear solves of `tb.linalg`, on traced values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.products import sparse_times
from tapebraid._compiler.primitives.elementwise import cast, complex_of
from tapebraid._compiler.primitives.solves import BandSolve, FactoredSolve
from tapebraid._compiler.transforms.implicit import solved
from tapebraid._numerics import bands as banded
from tapebraid._numerics import factors as factored
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.matrices import check_finite, is_sparse, result_dtype


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    """A x or Aᵀx, for a dense or sparse `matrix`."""
    matrix, x = plain(matrix), wrap(as_array(x))
    if is_plain(matrix):
        check_finite(matrix)
    matrix = matrix.T if transposed else matrix
    result = sparse_times(matrix, x) if is_sparse(matrix) else matrix @ x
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
