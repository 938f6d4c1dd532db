"""TODO"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Opaque
from tapebraid._compiler.ir.types import Array

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME = ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot", "erf", "erfc")
LIBM = {x: x for x in (*_CIRCULAR, *_SAME, "fmod")} | {f"arc{x}": f"a{x}" for x in _CIRCULAR}
LIBM |= {"power": "pow", "arctan2": "atan2"}


IN_MATH = {
    name: symbol
    for name, symbol in LIBM.items()
    if hasattr(math, symbol) and name not in ("hypot", "fmod")
}


@dataclass(frozen=True)
class Libm(Opaque):
    """A ufunc as the C library computes it. Python's `math` does so, and ``**`` on numbers."""

    function: Any
    pointwise = True

    def evaluate(self, *x: Any) -> Any:
        args = np.broadcast_arrays(*x)
        out = np.array(self.function(*args))
        defined = np.isfinite(out)  # elsewhere, math raises an error
        columns = (arg[defined].tolist() for arg in args)
        out[defined] = list(map(getattr(math, IN_MATH[self.function.__name__]), *columns))
        return out

    def __str__(self) -> str:
        return str(self.function.__name__)


def by_libm(ufunc: Any, *args: Array) -> Array:
    return bind(Libm(ufunc), args, (), float)
