"""Python's operators and NumPy's ufuncs on traced values, with NumPy's rules for dtypes."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tapebraid._backends.trace.array import (
    NUMBERS,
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
from tapebraid._backends.trace.graph import (
    CONSTANT,
    Array,
    Node,
    Shape,
    Untraceable,
    current,
    number,
)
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
_OTHER_KIND = object()
_MOST_FACTORS = 8
_DIVIDING = (np.divide, np.floor_divide, np.remainder)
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
    if n != round(n, 0) or not 0 < abs(n) <= _MOST_FACTORS or (n < 0 and x.dtype.kind not in "fc"):
        return None
    result = _multiplied(x, int(abs(n))) if abs(n) > 1 else np.positive(x)
    return result if n > 0 else 1 / result


def _multiplied(x: Array, n: int) -> Array:
    half = x if n < 4 else _multiplied(x, n // 2)
    square = _applied(np.multiply, half, half)
    return _applied(np.multiply, square, x) if n % 2 else square


def _conjugate(x: Array) -> Array:
    return bind(Conjugate(), [x], x.shape, x.dtype) if x.dtype.kind == "c" else np.positive(x)


def _complex_sign(x: Array) -> Array:
    if np.sign(1j) == 1:  # before NumPy 2
        return cast(np.sign(where(real(x) == 0, imag(x), real(x))), x.dtype)
    return x / where(x == 0, 1, abs(x))


_IN_OTHER_TERMS: dict[str, Callable[..., Array | None]] = {
    "positive": lambda x: traced(node_of(x)),
    "conjugate": _conjugate,
    "power": _power,
    "float_power": np.power,
    "reciprocal": lambda x: 1 / x if x.dtype.kind in "fc" else None,
    "fabs": np.absolute,
    "absolute": lambda x: np.hypot(real(x), imag(x)) if x.dtype.kind == "c" else None,
    "sign": lambda x: _complex_sign(x) if x.dtype.kind == "c" else None,
    "heaviside": lambda x, y: where(x == 0, y, np.maximum(np.sign(x), 0)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "xlogy": lambda x, y: x * np.log(where((x == 0) & (y <= 0), 1, y)),
}
"""By name: ufuncs that are recorded as others, unless this gives None."""


class _Loop(NamedTuple):
    """How a ufunc is recorded on arguments of some kinds."""

    op: Ufunc | None
    """None if it has no rule."""
    dtypes: tuple[Any, ...]
    result: Any
    in_other_terms: Callable[..., Array | None] | None


@lru_cache(maxsize=1024, typed=True)
def _loop(ufunc: Any, *kinds: Any) -> _Loop | None:
    """None unless the ufunc acts entry by entry, and the arguments are numbers and arrays."""
    if ufunc.nout != 1 or ufunc.signature or any(kind is _OTHER_KIND for kind in kinds):
        return None
    if all(kind in NUMBERS for kind in kinds):
        kinds = tuple(map(np.dtype, kinds))
    kinds = tuple(np.dtype(bool) if kind is bool else kind for kind in kinds)
    *dtypes, result = ufunc.resolve_dtypes((*kinds, None))
    name = ufunc.__name__
    op = Ufunc(ufunc) if result.kind in "biu" or name in SLOPES or name in STEPS else None
    return _Loop(op, tuple(dtypes), result, _IN_OTHER_TERMS.get(name))


def _kind(x: Array) -> Any:
    """A dtype, or the type of a Python number."""
    kind = type(x)
    if kind is Traced:
        return _PYTHON[x.dtype.kind] if x.weak else x.dtype
    if kind in NUMBERS:
        return kind
    is_array = isinstance(x, np.generic) or (kind is np.ndarray and not x.dtype.hasobject)
    return x.dtype if is_array else _OTHER_KIND


def _applied(ufunc: Any, *inputs: Array) -> Array:
    loop = _loop(ufunc, *map(_kind, inputs))
    if loop is None:
        return _unusual(ufunc, inputs)
    op, dtypes, dtype, in_other_terms = loop
    if in_other_terms and (result := in_other_terms(*map(cast, inputs, dtypes))) is not None:
        return result
    if op is None:
        return without_rule(ufunc, inputs, {})
    nodes: list[Node] = []
    shape: Shape = ()
    for x, kind in zip(inputs, dtypes, strict=False):
        if type(x) in NUMBERS:
            nodes.append(number(x, kind))
            continue
        node = x.node if type(x) is Traced and x.dtype is kind else node_of(cast(x, kind))
        nodes.append(node)
        if node.shape and node.shape != shape:
            shape = np.broadcast_shapes(shape, node.shape) if shape else node.shape
    return traced(op.make(nodes, shape, dtype))


def _unusual(ufunc: Any, inputs: Sequence[Any]) -> Array:
    if ufunc.signature and ufunc.__name__ in GENERALIZED:
        return GENERALIZED[ufunc.__name__](*inputs)
    if any(type(x) is Selection for x in inputs):
        return Selection.applied(ufunc, *inputs)
    arrays = [x if type(x) in NUMBERS else as_array(x) for x in inputs]
    if _loop(ufunc, *map(_kind, arrays)) is None:
        return without_rule(ufunc, inputs, {})
    return _applied(ufunc, *arrays)


def _called(ufunc: Any, inputs: tuple[Any, ...]) -> Array:
    for x in inputs:
        if type(x) is Traced and x.varies:
            return _applied(ufunc, *inputs)
    bare = plain(inputs)
    return wrap(ufunc(*bare)) if is_plain(bare) else _applied(ufunc, *inputs)


@implements(operator)
def _operator(ufunc: Any, *operands: Any) -> Any:
    weak = True
    for x in operands:
        if type(x) is Traced:
            weak = weak and x.weak
        elif type(x) not in NUMBERS:
            weak = False
            if isinstance(x, (np.generic, np.ndarray)):
                continue
            if is_sparse(x) and not is_plain(plain(operands)):
                return sparse_operator(ufunc, *operands)
            if is_sparse(x):
                return wrap(_SPARSE[ufunc](*plain(operands)))
            if not (isinstance(x, (list, tuple, range)) or hasattr(type(x), "__array__")):
                return NotImplemented
    if weak:
        return _as_in_python(ufunc, operands)
    x, y = operands[0], operands[-1]
    if ufunc is np.power and type(y) is int and 1 < y <= _MOST_FACTORS and x.dtype.kind == "f":
        return _multiplied(x, y) if x.varies else _called(ufunc, operands)
    return _called(ufunc, operands)


def _as_in_python(ufunc: Any, operands: Sequence[Any]) -> Array:
    """Python counts with its truth values, raises errors, and has integers without a bound."""
    if ufunc not in _LOGICAL:
        operands = [cast(x, int) if _kind(x) is bool else x for x in operands]
    result = _applied(ufunc, *operands)
    if ufunc in _GROWING and result.dtype.kind == "i":
        a, b = (cast(x, float) for x in operands)
        require(abs(a * 2.0**b if ufunc is np.left_shift else ufunc(a, b)) < 2.0**62)
    elif ufunc is np.power:
        require(np.isfinite(result))
    elif ufunc in _DIVIDING and type(operands[1]) is Traced:
        require(np.not_equal(operands[1], 0))
    elif result.dtype.kind == "b" and current.get().needs_truths:
        return bool(result)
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
    if method == "__call__" and not options:
        return _called(ufunc, inputs)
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
            result = _called(ufunc, inputs)
        if mask is not True:
            result = np.where(mask, result, 0 if out is None else out)
    elif is_plain(bare := plain(inputs)) and is_plain(list(options.values())):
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
