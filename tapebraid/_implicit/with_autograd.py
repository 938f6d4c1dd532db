"""An inner solve as one primitive of autograd.

With r(x, a) = f(x, a) or g(x, a) - x, the solution has dx = -r_x⁻¹ r_a da. Both rules trace the
user's function at the solution alone, and never see the iterations that found it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.extend import defjvp, defjvp_argnums, defvjp, defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from tapebraid._backends.batch import batch_size
from tapebraid._errors import AdjointError
from tapebraid._implicit import plain
from tapebraid._implicit.capture import Builder, lift
from tapebraid._implicit.layout import Layout
from tapebraid._implicit.linear import solve_linear
from tapebraid._implicit.linearization import Linearization
from tapebraid._implicit.settings import Settings
from tapebraid._vectors.tree import Tree


@dataclass(frozen=True, eq=False)
class _Call:
    """All of a call but its values. `build` makes ``(function, x0, args)`` from those."""

    build: Builder
    settings: Settings
    layout: Layout
    k: int | None

    @contextmanager
    def context(self) -> Iterator[None]:
        token = batch_size.set(self.k)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            batch_size.reset(token)

    def linearize(
        self, x: Any, values: Sequence[Any], argnums: Sequence[int], reverse: bool
    ) -> Linearization:
        """Trace the user's function in `x`, and in the `values` at the primitive's `argnums`."""

        def function(x: Tree, chosen: Sequence[Any]) -> Tree:
            traced = dict(zip(argnums, chosen, strict=True))
            function, _, args = self.build([traced.get(i, v) for i, v in enumerate(values, 1)])
            return function(x, *args)

        function.__name__ = function.__qualname__ = (
            f"{self.settings.letter} of {self.settings.name}"
        )
        chosen = [values[argnum - 1] for argnum in argnums]
        return Linearization(function, self.layout, x, chosen, reverse)


def solve(function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings) -> Tree:
    values, build = lift((function, x0, args))
    k = batch_size.get()
    function, x0, args = build([getval(value) for value in values])
    layout = plain.prepare(function, x0, args, settings, k)[0].layout
    return _unpack(layout, _solution(_Call(build, settings, layout, k), *values))


@primitive  # type: ignore[untyped-decorator]
def _solution(call: _Call, *values: Any) -> Any:
    function, x0, args = call.build(values)
    equation = plain.Equation(function, args, call.settings, call.layout)
    x = plain.pack_guess(call.layout, call.layout.structure.leaves(x0))
    with call.context():
        return plain.solve(equation, x, equation(x))


def _solution_vjp(argnums: Sequence[int], x: Any, args: Any, _: Any) -> Callable[[Any], Any]:
    call, *values = args
    _refuse_second_order(call, values)
    with call.context():
        linear = call.linearize(x, values, argnums, reverse=True)

    def vjp(bar: Any) -> Any:
        _refuse_second_order(call, [bar])
        with call.context():
            w = solve_linear(call.layout, call.settings, linear.pull_to_x, np.asarray(bar, x.dtype))
            return linear.pull_to_values(w)

    return vjp


def _solution_jvp(argnums: Sequence[int], tangents: Any, x: Any, args: Any, _: Any) -> Any:
    call, *values = args
    _refuse_second_order(call, [*values, *tangents])
    with call.context():
        _check_unchanged(call, x, values)
        linear = call.linearize(x, values, argnums, reverse=False)
        b = linear.push_from_values(tangents)
        return solve_linear(call.layout, call.settings, linear.push_from_x, b)


def _check_unchanged(call: _Call, x: Any, values: Sequence[Any]) -> None:
    """A forward rule may run long after the call. By then, x must still be the solution."""
    settings, precision = call.settings, call.layout.precision
    function, _, args = call.build(values)
    equation = plain.Equation(function, args, settings, call.layout)
    moved = abs(plain.solve(equation, x, equation(x)) - x).max(axis=0)
    size = abs(x).max(axis=0)
    if np.any(
        moved > 4 * (settings.atol + (settings.rtol + precision.half) * size + precision.eps)
    ):
        raise AdjointError(
            f"{settings.name}: {settings.letter} reads an attribute or a global variable that has "
            "changed since the solve, so its tangent would be wrong. Pass the value as an argument"
        )


def _refuse_second_order(call: _Call, values: Sequence[Any]) -> None:
    if any(map(isbox, values)):
        raise _second_order(call.settings.name)


def _second_order(name: str) -> AdjointError:
    return AdjointError(
        f"{name} has first derivatives only under autograd, but is being differentiated twice. "
        "Take differences of gradients, or use JAX"
    )


defvjp_argnums(_solution, _solution_vjp)
defjvp_argnums(_solution, _solution_jvp)


def _unpack(layout: Layout, packed: Any) -> Tree:
    if layout.is_one_real_array and layout.shapes[0] == layout.shape:
        return packed
    return layout.structure.build([_leaf(layout, packed, i) for i in range(len(layout.shapes))])


def _leaf_vjp(_: Any, layout: Layout, packed: Any, i: int) -> Callable[[Any], Any]:
    def vjp(bar: Any) -> Any:
        if isbox(bar):
            raise _second_order("An inner solve")
        # The bar of a + ib is, for autograd, a_bar - i b_bar.
        shapes = enumerate(layout.shapes)
        return layout.pack([np.conj(bar) if j == i else np.zeros(shape) for j, shape in shapes])

    return vjp


_leaf = primitive(Layout.leaf)
defvjp(_leaf, _leaf_vjp, argnums=[1])
defjvp(_leaf, "same", argnums=[1])
