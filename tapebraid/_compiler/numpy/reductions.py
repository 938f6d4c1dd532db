"""Sums, extremes, cumulative sums, statistics and norms."""

import math
from functools import cache, partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.selection import Selection
from tapebraid._compiler.primitives.elementwise import cast, imag, real
from tapebraid._compiler.primitives.exact import accumulated_in_order, reduced_in_order, restated
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.reductions import EuclideanNorm, Reduce, neutral_of


def axes_of(axis: Any, ndim: int) -> tuple[int, ...]:
    """The `axis` argument of a reduction, as a sorted tuple of non-negative axes."""
    if axis is None:
        return tuple(range(ndim))
    # This raises NumPy's own error for a bad axis.
    np.empty((0,) * ndim).sum(axis)
    return tuple(sorted(int(i) % ndim for i in np.atleast_1d(axis))) if ndim else ()


def _pairwise(ufunc: np.ufunc, x: Array, axes: tuple[int, ...]) -> Array:
    """Reduce by combining the two halves repeatedly, in log n elementwise operations."""
    x = np.moveaxis(x, axes, range(len(axes)))
    x = x.reshape(-1, *x.shape[len(axes) :])
    while len(x) > 1:
        half = len(x) // 2
        x = np.concatenate([ufunc(x[:half], x[half : 2 * half]), x[2 * half :]])
    return np.positive(x[0]) if x.dtype != bool else x[0] | False


_ON_TRUTH: dict[np.ufunc, np.ufunc] = {np.logical_or: np.maximum, np.logical_and: np.minimum}
_EXTREMES = (np.maximum, np.minimum)


@cache
def _total_type(ufunc: np.ufunc, given: Any, asked: Any) -> Any:
    """The dtype of ``ufunc.reduce`` on an array of the `given` dtype, with ``dtype=asked``."""
    return ufunc.reduce(np.zeros(1, given), dtype=asked).dtype


def reduced(
    ufunc: np.ufunc,
    a: Array,
    axis: Any = None,
    dtype: Any = None,
    _: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Array:
    """``ufunc.reduce(a, ...)``, on which all other reductions are built. `call` handles `out`."""
    if type(a) is Selection:
        a, where = a.values, a.mask
    a = as_array(a)
    axes = axes_of(axis, a.ndim)
    dtype = _total_type(ufunc, a.dtype, dtype if dtype is None else np.dtype(dtype))
    a = cast(a, dtype)
    if where is not True:
        a = cast(np.where(where, a, neutral_of(ufunc, dtype)), dtype)
    shape = tuple(n for i, n in enumerate(a.shape) if i not in axes)
    function = _ON_TRUTH.get(ufunc, ufunc)
    if not a.size:
        result = ufunc.reduce(np.zeros(a.shape, dtype), axes)
    elif math.prod(shape) == a.size:
        result = np.copy(a).reshape(shape)[()]
    elif function is np.add or (function in _EXTREMES and dtype.kind != "c"):
        result = bind(Reduce(function, axes), [a], shape, dtype)
    elif function in (np.multiply, np.logaddexp, np.hypot, np.fmax, np.fmin, np.logical_xor):
        result = _pairwise(function, a, axes)
        if function is np.multiply:
            result = restated(result, reduced_in_order, (function, axes), a)
    else:
        result = without_rule(ufunc.reduce, (a, axes), {})
    result = result if initial is None else ufunc(result, initial)
    return np.expand_dims(result, axes) if keepdims else result


def _choosing(ufunc: np.ufunc, a: Array, axis: Any = None, *rest: Any, **options: Any) -> Array:
    """A reduction with the signature of `np.max`, which takes no dtype."""
    return reduced(ufunc, a, axis, None, *rest, **options)


def accumulated(ufunc: np.ufunc, a: Array, axis: Any = None, dtype: Any = None) -> Array:
    """``ufunc.accumulate``, by recursive doubling.

    Each round combines the array with a copy that is shifted twice as far as in the round before.
    That takes log n elementwise operations, which all have derivative rules.
    """
    a = np.ravel(a) if axis is None else as_array(a)
    if ufunc not in (np.add, np.multiply, np.maximum, np.minimum, np.logaddexp, *_ON_TRUTH):
        return without_rule(ufunc.accumulate, (a, axis or 0, dtype), {})
    dtype = ufunc.accumulate(np.zeros(1, a.dtype), dtype=dtype).dtype
    x, reach = np.moveaxis(np.array(cast(a, dtype), like=a), axis or 0, 0), 1
    terms = x
    while reach < len(x):
        x, reach = np.concatenate([x[:reach], ufunc(x[:-reach], x[reach:])]), 2 * reach
    if ufunc in (np.add, np.multiply) and reach > 2:
        x = restated(x, accumulated_in_order, (ufunc,), terms)
    return np.moveaxis(x, 0, axis or 0)


def _extreme_position(
    ufunc: np.ufunc, a: Array, axis: Any = None, *, keepdims: bool = False
) -> Array:
    """`np.argmax` or `np.argmin`: the first position that holds the extreme value or NaN."""
    a = as_array(a)
    axes = axes_of(axis, a.ndim)
    shape = [n if i in axes else 1 for i, n in enumerate(a.shape)]
    best = (a == reduced(ufunc, a, axes, keepdims=True)) | (a != a)
    order = np.arange(math.prod(shape)).reshape(shape)
    return reduced(np.minimum, where(best, order, order.size), axes, keepdims=keepdims)


_IN_TERMS_OF_UFUNCS: dict[Any, Any] = {
    np.sum: partial(reduced, np.add),
    np.prod: partial(reduced, np.multiply),
    np.max: partial(_choosing, np.maximum),
    np.amax: partial(_choosing, np.maximum),
    np.min: partial(_choosing, np.minimum),
    np.amin: partial(_choosing, np.minimum),
    np.any: partial(_choosing, np.logical_or),
    np.all: partial(_choosing, np.logical_and),
    np.cumsum: partial(accumulated, np.add),
    np.cumprod: partial(accumulated, np.multiply),
    np.argmax: partial(_extreme_position, np.maximum),
    np.argmin: partial(_extreme_position, np.minimum),
    np.ptp: lambda a, *args, **kw: np.max(a, *args, **kw) - np.min(a, *args, **kw),
    np.count_nonzero: lambda a, *args, **kw: np.sum(cast(a, bool), *args, **kw),
    np.nansum: lambda a, *args, **kw: np.sum(a, *args, where=~np.isnan(as_array(a)), **kw),
    np.nanmean: lambda a, *args, **kw: np.mean(a, *args, where=~np.isnan(as_array(a)), **kw),
    np.nanmax: partial(_choosing, np.fmax),
    np.nanmin: partial(_choosing, np.fmin),
    np.allclose: lambda *args, **kw: np.all(np.isclose(*args, **kw)),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and np.all(np.equal(a, b)),
    np.trace: lambda a, *args, dtype=None, **kw: np.sum(np.diagonal(a, *args, **kw), -1, dtype),
    np.nanvar: lambda a, *args, **kw: np.var(a, *args, where=~np.isnan(as_array(a)), **kw),
    np.nanstd: lambda *args, **kw: root_of_squares(np.nanvar(*args, **kw)),
    np.std: lambda *args, **kw: root_of_squares(variance(*args, **kw)),
}
FUNCTIONS.update(_IN_TERMS_OF_UFUNCS)


@implements(np.mean)
def mean(
    a: Array,
    axis: Any = None,
    dtype: Any = None,
    _: Any = None,
    keepdims: bool = False,
    where: Any = True,
) -> Array:
    if type(a) is Selection:
        a, where = a.values, a.mask
    if dtype is None and as_array(a).dtype.kind in "iu":
        # Integers are summed as floats, so that the sum does not wrap around.
        dtype = float
    total = reduced(np.add, a, axis, dtype, keepdims=keepdims, where=where)
    return total / _count(as_array(a), total, axis, keepdims, where)


def _count(a: Array, total: Array, axis: Any, keepdims: bool, where: Any) -> Array:
    """How many entries of `a` went into each of `total`."""
    if where is True:
        return a.size // max(total.size, 1)
    count = np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)
    return cast(count, total.dtype) if total.dtype.kind in "fc" else count


