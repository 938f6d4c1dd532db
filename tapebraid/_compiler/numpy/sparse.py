"""Sparse matrices whose values are traced."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import as_array, bind, plain, wrap
from tapebraid._compiler.ir.graph import Array, Opaque
from tapebraid._compiler.numpy import products
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.numpy.implicit import solved
from tapebraid._numerics.sparse import Pattern, solutions


def sparse_product(pattern: Pattern, values: Array, x: Array) -> Array:
    places = pattern.rows, pattern.columns
    return products.sparse_product(wrap(values), *places, pattern.shape[0], wrap(as_array(x)))


@dataclass(frozen=True)
class SparseSolve(Opaque):
    """A⁻¹b or A⁻ᵀb, from the values of A and b. Values that recur are factorised once."""

    pattern: Pattern
    transposed: bool
    costly = True

    def evaluate(self, *x: Any) -> Any:
        return solutions(self.pattern, x[0], x[1], self.transposed)


@dataclass(frozen=True)
class _Inverse:
    pattern: Pattern

    def __call__(self, b: Array, transposed: bool, values: Array) -> Array:
        flip = np.conjugate if transposed else as_array
        op = SparseSolve(self.pattern, transposed)
        return flip(bind(op, [plain(values), flip(b)], b.shape, b.dtype))


def solve_sparse(pattern: Pattern, values: Array, b: Array) -> Array:
    b, inverse = cast(b, np.result_type(values.dtype, b.dtype, float)), _Inverse(pattern)
    x = inverse(b, False, values)
    return solved(lambda x: b - sparse_product(pattern, values, x), x, inverse, [values])
