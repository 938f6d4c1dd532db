"""The derivative of a value that solves an equation, whatever found it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import is_plain, node_of, plain, traced
from tapebraid._compiler.ir.core import Passthrough, Program, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.transforms.derivatives import Linearized, recorded

ApplyInverse = Callable[..., Array]
"""``(b, transposed, *aids) ->`` -J⁻¹b or -J⁻ᴴb, for the Jacobian J of an equation in its unknown.

Two that do the same must be equal. The result needs no derivative of its own.
"""


@dataclass(frozen=True)
class Implicit(Passthrough):
    """x, which solves an equation in F(x, a).   dx = -J⁻¹ F_a da

    The arguments are x, then a, then the aids of the inverse.
    """

    equation: Program
    inverse: ApplyInverse

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        count = len(self.equation.inputs)
        chosen = [i for i in range(1, count) if dots[i] is not None]
        given = [dots[i] for i in chosen]
        [change] = Linearized(self.equation, [ans, *x[1:count]], chosen, *given).jvp(*given)
        return self._solved(change, False, ans, x)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        count = len(self.equation.inputs)
        chosen, w = [i for i in range(1, count) if wanted[i]], self._solved(bar, True, ans, x)
        bars = Linearized(self.equation, [ans, *x[1:count]], chosen, w).vjp(w)
        return [bars[chosen.index(i)] if i in chosen else None for i in range(count)]

    def _solved(self, b: Array, transposed: bool, ans: Array, x: Sequence[Array]) -> Array:
        """-J⁻¹b. It solves an equation too, which is what second derivatives come from."""
        count = len(self.equation.inputs)
        inverse = _Transposed(self.inverse) if transposed else self.inverse
        if current.get().symbolic:
            w = inverse(b, False, *x[count:])
        else:
            w = inverse(node_of(b).value, False, *(node_of(aid).value[()] for aid in x[count:]))
        if is_plain(plain([b, ans, *x])):
            return w
        linear = Linearized(self.equation, [ans, *x[1:count]], [0], b)
        product = linear.vjp if transposed else linear.jvp
        return solved(lambda v: product(v)[0] + b, w, inverse, x[count:])

    def __str__(self) -> str:
        return f"implicit\n    solving {self.equation}"


@dataclass(frozen=True)
class _Transposed:
    inverse: ApplyInverse

    def __call__(self, b: Array, transposed: bool, *aids: Array) -> Array:
        return self.inverse(b, not transposed, *aids)


def traced_equation(
    function: Callable[[Array], Array], x: Array, value: Any = None
) -> tuple[Program, list[Array]]:
    """F as a program of an unknown like `x`, with the further arguments that it needs."""
    unknown = placeholder(x.shape, x.dtype, value)
    with current.get().internal_arithmetic():
        program, free = extract_program(
            [unknown], [node_of(cast(function(traced(unknown)), x.dtype))]
        )
    return program, list(map(recorded, free))


def implicit(
    equation: Program,
    given: Sequence[Array],
    x: Array,
    inverse: ApplyInverse,
    aids: Sequence[Array],
) -> Array:
    operands = [detach(x), *given, *(detach(np.asarray(a) if is_plain(a) else a) for a in aids)]
    return bind(Implicit(equation, inverse), operands, x.shape, x.dtype)


def solved(
    function: Callable[[Array], Array], x: Array, inverse: ApplyInverse, aids: Sequence[Array]
) -> Array:
    """`x`, with the derivatives that the equation in `function` gives it."""
    return implicit(*traced_equation(function, x), x, inverse, aids)
