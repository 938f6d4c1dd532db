"""Fourier transforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import FUNCTIONS, as_array, bind
from tapebraid._compiler.fourier_calls import Transform
from tapebraid._compiler.ir.graph import Array, current
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.numpy.reductions import Linear
from tapebraid._compiler.places import caller


@dataclass(frozen=True)
class Fourier(Linear):
    """A transform of length `n` along one axis, with no factor of 1/n in either direction."""

    kind: str
    n: int
    axis: int
    costly = True

    def evaluate(self, *x: Any) -> Any:
        norm: Any = "forward" if self.kind.startswith("i") else "backward"
        result = getattr(np.fft, self.kind)(x[0], self.n, self.axis, norm)
        return result.astype(self.result_type(x[0].dtype), copy=False)

    def result_type(self, dtype: Any) -> Any:
        wide = np.result_type(dtype, np.complex64)
        return np.finfo(wide).dtype if self.kind == "irfft" else wide

    def of(self, x: Array) -> Array:
        shape = list(x.shape)
        shape[self.axis] = self.n // 2 + 1 if self.kind == "rfft" else self.n
        return bind(self, [x], tuple(shape), self.result_type(x.dtype))

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        inverse = self.kind[1:] if self.kind.startswith("i") else f"i{self.kind}"
        back = Fourier(inverse, self.n, self.axis)
        if "r" not in self.kind:
            return [back.of(bar)]
        # Each frequency but the first and the last stands for its mirror image too.
        k = np.arange(self.n // 2 + 1).reshape(-1, *[1] * (ans.ndim - self.axis - 1))
        copies = np.where(2 * k % self.n, 2, 1).astype(np.finfo(ans.dtype).dtype)
        return [back.of(bar * (1 / copies)) if self.kind == "rfft" else back.of(bar) * copies]

    def __str__(self) -> str:
        return f"{self.kind}[{self.axis}]"


def _one(kind: str, x: Array, n: Any, axis: Any, norm: Any) -> Array:
    x = x if x.dtype.kind in "fc" else cast(x, float)
    if kind == "rfft" and x.dtype.kind == "c":
        raise TypeError("rfft takes real values")
    axis = range(x.ndim)[axis]
    length = x.shape[axis]
    n = int(n or (2 * (length - 1) if kind == "irfft" else length))
    needed = n // 2 + 1 if kind == "irfft" else n
    if needed != length:
        widths = [(0, max(needed - length, 0) * (i == axis)) for i in range(x.ndim)]
        x = np.pad(x, widths)[(slice(None),) * axis + (slice(needed),)]
    divided = "backward" if kind.startswith("i") else "forward"
    factor = (
        1 / math.sqrt(n) if norm == "ortho" else 1 / n if (norm or "backward") == divided else 1
    )
    result = Fourier(kind, n, axis).of(x)
    return result if factor == 1 else result * factor


def _many(
    kind: str, suffix: str, a: Array, s: Any = None, axes: Any = None, norm: Any = None, **_: Any
) -> Array:
    x = as_array(a)
    if axes is None:
        axes = range(-(2 if suffix == "2" else x.ndim if s is None else len(s)), 0)
    along = frozenset(range(x.ndim)[axis] for axis in axes)
    current.get().transforms.append(Transform(kind + suffix, x.shape, along, caller()))
    lengths = [None] * len(axes) if s is None else s
    passes = [(kind.replace("r", ""), n, axis) for n, axis in zip(lengths, axes, strict=True)]
    passes[-1] = (kind, *passes[-1][1:])
    for name, n, axis in passes if kind == "irfft" else reversed(passes):
        x = _one(name, x, n, axis, norm)
    return x


def _single(
    kind: str, a: Array, n: Any = None, axis: Any = -1, *args: Any, **options: Any
) -> Array:
    return _many(kind, "", a, [n], [axis], *args, **options)


for _kind in ("fft", "ifft", "rfft", "irfft"):
    FUNCTIONS[getattr(np.fft, _kind)] = partial(_single, _kind)
    for _suffix in "2n":
        FUNCTIONS[getattr(np.fft, _kind + _suffix)] = partial(_many, _kind, _suffix)
