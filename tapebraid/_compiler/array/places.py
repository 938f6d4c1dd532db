"""Finds which entries of a store an index or a function picks, by letting NumPy pick them.

Each view of a store is represented by a plain array with the same shape and strides, its layout.
For a small store, the entries of the layout are flat positions. For a large one they are bytes that
are never touched, so that only the strides carry information and a slice costs no time or memory.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._compiler.ir.boxes import Strided, is_large, whole
from tapebraid._compiler.ir.rearrange import Piece
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import NDArray, Shape

_MOST_RUNS = 32
"""An array of indices is cut into evenly spaced runs, if it has at most so many."""


class Picked(NamedTuple):
    """An array of this `shape`, each of whose `pieces` has its source in the store."""

    shape: Shape
    pieces: list[Piece]

    def table(self) -> NDArray:
        found = np.empty(self.shape, np.int64)
        for _, target, source in self.pieces:
            target.view(found)[...] = source.table()
        return found


Places = Picked | NDArray | int
"""Flat positions in a store."""


def table_of(places: Places) -> NDArray:
    return places.table() if isinstance(places, Picked) else np.asarray(places)


def as_view(table: NDArray) -> Strided | None:
    """The strided view that has the positions in `table`, if there is one."""
    first, units = int(table.flat[0]), np.eye(table.ndim, dtype=int)
    pairs = zip(table.shape, units, strict=True)
    steps = [int(table[tuple(unit)]) - first if n > 1 else 0 for n, unit in pairs]
    view = Strided(first, table.shape, tuple(steps))
    return view if np.array_equal(view.table(), table) else None


def as_places(table: NDArray, shape: Shape) -> Places:
    """`table` in the best form for a store of this `shape`. A large one prefers strides."""
    view = as_view(table) if is_large(shape) and table.size else None
    return (
        table if view is None else Picked(table.shape, [Piece(None, Strided.of(table.shape), view)])
    )


def layout_of(shape: Shape) -> NDArray:
    """The layout of a whole store."""
    return _blank(shape) if is_large(shape) else positions(shape)


@lru_cache(maxsize=16)
def _blank(shape: Shape) -> NDArray:
    array = np.zeros(shape, np.int8)
    array.flags.writeable = False
    return array


def is_blank(layout: NDArray) -> bool:
    return bool(layout.itemsize == 1)


def base_of(array: NDArray) -> Any:
    """The array that owns the memory of `array`."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def is_view(result: Any, array: NDArray) -> bool:
    """Whether `result`, or each array in a list of results, shares memory with `array`."""
    if isinstance(result, (list, tuple)):
        return all(is_view(part, array) for part in result)
    return type(result) is np.ndarray and np.may_share_memory(result, array)


def layout_in(base: NDArray, view: NDArray) -> NDArray:
    """The layout of the plain array `view`, in a store that stands for the memory of `base`."""
    if not base.flags.forc or base.dtype != view.dtype:
        raise Untraceable("it writes to an array that shares memory with one of another layout")
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    flat = layout_of((base.size,))
    strides = [stride // base.itemsize * flat.itemsize for stride in view.strides]
    if is_blank(flat):
        return np.ndarray(view.shape, flat.dtype, flat, start, strides)
    return as_strided(flat[start:], view.shape, strides, writeable=False)


def strided(layout: NDArray) -> Strided:
    """The positions of a view that is not empty."""
    if not is_blank(layout):
        return Strided(int(layout.flat[0]), layout.shape, tuple([s // 8 for s in layout.strides]))
    # Stride tricks put an object that is no array between a view and the owner of its memory.
    owner: Any = layout
    while owner.base is not None:
        owner = owner.base
    return Strided(layout.ctypes.data - owner.ctypes.data, layout.shape, layout.strides)


def places_of(layout: NDArray) -> Places:
    """The places of all entries of a view."""
    if not layout.size:
        return np.zeros(layout.shape, np.int64)
    if not (is_blank(layout) or is_large(layout.shape)):
        return layout
    return Picked(layout.shape, [Piece(None, Strided.of(layout.shape), strided(layout))])


def moved_places(layout: NDArray, function: Callable[[Any], Any]) -> Any:
    """The table of the places that `function` picks from a view."""
    if not is_blank(layout):
        return function(layout)
    offset, shape, strides = strided(layout)
    # The function picks the same entries of each coordinate, and those arrays take no memory.
    found = function(np.broadcast_to(offset, shape))
    for index, stride in zip(np.indices(shape, sparse=True), strides, strict=True):
        found = found + function(np.broadcast_to(index * stride, shape))
    return found


def indexed_places(layout: NDArray, key: Any) -> Places:
    """The places of ``view[key]``, for a constant `key`."""
    parts = key if type(key) is tuple else (key,)
    if not is_blank(layout):
        found = layout[key]
        return places_of(found) if is_view(found, layout) else found
    arrays = [i for i, part in enumerate(parts) if not _is_basic(part)]
    if not arrays:
        return places_of(layout[parts if any(x is ... for x in parts) else (*parts, ...)])
    picked = _by_one_array(layout, parts, arrays[0]) if len(arrays) == 1 else None
    return picked or moved_places(layout, lambda array: array[key])


def _is_basic(part: Any) -> bool:
    return part is None or part is ... or type(part) in (slice, int) or isinstance(part, np.integer)


def _by_one_array(layout: NDArray, parts: tuple[Any, ...], at: int) -> Picked | None:
    """The places of a key whose only array is its item `at`, if they are a few slices."""
    if np.ndim(parts[at]) != 1:
        return None
    view = layout[(*parts[:at], slice(None), *parts[at + 1 :])]
    integers = [i for i, part in enumerate(parts) if isinstance(part, (int, np.integer))]
    axis = at - sum(i < at for i in integers)
    if any(part is ... for part in parts[:at]):
        axis = view.ndim - len(parts) + at + sum(i > at for i in integers)
    # NumPy moves the array's axis to the front, if a slice stands between it and an integer.
    if np.ptp([at, *integers]) > len(integers):
        view, axis = np.moveaxis(view, axis, 0), 0
    return along(view, axis, np.arange(view.shape[axis])[parts[at]])


def along(layout: NDArray, axis: int, index: NDArray) -> Picked | None:
    """The places of ``np.take(view, index, axis)``; None if `index` is not a few even runs."""
    if not layout.size * index.size:
        return None
    view, steps = strided(layout), np.diff(index)
    shape = (*view.shape[:axis], len(index), *view.shape[axis + 1 :])
    turns = np.flatnonzero(np.diff(steps)) + 1
    pieces: list[Piece] = []
    first = 0
    while first < len(index):
        if len(pieces) == _MOST_RUNS:
            return None
        later = np.searchsorted(turns, first, "right")
        stop = int(turns[later]) + 1 if later < len(turns) else len(index)
        # Any two entries are evenly spaced, but the second may belong to a run of its own.
        stop -= bool(stop - first == 2 and abs(steps[first]) > 1)
        step = int(steps[first]) if stop - first > 1 else 0
        box = (*whole(shape[:axis]), (first, stop), *whole(shape[axis + 1 :]))
        target = Strided.of(shape, box)
        strides = (*view.strides[:axis], step * view.strides[axis], *view.strides[axis + 1 :])
        offset = view.offset + int(index[first]) * view.strides[axis]
        pieces.append(Piece(None, target, Strided(offset, target.shape, strides)))
        first = stop
    return Picked(shape, pieces)
