"""The base class of linear operations."""

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import Array, Derivatives


class Linear(Op):
    """An operation that is linear in its first argument, and is not differentiated in the others.

    Its jvp is the operation itself, so a subclass needs to give only the vjp.
    """

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return bind(self, [dots[0], *x[1:]], ans.shape, ans.dtype)
