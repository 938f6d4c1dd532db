"""The convolutions and the recursive filter of scipy.signal.

The functions here take an outline of SciPy's result first, which gives its shape and dtype.
"""

from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.ir.types import Array, NDArray, Shape
from tapebraid._compiler.numpy.correlation import correlation, outline_of, weight_count
from tapebraid._compiler.numpy.originals import as_original, from_scipy
from tapebraid._compiler.numpy.solvers import solve_banded
from tapebraid._compiler.primitives.elementwise import cast

_PAD_MODES = {"fill": "constant", "wrap": "wrap", "symm": "symmetric"}
"""For each `boundary` of scipy.signal, the mode of `np.pad`."""
_MOST_WITHOUT_FFT = 64
"""A kernel with so many weights is applied directly, even if SciPy would use an FFT."""


def _middle(a: Array, b: Array, shape: Shape, mode: str = "constant", fill: Array = 0) -> Array:
    """The middle of the full convolution of `a` and `b`. `a` is continued as by `np.pad`."""
    cut = (np.add(a.shape, b.shape) - 1 - shape) // 2
    return correlation(a, np.flip(b), (np.array(b.shape) - 1 - cut).tolist(), shape, mode, fill)


def _by_fft(like: NDArray, a: Array, b: Array, axes: Any) -> Array:
    """The middle of the full convolution along `axes`. The other axes are broadcast."""
    axes = [range(a.ndim)[i] for i in (range(a.ndim) if axes is None else np.atleast_1d(axes))]
    full = [
        n + m - 1 if i in axes else max(n, m)
        for i, (n, m) in enumerate(zip(a.shape, b.shape, strict=True))
    ]
    is_real = like.dtype.kind != "c"
    lengths = [from_scipy("fft.next_fast_len")(full[i], is_real) for i in axes]
    forward, inverse = (np.fft.rfftn, np.fft.irfftn) if is_real else (np.fft.fftn, np.fft.ifftn)
    result = inverse(forward(a, lengths, axes) * forward(b, lengths, axes), lengths, axes)
    cuts = zip((np.subtract(full, like.shape) // 2).tolist(), like.shape, strict=True)
    return result[tuple(slice(cut, cut + n) for cut, n in cuts)]


def _convolve(
    like: NDArray, in1: Array, in2: Array, mode: str = "full", method: str = "auto"
) -> Array:
    """A small kernel is written as shifts whatever the `method`, as those are fused."""
    a, b = cast(in1, like.dtype), cast(in2, like.dtype)
    if not a.ndim:
        return a * b
    long, short = (a, b) if a.size >= b.size else (b, a)
    if weight_count(short) > _MOST_WITHOUT_FFT and like.dtype.kind in "fc":
        if method == "auto":
            method = outline_of(from_scipy("signal.choose_conv_method"), a, b, mode)
        if method == "fft":
            return _by_fft(like, a, b, None)
    return _middle(long, short, like.shape)


def _correlate(
    like: NDArray, in1: Array, in2: Array, mode: str = "full", method: str = "auto"
) -> Array:
    return _convolve(like, in1, np.conjugate(np.flip(as_array(in2))), mode, method)


def _fftconvolve(
    like: NDArray, in1: Array, in2: Array, mode: str = "full", axes: Any = None
) -> Array:
    if axes is None:
        return _convolve(like, in1, in2, mode, "fft")
    return _by_fft(like, cast(in1, like.dtype), cast(in2, like.dtype), axes)


def _convolve2d(
    like: NDArray,
    in1: Array,
    in2: Array,
    mode: str = "full",
    boundary: str = "fill",
    fillvalue: Array = 0,
) -> Array:
    if boundary not in _PAD_MODES:
        return NotImplemented
    a, b = cast(in1, like.dtype), cast(in2, like.dtype)
    if mode == "valid" and a.size < b.size:
        a, b = b, a
    return _middle(a, b, like.shape, _PAD_MODES[boundary], cast(fillvalue, like.dtype).reshape(()))


def _correlate2d(
    like: NDArray, in1: Array, in2: Array, mode: str = "full", *args: Any, **options: Any
) -> Array:
    """The mirror image of a convolution, so a kernel of even length has its other middle."""
    a, b = as_array(in1), as_array(in2)
    # SciPy swaps these arguments, and then conjugates the wrong one.
    if like.dtype.kind == "c" and mode == "valid" and a.size < b.size:
        return NotImplemented
    mirrored = _convolve2d(like, np.flip(a), np.conjugate(b), mode, *args, **options)
    return mirrored if mirrored is NotImplemented else np.flip(mirrored)


def _lfilter(like: Any, b: Array, a: Array, x: Array, axis: int = -1, zi: Array = None) -> Any:
    """Solve a ∗ y = b ∗ x + zi for as many entries as x has, which is a triangular band system.

    What the equation leaves over beyond those is the final state of the filter.
    """
    dtype = (like if zi is None else like[0]).dtype
    b, a = (XP.atleast_1d(cast(c, dtype)) for c in (b, a))
    b, a = b / a[0], a / a[0]
    x = np.moveaxis(cast(x, dtype), axis, 0)
    n, shape = len(x), (len(x) + max(len(a), len(b)) - 1, *x.shape[1:])

    def convolved(c: Array, v: Array) -> Array:
        before = [len(c) - 1] + [0] * (x.ndim - 1)
        return correlation(v, c[::-1].reshape(-1, *[1] * (x.ndim - 1)), before, shape, "constant")

    drive = convolved(b, x)
    if zi is not None:
        start = np.moveaxis(cast(zi, dtype), axis, 0)
        drive = drive + XP.pad(start, [(0, n)] + [(0, 0)] * (x.ndim - 1))
    y = drive[:n]
    if len(a) > 1:
        diagonals = np.broadcast_to(a[:n, None], (min(len(a), n), n))
        y = solve_banded((len(diagonals) - 1, 0), diagonals, y.reshape(n, -1)).reshape(x.shape)
    results = [y] if zi is None else [y, (drive - convolved(a, y))[n:]]
    y, *final = (XP.array(np.moveaxis(v, 0, axis), dtype) for v in results)
    return (y, *final) if final else y


def _entry(name: str, restatement: Entry, *args: Any, **options: Any) -> Any:
    original = from_scipy(f"signal.{name}")
    like = outline_of(original, *args, **options)
    first = np.asarray(like[0] if isinstance(like, tuple) else like)
    if not first.size or first.dtype.kind not in "iufc":
        return NotImplemented

    def converted(*args: Any, **options: Any) -> Any:
        result = restatement(like, *args, **options)
        if result is NotImplemented or isinstance(result, tuple):
            return result
        return XP.array(result, first.dtype)

    return as_original(original, converted, *args, **options)


_FILTERS: dict[str, Entry] = {
    "convolve": _convolve,
    "correlate": _correlate,
    "fftconvolve": _fftconvolve,
    "oaconvolve": _fftconvolve,
    "convolve2d": _convolve2d,
    "correlate2d": _correlate2d,
    "lfilter": _lfilter,
}
ENTRIES: dict[str, Entry] = {
    f"scipy.signal.{name}": partial(_entry, name, entry) for name, entry in _FILTERS.items()
}
