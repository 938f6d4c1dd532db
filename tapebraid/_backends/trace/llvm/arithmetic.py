"""Pointwise operations in machine code.

All numbers are doubles there, whole ones too. No flag lets LLVM reorder them or ignore NaN.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._backends.trace.graph import Op
from tapebraid._backends.trace.llvm import elementary
from tapebraid._backends.trace.llvm.ir import Element, Vector
from tapebraid._backends.trace.operations.elementwise import Cast, Nudge, Ufunc, Where

_COMPARISONS = {
    "less": "olt",
    "less_equal": "ole",
    "greater": "ogt",
    "greater_equal": "oge",
    "equal": "oeq",
    "not_equal": "une",
}
_INTRINSICS = {x: x for x in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")}
_INTRINSICS["absolute"] = "fabs"
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME = ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot", "erf", "erfc")
LIBM = {x: x for x in (*_CIRCULAR, *_SAME, "fmod")} | {f"arc{x}": f"a{x}" for x in _CIRCULAR}
LIBM |= {"power": "pow", "arctan2": "atan2"}
_LOGIC = {"logical_and": "and", "logical_or": "or", "logical_xor": "xor"}
_ON_TRUTH = _LOGIC | {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor"}
_ON_TRUTH |= {"multiply": "and", "minimum": "and", "add": "or", "maximum": "or"}


def _extreme(test: str, keeps_nan: bool) -> Callable[..., Element]:
    def emit(v: Vector, a: Element, b: Element) -> Element:
        chosen = v.select(v.binary(f"fcmp {test}", a, b), a, b)  # b if either is NaN
        decides = a if keeps_nan else b
        return v.select(v.binary("fcmp uno", decides, decides), a, chosen)

    return emit


def _sign(v: Vector, x: Element) -> Element:
    return v.select(v.binary("fcmp one", x, 0.0), v.intrinsic("copysign", 1.0, x), x)


_FORMS: dict[str, Callable[..., Element]] = {
    "divide": lambda v, a, b: v.binary("fdiv", a, b),
    "negative": lambda v, x: v.f.value(f"fneg {v.real} {x}"),
    "maximum": _extreme("ogt", True),
    "minimum": _extreme("olt", True),
    "fmax": _extreme("ogt", False),
    "fmin": _extreme("olt", False),
    "sign": _sign,
    "isnan": lambda v, x: v.binary("fcmp uno", x, x),
    "isinf": lambda v, x: v.binary("fcmp oeq", v.intrinsic("fabs", x), math.inf),
    "isfinite": lambda v, x: v.binary("fcmp olt", v.intrinsic("fabs", x), math.inf),
}
_OWN = {
    *_COMPARISONS,
    *_INTRINSICS,
    *_LOGIC,
    *_FORMS,
    *["add", "subtract", "multiply", "square", "logical_not"],
}


def supports(op: Op, dtypes: Sequence[Any], result: Any) -> bool:
    """Whether `emit` takes `op`, on real arguments of these `dtypes`."""
    if not isinstance(op, Ufunc):
        return isinstance(op, (Where, Nudge)) or (isinstance(op, Cast) and _is_held(result))
    name = op.function.__name__
    if dtypes[0].kind == "b":
        return name in _ON_TRUTH or name in _COMPARISONS or name in ("invert", "logical_not")
    return _is_held(result) and (name in _OWN or (name in LIBM and result.kind == "f"))


def _is_held(dtype: Any) -> bool:
    """Narrow integers wrap around, which doubles do not."""
    return dtype.char in "?fd" or (dtype.kind == "i" and dtype.itemsize >= 4)


class Arithmetic:
    def __init__(self) -> None:
        self._products: set[str] = set()

    def emit(
        self, v: Vector, op: Op, args: Sequence[Element], dtypes: Sequence[Any], result: Any
    ) -> Element:
        if not any(isinstance(x, str) for x in args):
            value = op.evaluate(*map(np.array, args, dtypes))
            return bool(value) if result.kind == "b" else float(value)
        if isinstance(op, Where):
            return v.select(args[0], args[1], args[2], v.truth if result.kind == "b" else v.real)
        if isinstance(op, Nudge):
            return v.select(v.to_truth(args[0]), args[0], float(op.evaluate(np.zeros((), result))))
        if isinstance(op, Cast):
            return self._cast(v, args[0], dtypes[0], result)
        assert isinstance(op, Ufunc)
        name = op.function.__name__
        if name in _LOGIC or name in ("logical_not", "invert") or dtypes[0].kind == "b":
            if name in _COMPARISONS:
                return v.binary(f"fcmp {_COMPARISONS[name]}", *map(v.to_real, args))
            truths = [
                x if d.kind == "b" else v.to_truth(x) for x, d in zip(args, dtypes, strict=True)
            ]
            return v.binary(_ON_TRUTH.get(name, "xor"), truths[0], [*truths, True][1], v.truth)
        if name in ("multiply", "square"):
            return self._product(v, args[0], args[-1], op.derived, result)
        if name in ("add", "subtract"):
            return self._sum(v, name, *args)
        if name in _COMPARISONS:
            return v.binary(f"fcmp {_COMPARISONS[name]}", *args)
        if name in _FORMS:
            return _FORMS[name](v, *args)
        if name in _INTRINSICS:
            return v.intrinsic(_INTRINSICS[name], *args)
        return self._transcendental(v, name, args)

    def _cast(self, v: Vector, x: Element, old: Any, new: Any) -> Element:
        if "b" in (old.kind, new.kind):
            return v.to_real(x) if old.kind == "b" else v.to_truth(x)
        if new.kind == "i":
            return _exact(v, v.binary("fadd", v.intrinsic("trunc", x), 0.0), new)
        if new.itemsize == 4:
            single = v.f.value(f"fptrunc {v.real} {x} to {v.of('float')}")
            return v.f.value(f"fpext {v.of('float')} {single} to {v.real}")
        return x

    def _product(self, v: Vector, a: Element, b: Element, derived: bool, dtype: Any) -> Element:
        for x, other in ((a, b), (b, a)):
            if other == 1 or (x == 0 and derived):
                return x
        product = v.binary("fmul contract", a, b)
        if not derived:
            self._products.add(product)
        return _exact(v, product, dtype) if dtype.kind == "i" else product

    def _sum(self, v: Vector, name: str, a: Element, b: Element) -> Element:
        if b == 0 or (a == 0 and name == "add"):
            return a if b == 0 else b
        # Fused with one of two products, a sum would not be zero where they cancel.
        both = a in self._products and b in self._products
        return v.binary(f"f{name[:3]}{'' if both else ' contract'}", a, b)

    def _transcendental(self, v: Vector, name: str, args: Sequence[Element]) -> Element:
        if v.width > 1 and name in elementary.NAMES:
            if (symbol := f"tb.{name}.{v.width}") not in v.f.needs:
                v.f.needs.update(elementary.definitions(name, v.width))
            return v.call(symbol, *args)
        symbol, one = LIBM[name], Vector(v.f, 1)
        types = ", ".join(["double"] * len(args))
        v.f.needs[symbol] = f"declare double @{symbol}({types}) nounwind readnone willreturn"
        return v.joined([one.call(symbol, *x) for x in zip(*map(v.lanes, args), strict=True)])


def _exact(v: Vector, whole: Element, dtype: Any) -> Element:
    """NaN where a whole number has lost digits or would wrap, which leaves the step to NumPy."""
    limit = 2.0 ** min(53, 8 * dtype.itemsize - 1)
    return v.select(v.binary("fcmp olt", v.intrinsic("fabs", whole), limit), whole, math.nan)
