"""Python's operators and NumPy's ufuncs on traced values, with NumPy's rules for dtypes."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import (
    NUMBERS,
    Traced,
    as_array,
    as_python,
    assigned,
    bind,
    flagged_errors,
    implements,
    is_plain,
    is_weak,
    node_of,
    plain,
    require,
    traced,
    values_of,
    watched,
    wrap,
)
from tapebraid._compiler.ir.graph import (
    CONSTANT,
    Array,
    Node,
    Shape,
    Untraceable,
    ancestors,
    current,
    number,
)
from tapebraid._compiler.numpy.elementwise import (
    SLOPES,
    STEPS,
    Conjugate,
    Ufunc,
    cast,
    imag,
    real,
    where,
)
from tapebraid._compiler.numpy.exact import by_libm, exactly, restated
from tapebraid._compiler.numpy.foreign import without_rule
from tapebraid._compiler.numpy.indexing import Selection, scattered_into
from tapebraid._compiler.numpy.originals import as_original
from tapebraid._compiler.numpy.products import GENERALIZED, sparse_operator
from tapebraid._compiler.numpy.reductions import accumulated, reduced
from tapebraid._numerics.matrices import is_sparse

LARGEST_INTEGER = 2.0**62
"""Python's integers have no bound. A step in which one passes this is left to the function."""
_PYTHON = {"b": bool, "i": int, "f": float, "c": complex}
_OTHER_KIND = object()
_MOST_FACTORS = 8
_DIVIDING = (np.divide, np.floor_divide, np.remainder)
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.left_shift)
_SHRINKING = (np.multiply, np.divide, np.square, np.power, np.exp, np.exp2)
"""Those that can underflow."""
_RAISING = {
    np.divide: operator.truediv,
    np.floor_divide: operator.floordiv,
    np.remainder: operator.mod,
    np.power: operator.pow,
}
"""The operators that raise errors on Python's floats."""
_LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)


def _power(x: Array, y: Array) -> Array | None:
    """Small whole and half powers by multiplying."""
    exponent = node_of(y)
    if exponent.dtype.kind == "i" and exponent.value is None:
        require(y >= 0)  # NumPy would raise its error in the lanes of a branch that is not taken
        shape = np.broadcast_shapes(x.shape, y.shape)
        return bind(Ufunc(np.power), [x, np.maximum(y, y.dtype.type(0))], shape, x.dtype)
    if exponent.op is not CONSTANT or exponent.shape or exponent.dtype.kind == "c":
        return None
    n = exponent.value.item()
    if n == 0.5:
        return np.sqrt(x)
    if n != round(n, 0) or not 0 < abs(n) <= _MOST_FACTORS or (n < 0 and x.dtype.kind not in "fc"):
        return None
    result = _multiplied(x, int(abs(n))) if abs(n) > 1 else np.positive(x)
    result = result if n > 0 else 1 / result
    # NumPy has its own short cuts for these exponents.
    return result if n in (-1, 1, 2) else restated(result, exactly, (np.power,), x, y)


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
        if is_weak(x) and x.dtype.kind == "i" and kind.kind in "iu" and kind != x.dtype:
            require(np.equal(cast(cast(x, kind), float), x))  # or NumPy raises an error
        node = x.node if type(x) is Traced and x.dtype is kind else node_of(cast(x, kind))
        nodes.append(node)
        if node.shape and node.shape != shape:
            shape = np.broadcast_shapes(shape, node.shape) if shape else node.shape
    result = traced(op.make(nodes, shape, dtype))
    if kinds := flagged_errors():
        _watch(ufunc, kinds, result, list(map(traced, nodes)))
    return result


def _watch(ufunc: Any, kinds: set[str], result: Array, args: Sequence[Array]) -> None:
    """Leave a step to the function itself where it may have a floating-point error of `kinds`."""
    watched(result)
    with current.get().own_arithmetic():
        if result.dtype.kind in "iu" and ufunc in _DIVIDING:
            require(args[1] != 0)
        elif result.dtype.kind == "f" and "under" in kinds and ufunc in _SHRINKING:
            is_normal = abs(result) >= np.finfo(result.dtype).tiny
            require(reduce(np.logical_or, [x == 0 for x in args], is_normal))


