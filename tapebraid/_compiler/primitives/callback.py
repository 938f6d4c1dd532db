"""TODO"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Op, Opaque
from tapebraid._compiler.ir.types import Shape
from tapebraid._compiler.primitives.elementwise import Complex


def real_types(types: Sequence[tuple[Shape, Any]]) -> list[tuple[Shape, Any]]:
    """The types of the parts."""
    return [
        part
        for shape, dtype in types
        for part in (
            [(shape, np.finfo(dtype).dtype)] * 2 if dtype.kind == "c" else [(shape, dtype)]
        )
    ]


@dataclass(frozen=True)
class NumpyCallback(Opaque):
    """`op` by NumPy, on parts and giving parts."""

    op: Op
    dtypes: tuple[Any, ...]
    shape: Shape
    dtype: Any

    @property
    def parts(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    def evaluate(self, *x: Any) -> Any:
        parts, args = iter(x), []
        for dtype in self.dtypes:
            value = (
                Complex().evaluate(next(parts), next(parts)) if dtype.kind == "c" else next(parts)
            )
            args.append(value.astype(dtype, copy=False))
        result = self.op.evaluate(*args)
        return (result.real, result.imag) if result.dtype.kind == "c" else (result,)
