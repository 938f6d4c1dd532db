"""TODO"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Opaque
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.linear import Linear
from tapebraid._numerics import factors as factored
from tapebraid._numerics import lapack
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.sparse import Pattern, solutions


@dataclass(frozen=True)
class FactoredSolve(Linear):
    """A⁻¹b or A⁻ᵀb. The arguments are b, the factors of A, and A itself if it is a narrow band."""

    transposed: bool
    band: tuple[Bands, bool] | None
    """With whether A is diagonally dominant."""
    costly = True

    def evaluate(self, *x: Any) -> Any:
        b = x[0]
        return factored.solution(x[1].item(), b.reshape(len(b), -1), self.transposed).reshape(
            b.shape
        )

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        op = FactoredSolve(not self.transposed, self.band)
        return [np.conjugate(bind(op, [np.conjugate(bar), *x[1:]], bar.shape, bar.dtype))]


@dataclass(frozen=True)
class BandSolve(Opaque):
    """A⁻¹b. Both have a last axis of columns, of which A may have just one."""

    bands: Bands
    costly = True

    def evaluate(self, *x: Any) -> Any:
        ab, b = x
        shape = np.broadcast_shapes(ab.shape[1:], b.shape)
        b = np.broadcast_to(b, shape).reshape(len(b), -1)
        if ab[0, 0].size > 1:
            ab = np.broadcast_to(ab, (len(ab), *shape)).reshape(len(ab), *b.shape)
        return lapack.solve_banded(self.bands, ab if ab.ndim == 3 else ab[..., 0, 0], b).reshape(
            shape
        )


@dataclass(frozen=True)
class SparseSolve(Opaque):
    """A⁻¹b or A⁻ᵀb, from the values of A and b. Values that recur are factorised once."""

    pattern: Pattern
    transposed: bool
    costly = True

    def evaluate(self, *x: Any) -> Any:
        return solutions(self.pattern, x[0], x[1], self.transposed)