def _unusual(ufunc: Any, inputs: Sequence[Any]) -> Array:
    if ufunc.signature and ufunc.__name__ in GENERALIZED:
        return as_original(ufunc, GENERALIZED[ufunc.__name__], *inputs)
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
    if weak and ufunc in _RAISING:
        return as_original(_RAISING[ufunc], partial(_as_in_python, ufunc), *operands)
    if weak:
        return _as_in_python(ufunc, *operands)
    if ufunc is np.power:
        return as_original(operator.pow, _raised, *operands)
    return _called(ufunc, operands)


def _raised(x: Array, y: Array) -> Array:
    """``x ** y``, which on numbers is the C library's power, and on arrays NumPy's own."""
    if type(y) is int and y == 2 and x.dtype.kind == "f" and x.varies:
        result = _multiplied(x, y)
    elif type(x) is Traced and x.dtype.kind == "b" and type(y) is int and y == 2:
        result = np.square(x) if x.shape else _called(np.power, (x, y))
    else:
        result = _called(np.power, (x, y))
    are_numbers = all(z.scalar if type(z) is Traced else np.isscalar(z) for z in (x, y))
    if are_numbers and result.dtype == float:
        return restated(result, by_libm, (np.power,), cast(x, float), cast(y, float))
    return result


def _as_in_python(ufunc: Any, *operands: Any) -> Array:
    """Python counts with its truth values, raises errors, and has integers without a bound."""
    if ufunc not in _LOGICAL:
        operands = tuple(as_python(cast(x, int)) if _kind(x) is bool else x for x in operands)
    x, y = operands[0], operands[-1]
    if ufunc is np.power and _kind(x) is int and _kind(y) is int and _is_negative(y):
        operands = x, y = as_python(cast(x, float)), y
    if not current.get().symbolic:
        return _on_values(ufunc, operands)
    result = _raised(x, y) if ufunc is np.power else _applied(ufunc, *operands)
    is_lenient = any(type(z) is Traced and z.lenient for z in operands)
    raises = current.get().may_catch or not is_lenient
    if ufunc in _GROWING and result.dtype.kind == "i":
        _require_room(ufunc, x, y)
    elif ufunc is np.power and raises:
        require(np.isfinite(result))
    elif ufunc in _DIVIDING and raises and (type(y) is Traced or not y):
        require(np.not_equal(y, 0))
    elif result.dtype.kind == "b" and current.get().needs_truths:
        return bool(result)
    if ufunc in (np.left_shift, np.right_shift):
        require(np.greater_equal(y, 0))
    if type(result := as_python(result)) is Traced:
        result.lenient = is_lenient
    return result


def _on_values(ufunc: Any, operands: Sequence[Any]) -> Array:
    """`_as_in_python` in a single call. Python itself has had the chance to raise an error."""
    if ufunc is np.power and all(_kind(x) is not complex for x in operands):
        base, exponent = values_of(operands)
        if base < 0 and exponent % 1:
            operands = as_python(cast(operands[0], complex)), operands[1]
    with np.errstate(all="ignore"):  # which has no say over Python's numbers
        result = _applied(ufunc, *operands)
    if type(result) is not Traced:
        return result.item()
    result.weak = True
    return result


def _is_negative(exponent: Array) -> bool:
    """Whether an integer to this power is a float. A branch is taken only where that is likely."""
    if type(exponent) is not Traced:
        return bool(exponent < 0)
    for node in ancestors([exponent.node]):
        is_minus = node.op in (Ufunc(np.negative), Ufunc(np.subtract))
        if is_minus or (node.op is CONSTANT and node.dtype.kind == "i" and (node.value < 0).any()):
            return bool(exponent < 0)
    return False


def _require_room(ufunc: Any, x: Array, y: Array) -> None:
    is_small_step = any(type(z) is int and abs(z) < 2**32 for z in (x, y))
    if not (ufunc in (np.add, np.subtract) and is_small_step):
        with current.get().own_arithmetic():
            a, b = cast(x, float), cast(y, float)
            require(abs(a * 2.0**b if ufunc is np.left_shift else ufunc(a, b)) < LARGEST_INTEGER)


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
        restatement = partial(accumulated, ufunc, axis=0)
        result = as_original(ufunc.accumulate, restatement, inputs[0], **options)
    else:
        result = without_rule(getattr(ufunc, method), inputs, options)
    if out is None:
        return result
    if not np.can_cast(as_array(result).dtype, out.dtype, options.get("casting", "same_kind")):
        raise TypeError(f"Cannot cast the result of {ufunc.__name__} to {out.dtype}")
    return assigned(out, result)
