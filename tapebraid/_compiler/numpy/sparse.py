"""Products and solves with sparse matrices that have a constant pattern and traced values."""

from dataclasses import dataclass

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import plain, wrap
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy import products
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.solves import SparseSolve
from tapebraid._compiler.transforms.implicit import solved
from tapebraid._numerics.sparse import Pattern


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
