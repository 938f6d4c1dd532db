"""TODO"""

from collections.abc import Sequence
from dataclasses import dataclass

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import Array


@dataclass(frozen=True)
class Linear(Op):
    """An operation that is linear in its first argument, and has no slope in the others."""

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return bind(self, [dots[0], *x[1:]], ans.shape, ans.dtype)
