"""Functions that make, copy, reshape, join and pad arrays.

Most only move entries. For those, NumPy's own function is run on arrays of positions, and its
result says where each entry comes from. The commonest have a form in `large` that needs no table.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind_static_gather
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import COPYING, FUNCTIONS, KEEPING_ORDER, implements
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.places import layout_of
from tapebraid._compiler.array.store import Store
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.static_gather import SHIFT, positions, static_gather_few
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy import large
from tapebraid._compiler.numpy.elementwise import common_type
from tapebraid._compiler.numpy.selection import Selection
from tapebraid._compiler.numpy.structured import from_tuples, has_number_fields
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.foreign import without_rule


def _named(names: str, module: Any = np) -> list[Any]:
    """The functions of these `names` that the installed release of NumPy has."""
    return [getattr(module, name) for name in names.split() if hasattr(module, name)]


def _settings(args: Sequence[Any], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The other arguments of a function that moves entries, which must be constant."""
    args, options = plain(tuple(args)), {key: plain(x) for key, x in options.items()}
    if not is_plain([args, *options.values()]):
        raise Untraceable("a shift, a count or a shape changes from step to step")
    if any(isinstance(x, str) and x in "AK" for x in (*args, *options.values())):
        raise Untraceable('it depends on the order of an array in memory. Use order="C"')
    return args, options


def _moving(function: Any, a: Array, *args: Any, **options: Any) -> Any:
    """The entry for a `function` that moves the entries of one array, and may give a view."""
    args, options = _settings(args, options)
    return wrap(as_array(a)).rearranged(lambda x: function(x, *args, **options))


def _roll(a: Array, shift: Any, axis: Any = None) -> Array:
    (shift, axis), _ = _settings((shift, axis), {})
    x = wrap(as_array(a))
    return large.rolled(x, shift, axis) if is_large(x.shape) else _moving(np.roll, x, shift, axis)


def _reshaping(function: Any, a: Array, *args: Any, **options: Any) -> Any:
    """The entry for `ravel` and `reshape`, which give a view only in some orders in memory."""
    x = wrap(as_array(a))
    if x.layout_known or x.size < 2 or options.get("copy"):
        return _moving(function, x, *args, **options)
    args, options = _settings(args, options)
    if function is np.reshape:
        shapes = x.shape, function(layout_of(x.shape), *args, **options).shape
        old, new = ([n for n in shape if n > 1] for shape in shapes)
        # Splitting a vector, or changing only axes of length 1, gives a view in any order.
        if len(old) == 1 or old == new:
            return _moving(function, x, *args, **options)
    return x.view_or_copy(
        lambda v: function(v, *args, **options), layout_known=function is np.ravel
    )


def moved(function: Callable[..., Any], *data: Any) -> Array:
    """Record a `function` that only moves the entries of `data`, and fills the rest with zeros.

    Each of `data` is an array or a nested list of arrays. The function is run on the codes of a
    `StaticGather`, plus 1, so that the zeros which it fills in become the code `ZERO`.
    """
    sources: list[Array] = []

    def coded(x: Any) -> Any:
        if isinstance(x, (list, tuple)):
            return (list if isinstance(x, list) else tuple)(map(coded, x))
        if type(x) is np.ndarray and x.dtype.hasobject:
            return coded(x.tolist())
        if type(x) is Selection:
            x.refuse()
        sources.append(as_array(x))
        return positions(sources[-1].shape) + (((len(sources) - 1) << SHIFT) + 1)

    codes = function(*map(coded, data))
    dtype = np.result_type(*{x.dtype for x in sources})
    return bind_static_gather(
        [cast(x, dtype) for x in sources], np.asarray(codes, np.int64) - 1, dtype
    )


