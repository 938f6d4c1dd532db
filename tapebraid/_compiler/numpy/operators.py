"""Python's operators on traced values.

On arrays an operator is a ufunc. If all operands stand for Python's numbers, Python's rules apply
instead: True + True is 2, a division by zero raises an error, and integers never wrap around.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.convert import as_python, values_of
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.order import laid_out
from tapebraid._compiler.array.traced import NUMBERS, Traced, is_plain, node_of, plain, wrap
from tapebraid._compiler.ir.core import CONSTANT
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.originals import as_original
from tapebraid._compiler.numpy.scipy_sparse import sparse_operator
from tapebraid._compiler.numpy.ufuncs import (
    DIVIDING,
    apply_ufunc,
    kind_of,
    power_by_squaring,
    record_ufunc,
)
from tapebraid._compiler.primitives.elementwise import Ufunc, cast
from tapebraid._compiler.primitives.exact import by_libm, restated
from tapebraid._compiler.primitives.integers import bounds
from tapebraid._numerics.matrices import is_sparse

LARGEST_INTEGER = 2.0**62
"""Python's integers have no bound, but a trace has 64 bits. Passing this counts as a fault."""
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.left_shift)
"""The ufuncs whose result can overflow an integer."""
_RAISING = {
    np.divide: operator.truediv,
    np.floor_divide: operator.floordiv,
    np.remainder: operator.mod,
    np.power: operator.pow,
}
"""The operators that can raise errors on Python's floats."""
_LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)
_SPARSE = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.matmul: operator.matmul,
}
"""The operator to apply when a sparse matrix meets a constant array."""


@implements(operator)
def _operator(ufunc: np.ufunc, *operands: Any) -> Any:
    return laid_out(_apply_operator(ufunc, operands), operands)


def _apply_operator(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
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
    return apply_ufunc(ufunc, operands)


def _raised(x: Array, y: Array) -> Array:
    """``x ** y``. On single numbers that is the C library's power, and on arrays NumPy's own."""
    if type(y) is int and y == 2 and x.dtype.kind == "f" and x.varies:
        result = power_by_squaring(x, y)
    elif type(x) is Traced and x.dtype.kind == "b" and type(y) is int and y == 2:
        result = np.square(x) if x.shape else apply_ufunc(np.power, (x, y))
    else:
        result = apply_ufunc(np.power, (x, y))
    are_numbers = all(z.scalar if type(z) is Traced else np.isscalar(z) for z in (x, y))
    if are_numbers and result.dtype == float:
        return restated(result, by_libm, (np.power,), cast(x, float), cast(y, float))
    return result


def _as_in_python(ufunc: np.ufunc, *operands: Any) -> Array:
    """An operator on Python's numbers. Where Python would raise an error, a fault is recorded."""
    if ufunc not in _LOGICAL:
        operands = tuple(as_python(cast(x, int)) if kind_of(x) is bool else x for x in operands)
    x, y = operands[0], operands[-1]
    if ufunc is np.power and kind_of(x) is int and kind_of(y) is int and _is_negative(y):
        operands = x, y = as_python(cast(x, float)), y
    if not current.get().symbolic:
        return _on_values(ufunc, operands)
    result = _raised(x, y) if ufunc is np.power else record_ufunc(ufunc, *operands)
    is_lenient = any(type(z) is Traced and z.lenient for z in operands)
    raises = current.get().may_catch or not is_lenient
    if ufunc in _GROWING and result.dtype.kind == "i":
        _require_room(ufunc, x, y, result)
    elif ufunc is np.power and raises:
        require(np.isfinite(result))
    elif ufunc in DIVIDING and raises and (type(y) is Traced or not y):
        require(np.not_equal(y, 0))
    elif result.dtype.kind == "b" and current.get().needs_truths:
        return bool(result)
    if ufunc in (np.left_shift, np.right_shift):
        require(np.greater_equal(y, 0))
    if type(result := as_python(result)) is Traced:
        result.lenient = is_lenient
    return result


def _on_values(ufunc: np.ufunc, operands: Sequence[Any]) -> Array:
    """The end of `_as_in_python` in an eager trace, where Python has already raised any error."""
    if ufunc is np.power and all(kind_of(x) is not complex for x in operands):
        base, exponent = values_of(operands)
        if base < 0 and exponent % 1:
            operands = as_python(cast(operands[0], complex)), operands[1]
    # np.errstate does not apply to Python's numbers.
    with np.errstate(all="ignore"):
        result = record_ufunc(ufunc, *operands)
    if type(result) is not Traced:
        return result.item()
    result.weak = True
    return result


def _is_negative(exponent: Array) -> bool:
    """Whether an integer `exponent` is negative, which makes the power of an integer a float.

    Asking this of a traced exponent is a branch, which doubles the paths to trace. So it is asked
    only if a minus went into the exponent. Any other negative exponent is reported as a fault.
    """
    if type(exponent) is not Traced:
        return bool(exponent < 0)
    if bounds(exponent.node)[0] >= 0:
        return False
    for node in ancestors([exponent.node]):
        is_minus = node.op in (Ufunc(np.negative), Ufunc(np.subtract))
        if is_minus or (node.op is CONSTANT and node.dtype.kind == "i" and (node.value < 0).any()):
            return bool(exponent < 0)
    return False


def _is_small(x: Array) -> bool:
    return max(map(abs, bounds(node_of(x)))) < LARGEST_INTEGER


def _require_room(ufunc: np.ufunc, x: Array, y: Array, result: Array) -> None:
    """Record a fault if this operation on integers may overflow. Adding a small constant cannot."""
    is_small_step = any(type(z) is int and abs(z) < 2**32 for z in (x, y))
    if not (ufunc in (np.add, np.subtract) and is_small_step) and not _is_small(result):
        with current.get().internal_arithmetic():
            a, b = cast(x, float), cast(y, float)
            require(abs(a * 2.0**b if ufunc is np.left_shift else ufunc(a, b)) < LARGEST_INTEGER)
