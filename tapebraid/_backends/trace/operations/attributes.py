"""The attributes and methods of a traced array, and Python's own functions of numbers."""

import builtins
import cmath
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from tapebraid._backends.trace.array import (
    FUNCTIONS,
    Traced,
    as_array,
    call,
    implements,
    is_plain,
    node_of,
    plain,
    require,
    traced,
    wrap,
)
from tapebraid._backends.trace.graph import Array, Untraceable
from tapebraid._backends.trace.operations.elementwise import cast, where
from tapebraid._backends.trace.operations.layout import moved
from tapebraid._backends.trace.picking import positions

_AS_FUNCTIONS = """all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min
nonzero prod ravel repeat round searchsorted squeeze std sum swapaxes take trace var"""


def _shape(given: tuple[Any, ...]) -> Any:
    return given[0] if len(given) == 1 else given or None


def _astype(x: Traced, dtype: Any, *_: Any, copy: bool = True, **options: Any) -> Array:
    result = cast(x, np.dtype(dtype))
    return result.__copy__() if copy and result is x else result


def _view(x: Traced, *kind: Any) -> Array:
    if kind not in ((), (np.ndarray,)):
        raise Untraceable("it views the memory of a traced array as another dtype")
    return x[...]


def _number(x: Array) -> Array:
    """The one entry of `x`, as a Python number would be."""
    return traced(node_of(np.reshape(x, ())), weak=True)


def _tolist(x: Array) -> Any:
    return [_tolist(row) for row in x] if x.shape else _number(x)


class _Flat:
    def __init__(self, x: Traced) -> None:
        self._x = x

    def __getitem__(self, key: Any) -> Array:
        return traced(node_of(np.ravel(self._x)[key]))

    def __setitem__(self, key: Any, value: Array) -> None:
        places: Any = np.ravel(positions(self._x.shape))[key]
        index: Any = np.unravel_index(places, self._x.shape)
        self._x[index] = np.resize(value, np.shape(places))


_METHODS: dict[str, Callable[..., Any]] = {
    **{name: partial(call, getattr(np, name)) for name in _AS_FUNCTIONS.split()},
    "reshape": lambda x, *shape, **options: np.reshape(x, _shape(shape), **options),
    "transpose": lambda x, *axes: np.transpose(x, _shape(axes)),
    "flatten": lambda x, *args, **options: np.ravel(x, *args, **options).copy(),
    "copy": lambda x, *args, **options: x.__copy__(),
    "conj": np.conjugate,
    "astype": _astype,
    "view": _view,
    "fill": lambda x, value: x.__setitem__(..., value),
    "sort": lambda x, *args, **options: x.__setitem__(..., np.sort(x, *args, **options)),
    "item": lambda x, *index: _number(x.ravel()[index] if len(index) == 1 else x[index]),
    "tolist": _tolist,
}
_PROPERTIES: dict[str, Callable[[Traced], Any]] = {
    "T": np.transpose,
    "mT": lambda x: np.swapaxes(x, -1, -2),
    "real": lambda x: _part(np.real, x),
    "imag": lambda x: _part(np.imag, x),
    "flat": _Flat,
    "itemsize": lambda x: x.dtype.itemsize,
    "nbytes": lambda x: x.size * x.dtype.itemsize,
}


def _part(function: Any, x: Traced) -> Array:
    part = function(x)
    if x.dtype.kind == "c" and not is_plain(plain(part)):
        part._store.frozen = True
    return part


@implements(getattr)
def _attribute(x: Traced, name: str) -> Any:
    if name in _PROPERTIES:
        return _PROPERTIES[name](x)
    if name in _METHODS:
        return partial(_METHODS[name], x)
    if isinstance(ufunc := vars(np).get(name), np.ufunc) and not x.shape:
        return partial(ufunc, x)  # how a ufunc works through an array of objects
    if is_plain(value := plain(x)):
        found = getattr(value, name)
        return partial(call, found) if callable(found) else wrap(found)
    if hasattr(np.ndarray, name):
        raise Untraceable(f"it asks a traced array for .{name}. Use a function of NumPy")
    raise AttributeError(f"An array has no attribute {name!r}")


