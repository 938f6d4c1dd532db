"""The functions of NumPy that act entry by entry, but are not ufuncs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, require
from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import Where, cast, complex_of, imag, real


def common_type(*values: Array) -> Any:
    """The dtype that NumPy promotes `values` to.

    A Python number can raise the kind, as from integer to float, but not the precision.
    """
    kinds = []
    for x in values:
        if type(x) is Traced and x.weak:
            x = x.dtype.type(0).item()
        kinds.append(x if type(x) in (bool, int, float, complex) else as_array(x).dtype)
    return np.result_type(*kinds)


@implements(np.where)
def where(condition: Array, *choices: Array) -> Array:
    if not choices:
        return call(np.nonzero, condition)
    dtype = common_type(*choices)
    operands = [cast(condition, bool), *(cast(x, dtype) for x in choices)]
    return bind(Where(), operands, np.broadcast_shapes(*[x.shape for x in operands]), dtype)


@implements(np.angle)
def angle(z: Array, deg: bool = False) -> Array:
    return np.arctan2(imag(z), real(z)) * (180 / math.pi if deg else 1)


@implements(np.clip)
def clip(a: Array, a_min: Array = None, a_max: Array = None, **bounds: Array) -> Array:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise Untraceable(f"np.clip is given {list(bounds)}. Leave that out")
    a = np.positive(a) if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@implements(np.round, np.around)
def rounded(a: Array, decimals: int = 0) -> Array:
    a, scale = as_array(a), 10.0 ** abs(int(decimals))
    if a.dtype.kind in "iu" and decimals >= 0:
        return np.positive(a)
    result = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return cast(result, a.dtype)


# np.fix is deprecated, and newer releases of NumPy may not have it.
if hasattr(np, "fix"):
    implements(np.fix)(np.trunc)


@implements(np.nan_to_num)
def nan_to_num(
    x: Array, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Array:
    x = as_array(x)
    if x.dtype.kind == "c":
        return complex_of(*(nan_to_num(f(x), True, nan, posinf, neginf) for f in (real, imag)))
    most = float(np.finfo(x.dtype).max) if x.dtype.kind == "f" else 0
    high, low = most if posinf is None else posinf, -most if neginf is None else neginf
    result = where(np.isfinite(x), x, cast(where(x > 0, high, where(x < 0, low, nan)), x.dtype))
    if not copy:
        x[...] = result
    return result


@implements(np.isclose)
def isclose(a: Array, b: Array, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    a, b = as_array(a), as_array(b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


@implements(np.sinc)
def sinc(x: Array) -> Array:
    y = math.pi * as_array(x)
    with current.get().internal_arithmetic():
        # Near zero the derivative of sin(y) / y would cancel, so a Taylor series is used.
        small, s = abs(y) < 0.1, y * y
    series = 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110))))
    return where(small, series, np.sin(y) / where(small, 1, y))


@implements(np.select)
def select(condlist: Sequence[Array], choicelist: Sequence[Array], default: Array = 0) -> Array:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@implements(np.choose)
def _choose(a: Array, choices: Sequence[Array]) -> Array:
    a, options = as_array(a), list(choices)
    require((a >= 0) & (a < len(options)))
    return select([a == i for i in range(len(options))], options, options[0])


@implements(np.piecewise)
def _piecewise(x: Array, condlist: Any, funclist: Sequence[Any], *args: Any) -> Array:
    """Each function is given only the entries of its own piece, as in NumPy.

    It need not act entry by entry, so it cannot be applied to all of `x` and masked afterwards.
    """
    shape, x = np.shape(x), call(np.atleast_1d, x)
    masks = list(call(np.reshape, cast(condlist, bool), (-1, *x.shape)))
    if len(funclist) > len(masks):
        masks.append(~call(np.any, masks, axis=0))
    result = np.zeros_like(x)
    for mask, piece in zip(masks, funclist, strict=True):
        result[mask] = piece(x[mask], *args) if callable(piece) else piece
    return result.reshape(shape)