def _filling(function: Any, data: Any, *args: Any, dtype: Any = None, **options: Any) -> Array:
    """The entry for a `function` that joins arrays or fills in zeros."""
    args, options = _settings(args, options)
    result = large.joined(function, data, *args, **options)
    if result is None:
        result = moved(lambda x: function(x, *args, **options), data)
    return result if dtype is None else cast(result, dtype)


_VIEWING = """transpose swapaxes moveaxis rollaxis squeeze expand_dims flip fliplr
flipud rot90 diagonal broadcast_to split array_split hsplit vsplit matrix_transpose unstack"""
for _function in [*_named(_VIEWING), np.lib.stride_tricks.sliding_window_view]:
    implements(_function, sharing=True)(partial(_moving, _function))
for _function in (np.reshape, np.ravel):
    implements(_function, sharing=True)(partial(_reshaping, _function))
for _function in _named("tile repeat delete resize") + _named("fftshift ifftshift", np.fft):
    FUNCTIONS[_function] = partial(_moving, _function)
FUNCTIONS[np.roll] = _roll
for _function in _named(
    "concatenate stack hstack vstack dstack column_stack block diag diagflat tril triu"
):
    FUNCTIONS[_function] = partial(_filling, _function)


COPYING.update(_named("array copy full empty_like zeros_like ones_like full_like"))
_KEEPING_ORDER = """concatenate stack hstack vstack roll pad where clip dot outer sum mean prod max
min cumsum cumprod diff"""
KEEPING_ORDER.update(COPYING, _named(_KEEPING_ORDER))


def _each(function: Any, *arrays: Array) -> Any:
    results = tuple(_moving(function, x) for x in arrays)
    return results[0] if len(results) == 1 else results


def _by_outline(function: Any, *args: Any, **options: Any) -> Any:
    """The entry for a `function` that reads only shapes and dtypes. It is given plain zeros."""

    def outline(x: Any) -> Any:
        x = x if is_plain(x) else as_array(x)
        if type(x) is not Traced:
            return x
        value = np.broadcast_to(np.zeros((), x.dtype), x.shape)
        return value.item() if x.weak else value[()] if x.scalar else value

    if function is not np.isscalar and function.__name__.endswith("_like"):
        options["order"] = "C"
    return wrap(function(*map(outline, args), **options))


for _function in _named("atleast_1d atleast_2d atleast_3d"):
    implements(_function, sharing=True)(partial(_each, _function))
for _function in _named(
    "shape ndim size zeros_like ones_like iscomplexobj isrealobj isscalar result_type iterable"
):
    FUNCTIONS[_function] = partial(_by_outline, _function)
FUNCTIONS[np.empty_like] = FUNCTIONS[np.zeros_like]


def _listed(items: Any) -> Array:
    """The array that nested lists make, with a short cut for a flat list of traced numbers."""
    if type(items) is list and all(type(x) is Traced and x.scalar for x in items):
        nodes = [x.node for x in items]
        if len({node.dtype for node in nodes}) == 1:
            codes = range(0, len(nodes) << SHIFT, 1 << SHIFT)
            return traced(static_gather_few(nodes, codes, (len(nodes),), nodes[0].dtype))
    stacked = large.joined(np.array, items)
    return moved(np.array, items) if stacked is None else stacked


@implements(np.array)
def array(
    object: Any,
    dtype: Any = None,
    *,
    copy: Any = True,
    order: Any = None,
    ndmin: int = 0,
    **_: Any,
) -> Array:
    if dtype is not None and has_number_fields(np.dtype(dtype)):
        return from_tuples(object, np.dtype(dtype))
    x = object if type(object) is Traced else _listed(object)
    copy = copy and x is object
    if dtype is not None and np.dtype(dtype) != np.dtype("O"):
        x = cast(x, dtype)
    if copy or type(x) is not Traced or x.scalar:
        node = node_of(x)
        x = wrap(np.array(node.value)) if is_plain(plain(x)) else Traced(Store(node))
    if x is not object:
        x.layout_known = x.ndim < 2 or order == "C" or is_in_rows((object, order))
    elif order in ("C", "c"):
        x = _contiguous(x)
    elif order in ("F", "f"):
        x = _contiguous(x.T).T
    return x if x.ndim >= ndmin else x.reshape((1,) * (ndmin - x.ndim) + x.shape)


