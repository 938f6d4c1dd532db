"""Operations that solve linear systems with factorised, banded or sparse matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Opaque
from tapebraid._compiler.ir.types import Array, Derivatives, NDArray
from tapebraid._compiler.primitives.linear import Linear
from tapebraid._numerics import factors as factored
from tapebraid._numerics import lapack
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.sparse import Pattern, solutions


@dataclass(frozen=True)
class FactoredSolve(Linear):
    """A⁻¹b or A⁻ᵀb, for a constant matrix A that has been factorised.

    The arguments are b and the `Factors` of A. If A is a narrow band, its entries follow, so that
    machine code can solve without calling back.
    """

    transposed: bool
    band: tuple[Bands, bool] | None
    """For a narrow band: its widths, and whether A is diagonally dominant and so needs no pivoting.
    """
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        b = x[0]
        solution = factored.solution(x[1].item(), b.reshape(len(b), -1), self.transposed)
        return solution.reshape(b.shape)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        op = FactoredSolve(not self.transposed, self.band)
        return [np.conjugate(bind(op, [np.conjugate(bar), *x[1:]], bar.shape, bar.dtype))]


@dataclass(frozen=True)
class BandSolve(Opaque):
    """A⁻¹b, from the diagonals of a banded matrix A and from b.

    The last axis of b lists right-hand sides. A has a matrix for each of them, or one for all.
    """

    bands: Bands
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        ab, b = x
        shape = np.broadcast_shapes(ab.shape[1:], b.shape)
        b = np.broadcast_to(b, shape).reshape(len(b), -1)
        if ab[0, 0].size > 1:
            ab = np.broadcast_to(ab, (len(ab), *shape)).reshape(len(ab), *b.shape)
        ab = ab if ab.ndim == 3 else ab[..., 0, 0]
        return lapack.solve_banded(self.bands, ab, b).reshape(shape)


@dataclass(frozen=True)
class SparseSolve(Opaque):
    """A⁻¹b or A⁻ᵀb, from the stored values of A and from b.

    The factors are cached, so a matrix that comes again is not factorised again.
    """

    pattern: Pattern
    transposed: bool
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        return solutions(self.pattern, x[0], x[1], self.transposed)
