"""The attributes and methods of a traced array, and stand-ins for objects such as ``np.r_``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array, as_python
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.store import Lens
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.layout import array, entry_by_entry, moved
from tapebraid._compiler.numpy.structured import with_traced_fields
from tapebraid._compiler.primitives.elementwise import cast, complex_of, imag, real

_AS_FUNCTIONS = """all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min
nonzero prod put ravel repeat round searchsorted squeeze std sum swapaxes take trace var"""
"""The methods that do the same as NumPy's function of that name."""


def _shape(given: tuple[Any, ...]) -> Any:
    """The shape or the axes, which a method takes either as one tuple or as separate arguments."""
    return given[0] if len(given) == 1 else given or None


def _astype(
    x: Traced, dtype: Any, order: Any = "K", *_: Any, copy: bool = True, **options: Any
) -> Array:
    if x.scalar:
        return x if np.dtype(dtype).hasobject else cast(x, np.dtype(dtype))
    return array(x, np.dtype(dtype), copy=copy, order=order)


def _conjugate(x: Traced, *out: Any) -> Array:
    """Unlike the function, the method returns a real array itself, and not a copy."""
    return np.conjugate(x, *out) if out or x.scalar or x.dtype.kind == "c" else x


def _view(x: Traced, *kind: Any) -> Array:
    if kind in ((), (np.ndarray,)):
        return x[...]
    # The two are the same object only while a plain array holds the entries.
    if plain(x) is not x.layout:
        raise Untraceable("it views the memory of a traced array as another dtype")
    return wrap(x.layout.view(*kind))


def _tolist(x: Array) -> Any:
    return [_tolist(row) for row in x] if x.shape else as_python(x)


class _Flat:
    """What ``x.flat`` gives: it reads and writes `x` by flat positions."""

    def __init__(self, x: Traced) -> None:
        self._x = x

    def __getitem__(self, key: Any) -> Array:
        return traced(node_of(self._x.ravel()[key]))

    def __setitem__(self, key: Any, value: Array) -> None:
        entries = self._x.flatten()
        if is_plain(key := plain(key)):
            value = np.resize(wrap(as_array(value)), np.shape(positions(entries.shape)[key]))
        entries[key] = value
        self._x[...] = entries.reshape(self._x.shape)


_METHODS: dict[str, Callable[..., Any]] = {
    **{name: partial(call, getattr(np, name)) for name in _AS_FUNCTIONS.split()},
    "reshape": lambda x, *shape, **options: np.reshape(x, _shape(shape), **options),
    "transpose": lambda x, *axes: np.transpose(x, _shape(axes)),
    "flatten": lambda x, *args, **options: np.ravel(x, *args, **options).copy(),
    "copy": lambda x, order="C": x if x.scalar else call(np.copy, x, order=order),
    "conj": _conjugate,
    "conjugate": _conjugate,
    "astype": _astype,
    "view": _view,
    "fill": lambda x, value: x.__setitem__(..., value),
    "sort": lambda x, *args, **options: x.__setitem__(..., np.sort(x, *args, **options)),
    "item": lambda x, *index: as_python(x.ravel()[index[0]] if len(index) == 1 else x[index]),
    "tolist": _tolist,
}
_PROPERTIES: dict[str, Callable[[Traced], Any]] = {
    "T": np.transpose,
    "mT": lambda x: np.swapaxes(x, -1, -2),
    "real": lambda x: _part(0, x),
    "imag": lambda x: _part(1, x),
    "flat": _Flat,
    "itemsize": lambda x: x.dtype.itemsize,
    "nbytes": lambda x: x.size * x.dtype.itemsize,
}


def _part(which: int, val: Array) -> Array:
    """The real part (0) or the imaginary part (1). That of a complex array is a view of it."""
    x, parts = wrap(as_array(val)), (real, imag)
    if x.dtype.kind != "c" or x.scalar:
        return parts[which](x)

    def put(node: Node) -> None:
        x[...] = complex_of(*(traced(node) if i == which else parts[i](x) for i in (0, 1)))

    return Traced(Lens(lambda: node_of(parts[which](x)), put, x), layout_known=False)


implements(np.real, sharing=True)(partial(_part, 0))
implements(np.imag, sharing=True)(partial(_part, 1))


@implements(getattr)
def _attribute(x: Traced, name: str) -> Any:
    if name == "is_integer" and x.scalar:
        return lambda: as_python((np.floor(x) == x) & np.isfinite(x))
    if name in _PROPERTIES:
        return _PROPERTIES[name](x)
    if name in _METHODS:
        return partial(_METHODS[name], x)
    if isinstance(ufunc := vars(np).get(name), np.ufunc) and not x.shape:
        # On an array of objects, a ufunc such as np.sin calls the method of its name on each one.
        return partial(ufunc, x)
    if is_plain(value := plain(x)):
        found = getattr(value, name)
        return partial(call, found) if callable(found) else wrap(found)
    if hasattr(np.ndarray, name):
        raise Untraceable(f"it asks a traced array for .{name}. Use a function of NumPy")
    raise AttributeError(f"An array has no attribute {name!r}")


class _Joining:
    """The stand-in for ``np.r_`` or ``np.c_``."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Array:
        if is_plain(bare := plain(key)):
            return wrap(self._original[bare])
        items = key if type(key) is tuple else (key,)
        head = items[: isinstance(items[0], str)]
        data = [np.r_[x] if type(x) is slice else x for x in items[len(head) :]]
        return moved(lambda *codes: self._original[(*head, *codes)], *data)


def _vectorize(pyfunc: Any, otypes: Any = None, **options: Any) -> Any:
    if any(options.get(name) for name in ("excluded", "signature")):
        return np.vectorize(pyfunc, otypes, **options)
    return partial(entry_by_entry, pyfunc, otypes)


def _empty(zeros: Any, *args: Any, **options: Any) -> Any:
    return with_traced_fields(call(zeros, *args, **options))


STAND_INS: dict[Any, Any] = {
    np.vectorize: _vectorize,
    np.r_: _Joining(np.r_),
    np.c_: _Joining(np.c_),
    np.empty: partial(_empty, np.zeros),
    np.empty_like: partial(_empty, np.zeros_like),
}
"""What a traced function finds in place of these objects, none of which would dispatch."""
