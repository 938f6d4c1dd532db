"""NumPy's ufuncs and their methods on traced values, with NumPy's rules for dtypes."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.bind import bind, flagged_errors, require, watched
from tapebraid._compiler.array.calls import assigned
from tapebraid._compiler.array.convert import as_array, is_weak
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.order import laid_out
from tapebraid._compiler.array.traced import NUMBERS, Traced, is_plain, node_of, plain, traced, wrap
from tapebraid._compiler.ir.core import CONSTANT, Node, number
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, DType, Shape
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.indexing import scattered_into
from tapebraid._compiler.numpy.originals import as_original
from tapebraid._compiler.numpy.products import GENERALIZED
from tapebraid._compiler.numpy.reductions import accumulated, reduced
from tapebraid._compiler.numpy.selection import Selection
from tapebraid._compiler.primitives.elementwise import Conjugate, Ufunc, cast, imag, real
from tapebraid._compiler.primitives.exact import exactly, restated
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.partials import PARTIALS, PIECEWISE_CONSTANT
from tapebraid._compiler.primitives.zeros import root_beside_zeros

_PYTHON = {"b": bool, "i": int, "f": float, "c": complex}
_OTHER_KIND = object()
"""What `kind_of` gives for an argument that is neither a number nor an array, such as a list."""
MOST_FACTORS = 8
"""The largest whole exponent for which a power is written as products."""
DIVIDING = (np.divide, np.floor_divide, np.remainder)
_SHRINKING = (np.multiply, np.divide, np.square, np.power, np.exp, np.exp2)
"""The ufuncs that can underflow."""


def _power(x: Array, y: Array) -> Array | None:
    """x to the power y by products or a square root, if y is a suitable constant; or else None."""
    exponent = node_of(y)
    if exponent.dtype.kind == "i" and exponent.value is None:
        # NumPy raises an error for a negative integer exponent, even on a branch that is not taken.
        # So that case is recorded as a fault, and the exponent is clipped.
        require(y >= 0)
        shape = np.broadcast_shapes(x.shape, y.shape)
        return bind(Ufunc(np.power), [x, np.maximum(y, y.dtype.type(0))], shape, x.dtype)
    if exponent.op is not CONSTANT or exponent.shape or exponent.dtype.kind == "c":
        return None
    n = exponent.value.item()
    if n == 0.5:
        return np.sqrt(x)
    if n != round(n, 0) or not 0 < abs(n) <= MOST_FACTORS or (n < 0 and x.dtype.kind not in "fc"):
        return None
    result = power_by_squaring(x, int(abs(n))) if abs(n) > 1 else np.positive(x)
    result = result if n > 0 else 1 / result
    # For the exponents -1, 1 and 2, NumPy computes just this, so the rounding is already exact.
    return result if n in (-1, 1, 2) else restated(result, exactly, (np.power,), x, y)


def power_by_squaring(x: Array, n: int) -> Array:
    """x to the power n, for n ≥ 2."""
    half = x if n < 4 else power_by_squaring(x, n // 2)
    square = record_ufunc(np.multiply, half, half)
    return record_ufunc(np.multiply, square, x) if n % 2 else square


def _conjugate(x: Array) -> Array:
    return bind(Conjugate(), [x], x.shape, x.dtype) if x.dtype.kind == "c" else np.positive(x)


def _complex_sign(x: Array) -> Array:
    # Before NumPy 2, the sign of a complex number was that of its first part that is not zero.
    if np.sign(1j) == 1:
        return cast(np.sign(where(real(x) == 0, imag(x), real(x))), x.dtype)
    return x / where(x == 0, 1, abs(x))


_IN_OTHER_TERMS: dict[str, Callable[..., Array | None]] = {
    "positive": lambda x: traced(node_of(x)),
    "conjugate": _conjugate,
    "power": _power,
    "sqrt": partial(root_beside_zeros, np.sqrt),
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
"""By name, the ufuncs that are recorded in terms of others.

