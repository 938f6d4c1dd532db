"""Writes the code for pointwise operations.

A single-precision number is held as a double, and rounded after each operation. For the basic
operations that gives the very result of single precision. No flag lets LLVM reorder operations or
ignore NaN. It may fuse a product with a sum, unless one of them is marked as exact.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import DType
from tapebraid._compiler.llvm import elementary, integers
from tapebraid._compiler.llvm.builder import Element, Vector, element
from tapebraid._compiler.llvm.integers import IntegerOps
from tapebraid._compiler.llvm.ufunc_loops import call_inner_loop, inner_loop
from tapebraid._compiler.primitives.elementwise import Cast, Nudge, Ufunc, Where
from tapebraid._compiler.primitives.exact import LIBM, Libm

_COMPARISONS = {
    "less": "olt",
    "less_equal": "ole",
    "greater": "ogt",
    "greater_equal": "oge",
    "equal": "oeq",
    "not_equal": "une",
}
"""LLVM's predicate for each comparison. As in NumPy, only "not equal" is true for NaN."""
_INTRINSICS = {x: x for x in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")}
_INTRINSICS["absolute"] = "fabs"
_LOGIC = {"logical_and": "and", "logical_or": "or", "logical_xor": "xor"}
_ON_TRUTH = _LOGIC | {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor"}
"""The instruction that each ufunc amounts to on truth values."""
_ON_TRUTH |= {"multiply": "and", "minimum": "and", "add": "or", "maximum": "or"}


def _extreme(test: str, keeps_nan: bool) -> Callable[..., Element]:
    """The code for a maximum or a minimum. If one argument is NaN, `keeps_nan` returns that one."""

    def emit(v: Vector, a: Element, b: Element) -> Element:
        # The comparison is false if either is NaN, so this chooses b then.
        chosen = v.select(v.binary(f"fcmp {test}", a, b), a, b)
        decides = a if keeps_nan else b
        return v.select(v.binary("fcmp uno", decides, decides), a, chosen)

    return emit


def _sign(v: Vector, x: Element) -> Element:
    # The sign of NaN is NaN, and that of -0.0 is 0.0.
    zero_or_nan = v.intrinsic("fabs", x)
    return v.select(v.binary("fcmp one", x, 0.0), v.intrinsic("copysign", 1.0, x), zero_or_nan)


_FORMS: dict[str, Callable[..., Element]] = {
    "divide": lambda v, a, b: v.binary("fdiv", a, b),
    "negative": lambda v, x: v.f.value(f"fneg {v.real} {x}"),
    "maximum": _extreme("ogt", True),
    "minimum": _extreme("olt", True),
    "fmax": _extreme("ogt", False),
    "fmin": _extreme("olt", False),
    "sign": _sign,
    "signbit": lambda v, x: v.binary("fcmp olt", v.intrinsic("copysign", 1.0, x), 0.0),
    "isnan": lambda v, x: v.binary("fcmp uno", x, x),
    "isinf": lambda v, x: v.binary("fcmp oeq", v.intrinsic("fabs", x), math.inf),
    "isfinite": lambda v, x: v.binary("fcmp olt", v.intrinsic("fabs", x), math.inf),
}
_LOGICAL = {*_LOGIC, "logical_not"}
_OWN = {*_COMPARISONS, *_INTRINSICS, *_FORMS, "add", "subtract", "multiply", "square"}
"""The ufuncs on floats that have only one right result, so that NumPy and LLVM always agree."""


def supports(op: Op, dtypes: Sequence[DType], result: DType) -> bool:
    """Whether `Arithmetic.emit` can write `op`, for real arguments of these `dtypes`."""
    if isinstance(op, Cast):
        is_signed_enough = dtypes[0].kind != "f" or result != np.uint64
        return _is_held(result) and is_signed_enough
    if not isinstance(op, Ufunc):
        return isinstance(op, (Where, Nudge, Libm))
    name, dtype = op.function.__name__, dtypes[0]
    if name in _LOGICAL:
        return True
    if not _is_held(result) or any(other != dtype for other in dtypes):
        return False
    if dtype.kind == "b":
        return name in _ON_TRUTH or name in _COMPARISONS or name == "invert"
    if dtype.kind != "f":
        return name in integers.NAMES
    if name in _OWN:
        return True
    if op.exact:
        return result == dtype and inner_loop(op.function, dtype) is not None
    return name in LIBM


def _is_held(dtype: DType) -> bool:
    """Whether machine code can hold this dtype. It cannot hold half or extended precision."""
    return dtype.char in "fd" or dtype.kind in "biu"


class Arithmetic:
    """Writes the pointwise operations of one function.

    It remembers which values are products, to decide which sums may be fused with them.
    """

    def __init__(self) -> None:
        self._products: set[str] = set()

    def emit(
        self, v: Vector, op: Op, args: Sequence[Element], dtypes: Sequence[DType], result: DType
    ) -> Element:
        """Write `op` on one entry of each argument. On constants alone, it is computed here."""
        if not any(isinstance(x, str) for x in args):
            return element(op.evaluate(*map(np.array, args, dtypes)), result)
        if isinstance(op, Where):
            return v.select(args[0], args[1], args[2], v.truth if result.kind == "b" else v.real)
        if isinstance(op, Nudge):
            return v.select(v.to_truth(args[0]), args[0], float(op.evaluate(np.zeros((), result))))
        if isinstance(op, Cast):
            return _cast(v, args[0], dtypes[0], result)
        if isinstance(op, Libm):
            return _by_libm(v, op.function.__name__, args, exact=True)
        assert isinstance(op, Ufunc)
        name = op.function.__name__
        if name in _LOGICAL or dtypes[0].kind == "b":
            if name in _COMPARISONS:
                return v.binary(f"fcmp {_COMPARISONS[name]}", *map(v.to_real, args))
            truths = [_to_truth(v, x, dtype) for x, dtype in zip(args, dtypes, strict=True)]
            return v.binary(_ON_TRUTH.get(name, "xor"), truths[0], [*truths, True][1], v.truth)
        if dtypes[0].kind != "f":
            return IntegerOps(v, dtypes[0]).apply(name, args)
        x = self._on_floats(v, op, args, dtypes[0])
        return v.to_single(x) if result.char == "f" and isinstance(x, str) else x

    def _on_floats(self, v: Vector, op: Ufunc, args: Sequence[Element], dtype: DType) -> Element:
        name = op.function.__name__
        if name in ("multiply", "square"):
            return self._product(v, op, args[0], args[-1])
        if name in ("add", "subtract"):
            return v.binary(f"f{name[:3]}", *args) if op.exact else self._sum(v, name, *args)
        if name in _COMPARISONS:
            return v.binary(f"fcmp {_COMPARISONS[name]}", *args)
        if name in _FORMS:
            return _FORMS[name](v, *args)
        if name in _INTRINSICS:
            return v.intrinsic(_INTRINSICS[name], *args)
        if op.exact:
            return call_inner_loop(v, op.function, dtype, args)
        if v.width == 1 or name not in elementary.NAMES:
            return _by_libm(v, name, args)
        if (symbol := f"tb.{name}.{v.width}") not in v.f.needs:
            v.f.needs.update(elementary.definitions(name, v.width))
        return v.call(symbol, *args)

    def _product(self, v: Vector, op: Ufunc, a: Element, b: Element) -> Element:
        for x, other in ((a, b), (b, a)):
            if other == 1 or (x == 0 and op.derived):
                return x
        product = v.binary("fmul" if op.exact else "fmul contract", a, b)
        if not op.derived:
            self._products.add(product)
        return product

    def _sum(self, v: Vector, name: str, a: Element, b: Element) -> Element:
        if b == 0 or (a == 0 and name == "add"):
            return a if b == 0 else b
        # In a × b - c × d, a fused multiply-add would round only one of the products, so two equal
        # products would not cancel exactly.
        both = a in self._products and b in self._products
        return v.binary(f"f{name[:3]}{'' if both else ' contract'}", a, b)


def _to_truth(v: Vector, x: Element, dtype: DType) -> Element:
    if dtype.kind in "iu":
        return IntegerOps(v, dtype).apply("not_equal", [x, 0])
    return x if dtype.kind == "b" else v.to_truth(x)


def _cast(v: Vector, x: Element, old: DType, new: DType) -> Element:
    if new.kind == "b":
        return _to_truth(v, x, old)
    if old.kind == "b":
        return v.select(x, element(1, new), 0.0)
    if new.kind != "f":
        whole = IntegerOps(v, new)
        return whole.from_real(x) if old.kind == "f" else whole.pack(whole.unpack(x))
    if old.kind != "f":
        return IntegerOps(v, old).to_real(x, new)
    return v.to_single(x) if new.itemsize == 4 else x


def _by_libm(v: Vector, name: str, args: Sequence[Element], *, exact: bool = False) -> Element:
    """Call the C library once for each lane.

    With `exact`, LLVM may not replace the call, as it would pow(x, 2) by x × x.
    """
    symbol, one = LIBM[name], Vector(v.f, 1)
    types = ", ".join(["double"] * len(args))
    v.f.needs[symbol] = f"declare double @{symbol}({types}) nounwind readnone willreturn"
    lanes = zip(*map(v.lanes, args), strict=True)
    return v.joined([one.call(symbol, *x, attributes=" nobuiltin" * exact) for x in lanes])
