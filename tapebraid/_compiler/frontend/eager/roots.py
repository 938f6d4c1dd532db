"""`tb.root` and `tb.fixed_point` in an eager trace."""

from collections.abc import Callable
from typing import Any

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import values_of
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import wrap
from tapebraid._compiler.frontend.eager.adjoint import cotangents
from tapebraid._compiler.frontend.inner import EAGER_SOLVE, nought
from tapebraid._compiler.frontend.scope import current_scope
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.transforms.derivatives import Linearized, computed, or_zeros
from tapebraid._compiler.transforms.implicit import implicit, traced_equation
from tapebraid._compiler.transforms.iterations import JacobianInverse
from tapebraid._numerics.batch import batch_size
from tapebraid._numerics.plain import find
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree


@implements(EAGER_SOLVE)
def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    """Solve on plain values, and then trace the function once, at the solution."""

    def untraced(x: Tree) -> Tree:
        return values_of(function(wrap(x), *args) if twin is None else twin[0](x, *twin[1]))

    def evaluate(x: Array) -> Array:
        unknown, trace = layout.unpack(x), current.get()
        trace.in_user_code = True  # Only the user's code is given the short cuts.
        try:
            result = function(unknown, *args)
        finally:
            trace.in_user_code = False
        return layout.pack(layout.structure.leaves(result), XP) + zero

    twin = current_scope.get().on_values((function, args))
    layout, x = find(untraced, values_of(x0), (), settings, batch_size.get())
    zero = nought(layout, x0)
    program, given = traced_equation(evaluate, x, x)
    inverse = JacobianInverse(program, layout.precision, settings, _EagerLinearized)
    return layout.unpack(wrap(implicit(program, given, x, inverse, [x, *given], _EagerLinearized)))


class _EagerLinearized(Linearized):
    """Takes the eager reverse pass where it applies. A Jacobian needs one pass for each unknown."""

    def vjp(self, *bars: Array | None) -> list[Array]:
        if self._read is not computed or current.get().zero_times_inf_is_zero:
            return super().vjp(*bars)
        return or_zeros(cotangents(self._inputs, self._outputs, bars), self._inputs)
