"""The attributes and methods of a traced array, and Python's own functions of numbers."""

import builtins
import cmath
import importlib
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
    is_weak,
    node_of,
    plain,
    require,
    traced,
    wrap,
)
from tapebraid._backends.trace.graph import Array, Node, Untraceable
from tapebraid._backends.trace.operations.elementwise import cast, complex_of, imag, real, where
from tapebraid._backends.trace.operations.layout import array, entry_by_entry, moved
from tapebraid._backends.trace.picking import Lens, positions

_AS_FUNCTIONS = """all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min
nonzero prod put ravel repeat round searchsorted squeeze std sum swapaxes take trace var"""


def _shape(given: tuple[Any, ...]) -> Any:
    return given[0] if len(given) == 1 else given or None


def _astype(
    x: Traced, dtype: Any, order: Any = "K", *_: Any, copy: bool = True, **options: Any
) -> Array:
    if x.scalar:
        return x if np.dtype(dtype).hasobject else cast(x, np.dtype(dtype))
    return array(x, np.dtype(dtype), copy=copy, order=order)


def _conjugate(x: Traced, *out: Any) -> Array:
    """Unlike the function, the method gives a real array itself."""
    return np.conjugate(x, *out) if out or x.scalar or x.dtype.kind == "c" else x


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
    "item": lambda x, *index: _number(x.ravel()[index[0]] if len(index) == 1 else x[index]),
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
    """The real or the imaginary part. That of a complex array is a view of it."""
    x, parts = wrap(as_array(val)), (real, imag)
    if x.dtype.kind != "c" or x.scalar:
        return parts[which](x)

    def put(node: Node) -> None:
        x[...] = complex_of(*(traced(node) if i == which else parts[i](x) for i in (0, 1)))

    return Traced(Lens(lambda: node_of(parts[which](x)), put, x), exact=False)


implements(np.real, sharing=True)(partial(_part, 0))
implements(np.imag, sharing=True)(partial(_part, 1))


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
    are_numbers = all(x.scalar if type(x) is Traced else np.isscalar(x) for x in values)
    if options or not are_numbers or is_plain(values):
        return builtin(values, **options)
    best = reduce(lambda old, new: where(beats(new, old), new, old)[()], values)
    return _number(best) if all(map(is_weak, values)) else best


def _of_math(ufunc: Any, original: Any, *args: Any) -> Any:
    numbers = [_number(cast(x, complex if original.__module__ == "cmath" else float)) for x in args]
    result = ufunc(*numbers)
    if result.dtype.kind == "f":
        require(np.isfinite(result))  # or the original raises an error
    return _number(cast(result, int) if original in (math.floor, math.ceil, math.trunc) else result)


def _log(x: Array, *base: Array) -> Array:
    return np.log(x) / np.log(*base) if base else np.log(x)


def _special(name: str, x: Array) -> Array:
    return getattr(importlib.import_module("scipy.special"), name)(x)


_RENAMED = {
    "pow": np.power,
    "log": _log,
    "atan2": np.arctan2,
    "phase": np.angle,
    "hypot": lambda *sides: reduce(np.hypot, sides[1:], abs(sides[0])),
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
}
for _module in (math, cmath):
    for _name, _function in vars(_module).items():
        _ufunc = _RENAMED.get(_name, vars(np).get(_name, vars(np).get(f"arc{_name[1:]}")))
        is_alike = isinstance(_ufunc, np.ufunc) and _ufunc.nout == 1 and _name != "remainder"
        if callable(_function) and (is_alike or _name in _RENAMED):
            FUNCTIONS[_function] = partial(_of_math, _ufunc, _function)
FUNCTIONS[math.fsum] = builtins.sum
FUNCTIONS[math.prod] = lambda values, start=1: reduce(operator.mul, values, start)
FUNCTIONS[math.dist] = lambda a, b: _number(np.linalg.norm(as_array(a) - as_array(b)))
FUNCTIONS[math.isclose] = lambda a, b, rel_tol=1e-9, abs_tol=0.0: _number(
    (a == b) | (abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))
)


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


def _vectorize(pyfunc: Any, otypes: Any = None, **options: Any) -> Any:
    if any(options.get(name) for name in ("excluded", "signature")):
        return np.vectorize(pyfunc, otypes, **options)
    return partial(entry_by_entry, pyfunc, otypes)


STAND_INS: dict[Any, Any] = {
    **{
        kind: _Converting(kind.__name__, (), {"original": kind})
        for kind in (float, int, complex, np.float64, np.float32, np.int64, np.int32, np.complex128)
    },
    max: partial(_extreme, max, operator.gt),
    min: partial(_extreme, min, operator.lt),
    isinstance: _isinstance,
    np.vectorize: _vectorize,
    np.r_: _Joining(np.r_),
    np.c_: _Joining(np.c_),
    np.empty: partial(call, np.zeros),
    np.empty_like: partial(call, np.zeros_like),
}
"""What a traced function finds under the names of these objects."""
