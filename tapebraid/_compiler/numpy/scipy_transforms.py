"""The Fourier, cosine and sine transforms of scipy.fft and scipy.fftpack, in terms of np.fft."""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.numpy.correlation import outline_of
from tapebraid._compiler.numpy.fourier import fitted
from tapebraid._compiler.numpy.originals import from_scipy
from tapebraid._compiler.primitives.elementwise import cast, complex_of

_SHIFTS = {
    "dct": {1: (0, 0), 2: (0.5, 0), 3: (0, 0.5), 4: (0.5, 0.5)},
    "dst": {1: (1, 1), 2: (0.5, 1), 3: (1, 0.5), 4: (0.5, 0.5)},
}
"""For each type, the a and b in its basis: the cosine or the sine of π (j + a)(k + b) / N."""
_MOST_WITHOUT_FFT = 64
"""A cosine or sine transform of so many points is quicker as a matrix product."""

Lengths = list[tuple[int, int]]
"""The axes of a transform, each with the length to which the input is cropped or padded."""


# Fourier transforms


def _like_numpy(function: Callable[..., Any], x: Array, *args: Any, **options: Any) -> Array:
    """A function of scipy.fft. Its options `overwrite_x` and `workers` do not change the result."""
    options = {key: x for key, x in options.items() if key not in ("overwrite_x", "workers")}
    return function(x, *args[:3], **options)


def _complex(function: Callable[..., Any], x: Array, lengths: Lengths) -> Array:
    return function(x, [n for _, n in lengths], [axis for axis, _ in lengths]) if lengths else x


def _packed_rfft(x: Array, lengths: Lengths) -> Array:
    """The real transform in FFTPACK's order: y₀, Re y₁, Im y₁, Re y₂, and so on."""
    [(axis, n)] = lengths
    y = np.moveaxis(np.fft.rfft(x, n, axis), axis, -1)
    pairs = XP.stack([y.real, y.imag], -1).reshape(*y.shape[:-1], -1)
    return np.moveaxis(pairs[..., np.r_[0, 2 : n + 1]], -1, axis)


