"""The ufuncs that the C library has, and an operation that gives its very result.

NumPy has its own versions of some, which differ in the last bit. Python's `math`, and ``**`` on
Python's numbers, use those of the C library.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.core import Opaque
from tapebraid._compiler.ir.types import Array, NDArray

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME = ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot", "erf", "erfc")
LIBM = {x: x for x in (*_CIRCULAR, *_SAME, "fmod")} | {f"arc{x}": f"a{x}" for x in _CIRCULAR}
"""By the name of a ufunc, the name of the same function in the C library."""
LIBM |= {"power": "pow", "arctan2": "atan2"}


IN_MATH = {
    name: symbol
    for name, symbol in LIBM.items()
    if hasattr(math, symbol) and name not in ("hypot", "fmod")
}
"""Those that Python's `math` takes from the C library, and whose last bit depends on the library.
"""


@dataclass(frozen=True)
class Libm(Opaque):
    """A ufunc, rounded as the C library computes it."""

    function: np.ufunc
    pointwise = True

    def evaluate(self, *x: NDArray) -> Any:
        args = np.broadcast_arrays(*x)
        out = np.array(self.function(*args))
        # Where the result is not finite, math would raise an error, so NumPy's result is kept.
        defined = np.isfinite(out)
        columns = (arg[defined].tolist() for arg in args)
        out[defined] = list(map(getattr(math, IN_MATH[self.function.__name__]), *columns))
        return out

    def __str__(self) -> str:
        return str(self.function.__name__)


def by_libm(ufunc: np.ufunc, *args: Array) -> Array:
    """`ufunc` of numbers in double precision, as the C library computes it."""
    return bind(Libm(ufunc), args, (), float)
