"""Python's operators and NumPy's ufuncs on traced values, with NumPy's rules for dtypes."""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from tapebraid._backends.trace.array import (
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
from tapebraid._backends.trace.graph import CONSTANT, Array, Untraceable, constant
from tapebraid._backends.trace.operations.elementwise import (
    SLOPES,
    STEPS,
    Conjugate,
    Ufunc,
    cast,
    imag,
    real,
    where,
)
from tapebraid._backends.trace.operations.foreign import without_rule
from tapebraid._backends.trace.operations.indexing import Selection, scattered_into
from tapebraid._backends.trace.operations.products import GENERALIZED, sparse_operator
from tapebraid._backends.trace.operations.reductions import accumulated, reduced
from tapebraid._numerics.matrices import is_sparse

_PYTHON = {"b": bool, "i": int, "f": float, "c": complex}
_NUMBERS = frozenset(_PYTHON.values())
_GROWING = (np.multiply, np.power, np.left_shift)
_LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)


def _power(x: Array, y: Array) -> Array | None:
    """Small whole and half powers by multiplying."""
    exponent = node_of(y)
    if exponent.op is not CONSTANT or exponent.shape or exponent.dtype.kind == "c":
        return None
    n = exponent.value.item()
    if n == 0.5:
        return np.sqrt(x)
    if n != round(n, 0) or not 0 < abs(n) <= 8 or (n < 0 and x.dtype.kind not in "fc"):
        return None
    half = None if abs(n) == 1 else _power(x, abs(n) // 2)
    result = np.positive(x) if half is None else half * half * x if n % 2 else half * half
    return result if n > 0 else 1 / result


def _conjugate(x: Array) -> Array:
    return bind(Conjugate(), [x], x.shape, x.dtype) if x.dtype.kind == "c" else np.positive(x)


_IN_OTHER_TERMS: dict[str, Callable[..., Array | None]] = {
    "positive": lambda x: traced(node_of(x)),
    "conjugate": _conjugate,
    "power": _power,
    "float_power": np.power,
    "reciprocal": lambda x: 1 / x if x.dtype.kind in "fc" else None,
    "fabs": np.absolute,
    "absolute": lambda x: np.hypot(real(x), imag(x)) if x.dtype.kind == "c" else None,
    "sign": lambda x: x / where(x == 0, 1, abs(x)) if x.dtype.kind == "c" else None,
    "heaviside": lambda x, y: where(x == 0, y, np.maximum(np.sign(x), 0)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "xlogy": lambda x, y: x * np.log(where((x == 0) & (y <= 0), 1, y)),
}
"""By name: ufuncs that are recorded as others, unless this gives None."""


@cache
def _loop(ufunc: Any, kinds: tuple[Any, ...]) -> tuple[Any, ...]:
    """The dtypes in which `ufunc` takes its arguments and gives its result."""
    if all(kind in _NUMBERS for kind in kinds):
        kinds = tuple(map(np.dtype, kinds))
    kinds = tuple(np.dtype(bool) if kind is bool else kind for kind in kinds)
    return tuple(ufunc.resolve_dtypes((*kinds, None)))


def _kind(x: Array) -> Any:
    if type(x) is Traced:
        return _PYTHON[x.dtype.kind] if x.weak else x.dtype
    return type(x) if type(x) in _NUMBERS else x.dtype


def _applied(ufunc: Any, *inputs: Array) -> Array:
    if ufunc.signature and ufunc.__name__ in GENERALIZED:
        return GENERALIZED[ufunc.__name__](*inputs)
    if any(type(x) is Selection for x in inputs):
        return Selection.applied(ufunc, *inputs)
    if ufunc.nout != 1 or ufunc.signature:
        return without_rule(ufunc, inputs, {})
    given = [x if type(x) is Traced or type(x) in _NUMBERS else as_array(x) for x in inputs]
    *dtypes, dtype = _loop(ufunc, tuple([_kind(x) for x in given]))
    name = ufunc.__name__
    if name in _IN_OTHER_TERMS:
        result = _IN_OTHER_TERMS[name](*map(cast, given, dtypes))
        if result is not None:
            return result
    if dtype.kind not in "biu" and name not in SLOPES and name not in STEPS:
        return without_rule(ufunc, inputs, {})
    nodes = [
        constant(np.array(x, kind), own=True) if type(x) in _NUMBERS else node_of(cast(x, kind))
        for x, kind in zip(given, dtypes, strict=True)
    ]
    shapes = {node.shape for node in nodes if node.shape} or {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return traced(Ufunc(ufunc).make(nodes, shape, dtype))


@implements(operator)
def _operator(ufunc: Any, *operands: Any) -> Any:
    weak = True
    for x in operands:
        if type(x) is Traced:
            weak = weak and x.weak
        elif type(x) not in _NUMBERS:
            weak = False
            if is_sparse(x) and not is_plain(plain(operands)):
                return sparse_operator(ufunc, *operands)
            if is_sparse(x):
                return wrap(_SPARSE[ufunc](*plain(operands)))
            if x is None or isinstance(x, str):
                return NotImplemented
    if not weak:
        return _ufunc(ufunc, "__call__", *operands)
    if ufunc not in _LOGICAL:  # Python counts with its truth values
        operands = tuple(cast(x, int) if _kind(x) is bool else x for x in operands)
    result = _applied(ufunc, *operands)
    if ufunc in _GROWING and result.dtype.kind == "i":  # and its integers have no bound
        a, b = (cast(x, float) for x in operands)
        require(abs(a * 2.0**b if ufunc is np.left_shift else ufunc(a, b)) < 2.0**62)
    return traced(node_of(result), weak=True)


_SPARSE = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.matmul: operator.matmul,
}


@implements(np.ufunc)
def _ufunc(ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    bare = plain(inputs)
    if method == "__call__" and not options:
        return wrap(ufunc(*bare)) if is_plain(bare) else _applied(ufunc, *inputs)
    (out,) = options.pop("out", (None,))
    options = {key: plain(value) for key, value in options.items()}
    if method == "at":
        return scattered_into(ufunc, *inputs)
    if method == "__call__":
        mask, dtype = options.pop("where", True), options.pop("dtype", None)
        if options.keys() - {"casting", "order", "subok"}:
            raise Untraceable(f"np.{ufunc.__name__} is given {list(options)}. Leave that out")
        if dtype is not None and np.dtype(dtype).kind != "b":
            inputs = tuple(cast(x, dtype) for x in inputs)
        with np.errstate(all=None if mask is True else "ignore"):
            result = _ufunc(ufunc, method, *inputs)
        if mask is not True:
            result = np.where(mask, result, 0 if out is None else out)
    elif is_plain(bare) and is_plain(list(options.values())):
        result = wrap(getattr(ufunc, method)(*bare, **options))
    elif type(inputs[0]) is Selection:
        Selection.refuse()
    elif method == "outer":
        a, b = map(as_array, inputs)
        result = ufunc(a.reshape(a.shape + (1,) * b.ndim), b, **options)
    elif method == "reduce":
        result = reduced(ufunc, inputs[0], **{"axis": 0, **options})
    elif method == "accumulate":
        result = accumulated(ufunc, inputs[0], **{"axis": 0, **options})
    else:
        result = without_rule(getattr(ufunc, method), inputs, options)
    if out is None:
        return result
    if not np.can_cast(as_array(result).dtype, out.dtype, options.get("casting", "same_kind")):
        raise TypeError(f"Cannot cast the result of {ufunc.__name__} to {out.dtype}")
    return assigned(out, result)
