"""Writes the code for integer arithmetic, which wraps around as NumPy's does.

An integer of any width is extended to 64 bits. Between operations those bits are reinterpreted as a
double, here called packed, so that buffers, loops and the stack need to know only one type.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.ir.types import DType, NDArray
from tapebraid._compiler.llvm.builder import Element, Vector

_ORDERS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_EQUALITIES = {"equal": "eq", "not_equal": "ne"}
_INSTRUCTIONS = {"add": "add", "subtract": "sub", "multiply": "mul"}
_INSTRUCTIONS |= {f"bitwise_{name}": name for name in ("and", "or", "xor")}


def to_carriers(array: NDArray) -> Any:
    """`array` as the doubles that machine code reads. Integers are packed, and not converted."""
    if array.dtype.kind in "iu":
        return np.ascontiguousarray(array, np.int64).view(float)
    return np.ascontiguousarray(array, float)


class IntegerOps:
    """Writes operations on vectors of one integer `dtype`.

    Unless a method says otherwise, its operands are unpacked: names of i64 values, or Python ints.
    """

    def __init__(self, v: Vector, dtype: DType) -> None:
        self._v, self._kind = v, v.of("i64")
        self._dtype, self._bits = dtype, 8 * dtype.itemsize
        self._sign = "s" if dtype.kind == "i" else "u"

    def unpack(self, x: Element) -> str:
        """The integers whose bits the doubles `x` hold."""
        return self._v.f.value(f"bitcast {self._v.real} {self._v.name(x)} to {self._kind}")

    def pack(self, x: str) -> str:
        """Wrap `x` around to the range of the dtype, and reinterpret its bits as doubles."""
        if spare := 64 - self._bits:
            x = self._shifted_right(self.binary("shl", x, spare), spare)
        return self._v.f.value(f"bitcast {self._kind} {x} to {self._v.real}")

    def _operand(self, x: str | int) -> str:
        return x if isinstance(x, str) else self._v.constant("i64", str(x))

    def binary(self, instruction: str, a: str | int, b: str | int) -> str:
        return self._v.binary(instruction, self._operand(a), self._operand(b), self._kind)

    def compare(self, name: str, a: str, b: str | int) -> str:
        """The comparison by the ufunc of this `name`, such as "less"."""
        return self.binary(f"icmp {_EQUALITIES.get(name) or self._sign + _ORDERS[name]}", a, b)

    def select(self, condition: str, a: str | int, b: str | int) -> str:
        return str(self._v.select(condition, self._operand(a), self._operand(b), self._kind))

    def maximum(self, a: str, b: str | int) -> str:
        return self.select(self.compare("greater", a, b), a, b)

    def minimum(self, a: str, b: str | int) -> str:
        return self.select(self.compare("less", a, b), a, b)

    def absolute(self, x: str) -> str:
        return self.select(self.compare("less", x, 0), self.binary("sub", 0, x), x)

    def left_shift(self, a: str, b: str) -> str:
        return self.select(self.binary("icmp ult", b, 64), self.binary("shl", a, b), 0)

    def right_shift(self, a: str, b: str) -> str:
        only_sign = self.select(self.compare("less", a, 0), -1, 0)
        return self.select(self.binary("icmp ult", b, 64), self._shifted_right(a, b), only_sign)

    def _shifted_right(self, a: str, b: str | int) -> str:
        return self.binary("ashr" if self._sign == "s" else "lshr", a, b)

    def divmod(self, a: str, b: str) -> tuple[str, str]:
        """The quotient rounded down, and the remainder. As in NumPy, both are 0 if `b` is."""
        v, is_signed = self._v, self._sign == "s"
        # The processor traps on a divisor of 0, and on the most negative number divided by -1. So
        # it divides by 1 in place of 0 or -1, for both of which the quotient is a × b.
        traps = self.binary("icmp ule", self.binary("add", b, int(is_signed)), int(is_signed))
        divisor = self.select(traps, 1, b)
        quotient, rest = (self.binary(self._sign + name, a, divisor) for name in ("div", "rem"))
        if is_signed:
            signs_differ = self.compare("less", self.binary("xor", rest, b), 0)
            too_high = v.binary("and", signs_differ, self.compare("not_equal", rest, 0), v.truth)
            quotient = self.select(too_high, self.binary("sub", quotient, 1), quotient)
            rest = self.select(too_high, self.binary("add", rest, b), rest)
        return self.select(traps, self.binary("mul", a, b), quotient), rest

    def apply(self, name: str, args: Sequence[Element]) -> Element:
        """The ufunc of this `name`, which must be among `NAMES`, on packed arguments."""
        x = list(map(self.unpack, args))
        if name in _ORDERS or name in _EQUALITIES:
            return self.compare(name, *x)
        if name in _INSTRUCTIONS:
            return self.pack(self.binary(_INSTRUCTIONS[name], *x))
        return self.pack(_FORMS[name](self, *x))

    def to_real(self, x: Element, dtype: DType) -> Element:
        """Convert the packed `x` to floats, rounded to the precision of `dtype`."""
        v, kind = self._v, self._v.of("float" if dtype.itemsize == 4 else "double")
        real = v.f.value(f"{self._sign}itofp {self._kind} {self.unpack(x)} to {kind}")
        return real if kind == v.real else v.f.value(f"fpext {kind} {real} to {v.real}")

    def from_real(self, x: Element) -> Element:
        """Convert floats to packed integers.

        What NumPy gives for NaN and for numbers out of range depends on the processor, so those
        results are found by trying it.
        """
        v = self._v
        with np.errstate(invalid="ignore"):
            nan, high, low = np.array([np.nan, np.inf, -np.inf]).astype(self._dtype).tolist()
        outside = self.select(v.binary("fcmp olt", x, 0.0), low, nan)
        outside = self.select(v.binary("fcmp ogt", x, 0.0), high, outside)
        limit = 2.0**63 if self._bits == 64 or self._dtype == np.uint32 else 2.0**31
        fits = v.binary("fcmp olt", v.intrinsic("fabs", x), limit)
        whole = v.f.value(f"fptosi {v.real} {x} to {self._kind}")
        return self.pack(self.select(fits, whole, outside))


_FORMS: dict[str, Callable[..., str]] = {
    "negative": lambda n, x: n.binary("sub", 0, x),
    "invert": lambda n, x: n.binary("xor", x, -1),
    "square": lambda n, x: n.binary("mul", x, x),
    "sign": lambda n, x: n.select(n.compare("less", x, 0), -1, n.minimum(x, 1)),
    "absolute": IntegerOps.absolute,
    "maximum": IntegerOps.maximum,
    "minimum": IntegerOps.minimum,
    "fmax": IntegerOps.maximum,
    "fmin": IntegerOps.minimum,
    "left_shift": IntegerOps.left_shift,
    "right_shift": IntegerOps.right_shift,
    "floor_divide": lambda n, a, b: n.divmod(a, b)[0],
    "remainder": lambda n, a, b: n.divmod(a, b)[1],
    **dict.fromkeys(("floor", "ceil", "trunc"), lambda n, x: x),
}
NAMES = frozenset({*_ORDERS, *_EQUALITIES, *_INSTRUCTIONS, *_FORMS})
"""The names of the ufuncs that `IntegerOps.apply` can write."""
