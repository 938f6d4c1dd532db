"""The functions of ``np.fft``, as a sequence of transforms along single axes."""

import math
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


def _one(kind: str, x: Array, n: Any, axis: Any, norm: Any) -> Array:
    """A transform along one axis, with the padding, cropping and scaling that NumPy applies."""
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
    """``np.fft.<kind><suffix>``. In a real transform, only the last of the axes is real."""
    x = as_array(a)
    if axes is None:
        axes = range(-(2 if suffix == "2" else x.ndim if s is None else len(s)), 0)
    along = frozenset(range(x.ndim)[axis] for axis in axes)
    current.get().fourier_calls.append(Transform(kind + suffix, x.shape, along, caller()))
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
