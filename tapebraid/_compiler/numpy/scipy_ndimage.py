"""The linear filters of scipy.ndimage.

The functions here compute in double precision, or in integers if all that they are given is whole.
`_filter` checks their arguments, and converts and stores their results.
"""

import inspect
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import XP, assigned
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry, by_entry
from tapebraid._compiler.array.traced import Traced, is_plain, plain
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.correlation import correlation, outline_of
from tapebraid._compiler.numpy.originals import as_original, from_scipy
from tapebraid._compiler.primitives.elementwise import cast

_PAD_MODES = {
    "reflect": "symmetric",
    "grid-mirror": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "grid-wrap": "wrap",
    "constant": "constant",
    "grid-constant": "constant",
}
"""For each boundary mode of scipy.ndimage, that of `np.pad`."""


def _axes(x: Array, axes: Any) -> list[int]:
    return [range(x.ndim)[i] for i in (range(x.ndim) if axes is None else np.atleast_1d(axes))]


def _each(axes: Sequence[int], *options: Any) -> list[Any]:
    """Each axis with its own `options`, any of which may be given once for all axes."""
    columns = [x if np.iterable(x) and not isinstance(x, str) else [x] * len(axes) for x in options]
    return list(zip(axes, *columns, strict=True))


def _is_whole(x: Array) -> bool:
    if x.dtype.kind in "biu":
        return True
    return (
        x.dtype.kind == "f" and is_plain(x) and bool(np.all((x == np.rint(x)) & (abs(x) < 2**31)))
    )


def _slide(x: Array, weights: Array, mode: str, cval: Array, origins: Any, flip: bool) -> Array:
    """Correlate `x` with `weights` that have as many axes, or with `flip` convolve."""
    weights, fill = plain(weights), plain(as_array(cval if "constant" in mode else 0))
    is_whole = x.dtype.kind in "biu" and _is_whole(weights) and _is_whole(fill)
    dtype = np.dtype(np.int64) if is_whole else np.result_type(x.dtype, weights.dtype, float)
    before = np.array(weights.shape) // 2 + origins
    if flip:
        weights, before = np.flip(weights), np.array(weights.shape) - 1 - before
    elif weights.dtype.kind == "c":
        weights = np.conjugate(weights)
    x, weights, fill = (cast(a, dtype) for a in (x, weights, fill))
    return correlation(x, weights, before.tolist(), x.shape, _PAD_MODES[mode], fill)


def _whole_kernel(
    flip: bool,
    x: Array,
    weights: Array,
    mode: str = "reflect",
    cval: Array = 0.0,
    origin: Any = 0,
    axes: Any = None,
) -> Array:
    axes, weights = _axes(x, axes), plain(as_array(weights))
    if is_plain(weights):
        # SciPy leaves out weights that are this small.
        weights = np.where(abs(weights) > np.finfo(float).eps, weights, 0)
    # If all axes are filtered, SciPy ignores the order in which they are named.
    origins = dict(_each(axes if len(axes) < x.ndim else sorted(axes), origin))
    weights = np.expand_dims(weights, [i for i in range(x.ndim) if i not in axes])
    return _slide(x, weights, mode, cval, [origins.get(i, 0) for i in range(x.ndim)], flip)


def _one_axis(
    flip: bool,
    x: Array,
    weights: Array,
    axis: int = -1,
    mode: str = "reflect",
    cval: Array = 0.0,
    origin: int = 0,
) -> Array:
    is_own = np.arange(x.ndim) == range(x.ndim)[axis]
    weights = as_array(weights).reshape(np.where(is_own, -1, 1))
    return _slide(x, weights, mode, cval, is_own * origin, flip)


_correlate1d, _convolve1d = partial(_one_axis, False), partial(_one_axis, True)


def _laplace(x: Array, mode: Any = "reflect", cval: Array = 0.0, axes: Any = None) -> Array:
    passes = _each(_axes(x, axes), mode)
    terms = [_correlate1d(x, [1, -2, 1], axis, own_mode, cval) for axis, own_mode in passes]
    return reduce(operator.add, terms) if terms else x


def _edges(
    smoothing: Sequence[int], x: Array, axis: int = -1, mode: Any = "reflect", cval: Array = 0.0
) -> Array:
    """A central difference along `axis`, which is then smoothed along each other axis."""
    modes = dict(_each(range(x.ndim), mode))
    x = _correlate1d(x, [-1, 0, 1], axis, modes.pop(range(x.ndim)[axis]), cval)
    for other, own_mode in modes.items():
        x = _correlate1d(x, smoothing, other, own_mode, cval)
    return x


def _uniform_filter1d(
    x: Array, size: int, axis: int = -1, mode: str = "reflect", cval: Array = 0.0, origin: int = 0
) -> Array:
    return _correlate1d(x, np.ones(int(size)), axis, mode, cval, origin) / int(size)


