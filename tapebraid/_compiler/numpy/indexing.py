"""Assignment, and indexing by traced integers and masks."""

import math
import operator
from itertools import accumulate
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import assigned
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.boxes import Strided
from tapebraid._compiler.ir.recording import NeedsValue, Untraceable, current
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array, Shape
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.selection import Selection
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.gather import gather, scatter_add
from tapebraid._compiler.primitives.integers import bounds, constant_difference
from tapebraid._compiler.primitives.shifted import Located, ShiftedView, located


def _parts(key: Any) -> list[Any]:
    """The items of `key` as a list. The result of np.nonzero(mask) is replaced by the mask."""
    parts = list(key) if type(key) is tuple else [key]
    if parts and all(type(part) is Selection for part in parts):
        mask = parts[0].mask
        found = plain([Selection.spread(part, mask) for part in parts])
        if is_plain(found) and np.array_equal(found, np.indices(mask.shape)):
            return [mask]
    return [x if is_plain(x) or type(x) is slice else as_array(x) for x in parts]


def _masked(x: Traced, key: Any) -> tuple[Traced, Array] | None:
    """If `key` holds a traced mask, the view of `x` that its other items select, and the mask.

    The mask is broadcast to the shape of the view. Returns None for any other key.
    """
    parts = _parts(key)
    masks = [i for i, part in enumerate(parts) if type(part) is Traced and part.dtype == bool]
    if not masks:
        return None
    if not all(is_plain(part) for part in parts if type(part) is slice):
        Selection.refuse()
    before, mask, after = parts[: masks[0]], parts[masks[0]], parts[masks[0] + 1 :]
    # If there are both slices and integers beside the mask, NumPy may move axes. That is refused.
    others = before + after
    if not any(all(isinstance(k, kind) for k in others) for kind in (slice, (int, np.integer))):
        Selection.refuse()
    view = x[(*before, *[slice(None)] * mask.ndim, *after, ...)]
    first = sum(type(k) is slice for k in before)
    if mask.shape != view.shape[first : first + mask.ndim]:
        Selection.refuse()
    mask = mask.reshape(mask.shape + (1,) * (view.ndim - first - mask.ndim))
    return view, np.broadcast_to(mask, view.shape).copy()


def _axes(shape: Shape, parts: list[Any]) -> list[int]:
    """For each item of a key, the first axis that it indexes."""

    def taken(part: Any) -> int:
        if part is None or part is Ellipsis:
            return 0
        is_mask = type(part) is not slice and as_array(part).dtype == bool
        return np.ndim(part) if is_mask else 1

    counts = list(map(taken, parts))
    rest = len(shape) - sum(counts)
    if rest < 0:
        raise IndexError(f"too many indices for an array of {len(shape)} dimensions")
    counts = [rest if k is Ellipsis else n for k, n in zip(parts, counts, strict=True)]
    return [0, *accumulate(counts)][:-1]


def _coordinate(index: Array, length: int) -> Array:
    """A traced `index` into an axis of this `length`, counted from the start."""
    if index.dtype.kind not in "iu":
        raise IndexError(f"A number of type {index.dtype} is not a valid index")
    index = cast(index, np.int64)
    low, high = bounds(node_of(index))
    if low < -length or high >= length:
        require((index >= -length) & (index < length))
    return index if low >= 0 else where(index < 0, index + length, index)


def _moving_slice(part: slice, length: int) -> tuple[Array, slice]:
    """The start of a slice with traced bounds, and a slice of that length which starts at 0."""
    step = 1 if part.step is None else operator.index(part.step)
    ends = [x for x in (part.start, part.stop) if x is not None and as_array(x).dtype.kind in "iu"]
    span = constant_difference(*map(node_of, ends[::-1])) if len(ends) == 2 else None
    if span is None or not 0 < span * step <= length * abs(step):
        raise NeedsValue(
            "it takes a slice whose length changes from step to step, or within a loop. Keep all "
            "the entries, and choose with np.where"
        )
    first = cast(part.start if step > 0 else part.stop + 1, np.int64)
    # NumPy would shorten a slice that passes an end, or count it from the other end.
    least, most = int(step < 0), length - abs(span)
    low, high = bounds(node_of(first))
    if low < least or high > most:
        require((first >= least) & (first <= most))
    return first, slice(0, span, step) if step > 0 else slice(-span - 1, None, step)


def _shifted(x: Traced, key: Any) -> tuple[Located, tuple[Any, ...]]:
    """`x` moved by the traced numbers in `key`, and the key that has 0 in place of each."""
    parts, where_is = _parts(key), located(x)
    shift = where_is.shift
    for i, (axis, part) in enumerate(zip(_axes(x.shape, parts), list(parts), strict=True)):
        if type(part) is slice and not is_plain(part):
            start, parts[i] = _moving_slice(part, x.shape[axis])
        elif type(part) is Traced and not part.shape:
            start, parts[i] = _coordinate(part, x.shape[axis]), 0
        else:
            continue
        shift = shift + where_is.view.strides[axis] * start
    return where_is._replace(shift=shift), tuple(parts)


