"""Gives a function of a matrix both its derivatives, from a rule for its tangent alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind_results
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.core import MultiResultOp, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array, ArrayType, Derivatives, NDArray
from tapebraid._compiler.transforms.derivatives import Linearized, recorded


@dataclass(frozen=True)
class CustomJvp(MultiResultOp):
    """Gives the values x₁ … xₙ, which are functions of a matrix a, their derivatives.

    The arguments are ``(x₁, …, xₙ, a)`` and the results are ``(x₁, …, xₙ)``. Their tangents are
    ``rule(a, da, *options)``. The rule is linear in da, so tracing it and differentiating that
    trace by da gives its transpose, which is the vjp.
    """

    rule: Callable[..., Sequence[Array]]
    options: tuple[Any, ...]
    types: tuple[ArrayType, ...]
    transparent = True

    def result_types(self) -> Sequence[ArrayType]:
        return self.types

    def evaluate(self, *x: NDArray) -> Any:
        return x[:-1]

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return self.rule(x[-1], dots[-1], *self.options)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        a = x[-1]
        zero = np.zeros(a.shape, a.dtype)
        da = placeholder(a.shape, a.dtype, None if current.get().symbolic else zero)
        tangents = self.rule(a, traced(da), *self.options)
        used = [i for i, cotangent in enumerate(bar) if cotangent is not None]
        program, free = extract_program([da], [node_of(tangents[i]) for i in used])
        seeds = [bar[i] for i in used]
        [a_bar] = Linearized(program, [zero, *map(recorded, free)], [0], *seeds).vjp(*seeds)
        return [*[None] * len(bar), a_bar]

    def __str__(self) -> str:
        return f"custom_jvp[{self.rule.__name__}]"


def with_jvp(
    rule: Callable[..., Sequence[Array]], a: Array, values: Sequence[Array], *options: Any
) -> list[Array]:
    """`values` again, now with the tangents ``rule(a, da, *options)``."""
    types = tuple(ArrayType(x.shape, x.dtype) for x in values)
    return bind_results(CustomJvp(rule, options, types), [*values, a])
