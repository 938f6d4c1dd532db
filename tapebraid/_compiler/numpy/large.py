"""Rolls, pads and concatenations of large arrays, as a few strided pieces and not as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind_rearranged
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.ir.boxes import Strided, difference, is_large, whole
from tapebraid._compiler.ir.rearrange import Piece
from tapebraid._compiler.ir.types import Array, Shape
from tapebraid._compiler.primitives.elementwise import cast

_MOST_JOINED = 64


def rolled(x: Traced, shift: Any, axis: Any) -> Array:
    if axis is None:
        return rolled(np.ravel(x), shift, 0).reshape(x.shape)  # type: ignore[arg-type]
    np.roll(np.zeros((1,) * x.ndim), shift, axis)  # NumPy raises its own errors for bad arguments.
    for by, along in np.broadcast(shift, axis):
        x = x.taken(np.roll(np.arange(x.shape[along]), by), int(along) % x.ndim)
    return traced(node_of(x))


def _widths(x: Array, width: Any) -> list[list[int]]:
    """How much `np.pad` adds before and after each axis."""
    marked = np.pad(np.ones((1,) * x.ndim, bool), width)
    before = np.argwhere(marked)[0].tolist()
    return [[low, n - low - 1] for low, n in zip(before, marked.shape, strict=True)]


def extended(x: Traced, width: Any, mode: str) -> Array:
    """``np.pad`` in a `mode` that repeats entries of `x`."""
    for axis, sides in enumerate(_widths(x, width)):
        x = x.taken(np.pad(np.arange(x.shape[axis]), sides, mode), axis)  # type: ignore[call-overload]
    return traced(node_of(x))


def filled_around(x: Array, width: Any, fill: Array) -> Array:
    """``np.pad`` with the number `fill`."""
    sides = list(zip(x.shape, _widths(x, width), strict=True))
    shape = tuple([low + n + high for n, (low, high) in sides])
    inside = tuple([(low, low + n) for n, (low, _) in sides])
    pieces = [Piece(x, Strided.of(shape, inside), Strided.of(x.shape))]
    for target in (Strided.of(shape, box) for box in difference(whole(shape), inside)):
        pieces.append(Piece(fill, target, Strided(0, target.shape, (0,) * len(shape))))
    return bind_rearranged(pieces, shape, x.dtype)


def joined(function: Any, arrays: Any, axis: Any = 0, *others: Any, **options: Any) -> Array | None:
    """``function(arrays, axis)``, if that joins a few arrays to a large one; otherwise None."""
    if type(arrays) not in (list, tuple) or others or options or type(axis) is not int:
        return None
    if len(arrays) > _MOST_JOINED or not all(type(x) in (Traced, np.ndarray) for x in arrays):
        return None
    if not is_large((sum(x.size for x in arrays),)) or any(x.dtype.hasobject for x in arrays):
        return None
    shapes, rank = [x.shape for x in arrays], arrays[0].ndim
    if function in (np.stack, np.array) or (function is np.vstack and rank == 1):
        rank += 1
    elif (function, rank) in ((np.dstack, 2), (np.column_stack, 1)):
        rank, axis = rank + 1, -1
    elif function is np.hstack:
        axis = int(rank > 1)
    elif function not in (np.concatenate, np.vstack):
        return None
    if not -rank <= axis < rank:
        return None
    axis %= rank
    if rank > arrays[0].ndim:
        shapes = [(*shape[:axis], 1, *shape[axis:]) for shape in shapes]
    # If the shapes do not fit, NumPy is left to say so.
    fit = len({(len(shape), shape[:axis], shape[axis + 1 :]) for shape in shapes}) == 1
    return _side_by_side(arrays, shapes, axis) if fit else None


def _side_by_side(arrays: Sequence[Array], shapes: Sequence[Shape], axis: int) -> Array:
    """The concatenation of `arrays`, each of which is taken to have the matching shape."""
    dtype, first = np.result_type(*{x.dtype for x in arrays}), shapes[0]
    shape = (*first[:axis], sum(own[axis] for own in shapes), *first[axis + 1 :])
    pieces, start = [], 0
    for x, own in zip(arrays, shapes, strict=True):
        box = (*whole(shape[:axis]), (start, start + own[axis]), *whole(shape[axis + 1 :]))
        pieces.append(Piece(cast(x, dtype), Strided.of(shape, box), Strided.of(own)))
        start += own[axis]
    return bind_rearranged(pieces, shape, dtype)
