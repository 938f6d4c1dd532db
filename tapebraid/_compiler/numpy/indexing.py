"""Assignment, and indexing by traced integers and masks."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from tapebraid._compiler.array.traced import (
    FUNCTIONS,
    Partial,
    Traced,
    as_array,
    assigned,
    bind,
    implements,
    is_plain,
    node_of,
    plain,
    require,
    traced,
    wrap,
)
from tapebraid._compiler.ir.graph import Array, Node, Op, Shape, Untraceable
from tapebraid._compiler.ir.picking import Lens, positions
from tapebraid._compiler.numpy.elementwise import cast, where

ANY_LENGTH = (-1,)
"""The shape of a table whose length a program need not know, as its indices are sure to fit."""


@dataclass(frozen=True)
class Take(Op):
    """The entries of a table at traced flat positions, which are clipped to it."""

    def evaluate(self, *x: Any) -> Any:
        table, index = x
        if table.shape[-1] == 1:
            return table.take(index, mode="clip")
        k = table.shape[-1]
        return table.take(np.clip(index, 0, table.size // k - 1) * k + np.arange(k))

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return take(dots[0], x[1])

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [deposit(bar, x[1], x[0].shape), None]


@dataclass(frozen=True)
class Deposit(Op):
    """Each entry is added to an array of zeros, at a traced flat position that is clipped to it."""

    shape: Shape

    def evaluate(self, *x: Any) -> Any:
        values, index = np.broadcast_arrays(*x)
        k, size = values.shape[-1], math.prod(self.shape)
        out = np.zeros(size * k, values.dtype)
        np.add.at(out, np.clip(index, 0, size - 1) * k + np.arange(k), values)
        return out.reshape((*self.shape, k))

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return deposit(dots[0], x[1], self.shape)

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [take(bar, x[1]), None]


def take(table: Array, index: Array) -> Array:
    if is_plain(index := plain(index)) and table.shape != ANY_LENGTH:
        return np.ravel(table)[np.clip(index, 0, table.size - 1)]
    return bind(Take(), [table, index], index.shape, table.dtype)


def deposit(values: Array, index: Array, shape: Shape) -> Array:
    values = np.broadcast_to(values, index.shape)
    return bind(Deposit(shape), [values, index], shape, values.dtype)


class Selection(Partial, np.lib.mixins.NDArrayOperatorsMixin):
    """``x[mask]`` for a traced mask. Its length is not known, so it keeps all of x."""

    def __init__(self, values: Array, mask: Array) -> None:
        self.values, self.mask, self.dtype = values, mask, values.dtype

    @staticmethod
    def applied(function: Any, *inputs: Any) -> "Selection":
        mask = next(x.mask for x in inputs if type(x) is Selection)
        return Selection(function(*(Selection.spread(x, mask) for x in inputs)), mask)

    @staticmethod
    def spread(x: Any, mask: Array) -> Array:
        """`x`, which has one entry for each that `mask` selects, among all the entries."""
        if type(x) is Selection and node_of(x.mask) is node_of(mask):
            return x.values
        if type(x) is Selection or np.ndim(x):
            Selection.refuse()
        return x

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", (None,))[0] is self:
            self.values = cast(ufunc(*inputs).values, self.dtype)
            return self
        return FUNCTIONS[np.ufunc](ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return Selection.call(function, *args, **kwargs)

    @staticmethod
    def call(function: Any, *args: Any, **kwargs: Any) -> Any:
        if function in (np.sum, np.prod, np.mean, np.max, np.min, np.any, np.all) and not args[1:]:
            if function in (np.max, np.min):
                require(np.any(args[0].mask))
            return FUNCTIONS[function](*args) if not kwargs else Selection.refuse()
        if function in (np.where, np.clip, np.real, np.imag) and not kwargs:
            return Selection.applied(function, *args)
        return Selection.refuse()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np, name):
            raise AttributeError(name)
        function = getattr(np, name)
        if name in ("size", "shape", "ndim", "real", "imag"):
            return Selection.call(function, self)
        return lambda *args, **kwargs: Selection.call(function, self, *args, **kwargs)

    @staticmethod
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable(
            "it makes an array whose length changes from step to step, by selecting with a mask. "
            "Keep all the entries, and choose with np.where"
        )

    __len__ = __iter__ = __getitem__ = __array__ = __bool__ = refuse


@implements(np.nonzero)
def _nonzero(a: Array) -> Any:
    mask = cast(a, bool).__copy__()
    if is_plain(value := plain(mask)):
        return wrap(np.nonzero(value))
    return tuple(Selection(index, mask) for index in np.indices(mask.shape))


def _parts(key: Any) -> list[Any]:
    """What `key` has for each axis. All that np.nonzero gave counts as the mask that it had."""
    parts = list(key) if type(key) is tuple else [key]
    if parts and all(type(part) is Selection for part in parts):
        mask = parts[0].mask
        found = plain([Selection.spread(part, mask) for part in parts])
        if is_plain(found) and np.array_equal(found, np.indices(mask.shape)):
            return [mask]
    return [part if is_plain(part) else as_array(part) for part in parts]


def _masked(x: Traced, key: Any) -> tuple[Traced, Array] | None:
    """If `key` has a traced mask: a view of `x`, and a mask for each entry of that view."""
    parts = _parts(key)
    masks = [i for i, part in enumerate(parts) if type(part) is Traced and part.dtype == bool]
    if not masks:
        return None
    before, mask, after = parts[: masks[0]], parts[masks[0]], parts[masks[0] + 1 :]
    others = before + after  # with both slices and integers among them, NumPy may move axes
    if not any(all(isinstance(k, kind) for k in others) for kind in (slice, (int, np.integer))):
        Selection.refuse()
    view = x[(*before, *[slice(None)] * mask.ndim, *after, ...)]
    first = sum(type(k) is slice for k in before)
    if mask.shape != view.shape[first : first + mask.ndim]:
        Selection.refuse()
    mask = mask.reshape(mask.shape + (1,) * (view.ndim - first - mask.ndim))
    return view, np.broadcast_to(mask, view.shape).copy()


def flat_index(shape: Shape, key: Any) -> Array:
    """The flat positions of ``x[key]``, where `key` may hold traced integers."""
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
    # A traced axis may be as long as the time grid, so no array is made of that length.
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
    if masked := _masked(x, key):
        return Selection(np.copy(masked[0]), masked[1])
    index = flat_index(x.shape, key)
    parts = _parts(key)
    is_view = index.shape or any(part is Ellipsis for part in parts)
    if not is_view or any(type(part) is not slice and np.ndim(part) for part in parts):
        return take(x, index)

    def put(node: Node) -> None:
        _put(x, index, traced(node))

    first = x.layout[tuple(0 if type(part) is Traced else part for part in parts)]
    exact = x.exact and first.flags.c_contiguous
    return Traced(Lens(lambda: node_of(take(x, index)), put, x), exact=exact)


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
    """Write at traced flat positions."""
    if x.is_captured:
        raise Untraceable("it keeps a record in an array that outlasts the call")
    hits = deposit(np.ones((), np.int64), index, x.shape)
    require(hits <= 1)
    x[...] = where(hits > 0, deposit(cast(value, x.dtype), index, x.shape), x)


def scattered_into(ufunc: Any, x: Any, key: Any, *values: Any) -> None:
    """``ufunc.at``"""
    key, x = plain(key), x if type(x) is Traced else wrap(x) if is_plain(plain(values)) else x
    if is_plain(key):
        # Each pass takes the first of the entries that are left for each place.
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
        change = deposit(as_array(values[0]), flat_index(x.shape, key), x.shape)
    else:
        raise Untraceable(f"np.{ufunc.__name__}.at is given indices that change from step to step")
    assigned(x, ufunc(x, change))