def flat_index(view: Strided, key: Any) -> Array:
    """The positions of ``view[key]``, for a `key` that may hold arrays of traced integers.

    The position is the sum over the axes of stride × coordinate. To get each coordinate in the
    shape of the result, NumPy indexes a constant array, with constants in place of the traced items
    of `key`. So all its rules for advanced indexing are followed without being written again.
    """
    parts, (offset, shape, strides) = _parts(key), view

    def found(array: Any, stand_in: Any) -> Any:
        return array[tuple(stand_in(i, k) if type(k) is Traced else k for i, k in enumerate(parts))]

    def along(axis: int, values: Any) -> Any:
        return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - axis - 1)), wide)

    def zeros(i: int, part: Traced) -> Any:
        return np.zeros(part.shape, part.dtype)[()]

    dynamic = {axis: i for i, axis in enumerate(_axes(shape, parts)) if type(parts[i]) is Traced}
    # An axis with a traced index may be very long, so no array of its length is made.
    wide = tuple(parts[dynamic[a]].size if a in dynamic else n for a, n in enumerate(shape))
    index = found(np.broadcast_to(offset, shape), zeros)
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        if axis not in dynamic:
            index = index + stride * found(along(axis, np.arange(length)), zeros)
            continue
        part = _coordinate(parts[dynamic[axis]], length)
        entry = found(
            along(axis, np.arange(part.size)),
            lambda i, k, own=dynamic[axis]: positions(k.shape)[()] if i == own else zeros(i, k),
        )
        index = index + stride * np.ravel(part)[entry]
    return index


def _shifted_view(x: Traced, where_is: Located, key: tuple[Any, ...]) -> Traced:
    """The view ``x[key]`` for a `key` of integers and slices, moved to `where_is`."""
    _, shape, strides = where_is.view
    parts = [k for k in key if k is not None]
    offset, kept = where_is.view.offset, dict(enumerate(zip(shape, strides, strict=True)))
    for axis, part in zip(_axes(shape, parts), parts, strict=True):
        if part is not Ellipsis:
            picked = range(shape[axis])[part]
            offset += strides[axis] * (picked if isinstance(picked, int) else picked.start)
            del kept[axis]
            if isinstance(picked, range):
                kept[axis] = len(picked), strides[axis] * picked.step
    layout = x.layout[key if any(k is Ellipsis for k in key) else (*key, ...)]
    # Axes of length 1, such as new ones, can have any stride.
    steps = (stride for _, (n, stride) in sorted(kept.items()) if n != 1)
    view = Strided(
        offset, layout.shape, tuple([0 if n == 1 else next(steps) for n in layout.shape])
    )
    window = ShiftedView(where_is._replace(view=view), x)
    return Traced(window, layout_known=x.layout_known and layout.flags.c_contiguous)


def _has_arrays(key: Any) -> bool:
    return any(type(part) is not slice and np.ndim(part) for part in _parts(key))


@implements(operator.getitem)
def getitem(x: Traced, key: Any) -> Any:
    """``x[key]`` for a `key` with traced items. It is a view wherever NumPy gives one."""
    if masked := _masked(x, key):
        return Selection(np.copy(masked[0]), masked[1])
    # Outside a loop it costs little to make `x` by itself, and a large grid is quicker so.
    is_whole = not current.get().loop_depth and _has_arrays(key)
    if is_whole and all(is_plain(k) for k in _parts(key) if type(k) is slice):
        return gather(x, flat_index(Strided.of(x.shape), key))
    where_is, key = _shifted(x, key)
    if _has_arrays(key):
        return traced(where_is.read(flat_index(where_is.view, key)))
    window = _shifted_view(x, where_is, key)
    return window if window.shape or any(k is Ellipsis for k in key) else traced(window.node)


@implements(operator.setitem)
def setitem(x: Traced, key: Any, value: Any) -> None:
    if is_plain(key):
        x.write(key, node_of(cast(value, x.dtype)))
    elif masked := _masked(x, key):
        view, mask = masked
        view[...] = where(mask, cast(Selection.spread(value, mask), x.dtype), view)
    elif not _has_arrays(key):
        _shifted_view(x, *_shifted(x, key))[...] = value
    else:
        where_is, key = _shifted(x, key)
        index = flat_index(where_is.view, key)
        _require_distinct(index, where_is.owner.shape)
        where_is.write(index, value)


def _require_distinct(index: Array, shape: Shape) -> None:
    """A position that is written to twice at once counts as a fault."""
    flat = np.ravel(index)
    if flat.size**2 < math.prod(shape):
        require(np.triu(flat[:, None] == flat, 1) == 0)
    else:
        require(scatter_add(np.ones((), np.int64), index, shape) <= 1)


def scattered_into(ufunc: np.ufunc, x: Any, key: Any, *values: Any) -> None:
    """``ufunc.at(x, key, *values)``, which applies `ufunc` once for each time that `key` names a
    place.
    """
    key, x = plain(key), x if type(x) is Traced else wrap(x) if is_plain(plain(values)) else x
    if is_plain(key):
        # Places may be repeated. Each round applies the first remaining value for every place.
        places = np.ravel(positions(x.shape)[key])
        flat = [np.ravel(np.broadcast_to(v, positions(x.shape)[key].shape)) for v in values]
        if ufunc not in (np.add, np.subtract) or np.bincount(places, minlength=1).max() <= 4:
            left, result = np.arange(places.size), np.array(np.ravel(x), like=x)
            while left.size:
                now = left[np.unique(places[left], return_index=True)[1]]
                result[places[now]] = ufunc(result[places[now]], *(v[now] for v in flat))
                left = np.setdiff1d(left, now)
            assigned(x, result.reshape(x.shape))
            return
        change = FUNCTIONS[np.bincount](places, flat[0], x.size).reshape(x.shape)
    elif ufunc in (np.add, np.subtract) and not _masked(x, key):
        change = scatter_add(as_array(values[0]), flat_index(Strided.of(x.shape), key), x.shape)
    else:
        raise Untraceable(f"np.{ufunc.__name__}.at is given indices that change from step to step")
    assigned(x, ufunc(x, change))
