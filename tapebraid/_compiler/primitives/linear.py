"""The base class of linear operations."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import Array


@dataclass(frozen=True)
class Linear(Op):
    """An operation that is linear in its first argument, and is not differentiated in the others.

    Its jvp is the operation itself, so a subclass needs to give only the vjp.
    """

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return bind(self, [dots[0], *x[1:]], ans.shape, ans.dtype)
