"""Differentiates the solution of an equation by the implicit function theorem.

If x solves F(x, a) = 0 and J is the Jacobian of F in x, then dx = -J⁻¹ (∂F/∂a) da. This holds
however x was found, so the algorithm that found it is never differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import is_plain, node_of, plain, traced
from tapebraid._compiler.ir.core import Passthrough, Program, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array, Derivatives
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.transforms.derivatives import Linearized, recorded

ApplyInverse = Callable[..., Array]
"""Takes ``(b, transposed, *aids)``, and gives -J⁻¹b, or -J⁻ᴴb if `transposed`.

The aids are any arrays that it needs, such as the inverse of J. It becomes a parameter of an
operation, so two that do the same must be equal. Its result needs no derivative.
"""


@dataclass(frozen=True)
class Implicit(Passthrough):
    """Gives x the derivatives that it has as a solution of the `equation` F(x, a).

    The arguments are x, then the parameters a, and then the aids of the `inverse`. The equation is
    only differentiated and is never run, so it is not among the `subprograms`.
    """

    equation: Program
    inverse: ApplyInverse
    linearized: type[Linearized] = Linearized

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        count = len(self.equation.inputs)
        chosen = [i for i in range(1, count) if dots[i] is not None]
        given = [dots[i] for i in chosen]
        [change] = Linearized(self.equation, [ans, *x[1:count]], chosen, *given).jvp(*given)
        return self._solved(change, False, ans, x)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        count = len(self.equation.inputs)
        chosen, w = [i for i in range(1, count) if wanted[i]], self._solved(bar, True, ans, x)
        bars = self.linearized(self.equation, [ans, *x[1:count]], chosen, w).vjp(w)
        return [bars[chosen.index(i)] if i in chosen else None for i in range(count)]

    def _solved(self, b: Array, transposed: bool, ans: Array, x: Sequence[Array]) -> Array:
        """w = -J⁻¹b, or -J⁻ᴴb.

        If anything is traced, w is recorded as the solution of J w + b = 0. That makes it
        differentiable in its turn, which second derivatives need.
        """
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
    """Trace `function` on an unknown of the type of `x`, which has this `value` in an eager trace.

    Returns the program, and the values of its further inputs.
    """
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
    linearized: type[Linearized] = Linearized,
) -> Array:
    """`x`, with the derivatives of a solution of ``equation(x, *given)``."""
    operands = [detach(x), *given, *(detach(np.asarray(a) if is_plain(a) else a) for a in aids)]
    return bind(Implicit(equation, inverse, linearized), operands, x.shape, x.dtype)


def solved(
    function: Callable[[Array], Array], x: Array, inverse: ApplyInverse, aids: Sequence[Array]
) -> Array:
    """`x`, with the derivatives of a solution of ``function(x) = 0``."""
    value = None if current.get().symbolic else node_of(x).value
    return implicit(*traced_equation(function, x, value), x, inverse, aids)