# Python's own functions


def _extreme(builtin: Any, beats: Any, *args: Any, **options: Any) -> Any:
    """`max` or `min`, which keeps the first of equal values, without a branch."""
    values = list(args[0]) if len(args) == 1 else args
    if options or not values or not all(np.isscalar(x) or type(x) is Traced for x in values):
        return builtin(values, **options)
    best = reduce(lambda old, new: where(beats(new, old), new, old)[()], values)
    weak = all(x.weak if type(x) is Traced else type(x) in (bool, int, float) for x in values)
    return _number(best) if weak else best


def _of_math(ufunc: Any, original: Any, *args: Any) -> Any:
    numbers = [_number(cast(x, complex if original.__module__ == "cmath" else float)) for x in args]
    result = ufunc(*numbers)
    if result.dtype.kind == "f":
        require(np.isfinite(result))  # or the original raises an error
    return _number(cast(result, int) if original in (math.floor, math.ceil, math.trunc) else result)


def _log(x: Array, *base: Array) -> Array:
    return np.log(x) / np.log(*base) if base else np.log(x)


_RENAMED = {"pow": np.power, "log": _log, "atan2": np.arctan2, "phase": np.angle}
for _module in (math, cmath):
    for _name, _function in vars(_module).items():
        _ufunc = _RENAMED.get(_name, vars(np).get(_name, vars(np).get(f"arc{_name[1:]}")))
        is_alike = isinstance(_ufunc, np.ufunc) and _ufunc.nout == 1 and _name != "remainder"
        if callable(_function) and (is_alike or _name in _RENAMED):
            FUNCTIONS[_function] = partial(_of_math, _ufunc, _function)
FUNCTIONS[math.fsum], FUNCTIONS[math.prod] = builtins.sum, partial(reduce, operator.mul)


class _Converting(type):
    """Stands in for a type such as `float`, whose call would need the value of its argument."""

    original: Any

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if len(args) != 1 or is_plain(plain(args)):
            if cls.original is complex and not is_plain(plain(args)):
                return _number(args[0] + 1j * args[1])
            return cls.original(*plain(args), **options)
        result = cast(as_array(args[0]), np.dtype(cls.original))
        return _number(result) if cls.original in (float, int, complex) else result[()]

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(cls.original) if name == "dtype" else getattr(cls.original, name)

    def __instancecheck__(cls, value: Any) -> bool:
        return _isinstance(value, cls.original)

    def __subclasscheck__(cls, other: Any) -> bool:
        return issubclass(other, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or bool(other == cls.original)

    def __hash__(cls) -> int:
        return hash(cls.original)


def _isinstance(value: Any, kinds: Any) -> bool:
    if type(value) is not Traced:
        return isinstance(value, kinds)
    zero = value.dtype.type(0)
    like = zero.item() if value.weak else zero if value.scalar else np.zeros(0)
    return isinstance(like, kinds)


class _Joining:
    """``np.r_`` or ``np.c_``"""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Array:
        if is_plain(bare := plain(key)):
            return wrap(self._original[bare])
        items = key if type(key) is tuple else (key,)
        head = items[: isinstance(items[0], str)]
        data = [np.r_[x] if type(x) is slice else x for x in items[len(head) :]]
        return moved(lambda *codes: self._original[(*head, *codes)], *data)


STAND_INS: dict[Any, Any] = {
    **{
        kind: _Converting(kind.__name__, (), {"original": kind})
        for kind in (float, int, complex, np.float64, np.float32, np.int64, np.complex128)
    },
    max: partial(_extreme, max, operator.gt),
    min: partial(_extreme, min, operator.lt),
    isinstance: _isinstance,
    np.r_: _Joining(np.r_),
    np.c_: _Joining(np.c_),
    np.empty: partial(call, np.zeros),
    np.empty_like: partial(call, np.zeros_like),
}
"""What a traced function finds under the names of these objects."""
