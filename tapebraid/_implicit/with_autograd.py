"""An inner solve as one primitive of autograd.

With r(x, a) = f(x, a) or g(x, a) - x, the solution has dx = -r_x⁻¹ r_a da. Both rules trace the
user's function at the solution alone, and never see the iterations that found it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.core import make_jvp, make_vjp, vspace
from autograd.extend import defjvp, defjvp_argnums, defvjp, defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from tapebraid._backends.batch import batch_size
from tapebraid._errors import AdjointError
from tapebraid._implicit import plain
from tapebraid._implicit.capture import Builder, lift
from tapebraid._implicit.layout import Layout, result_leaves
from tapebraid._implicit.linear import solve_linear
from tapebraid._implicit.settings import Settings
from tapebraid._traced import hides_traced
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

    def evaluate(self, x: Any, values: Sequence[Any], traced: Any) -> Any:
        """The user's function on packed vectors, as a function of the box `traced`."""
        function, _, args = self.build(values)
        layout = self.layout
        result = function(_unpack(layout, x), *args)
        if isbox(result) and not hasattr(result, "shape"):
            boxes, build = lift(result)
            result = build(boxes)
        leaves = result_leaves(layout.structure, result, self.settings)
        if any(map(hides_traced, leaves)):
            raise AdjointError(
                f"{self.settings.name}: {self.settings.letter} returned an array of dtype object, "
                "so it passes traced values to plain NumPy. Write it with autograd.numpy"
            )
        if not any(map(isbox, leaves)):
            return _constant(layout.pack(leaves), traced)
        if layout.is_one_real_array and _is_packed(layout, leaves[0]):
            return leaves[0]
        return _pack(layout, *leaves)

    def in_arguments(
        self, x: Any, values: Sequence[Any], indices: Sequence[int]
    ) -> Callable[[Any], Any]:
        """`evaluate` as a function of the tuple of those `values` that are at `indices`."""

        def function(chosen: Any) -> Any:
            replaced = {index: chosen[i] for i, index in enumerate(indices)}
            return self.evaluate(x, [replaced.get(i, v) for i, v in enumerate(values)], chosen)

        return function


def solve(function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings) -> Tree:
    values, build = lift((function, x0, args))
    k = batch_size.get()
    layout = plain.prepare(*build([getval(value) for value in values]), settings, k)[0].layout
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
    indices = [argnum - 1 for argnum in argnums]
    # The caller may refill a constant array before the reverse pass.
    values = [v if i in indices else np.copy(v) for i, v in enumerate(values)]
    with call.context():
        in_x = make_vjp(lambda y: call.evaluate(y, values, y), x)[0]
        in_arguments = call.in_arguments(x, values, indices)
        in_values = make_vjp(in_arguments, tuple(values[i] for i in indices))[0]

    def vjp(bar: Any) -> Any:
        _refuse_second_order(call, [bar])
        with call.context():
            return in_values(solve_linear(call.layout, call.settings, in_x, np.asarray(bar)))

    return vjp


def _solution_jvp(argnums: Sequence[int], tangents: Any, x: Any, args: Any, _: Any) -> Any:
    call, *values = args
    _refuse_second_order(call, [*values, *tangents])
    indices = [argnum - 1 for argnum in argnums]
    in_arguments = call.in_arguments(x, values, indices)
    in_x = make_jvp(lambda y: call.evaluate(y, values, y), x)
    with call.context():
        b = make_jvp(in_arguments, tuple(values[i] for i in indices))(tuple(tangents))[1]
        return solve_linear(call.layout, call.settings, lambda v: in_x(v)[1], np.asarray(b))


def _refuse_second_order(call: _Call, values: Sequence[Any]) -> None:
    if any(map(isbox, values)):
        raise AdjointError(
            f"{call.settings.name} has first derivatives only under autograd, but is being "
            "differentiated twice. Take differences of gradients, or use JAX"
        )


defvjp_argnums(_solution, _solution_vjp)
defjvp_argnums(_solution, _solution_jvp)


# Packing, as primitives. The bar of a + ib is, for autograd, a_bar - i b_bar.


def _is_packed(layout: Layout, leaf: Any) -> bool:
    return bool(leaf.shape == layout.shape and leaf.dtype == layout.dtype)


def _unpack(layout: Layout, packed: Any) -> Tree:
    if layout.is_one_real_array and layout.shapes[0] == layout.shape:
        return packed
    return layout.structure.build([_leaf(layout, packed, i) for i in range(len(layout.shapes))])


def _only(layout: Layout, leaves: dict[int, Any]) -> Any:
    """Pack `leaves`, with zeros for those that are missing."""
    return layout.pack([leaves.get(i, np.zeros(shape)) for i, shape in enumerate(layout.shapes)])


def _pack_vjp(argnums: Sequence[int], _: Any, args: Any, __: Any) -> Callable[[Any], Any]:
    def bar_of(argnum: int, bar: Any) -> Any:
        leaf = args[0].leaf(bar, argnum - 1)
        return leaf.conj() if np.iscomplexobj(args[argnum]) else leaf.real

    return lambda bar: [bar_of(argnum, bar) for argnum in argnums]


def _pack_jvp(argnums: Sequence[int], tangents: Any, _: Any, args: Any, __: Any) -> Any:
    return _only(args[0], {argnum - 1: t for argnum, t in zip(argnums, tangents, strict=True)})


_leaf = primitive(Layout.leaf)
defvjp(_leaf, lambda _, layout, x, i: lambda bar: _only(layout, {i: np.conj(bar)}), argnums=[1])
defjvp(_leaf, "same", argnums=[1])

_pack = primitive(lambda layout, *leaves: layout.pack(leaves))
defvjp_argnums(_pack, _pack_vjp)
defjvp_argnums(_pack, _pack_jvp)

# Ties a constant to the trace, which keeps autograd from warning that the input is unused.
_constant = primitive(lambda value, traced: value)
defvjp(_constant, lambda _, value, traced: lambda bar: vspace(traced).zeros(), argnums=[1])
defjvp(_constant, None, argnums=[1])
