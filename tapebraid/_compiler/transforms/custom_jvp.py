"""What LAPACK computes of a matrix, and how such a result is given its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.core import Passthrough, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.transforms.derivatives import Linearized, recorded


@dataclass(frozen=True)
class CustomJvp(Passthrough):
    """x, a function of the matrix a.   dx = rule(a, da, *options)[position]

    The rule is linear in da and is traced, so that its transpose and its own derivatives follow.
    """

    rule: Callable[..., Sequence[Array]]
    options: tuple[Any, ...]
    position: int

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return self.rule(x[1], dots[1], *self.options)[self.position]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        zero = np.zeros(x[1].shape, x[1].dtype)
        da = placeholder(zero.shape, zero.dtype, None if current.get().symbolic else zero)
        program, free = extract_program([da], [node_of(self.jvp([None, traced(da)], ans, *x))])
        return [None, *Linearized(program, [zero, *map(recorded, free)], [0], bar).vjp(bar)]

    def __str__(self) -> str:
        return f"{self.rule.__name__}[{self.position}]"


def with_jvp(
    rule: Callable[..., Sequence[Array]], a: Array, values: Sequence[Array], *options: Any
) -> list[Array]:
    """`values`, whose tangents ``rule(a, da, *options)`` gives."""
    return [
        bind(CustomJvp(rule, options, i), [x, a], x.shape, x.dtype) for i, x in enumerate(values)
    ]
