"""The operation by which machine code hands an instruction back to NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import MultiResultOp, Op, Opaque
from tapebraid._compiler.ir.types import ArrayType, DType, NDArray
from tapebraid._compiler.primitives.elementwise import Complex


def real_types(types: Sequence[ArrayType]) -> list[ArrayType]:
    """`types` with each complex one replaced by those of its real and its imaginary part."""
    parts = []
    for shape, dtype in types:
        is_complex = dtype.kind == "c"
        part = ArrayType(shape, np.finfo(dtype).dtype if is_complex else dtype)
        parts += [part] * (1 + is_complex)
    return parts


@dataclass(frozen=True)
class NumpyCallback(MultiResultOp, Opaque):
    """Evaluates `op` with NumPy, on behalf of machine code.

    Machine code knows only real numbers, so each complex argument and result of `op` is passed
    as two: its real part and its imaginary part.
    """

    op: Op
    dtypes: tuple[DType, ...]
    """The dtypes of the arguments of `op`."""
    types: tuple[ArrayType, ...]
    """The types of the results of `op`."""

    def result_types(self) -> Sequence[ArrayType]:
        return real_types(self.types)

    def evaluate(self, *x: NDArray) -> Any:
        parts, args = iter(x), []
        for dtype in self.dtypes:
            value = next(parts)
            value = Complex().evaluate(value, next(parts)) if dtype.kind == "c" else value
            args.append(value.astype(dtype, copy=False))
        results = self.op.evaluate(*args)
        results = results if self.op.multiple_results else (results,)
        return tuple(part for result in results for part in real_parts(result))

    def __str__(self) -> str:
        return f"callback[{self.op}]"


def real_parts(x: NDArray) -> tuple[NDArray, ...]:
    """`x` alone if it is real, or else its real and its imaginary part."""
    return (x.real, x.imag) if x.dtype.kind == "c" else (x,)