def _uniform_filter(
    x: Array,
    size: Any = 3,
    mode: Any = "reflect",
    cval: Array = 0.0,
    origin: Any = 0,
    axes: Any = None,
) -> Array:
    for axis, length, own_mode, own_origin in _each(_axes(x, axes), size, mode, origin):
        if length > 1:
            x = _uniform_filter1d(x, length, axis, own_mode, cval, own_origin)
    return x


def _gaussian_filter1d(
    x: Array,
    sigma: Array,
    axis: int = -1,
    order: int = 0,
    mode: str = "reflect",
    cval: Array = 0.0,
    truncate: float = 4.0,
    radius: Any = None,
) -> Array:
    """The n-th derivative of a Gaussian is itself times Heₙ(r / σ) / (-σ)ⁿ, after Hermite."""
    sigma = cast(sigma, float)
    radius = int(truncate * sigma + 0.5 if radius is None else radius)
    r = np.arange(-radius, radius + 1) / sigma
    bell = np.exp(-r * r / 2)
    previous, weights = 0, bell / np.sum(bell)
    for n in range(order):
        previous, weights = weights, r * weights - n * previous
    return _convolve1d(x, weights / (-sigma) ** order if order else weights, axis, mode, cval)


def _gaussian_filter(
    x: Array,
    sigma: Any,
    order: Any = 0,
    mode: Any = "reflect",
    cval: Array = 0.0,
    truncate: float = 4.0,
    radius: Any = None,
    axes: Any = None,
) -> Array:
    for axis, width, n, own_mode, reach in _each(_axes(x, axes), sigma, order, mode, radius):
        if width > 1e-15:
            x = _gaussian_filter1d(x, width, axis, n, own_mode, cval, truncate, reach)
    return x


def _gaussian_laplace(
    x: Array, sigma: Any, mode: Any = "reflect", cval: Array = 0.0, axes: Any = None, **options: Any
) -> Array:
    axes = _axes(x, axes)
    widths = dict(_each(axes if len(axes) < x.ndim else sorted(axes), sigma))
    sigma = [widths.get(i, 0) for i in range(x.ndim)]
    terms = [
        _gaussian_filter(x, sigma, 2 * (np.arange(x.ndim) == axis), own_mode, cval, **options)
        for axis, own_mode in _each(axes, mode)
    ]
    return reduce(operator.add, terms) if terms else x


def _filter(name: str, restatement: Entry, *args: Any, **options: Any) -> Array:
    """The entry for the filter `name`, whose `restatement` takes all its arguments but `output`."""
    original = from_scipy(f"ndimage.{name}")
    given: dict[str, Any] = inspect.signature(original).bind(*args, **options).arguments
    given.update(given.pop("kwargs", {}))
    x = as_array(given.pop("input"))
    output: Any = given.pop("output", None)
    options = {key: plain(value) for key, value in given.items()}
    is_array = type(output) is Traced or isinstance(output, np.ndarray)
    # A Laplacian in place would read what its first pass has written.
    if "laplace" in name and type(output) is type(x) is Traced and output.memory == x.memory:
        return NotImplemented
    original = partial(original, output=output.dtype if is_array else output)
    dtype = outline_of(original, x, **options).dtype
    if is_array and output.shape != x.shape:
        raise RuntimeError(f"The output has shape {output.shape}, but the input has {x.shape}")

    def converted(x: Array, **options: Any) -> Array:
        result = by_entry(restatement, (x,), options)
        # SciPy truncates to integers after each pass, so that its own round-off would matter.
        if result is NotImplemented or dtype.kind not in ("iufc" if _is_whole(result) else "fc"):
            return NotImplemented
        return XP.array(result, dtype, order="C")

    result = as_original(original, converted, x, **options)
    return assigned(output, result) if is_array and result is not NotImplemented else result


_FILTERS: dict[str, Entry] = {
    "correlate": partial(_whole_kernel, False),
    "convolve": partial(_whole_kernel, True),
    "correlate1d": _correlate1d,
    "convolve1d": _convolve1d,
    "laplace": _laplace,
    "sobel": partial(_edges, [1, 2, 1]),
    "prewitt": partial(_edges, [1, 1, 1]),
    "uniform_filter": _uniform_filter,
    "uniform_filter1d": _uniform_filter1d,
    "gaussian_filter": _gaussian_filter,
    "gaussian_filter1d": _gaussian_filter1d,
    "gaussian_laplace": _gaussian_laplace,
}
ENTRIES: dict[str, Entry] = {
    f"scipy.ndimage.{name}": partial(_filter, name, entry) for name, entry in _FILTERS.items()
}
