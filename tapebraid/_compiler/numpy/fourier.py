"""The functions of ``np.fft``, in terms of one transform without scaling."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.ir.locations import caller
from tapebraid._compiler.ir.recording import Transform, current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.fourier import Fourier


def fitted(x: Array, axis: int, needed: int) -> Array:
    """`x`, cropped or padded with zeros to the `needed` length along `axis`."""
    if needed == x.shape[axis]:
        return x
    widths = [(0, max(needed - x.shape[axis], 0) * (i == axis)) for i in range(x.ndim)]
    return np.pad(x, widths)[(slice(None),) * axis + (slice(needed),)]


def _transform(kind: str, x: Array, passes: Sequence[tuple[Any, int]], norm: Any) -> Array:
    """A transform with the padding, cropping and scaling that NumPy applies.

    `passes` are distinct axes, each with its length or None. Only the last may be real.
    """
    x = x if x.dtype.kind in "fc" else cast(x, float)
    if kind == "rfft" and x.dtype.kind == "c":
        raise TypeError("rfft takes real values")
    *others, (n, axis) = passes
    n = int(n or (2 * (x.shape[axis] - 1) if kind == "irfft" else x.shape[axis]))
    x = fitted(x, axis, n // 2 + 1 if kind == "irfft" else n)
    for length, other in others:
        x = fitted(x, other, int(length or x.shape[other]))
    other_axes = tuple([other for _, other in others])
    count = n * math.prod(x.shape[other] for other in other_axes)
    divided = "backward" if kind.startswith("i") else "forward"
    factor = (
        1 / math.sqrt(count)
        if norm == "ortho"
        else 1 / count
        if (norm or "backward") == divided
        else 1
    )
    result = Fourier(kind, n, axis, other_axes).of(x)
    return result if factor == 1 else result * factor


def _many(
    kind: str, suffix: str, a: Array, s: Any = None, axes: Any = None, norm: Any = None, **_: Any
) -> Array:
    """``np.fft.<kind><suffix>``. In a real transform, only the last of the axes is real."""
    x = as_array(a)
    if axes is None:
        axes = range(-(2 if suffix == "2" else x.ndim if s is None else len(s)), 0)
    along = frozenset(range(x.ndim)[axis] for axis in axes)
    current.get().fourier_calls.append(Transform(kind + suffix, x.shape, along, caller()))
    lengths = [None] * len(axes) if s is None else s
    passes = [(n, range(x.ndim)[axis]) for n, axis in zip(lengths, axes, strict=True)]
    if len(along) == len(passes):
        return _transform(kind, x, passes, norm)
    # An axis that is named twice is transformed twice.
    names = [kind.replace("r", "")] * (len(passes) - 1) + [kind]
    for name, each in list(zip(names, passes, strict=True))[:: 1 if kind == "irfft" else -1]:
        x = _transform(name, x, [each], norm)
    return x


def _single(
    kind: str, a: Array, n: Any = None, axis: Any = -1, *args: Any, **options: Any
) -> Array:
    return _many(kind, "", a, [n], [axis], *args, **options)


for _kind in ("fft", "ifft", "rfft", "irfft"):
    FUNCTIONS[getattr(np.fft, _kind)] = partial(_single, _kind)
    for _suffix in "2n":
        FUNCTIONS[getattr(np.fft, _kind + _suffix)] = partial(_many, _kind, _suffix)
