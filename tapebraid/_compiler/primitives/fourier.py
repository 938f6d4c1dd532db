"""The discrete Fourier transform as an operation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray
from tapebraid._compiler.primitives.linear import Linear


@dataclass(frozen=True)
class Fourier(Linear):
    """A transform of length `n` along `axis`, with no factor of 1/n in either direction.

    It includes a complex transform in the same direction along each of the `other` axes.

    `kind` is "fft", "ifft", "rfft" or "irfft". Without the factor, the transpose of a complex
    transform is the transform in the other direction.
    """

    kind: str
    n: int
    axis: int
    other: tuple[int, ...] = ()
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        norm: Any = "forward" if self.kind.startswith("i") else "backward"
        if self.other:
            lengths = [*(x[0].shape[axis] for axis in self.other), self.n]
            result = getattr(np.fft, f"{self.kind}n")(x[0], lengths, [*self.other, self.axis], norm)
        else:  # This spares a short transform half of its time.
            result = getattr(np.fft, self.kind)(x[0], self.n, self.axis, norm)
        return result.astype(self.result_type(x[0].dtype), copy=False)

    def result_type(self, dtype: DType) -> Any:
        wide = np.result_type(dtype, np.complex64)
        return np.finfo(wide).dtype if self.kind == "irfft" else wide

    def of(self, x: Array) -> Array:
        """Record this transform of `x`."""
        shape = list(x.shape)
        shape[self.axis] = self.n // 2 + 1 if self.kind == "rfft" else self.n
        return bind(self, [x], tuple(shape), self.result_type(x.dtype))

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        inverse = self.kind[1:] if self.kind.startswith("i") else f"i{self.kind}"
        back = Fourier(inverse, self.n, self.axis, self.other)
        if "r" not in self.kind:
            return [back.of(bar)]
        # A real transform stores only half the spectrum. Each frequency other than 0 and n/2 also
        # stands for its mirror image, and so counts twice.
        k = np.arange(self.n // 2 + 1).reshape(-1, *[1] * (ans.ndim - self.axis - 1))
        copies = np.where(2 * k % self.n, 2, 1).astype(np.finfo(ans.dtype).dtype)
        return [back.of(bar * (1 / copies)) if self.kind == "rfft" else back.of(bar) * copies]

    def __str__(self) -> str:
        return f"{self.kind}{[*self.other, self.axis]}"
