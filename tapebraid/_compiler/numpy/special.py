"""The special functions of SciPy that are not ufuncs, and the gamma functions of `math`."""

import math
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array, as_python
from tapebraid._compiler.array.dispatch import FUNCTIONS, Entry
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.elementwise import common_type, where
from tapebraid._compiler.numpy.originals import as_in_scipy, as_original
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.primitives.special_slopes import special


def _shift(x: Array, axis: Any) -> Array:
    """What to subtract from `x` so that its exponential cannot overflow.

    Any number gives the same result, so this one needs no derivative.
    """
    largest = detach(np.max(x, axis, keepdims=True))
    return where(np.isfinite(largest), largest, 0)


def _logsumexp(
    a: Array, axis: Any = None, b: Array = None, keepdims: bool = False, return_sign: bool = False
) -> Any:
    dtype = common_type(a, 1.0 if b is None else b, 1.0)
    if dtype.kind == "c" or not np.size(a):
        return NotImplemented
    a = XP.atleast_1d(cast(a, dtype))
    with current.get().internal_arithmetic():
        if b is None:
            shift = _shift(a, axis)
            terms = np.exp(a - shift)
            # The largest term is 1. It is kept out of the sum, whose small terms it would swamp.
            is_one = cast(terms == 1, dtype)
            others, ones = (np.sum(x, axis, keepdims=True) for x in (terms - is_one, is_one))
            total, logarithm = others + ones, np.log1p(others + (ones - 1))
        else:
            a, b = XP.broadcast_arrays(a, cast(b, dtype))
            shift = _shift(where(b == 0, -np.inf, a), axis)
            # A term without weight may lie far above the shift, and must not give 0 × ∞.
            most = math.log(np.finfo(dtype).max) - 1
            terms = b * np.exp(where((b == 0) & ~(a - shift < most), most, a - shift))
            total = np.sum(terms, axis, keepdims=True)
            logarithm = np.log(abs(total) if return_sign else total)
    results = [logarithm + shift, np.sign(total)]
    value, sign = (x if keepdims else np.squeeze(x, axis)[()] for x in results)
    return (value, sign) if return_sign else value


def _softmax(x: Array, axis: Any = None) -> Array:
    x = as_array(x)
    terms = np.exp(x - detach(np.max(x, axis, keepdims=True)))
    return terms / np.sum(terms, axis, keepdims=True)


def _log_softmax(x: Array, axis: Any = None) -> Array:
    x = as_array(x)
    x = x - _shift(x, axis)
    return x - np.log(np.sum(np.exp(x), axis, keepdims=True))


def _polygamma(n: Any, x: Array) -> Array:
    if not is_plain(n := plain(n)) or np.ndim(n):
        return NotImplemented
    if n == 0:
        return special("psi", x)
    return (-1.0) ** (n + 1) * special("gamma", n + 1.0) * special("zeta", n + 1, x)


_FUNCTIONS: dict[str, Entry] = {
    "logsumexp": _logsumexp,
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    "polygamma": _polygamma,
}
ENTRIES: dict[str, Entry] = {
    f"scipy.special.{name}": partial(as_in_scipy, f"special.{name}", entry)
    for name, entry in _FUNCTIONS.items()
}


def _of_a_number(name: str, x: Array) -> Array:
    """The ufunc `name` as a function of `math`, which raises where the result is not finite."""
    result = special(name, cast(x, float))
    require(np.isfinite(result))
    return as_python(result)


for _function, _name in ((math.gamma, "gamma"), (math.lgamma, "gammaln")):
    FUNCTIONS[_function] = partial(as_original, _function, partial(_of_a_number, _name))