def _contiguous(x: Traced) -> Array:
    """`x` in C order: itself if it is already, and otherwise a copy."""
    if not x.layout_known:
        return x.view_or_copy(lambda v: v, layout_known=True)
    return x if x.layout.flags.c_contiguous else x.copy()


@implements(np.asarray, np.asanyarray, np.asarray_chkfinite, sharing=True)
def _asarray(a: Any, dtype: Any = None, order: Any = None, **options: Any) -> Array:
    return array(a, dtype, copy=options.get("copy"), order=order)


@implements(np.ascontiguousarray, sharing=True)
def _in_rows(a: Any, dtype: Any = None) -> Array:
    return array(a, dtype, copy=None, order="C", ndmin=1)


@implements(np.asfortranarray, sharing=True)
def _in_columns(a: Any, dtype: Any = None) -> Array:
    return _in_rows(array(a, dtype, copy=None).T).T


@implements(np.copy)
def _copy(a: Any, *_: Any, **options: Any) -> Array:
    return array(a)


@implements(np.full)
def full(shape: Any, fill_value: Array, dtype: Any = None, *_: Any, **options: Any) -> Array:
    return array(np.broadcast_to(as_array(fill_value), shape), dtype)


@implements(np.full_like)
def _full_like(a: Array, fill_value: Array, dtype: Any = None, **options: Any) -> Array:
    a = as_array(a)
    return full(options.get("shape", a.shape), wrap(as_array(fill_value)), dtype or a.dtype)


@implements(np.copyto, sharing=True)
def _copyto(dst: Array, src: Array, casting: Any = None, where: Any = True) -> None:
    dst[...] = src if where is True else np.where(where, src, dst)


@implements(np.fill_diagonal, sharing=True)
def _fill_diagonal(a: Array, val: Array) -> None:
    n = min(a.shape)
    a[(np.arange(n),) * a.ndim] = np.resize(val, n)


@implements(np.put, sharing=True)
def _put(a: Array, ind: Array, v: Array) -> None:
    a.flat[ind] = v


@implements(np.putmask, sharing=True)
def _putmask(a: Array, mask: Array, values: Array) -> None:
    a[...] = np.where(np.reshape(mask, a.shape), np.resize(wrap(as_array(values)), a.shape), a)


@implements(np.place, sharing=True)
def _place(arr: Array, mask: Array, vals: Array) -> None:
    mask, vals = cast(mask, bool), wrap(as_array(vals))
    arr[mask] = vals.ravel()[0] if vals.size == 1 else np.resize(vals, np.sum(mask))


@implements(np.append)
def _append(arr: Array, values: Array, axis: Any = None) -> Array:
    return moved(partial(np.append, axis=axis), arr, values)


@implements(np.insert)
def _insert(arr: Array, obj: Any, values: Array, axis: Any = None) -> Array:
    result = moved(lambda a, b: np.insert(a, _settings([obj], {})[0][0], b, axis), arr, values)
    return cast(result, as_array(arr).dtype)


@implements(np.broadcast_arrays)
def _broadcast_arrays(*args: Array, subok: bool = False) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, args))
    return tuple(np.broadcast_to(x, shape) for x in args)


@implements(np.pad)
def _pad(array: Array, pad_width: Any, mode: Any = "constant", **options: Any) -> Array:
    x, width = as_array(array), plain(pad_width)
    if mode == "constant" and options.keys() <= {"constant_values"}:
        fill = cast(options.get("constant_values", 0), x.dtype)
        if is_large(x.shape) and not fill.shape:
            return large.filled_around(x, width, fill)
        return moved(lambda a, b: np.pad(a, width, constant_values=b), x, fill)
    if mode in ("wrap", "edge", "reflect", "symmetric") and options.get("reflect_type") != "odd":
        if is_large(x.shape):
            return large.extended(wrap(x), width, mode)
        return moved(lambda a: np.pad(a, width, mode), x)
    return without_rule(np.pad, (x, width, mode), options)


