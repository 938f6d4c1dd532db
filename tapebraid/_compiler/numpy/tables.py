"""Searching, sorting, counting and interpolating."""

from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, require
from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.array.traced import is_plain, node_of, plain, wrap
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.elementwise import common_type, where
from tapebraid._compiler.numpy.reductions import axes_of
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.exact import restated
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.gather import gather, scatter_add, static_scatter_add
from tapebraid._compiler.primitives.sorting import ArgSort, Sort


@implements(np.argsort)
def _argsort(a: Array, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Array:
    a = np.ravel(a) if axis is None else as_array(a)
    return bind(
        ArgSort(range(a.ndim)[axis or 0], "stable" if stable else kind), [a], a.shape, np.int64
    )


@implements(np.sort)
def _sort(a: Array, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Array:
    """A gather by the sorting order, which gives the result its derivative."""
    a, axis = (np.ravel(a), 0) if axis is None else (as_array(a), range(np.ndim(a))[axis])
    result = np.take_along_axis(a, _argsort(a, axis, "stable"), axis)
    return restated(result, _by_numpy, (Sort(axis, "stable" if stable else kind),), a)


def _by_numpy(op: Sort, a: Array) -> Array:
    return bind(op, [a], a.shape, a.dtype)


@implements(np.partition)
def _partition(a: Array, kth: Any, axis: Any = -1) -> Array:
    """The order within each part is NumPy's own choice, and not always that of np.argpartition.

    It can only be learnt by calling NumPy on the values, so this needs an eager trace.
    """
    if (value := node_of(a).value) is None:
        return without_rule(np.partition, (a, kth, axis), {})
    ranks = np.argsort(np.argsort(np.partition(value, kth, axis), axis), axis)
    return np.take_along_axis(_sort(a, axis), ranks, axis)


@implements(np.quantile)
def _quantile(a: Array, q: Array, axis: Any = None, *, keepdims: bool = False) -> Array:
    a = as_array(a)
    axes = axes_of(axis, a.ndim)
    rows = np.moveaxis(a, axes, range(len(axes)))
    rows = wrap(np.sort(rows.reshape(-1, *rows.shape[len(axes) :]), 0))
    place = cast(q, float) * (len(rows) - 1)
    below, above = (cast(rounding(place), np.int64) for rounding in (np.floor, np.ceil))
    share = np.reshape(place - below, place.shape + (1,) * (rows.ndim - 1))
    share = cast(share, a.dtype if a.dtype.kind == "f" else float)
    result = where(np.isnan(rows[-1]), rows[-1], (1 - share) * rows[below] + share * rows[above])
    return np.expand_dims(result, [place.ndim + i for i in axes]) if keepdims else result


FUNCTIONS[np.median] = lambda a, axis=None, **options: _quantile(a, 0.5, axis, **options)
FUNCTIONS[np.percentile] = lambda a, q, *args, **kw: _quantile(a, as_array(q) / 100, *args, **kw)


@implements(np.searchsorted)
def searchsorted(a: Array, v: Array, side: str = "left") -> Array:
    """A bisection with a fixed number of halvings. As in NumPy, NaN is the largest number."""
    a, v = as_array(a), as_array(v)
    count = np.zeros(v.shape, np.int64)
    for bit in reversed(range(len(a).bit_length())):
        trial = count + 2**bit
        entry = gather(a, trial - 1)
        passed = ~(entry >= v) & (entry == entry) if side == "left" else (entry <= v) | (v != v)
        count = where((trial <= len(a)) & passed, trial, count)
    return count[()]


@implements(np.isin)
def _isin(element: Array, test_elements: Array) -> Array:
    return np.any(np.expand_dims(as_array(element), -1) == np.ravel(as_array(test_elements)), -1)


@implements(np.digitize)
def _digitize(x: Array, bins: Array, right: bool = False) -> Array:
    bins, side = wrap(as_array(bins)), "left" if right else "right"
    rises = plain(np.all(bins[1:] >= bins[:-1]))
    if not is_plain(bare := plain(bins)):
        require(rises | np.all(bins[1:] <= bins[:-1]))
    else:
        # This raises NumPy's own error if the bins are not monotonic.
        np.digitize(0, bare)
    if is_plain(rises) and rises:
        return searchsorted(bins, x, side)
    return where(rises, searchsorted(bins, x, side), len(bins) - searchsorted(bins[::-1], x, side))


@implements(np.interp)
def _interp(
    x: Array, xp: Array, fp: Array, left: Array = None, right: Array = None, period: Any = None
) -> Array:
    x, xp, fp = cast(x, float), cast(xp, float), as_array(fp)
    fp = cast(fp, np.result_type(fp.dtype, float))
    if xp.ndim != 1 or xp.shape != fp.shape:
        raise ValueError("fp and xp are not of the same length")
    if period is not None:
        x, order = x % abs(period), np.argsort(xp % abs(period))
        xp, fp = gather(xp % abs(period), order), gather(fp, order)
        xp = np.concatenate([xp[-1:] - abs(period), xp, xp[:1] + abs(period)])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    j = np.clip(searchsorted(xp, x, "right") - 1, 0, max(len(xp) - 2, 0))
    x0, x1, f0, f1 = gather(xp, j), gather(xp, j + 1), gather(fp, j), gather(fp, j + 1)
    inside = where(x1 == x0, f1, f0 + (f1 - f0) / where(x1 == x0, 1, x1 - x0) * (x - x0))
    # At the last knot NumPy returns the tabulated value, without the formula's round-off.
    inside = restated(inside, where, (), x == x1, f1, inside)
    below, above = fp[0] if left is None else left, fp[-1] if right is None else right
    return where(x < xp[0], below, where(x > xp[-1], above, inside))


@implements(np.unwrap)
def _unwrap(p: Array, discont: Any = None, axis: int = -1, *, period: Any = 2 * np.pi) -> Array:
    """Each jump of at least `discont` is reduced, by whole periods, to the one nearest to zero."""
    phase, half = np.moveaxis(cast(p, common_type(p, period)), axis, 0), period / 2
    jumps = phase[1:] - phase[:-1]
    nearest = (jumps + half) % period - half
    # A jump of exactly half a period keeps its sign.
    nearest = where((nearest == -half) & (jumps > 0), half, nearest)
    changes = where(abs(jumps) < (half if discont is None else discont), 0, nearest - jumps)
    later = cast(phase[1:] + np.cumsum(changes, 0), phase.dtype)
    return np.moveaxis(call(np.concatenate, [phase[:1], later]), 0, axis)


@implements(np.bincount)
def _bincount(x: Array, weights: Array = None, minlength: int = 0) -> Array:
    minlength = int(minlength)
    values = np.ones((), np.int64) if weights is None else as_array(weights)
    if weights is not None:
        values = cast(values, np.result_type(values.dtype, float))
    if is_plain(x := plain(as_array(x))):
        return static_scatter_add(
            values, x.astype(np.int64), (max(minlength, int(x.max(initial=-1)) + 1),)
        )
    if not minlength:
        raise Untraceable("the length of np.bincount changes from step to step. Give minlength")
    require((x >= 0) & (x < minlength))
    return scatter_add(values, cast(x, np.int64), (minlength,))
