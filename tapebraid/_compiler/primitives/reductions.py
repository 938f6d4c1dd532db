"""Operations that reduce an array over some of its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.ir.core import Op, Passthrough
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray
from tapebraid._compiler.primitives.elementwise import cast


@dataclass(frozen=True)
class Reduce(Op):
    """The sum, maximum or minimum over `axes`. Entries that tie share the derivative equally."""

    function: np.ufunc
    axes: tuple[int, ...]

    def evaluate(self, *x: NDArray) -> Any:
        return self.function.reduce(x[0], self.axes, x[0].dtype)

    def _shares(self, ans: Array, x: Array) -> Array:
        chosen = cast(x == np.expand_dims(ans, self.axes), x.dtype)
        return chosen / np.sum(chosen, self.axes, keepdims=True)

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        if self.function is np.add:
            return np.sum(as_array(dots[0]), self.axes)
        shares = self._shares(ans, x[0])
        return np.sum(np.where(shares == 0, 0, dots[0] * shares), self.axes)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        spread = np.expand_dims(bar, self.axes) if ans.shape else bar
        if self.function is np.add:
            return [spread]
        shares = self._shares(ans, x[0])
        return [np.where(shares == 0, 0, spread * shares)]

    def __str__(self) -> str:
        return f"{self.function.__name__}.reduce{list(self.axes)}"


def neutral_of(ufunc: np.ufunc, dtype: DType) -> Any:
    """The number that changes nothing when it is included in a reduction by `ufunc`."""
    if ufunc not in (np.maximum, np.minimum, np.fmax, np.fmin):
        return ufunc.identity
    least, most = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    if dtype.kind in "iu":
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return dtype.type(least if ufunc in (np.maximum, np.fmax) else most)


class EuclideanNorm(Passthrough):
    """Marks its first argument as the square root of its second, which is a sum of squares.

    With this mark, the square of a norm can be replaced by the sum, which is smooth at zero.
    """