def squares(x: Array) -> Array:
    """|x|², entry by entry."""
    return real(x) ** 2 + imag(x) ** 2 if x.dtype.kind == "c" else x * x


def root_of_squares(total: Array) -> Array:
    """The square root of a sum of squares. At zero it gets the derivative 0, as `abs` does."""
    with current.get().internal_arithmetic():
        root = where(total == 0, 0, np.sqrt(where(total == 0, 1, total)))
    return bind(EuclideanNorm(), [root, total], root.shape, root.dtype)


@implements(np.var)
def variance(
    a: Array,
    axis: Any = None,
    dtype: Any = None,
    _: Any = None,
    ddof: float = 0,
    keepdims: bool = False,
    where: Any = True,
) -> Array:
    a = as_array(a)
    deviations = a - mean(a, axis, dtype, keepdims=True, where=where)
    total = reduced(np.add, squares(deviations), axis, keepdims=keepdims, where=where)
    return total / (_count(a, total, axis, keepdims, where) - float(ddof))


@implements(np.average)
def _average(a: Array, axis: Any = None, weights: Array = None, *, keepdims: bool = False) -> Array:
    a = as_array(a)
    if weights is None:
        return mean(a, axis, keepdims=keepdims)
    weights = as_array(weights)
    if weights.shape != a.shape:
        others = [i for i in range(a.ndim) if i not in axes_of(axis, a.ndim)]
        order = np.argsort(np.atleast_1d(axis) % a.ndim)
        weights = np.expand_dims(np.transpose(weights, order), others)
    return np.sum(a * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


@implements(np.linalg.norm)
def norm(x: Array, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    x = as_array(x)
    x = x if x.dtype.kind in "fc" else cast(x, float)
    is_matrix = len(axes_of(axis, x.ndim)) == 2
    if ord is None or ord == ("fro" if is_matrix else 2):
        return root_of_squares(np.sum(squares(x), axis, keepdims=keepdims))
    if is_matrix:
        axes = (0, 1) if axis is None else tuple(axis)
        result = _matrix_norm(np.moveaxis(x, axes, (-2, -1)), ord)
        return np.expand_dims(result, axes) if keepdims else result
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    total = np.sum(abs(x) ** ord if ord else cast(x != 0, real(x).dtype), axis, keepdims=keepdims)
    with current.get().internal_arithmetic():
        return where(total == 0, 0, where(total == 0, 1, total) ** (1 / (ord or 1)))


def _matrix_norm(x: Array, ord: Any) -> Array:
    if ord in ("nuc", 2, -2):
        sizes = np.linalg.svd(x, compute_uv=False)
        return np.sum(sizes, -1) if ord == "nuc" else sizes[..., 0 if ord > 0 else -1][()]
    if ord not in (1, -1, np.inf, -np.inf):
        raise ValueError("Invalid norm order for matrices.")
    return (np.max if ord > 0 else np.min)(np.sum(abs(x), -2 if abs(ord) == 1 else -1), -1)