def _packed_irfft(x: Array, lengths: Lengths) -> Array:
    [(axis, n)] = lengths
    x = np.moveaxis(fitted(x, axis, n), axis, -1)
    zero = np.zeros((*x.shape[:-1], 1), x.dtype)
    pairs = XP.concatenate([x[..., :1], zero, x[..., 1:], zero], -1)[..., : n // 2 * 2 + 2]
    return np.moveaxis(np.fft.irfft(complex_of(pairs[..., ::2], pairs[..., 1::2]), n), -1, axis)


def _diff(x: Array, order: int = 1, period: Array = None) -> Array:
    """The spectral derivative of a periodic sequence, without its mean and its Nyquist mode."""
    x, n = as_array(x), len(x)
    if order == 0:
        return x
    if x.ndim != 1:
        return NotImplemented
    if x.dtype.kind == "c":
        return complex_of(_diff(x.real, order, period), _diff(x.imag, order, period))
    k = np.arange(n // 2 + 1.0)
    factors = 1j**order * (2 * k % n != 0) * np.maximum(k, 1) ** order
    result = np.fft.irfft(factors * np.fft.rfft(cast(x, float)), n)
    return result if period is None else result * (2 * np.pi / period) ** order


# Cosine and sine transforms


def _sums(x: Array, is_sine: bool, a: float, b: float, N: int) -> Array:
    """Σ_j x_j cos(π (j + a)(k + b) / N) for each k, or the same with sines, on the last axis.

    That is the real part of a Fourier transform of length 2N, between two twiddle factors.
    """
    n = x.shape[-1]
    j = np.arange(n)

    def phases(turns: NDArray) -> Array:
        return np.exp(-1j * np.pi / N * (turns % (2 * N)))

    rotation = 1j if is_sine else 1
    if n <= _MOST_WITHOUT_FFT:
        return x @ (rotation * phases(np.outer(j + a, j + b))).real.copy()
    if b % 1:
        spectrum = np.fft.fft(x * phases(j * b), 2 * N)[..., :n]
    else:
        spectrum = np.fft.rfft(x, 2 * N)[..., int(b) : int(b) + n]
    return (spectrum * (rotation * phases(a * (j + b)))).real


@cache
def _rescales_first_sine() -> bool:
    """Whether SciPy orthogonalises a sine transform at the wrong end, as old releases do."""
    return bool(from_scipy("fft.dst")([1.0, 1.0], orthogonalize=True)[0] < 2.5)  # 2, or else √8


def _trigonometric(
    family: str,
    is_inverse: bool,
    divided: str,
    x: Array,
    lengths: Lengths,
    type: int = 2,
    norm: str | None = None,
    orthogonalize: bool | None = None,
) -> Array:
    """The `family` is "dct" or "dst". Under the norm `divided`, the result is scaled by 1/2N."""
    is_orthogonal = norm == "ortho" if orthogonalize is None else orthogonalize
    if x.dtype.kind == "c":
        # SciPy ignores this option for complex values.
        if is_orthogonal != (norm == "ortho"):
            return NotImplemented
        transform = partial(_trigonometric, family, is_inverse, divided)
        return complex_of(*(transform(part, lengths, type, norm) for part in (x.real, x.imag)))
    a, b = _SHIFTS[family][type][:: -1 if is_inverse else 1]
    for axis, n in lengths:
        N = n + int(2 * a - 1) if type == 1 else n
        scale = {"ortho": math.sqrt(2 * N), divided: 2 * N}.get(norm or "backward", 1)
        # A point that lies on an axis of symmetry occurs once in a period, and all others twice.
        inputs_on_axis, outputs_on_axis = ((np.arange(n) + shift) % N == 0 for shift in (a, b))
        weights = np.where(inputs_on_axis, 1, 2) / scale
        if is_orthogonal and family == "dst" and _rescales_first_sine():
            inputs_on_axis, outputs_on_axis = inputs_on_axis[::-1], outputs_on_axis[::-1]
        if is_orthogonal:
            weights = weights * np.where(inputs_on_axis, math.sqrt(2), 1)
        x = _sums(np.moveaxis(fitted(x, axis, n), axis, -1) * weights, family == "dst", a, b, N)
        if is_orthogonal:
            x = x * np.where(outputs_on_axis, math.sqrt(0.5), 1)
        x = np.moveaxis(x, -1, axis)
    return x


# SciPy's arguments


def _entry(name: str, restatement: Entry, *args: Any, **options: Any) -> Array:
    """Call the `restatement` with the input, its `Lengths`, and the options that change values."""
    original = from_scipy(name)
    bound = inspect.signature(original).bind(*args, **options)
    bound.apply_defaults()
    x = as_array(bound.arguments.pop("x"))
    given = {key: plain(value) for key, value in bound.arguments.items()}
    if not is_plain(list(given.values())):
        return NotImplemented
    like = outline_of(original, x, **given | {"overwrite_x": False})
    axes, sizes = given.get("axis", given.get("axes")), given.get("s", given.get("shape"))
    if axes is None:
        axes = range(-(x.ndim if sizes is None else np.size(sizes)), 0)
    along = [range(x.ndim)[axis] for axis in np.atleast_1d(axes)]
    result = restatement(
        x if x.dtype.kind in "fc" else cast(x, float),
        [(axis, like.shape[axis]) for axis in along],
        **{key: given[key] for key in ("type", "norm", "orthogonalize") if key in given},
    )
    return result if result is NotImplemented else XP.array(result, like.dtype, order="C")


_RESTATEMENTS: dict[str, Entry] = {
    "fftpack.rfft": _packed_rfft,
    "fftpack.irfft": _packed_irfft,
    **{
        f"fftpack.{kind}{suffix}": partial(_complex, getattr(np.fft, f"{kind}n"))
        for kind in ("fft", "ifft")
        for suffix in ("", "2", "n")
    },
    # The inverses of scipy.fftpack are scaled like its forward transforms.
    **{
        f"{module}.{i}{family}{suffix}": partial(
            _trigonometric, family, bool(i), "backward" if i and module == "fft" else "forward"
        )
        for module in ("fft", "fftpack")
        for i in ("", "i")
        for family in _SHIFTS
        for suffix in ("", "n")
    },
}
ENTRIES: dict[str, Entry] = {
    **{f"scipy.{name}": partial(_entry, name, entry) for name, entry in _RESTATEMENTS.items()},
    **{
        f"scipy.fft.{name}": partial(_like_numpy, getattr(np.fft, name))
        for name in dir(np.fft)
        if "fft" in name and not name.startswith("_")
    },
    "scipy.fftpack.diff": _diff,
}
