"""Python's own functions and types of numbers: the builtins, `math` and `cmath`.

None of them dispatches on a traced value, so the frontend puts these in their place.
"""

import builtins
import cmath
import importlib
import math
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.convert import TracedObject, as_array, as_python, is_weak
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.elementwise import where
from tapebraid._compiler.numpy.operators import LARGEST_INTEGER
from tapebraid._compiler.numpy.originals import as_original
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.exact import IN_MATH, by_libm, restated, with_derivatives_of

_MOST_EXACT_DIGITS = 22
"""Up to this exponent, a double holds a power of ten exactly."""


def _as_int(x: Array) -> Array:
    """``int(x)``. NaN, infinity and numbers too large for 64 bits count as faults."""
    if x.dtype.kind == "f":
        if (value := node_of(x).value) is not None:
            return int(value.item())
        require(abs(x) < LARGEST_INTEGER)
    return as_python(cast(x, int))


def _extreme(builtin: Any, beats: Any, *args: Any, **options: Any) -> Any:
    """The builtin `max` or `min` without a branch. It too keeps the first of equal values."""
    values = list(args[0]) if len(args) == 1 else args
    are_numbers = all(x.scalar if type(x) is Traced else np.isscalar(x) for x in values)
    if options or not are_numbers or is_plain(values):
        return builtin(values, **options)
    # The result is continuous where the comparison flips, so that needs no exact rounding.
    with current.get().internal_arithmetic():
        best = reduce(lambda old, new: where(beats(new, old), new, old)[()], values)
    return as_python(best) if all(map(is_weak, values)) else best


# Sums and rounding, which Python does more carefully than NumPy


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and the exact rounding error of that sum (Knuth's TwoSum)."""
    total = a + b
    share_of_b = total - a
    return total, (a - (total - share_of_b)) + (b - share_of_b)


def _product_error(a: Array, b: Array) -> Array:
    """The exact rounding error of a × b, from halves whose products are exact (Dekker)."""

    def halves(x: Array) -> tuple[Array, Array]:
        spread = x * (2.0**27 + 1)
        high = spread - (spread - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low) = halves(a), halves(b)
    return ((a_high * b_high - a * b) + a_high * b_low + a_low * b_high) + a_low * b_low


def _compensated(values: Sequence[Array], passes: int) -> Array:
    """The sum of `values`, as accurate as if it had 1 + `passes` times the precision.

    Each pass gathers the sum in the last term, and leaves its rounding errors in the others.
    """
    trace, terms = current.get(), [cast(x, float) for x in values]
    with trace.internal_arithmetic():
        simple = reduce(operator.add, terms)
        for _ in range(passes):
            for i in range(1, len(terms)):
                terms[i], terms[i - 1] = _two_sum(terms[i - 1], terms[i])
        total = terms[-1] + reduce(operator.add, terms[:-1], 0.0)
        total = where(np.isfinite(total), total, simple)
    trace.sensitive.append(total)
    return as_python(with_derivatives_of(total, simple))


def _fsum(values: Iterable[Array]) -> Array:
    def in_triple_precision(terms: Sequence[Array]) -> Array:
        total = _compensated(terms, 2)
        require(np.isfinite(total))
        return total

    terms = list(values)
    if is_plain(bare := plain(terms)):
        return math.fsum(bare)
    return as_original(math.fsum, in_triple_precision, terms)


def _sum(values: Iterable[Any], /, start: Any = 0) -> Any:
    """The builtin `sum`, which from Python 3.12 on compensates a sum of Python's floats."""
    terms = [start, *values]
    is_real = [is_weak(x) and as_array(x).dtype.kind != "c" for x in terms]
    count = [*is_real, False].index(False)
    own, others = terms[:count], terms[count:]
    if sum(isinstance_of(x, float) for x in own) < 2 or len(own) < 4 or is_plain(own):
        return sum(terms[1:], start)
    return sum(others, _compensated(own, 1))


@implements(round)
def _round(x: Traced, digits: int | None = None) -> Array:
    if digits is None:
        return _as_int(np.rint(x) if x.dtype.kind == "f" else x)
    if not x.weak:
        return np.round(x, digits)
    if (value := x.node.value) is not None:
        return round(value.item(), digits)
    if x.dtype.kind != "f" and digits >= 0:
        return as_python(cast(x, int))
    # Python rounds the exact value of x × 10ⁿ. Rounding the computed product gives the same, unless
    # the product has itself been rounded to a tie. Its rounding error then says which way to go.
    real, scale = cast(x, float), np.float64(10.0 ** abs(digits))
    scaled = real * scale if digits >= 0 else real / scale
    if digits >= 0:
        excess = _product_error(real, scale)
    else:
        excess = (real - scaled * scale) - _product_error(scaled, scale)
    is_false_tie = (abs(scaled - np.rint(scaled)) == 0.5) & (excess != 0)
    whole = np.rint(where(is_false_tie, scaled + 0.25 * np.sign(excess), scaled))
    require((abs(scaled) < 2.0**50) & (abs(digits) <= _MOST_EXACT_DIGITS))
    return as_python(cast(whole / scale if digits >= 0 else whole * scale, x.dtype))


# math and cmath


def _of_math(ufunc: Callable[..., Array], original: Any, *args: Any) -> Any:
    """The function `original` of `math` or `cmath`, recorded as `ufunc` on Python's numbers."""
    is_real = original.__module__ == "math"
    numbers = [as_python(cast(x, float if is_real else complex)) for x in args]
    result = ufunc(*numbers)
    if original in (math.floor, math.ceil, math.trunc):
        return _as_int(as_array(result))
    if is_real and getattr(ufunc, "__name__", "") in IN_MATH:
        result = restated(result, by_libm, (ufunc,), *numbers)
    if result.dtype.kind in "fc":
        # Where the result is not finite, the original raises an error.
        require(np.isfinite(result))
    return as_python(result)


def _log(x: Array, *base: Array) -> Array:
    def natural(x: Array) -> Array:
        result = restated(np.log(x), by_libm, (np.log,), x)
        require(np.isfinite(result))
        return result

    return natural(x) / natural(*base) if base else natural(x)


def _special(name: str, x: Array) -> Array:
    ufunc = getattr(importlib.import_module("scipy.special"), name)
    return restated(ufunc(x), by_libm, (ufunc,), x)


_RENAMED: dict[str, Any] = {
    "pow": np.power,
    "log": _log,
    "atan2": np.arctan2,
    "phase": np.angle,
    "hypot": lambda *sides: reduce(np.hypot, sides[1:], abs(sides[0])),
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
}
"""The functions of `math` and `cmath` that have no ufunc of the same name."""
for _module in (math, cmath):
    for _name, _function in vars(_module).items():
        _ufunc: Any = _RENAMED.get(_name, vars(np).get(_name, vars(np).get(f"arc{_name[1:]}")))
        is_alike = isinstance(_ufunc, np.ufunc) and _ufunc.nout == 1 and _name != "remainder"
        if callable(_function) and (is_alike or _name in _RENAMED):
            FUNCTIONS[_function] = partial(
                as_original, _function, partial(_of_math, _ufunc, _function)
            )
FUNCTIONS[math.fsum] = _fsum
FUNCTIONS[math.prod] = lambda values, start=1: reduce(operator.mul, values, start)
FUNCTIONS[math.dist] = lambda a, b: as_python(np.linalg.norm(as_array(a) - as_array(b)))
FUNCTIONS[math.isclose] = lambda a, b, rel_tol=1e-9, abs_tol=0.0: as_python(
    (a == b) | (abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))
)


