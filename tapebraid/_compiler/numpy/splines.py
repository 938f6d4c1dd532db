"""The splines of scipy.interpolate in one variable, evaluated at traced values.

Each is a polynomial between neighbouring breakpoints. SciPy itself gives the Taylor coefficients of
those pieces, so the trace only has to find the piece and apply Horner's rule.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.originals import as_in_scipy, as_original, from_scipy
from tapebraid._compiler.numpy.tables import searchsorted
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.gather import gather

_EXTRAPOLATIONS = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}
"""FITPACK's codes for what a spline does beyond its ends."""


def _against(x: Array, y: Array) -> Array:
    """`x` with as many axes as `y`, whose leading axes are those of `x`."""
    return x[(..., *[None] * (y.ndim - x.ndim))] if y.ndim > x.ndim else x


def _rows(table: NDArray, index: Array) -> Array:
    """``table[index]``, for an `index` that is known to be in range."""
    if table.ndim == 1:
        return gather(table, index)
    row = positions(table.shape[1:])
    return gather(table, index[(..., *[None] * row.ndim)] * row.size + row)


def _horner(breaks: NDArray, taylor: list[NDArray], x: Array, side: str = "right") -> Array:
    """Σⱼ taylor[j][i] × (x - breaks[i])ʲ, where i is the piece of `x`, or else the nearest piece.

    At a breakpoint, `side` says which piece is taken. The result has the axes of `x` first.
    """
    falls = breaks[-1] < breaks[0]
    piece = searchsorted(-breaks[1:-1] if falls else breaks[1:-1], -x if falls else x, side)
    y = _rows(taylor[-1], piece)
    offset = _against(x - gather(breaks, piece), y)
    for coefficients in taylor[-2::-1]:
        y = y * offset + _rows(coefficients, piece)
    return y if len(taylor) > 1 else where(np.isnan(offset), np.nan, y)


def _derivative(
    evaluate: Callable[[NDArray, int], NDArray], breaks: NDArray, degree: int, order: int, x: Array
) -> Array:
    """The derivative of this `order` at `x`, given ``evaluate(points, order)`` for plain points."""
    starts = breaks[:-1].copy()
    if breaks[0] == breaks[1]:
        # The first piece has no length, and SciPy takes it only beyond the end.
        starts[0] = np.nextafter(breaks[0], 2 * breaks[0] - breaks[-1])
    powers = range(max(degree - order, 0) + 1)
    return _horner(breaks, [evaluate(starts, order + j) / math.factorial(j) for j in powers], x)


def _breaks_of(knots: Any, degree: int) -> NDArray:
    return np.asarray(knots, float)[degree : len(knots) - degree]


def _placed(y: Array, x: Array, axis: int) -> Array:
    """`y` as a new array, with its leading axes, which are those of `x`, moved to `axis`."""
    return XP.array(np.moveaxis(y, range(x.ndim), range(axis, axis + x.ndim)) if axis else y)


def _spline(spline: Any, x: Array, nu: int = 0, extrapolate: Any = None) -> Array:
    """A call of a `PPoly` or a `BSpline`."""
    if hasattr(spline, "t"):
        breaks, degree = _breaks_of(spline.t, spline.k), spline.k
    else:
        breaks, degree = spline.x, len(spline.c) - 1
    x, extrapolate = cast(x, float), spline.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])

    def evaluate(points: NDArray, order: int) -> Array:
        return np.moveaxis(spline(points, order, True), spline.axis, 0)

    y = _derivative(evaluate, breaks, degree, int(nu), x)
    if not extrapolate:
        y = where(_against((x >= breaks.min()) & (x <= breaks.max()), y), y, np.nan)
    return _placed(y, x, spline.axis)


def _splev(x: Array, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if not is_plain(tck := plain(tck)):
        return NotImplemented
    if callable(tck):
        return _spline(tck, x, der, True) if ext == 0 and tck.c.ndim == 1 else NotImplemented
    knots, coefficients, degree = tck
    if np.ndim(coefficients[0]):
        curve = [_splev(x, (knots, c, degree), der, ext) for c in coefficients]
        return NotImplemented if curve[0] is NotImplemented else curve
    # What FITPACK gives for a derivative beyond the ends, with ext=3, is not documented.
    if ext not in range(3 if der else 4):
        return NotImplemented
    x, breaks = cast(x, float), _breaks_of(knots, degree)
    below, above = x < breaks[0], x > breaks[-1]
    if ext == _EXTRAPOLATIONS["raise"]:
        require(~(below | above))
    elif ext == _EXTRAPOLATIONS["const"]:
        x = where(below, breaks[0], where(above, breaks[-1], x))
    splev = from_scipy("interpolate.splev")
    y = _derivative(lambda points, n: splev(points, tck, n), breaks, degree, int(der), x)
    return XP.array(where(below | above, 0, y) if ext == _EXTRAPOLATIONS["zeros"] else y)


def _univariate_spline(spline: Any, x: Array, nu: int = 0, ext: Any = None) -> Array:
    ext = spline.ext if ext is None else _EXTRAPOLATIONS.get(ext, ext)
    return _splev(x, spline._eval_args, nu, ext)


def _between_samples(table: Any, x: Array) -> Array:
    """The value of an `interp1d` before its bounds are applied, with the axes of `x` first."""
    points, values, kind = table.x, np.moveaxis(table.y, table.axis, 0), table._kind
    if kind == "spline":
        return _spline(table._spline, x).reshape(x.shape + values.shape[1:])
    if table._call.__name__ == "_call_linear_np":
        return np.interp(x, points, values)
    if kind == "linear":
        with np.errstate(all="ignore"):
            slopes = np.diff(values, axis=0) / _against(np.diff(points), values)
        return _horner(points, [values, slopes], x, "left")
    middles = points[:-1] / 2 + points[1:] / 2
    jumps = {"previous": points[1:], "next": points[:-1]}.get(kind, middles)
    side = "right" if kind in ("previous", "nearest-up") else "left"
    return _rows(values, searchsorted(jumps, x, side))


def _interp1d(table: Any, x: Array) -> Array:
    if table._call.__name__ == "_call_nan_spline" or len(table.x) < 2:
        return NotImplemented
    x = as_array(x)
    x = x if x.dtype.kind == "f" else cast(x, float)
    y = _between_samples(table, x)
    if not table._extrapolate:
        below, above = x < table.x[0], x > table.x[-1]
        if table.bounds_error:
            require(~(below | above))
        else:
            sides = (below, table._fill_value_below), (above, table._fill_value_above)
            for outside, fill in sides:
                fill = np.resize(fill, y.shape[x.ndim :]).astype(y.dtype)
                y = where(_against(outside, y), fill, y)
    return _placed(y, x, table.axis)


def _called(restatement: Entry, spline: Any, *args: Any, **options: Any) -> Array:
    return as_original(spline, partial(restatement, spline), *args, **options)


_CLASSES: dict[str, Entry] = {
    "PPoly CubicSpline CubicHermiteSpline PchipInterpolator Akima1DInterpolator BSpline": _spline,
    "UnivariateSpline InterpolatedUnivariateSpline LSQUnivariateSpline": _univariate_spline,
    "interp1d": _interp1d,
}
ENTRIES: dict[str, Entry] = {
    f"scipy.interpolate.{name}.__call__": partial(_called, entry)
    for names, entry in _CLASSES.items()
    for name in names.split()
}
ENTRIES["scipy.interpolate.splev"] = partial(as_in_scipy, "interpolate.splev", _splev)
