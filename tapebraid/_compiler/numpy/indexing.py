"""Assignment, and indexing by traced integers and masks."""

import math
import operator
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import assigned
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.array.store import Lens
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array, Shape
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.selection import Selection
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.gather import gather, scatter_add


def _parts(key: Any) -> list[Any]:
    """The items of `key` as a list. The result of np.nonzero(mask) is replaced by the mask."""
    parts = list(key) if type(key) is tuple else [key]
    parts = [slice(*x.indices(2**62)) if type(x) is slice and not is_plain(x) else x for x in parts]
    if parts and all(type(part) is Selection for part in parts):
        mask = parts[0].mask
        found = plain([Selection.spread(part, mask) for part in parts])
        if is_plain(found) and np.array_equal(found, np.indices(mask.shape)):
            return [mask]
    return [part if is_plain(part) else as_array(part) for part in parts]


def _masked(x: Traced, key: Any) -> tuple[Traced, Array] | None:
    """If `key` holds a traced mask, the view of `x` that its other items select, and the mask.

    The mask is broadcast to the shape of the view. Returns None for any other key.
    """
    parts = _parts(key)
    masks = [i for i, part in enumerate(parts) if type(part) is Traced and part.dtype == bool]
    if not masks:
        return None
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


def flat_index(shape: Shape, key: Any) -> Array:
    """The flat positions of ``x[key]`` in an array of this `shape`. `key` may hold traced integers.

    The position is the sum over the axes of stride × coordinate. To get each coordinate in the
    shape of the result, NumPy indexes a constant array, with constants in place of the traced items
    of `key`. So all its rules for advanced indexing are followed without being written again.
    """
    parts = _parts(key)

    def axes_taken(part: Any) -> int:
        if part is None or part is Ellipsis:
            return 0
        is_mask = type(part) is not slice and as_array(part).dtype == bool
        return np.ndim(part) if is_mask else 1

    def found(array: Any, stand_in: Any) -> Any:
        return array[tuple(stand_in(i, k) if type(k) is Traced else k for i, k in enumerate(parts))]

    def along(axis: int, values: Any) -> Any:
        return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - axis - 1)), wide)

    def zeros(i: int, part: Traced) -> Any:
        return np.zeros(part.shape, part.dtype)[()]

    strides = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
    counts = [*map(axes_taken, parts)]
    counts = [
        len(shape) - sum(counts) if k is Ellipsis else n for k, n in zip(parts, counts, strict=True)
    ]
    dynamic = {sum(counts[:i]): i for i, part in enumerate(parts) if type(part) is Traced}
    # An axis with a traced index may be very long, so no array of its length is made.
    wide = tuple(parts[dynamic[a]].size if a in dynamic else n for a, n in enumerate(shape))
    index = found(np.broadcast_to(0, shape), zeros)
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        if axis not in dynamic:
            index = index + stride * found(along(axis, np.arange(length)), zeros)
            continue
        part = cast(parts[dynamic[axis]], np.int64)
        require((part >= -length) & (part < length))
        entry = found(
            along(axis, np.arange(part.size)),
            lambda i, k, own=dynamic[axis]: positions(k.shape)[()] if i == own else zeros(i, k),
        )
        index = index + stride * np.ravel(where(part < 0, part + length, part))[entry]
    return index


@implements(operator.getitem)
def getitem(x: Traced, key: Any) -> Any:
    """``x[key]`` for a `key` with traced items. Where NumPy gives a view, this gives a `Lens`."""
    if masked := _masked(x, key):
        return Selection(np.copy(masked[0]), masked[1])
    index = flat_index(x.shape, key)
    parts = _parts(key)
    is_view = index.shape or any(part is Ellipsis for part in parts)
    if not is_view or any(type(part) is not slice and np.ndim(part) for part in parts):
        return gather(x, index)

    def put(node: Node) -> None:
        _put(x, index, traced(node))

    first = x.layout[tuple(0 if type(part) is Traced else part for part in parts)]
    layout_known = x.layout_known and first.flags.c_contiguous
    return Traced(Lens(lambda: node_of(gather(x, index)), put, x), layout_known=layout_known)


@implements(operator.setitem)
def setitem(x: Traced, key: Any, value: Any) -> None:
    if is_plain(key):
        x.write(key, node_of(cast(value, x.dtype)))
    elif masked := _masked(x, key):
        view, mask = masked
        view[...] = where(mask, cast(Selection.spread(value, mask), x.dtype), view)
    else:
        _put(x, flat_index(x.shape, key), value)


def _put(x: Traced, index: Array, value: Array) -> None:
    """Write `value` at traced flat positions. A position that is repeated counts as a fault."""
    if x.is_captured:
        raise Untraceable("it keeps a record in an array that outlasts the call")
    hits = scatter_add(np.ones((), np.int64), index, x.shape)
    require(hits <= 1)
    x[...] = where(hits > 0, scatter_add(cast(value, x.dtype), index, x.shape), x)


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
        change = scatter_add(as_array(values[0]), flat_index(x.shape, key), x.shape)
    else:
        raise Untraceable(f"np.{ufunc.__name__}.at is given indices that change from step to step")
    assigned(x, ufunc(x, change))