An entry returns None for arguments on which the ufunc is to be recorded as itself.
"""


class _UfuncLoop(NamedTuple):
    """How to record a ufunc on arguments of certain kinds, which NumPy calls choosing a loop."""

    op: Ufunc | None
    """None if the ufunc has no derivative rule."""
    dtypes: tuple[DType, ...]
    """What each argument is cast to."""
    result: DType
    in_other_terms: Callable[..., Array | None] | None


@lru_cache(maxsize=1024, typed=True)
def _loop(ufunc: np.ufunc, *kinds: Any) -> _UfuncLoop | None:
    """The loop for these `kinds` of arguments, as `kind_of` gives them.

    It is None unless the ufunc acts entry by entry and has one result, and all the arguments are
    numbers or arrays.
    """
    if ufunc.nout != 1 or ufunc.signature or any(kind is _OTHER_KIND for kind in kinds):
        return None
    if all(kind in NUMBERS for kind in kinds):
        kinds = tuple(map(np.dtype, kinds))
    kinds = tuple(np.dtype(bool) if kind is bool else kind for kind in kinds)
    *dtypes, result = ufunc.resolve_dtypes((*kinds, None))
    name = ufunc.__name__
    has_rule = result.kind in "biu" or name in PARTIALS or name in PIECEWISE_CONSTANT
    op = Ufunc(ufunc) if has_rule else None
    return _UfuncLoop(op, tuple(dtypes), result, _IN_OTHER_TERMS.get(name))


@lru_cache(maxsize=1024)
def as_itself(ufunc: np.ufunc, dtype: DType) -> Ufunc | None:
    """The one operation that records `ufunc` on arguments of this `dtype`, if there is one."""
    loop = _loop(ufunc, *[dtype] * ufunc.nin)
    if loop is None or any(kind != dtype for kind in loop.dtypes):
        return None
    is_real_anyway = ufunc in (np.absolute, np.sign, np.sqrt) and dtype.kind == "f"
    return loop.op if loop.in_other_terms is None or is_real_anyway else None


def kind_of(x: Array) -> Any:
    """What type promotion sees of `x`: its dtype, or its type if it is a Python number."""
    kind = type(x)
    if kind is Traced:
        return _PYTHON[x.dtype.kind] if x.weak else x.dtype
    if kind in NUMBERS:
        return kind
    is_array = isinstance(x, np.generic) or (kind is np.ndarray and not x.dtype.hasobject)
    return x.dtype if is_array else _OTHER_KIND


def record_ufunc(ufunc: np.ufunc, *inputs: Array) -> Array:
    """Record ``ufunc(*inputs)``. Nearly every operation of a trace comes through here."""
    loop = _loop(ufunc, *map(kind_of, inputs))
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
            # NumPy raises an error if a Python integer does not fit the array's dtype.
            require(np.equal(cast(cast(x, kind), float), x))
        node = x.node if type(x) is Traced and x.dtype is kind else node_of(cast(x, kind))
        nodes.append(node)
        if node.shape and node.shape != shape:
            shape = np.broadcast_shapes(shape, node.shape) if shape else node.shape
    result = traced(op.make(nodes, shape, dtype))
    if kinds := flagged_errors():
        _watch(ufunc, kinds, result, list(map(traced, nodes)))
    return result


def _watch(ufunc: np.ufunc, kinds: set[str], result: Array, args: Sequence[Array]) -> None:
    """Record a fault wherever this ufunc may have a floating-point error of these `kinds`."""
    watched(result)
    with current.get().internal_arithmetic():
        if result.dtype.kind in "iu" and ufunc in DIVIDING:
            require(args[1] != 0)
        elif result.dtype.kind == "f" and "under" in kinds and ufunc in _SHRINKING:
            is_normal = abs(result) >= np.finfo(result.dtype).tiny
            require(reduce(np.logical_or, [x == 0 for x in args], is_normal))


def _unusual(ufunc: np.ufunc, inputs: Sequence[Any]) -> Array:
    """The cases that `record_ufunc` has no loop for: matrix products, selections and lists."""
    if ufunc.signature and ufunc.__name__ in GENERALIZED:
        return as_original(ufunc, GENERALIZED[ufunc.__name__], *inputs)
    if any(type(x) is Selection for x in inputs):
        return Selection.applied(ufunc, *inputs)
    arrays = [x if type(x) in NUMBERS else as_array(x) for x in inputs]
    if _loop(ufunc, *map(kind_of, arrays)) is None:
        return without_rule(ufunc, inputs, {})
    return record_ufunc(ufunc, *arrays)


def apply_ufunc(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Array:
    """``ufunc(*inputs)``, computed if all the inputs are constant, and recorded otherwise."""
    for x in inputs:
        if type(x) is Traced and x.varies:
            return record_ufunc(ufunc, *inputs)
    bare = plain(inputs)
    return wrap(ufunc(*bare)) if is_plain(bare) else record_ufunc(ufunc, *inputs)


@implements(np.ufunc)
def _ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """The entry behind ``Traced.__array_ufunc__``."""
    if method == "__call__" and not options:
        return laid_out(apply_ufunc(ufunc, inputs), inputs)
    result = _ufunc_method(ufunc, method, inputs, **options)
    return result if "out" in options else laid_out(result, (*inputs, *options.values()))


def _ufunc_method(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], /, **options: Any) -> Any:
    """A call with options, or a method such as `reduce`, `outer` or `at`."""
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
            result = apply_ufunc(ufunc, inputs)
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