# Types


class _Converting(type):
    """The metaclass of the stand-ins for types such as `float`.

    Calling the real type would need the value of a traced argument. A stand-in records a cast
    instead, and in all else behaves like the type, as in `isinstance` or as a dtype.
    """

    original: Any

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if len(args) != 1 or is_plain(plain(args)):
            if cls.original is complex and not is_plain(plain(args)):
                return as_python(args[0] + 1j * args[1])
            return cls.original(*plain(args), **options)
        if cls.original is int:
            return _as_int(as_array(args[0]))
        result = cast(as_array(args[0]), np.dtype(cls.original))
        if cls.original in (float, complex):
            return as_python(result)
        return np.positive(result) if is_weak(result) else result[()]

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(cls.original) if name == "dtype" else getattr(cls.original, name)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance_of(value, cls.original)

    def __subclasscheck__(cls, other: Any) -> bool:
        return issubclass(other, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or bool(other == cls.original)

    def __hash__(cls) -> int:
        return hash(cls.original)


def _example(value: Any) -> Any:
    """A plain value of the type that `value` stands for."""
    if issubclass(type(value), TracedObject):
        return value.example()
    if type(value) is not Traced:
        return value
    zeros = np.zeros((1,) * value.ndim, value.dtype)
    return zeros.item() if value.weak else zeros[()] if value.scalar else zeros


def _is_mixed(value: Any) -> bool:
    known = trace.possible_types if (trace := current.get(None)) else {}
    return bool(known) and type(value) is Traced and value.scalar and value.node in known


def types_of(value: Any) -> frozenset[type]:
    """The types that `value` may have in a plain call."""
    if _is_mixed(value):
        return current.get().possible_types[value.node]
    return frozenset({type(_example(value))})


def isinstance_of(value: Any, kinds: Any) -> bool:
    if _is_mixed(value) and len({issubclass(x, kinds) for x in types_of(value)}) > 1:
        raise Untraceable(
            "it asks for the type of a number that has several, in different iterations of a loop "
            "or on different sides of a branch. Give it one type"
        )
    return isinstance(_example(value), kinds)


def _getattr(value: Any, name: str, *default: Any) -> Any:
    is_missing = default and type(value) is Traced and not hasattr(_example(value), name)
    return default[0] if is_missing else getattr(value, name, *default)


_TYPES: tuple[type, ...] = (float, int, complex, *{np.dtype(x).type for x in "bBhHiIlLqQfdFD"})
STAND_INS: dict[Any, Any] = {
    **{kind: _Converting(kind.__name__, (), {"original": kind}) for kind in _TYPES},
    max: partial(_extreme, max, operator.gt),
    min: partial(_extreme, min, operator.lt),
    isinstance: isinstance_of,
    hasattr: lambda value, name: hasattr(_example(value), name) and hasattr(value, name),
    getattr: _getattr,
    builtins.sum: _sum if sys.version_info >= (3, 12) else builtins.sum,
}
"""What a traced function finds in place of these builtins and types."""