@implements(np.take)
def _take(a: Array, indices: Array, axis: Any = None, mode: str = "raise") -> Array:
    a, indices = wrap(as_array(a)), as_array(indices)
    a, axis = (np.ravel(a), 0) if axis is None else (a, int(axis) % a.ndim)
    if mode != "raise":
        indices = cast(indices, np.int64)
        n = a.shape[axis]
        indices = indices % n if mode == "wrap" else np.clip(indices, 0, n - 1)
    return traced(node_of(a[(slice(None),) * axis + (indices,)]))


@implements(np.compress)
def _compress(condition: Array, a: Array, axis: Any = None) -> Array:
    return _take(a, np.flatnonzero(condition), axis)


def _along_axis(shape: Any, indices: Array, axis: Any) -> tuple[Array, ...]:
    key = list(np.indices(shape, sparse=True))
    key[axis] = indices
    return tuple(key)


@implements(np.take_along_axis)
def _take_along_axis(arr: Array, indices: Array, axis: Any = -1) -> Array:
    arr, axis = (np.ravel(arr), 0) if axis is None else (as_array(arr), axis)
    return wrap(arr)[_along_axis(arr.shape, indices, axis)]


@implements(np.put_along_axis, sharing=True)
def _put_along_axis(arr: Array, indices: Array, values: Array, axis: Any) -> None:
    if axis is None:
        arr.flat[indices] = values
    else:
        arr[_along_axis(arr.shape, indices, axis)] = values


@implements(np.apply_along_axis)
def _apply_along_axis(func1d: Any, axis: int, arr: Array, *args: Any, **kwargs: Any) -> Array:
    rows = np.moveaxis(wrap(as_array(arr)), axis, -1)
    outer, first = rows.shape[:-1], range(rows.ndim)[axis]
    found = array([func1d(rows[index], *args, **kwargs) for index in np.ndindex(outer)])
    own = range(found.ndim - 1)
    found = found.reshape(outer + found.shape[1:])
    return np.moveaxis(found, [len(outer) + i for i in own], [first + i for i in own])


def entry_by_entry(function: Any, otypes: Any, *args: Array, **kwargs: Any) -> Array:
    """What ``np.vectorize(function, otypes)`` does."""
    given = _broadcast_arrays(*(wrap(as_array(x)) for x in (*args, *kwargs.values())))
    found = []
    for index in np.ndindex(given[0].shape):
        entries = [x.item(*index) for x in given]
        named = dict(zip(kwargs, entries[len(args) :], strict=True))
        found.append(function(*entries[: len(args)], **named))
    dtype = otypes[0] if otypes else as_array(found[0]).dtype
    return array(found, dtype).reshape(given[0].shape)


@implements(np.meshgrid)
def _meshgrid(*xi: Array, **options: Any) -> Any:
    places = np.meshgrid(*(np.arange(np.size(x)) for x in xi), **options)
    return tuple(wrap(np.ravel(x))[index] for x, index in zip(xi, places, strict=True))


@implements(np.linspace)
def _linspace(start: Array, stop: Array, num: int = 50, endpoint: bool = True) -> Array:
    start, stop = as_array(start), as_array(stop)
    dtype, gaps = common_type(start, stop, 1.0), max(num - endpoint, 1)
    counts = np.arange(num, dtype=dtype).reshape(-1, *[1] * max(start.ndim, stop.ndim))
    start, stop = cast(start, dtype), cast(stop, dtype)
    return np.where(counts == gaps, stop, counts * ((stop - start) / gaps) + start)
