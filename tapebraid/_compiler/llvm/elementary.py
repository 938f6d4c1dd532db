"""Elementary functions of SIMD vectors, written as LLVM's text.

The C library takes one number at a time, which would undo the gain of vectors. Each function here
reduces its argument to a short interval, sums a polynomial there, and undoes the reduction.
Products that must be exact have factors with few bits, so none relies on a fused multiply-add. The
result in one lane does not depend on the other lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Context
from fractions import Fraction
from functools import partialmethod

import numpy as np


def definitions(name: str, width: int) -> dict[str, str]:
    """The text of the function ``@tb.NAME.WIDTH`` and of all that it calls, by symbol."""
    body = _VectorFunction(width)
    arguments = [_Operand(body, f"%{letter}") for letter in ("xy" if name == "power" else "x")]
    result = _FORMS[name](*arguments)
    text = "\n".join([*body.lines, f"ret {result}"])
    head = f"define internal {body.real} @tb.{name}.{width}({', '.join(map(str, arguments))})"
    return {**body.needs, f"tb.{name}.{width}": f"{head} nounwind {{\n{text}\n}}"}


class _VectorFunction:
    """The instructions of one function, and the symbols that they need."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.real, self.integer, self.mask = (f"<{width} x {t}>" for t in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.needs: dict[str, str] = {}

    def emit(self, instruction: str, kind: str = "") -> _Operand:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return _Operand(self, name, kind)

    def value(self, x: _Operand | float, kind: str = "") -> _Operand:
        if isinstance(x, _Operand):
            return x
        entry = f"i64 {x}" if kind == self.integer else f"double 0x{_bits(x):016X}"
        return _Operand(self, f"<{', '.join([entry] * self.width)}>", kind)


class _Operand:
    """A vector of doubles, integers or truth values, whose operators emit instructions."""

    def __init__(self, body: _VectorFunction, name: str, kind: str = "") -> None:
        self.body, self.name, self.kind = body, name, kind or body.real

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def op(self, op: str, other: _Operand | float) -> _Operand:
        """Apply a binary instruction or a comparison. On doubles, its name gets the prefix f."""
        prefix = "f" if self.kind == self.body.real else ""
        kind = self.body.mask if "cmp" in op else self.kind
        return self.body.emit(
            f"{prefix}{op} {self}, {self.body.value(other, self.kind).name}", kind
        )

    __add__, __sub__ = partialmethod(op, "add"), partialmethod(op, "sub")
    __mul__, __truediv__ = partialmethod(op, "mul"), partialmethod(op, "div")
    __lt__, __gt__ = partialmethod(op, "cmp olt"), partialmethod(op, "cmp ogt")
    __lshift__, __rshift__ = partialmethod(op, "shl"), partialmethod(op, "lshr")
    __and__, __xor__ = partialmethod(op, "and"), partialmethod(op, "xor")

    def __abs__(self) -> _Operand:
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: _Operand | float) -> _Operand:
        body, arguments = self.body, [self, *map(self.body.value, others)]
        symbol = f"llvm.{name}.v{body.width}f64"
        kinds = ", ".join(argument.kind for argument in arguments)
        body.needs[symbol] = f"declare {body.real} @{symbol}({kinds})"
        return body.emit(f"call {body.real} @{symbol}({', '.join(map(str, arguments))})")

    def times_plus(self, factor: _Operand | float, term: _Operand | float) -> _Operand:
        """self × factor + term, fused if the processor can do that."""
        return self.intrinsic("fmuladd", factor, term)

    def select(self, yes: _Operand | float, no: _Operand | float) -> _Operand:
        return self.body.emit(f"select {self}, {self.body.value(yes)}, {self.body.value(no)}")

    def cast(self) -> _Operand:
        """Read the bits of doubles as integers, or the reverse."""
        kind = self.body.integer if self.kind == self.body.real else self.body.real
        return self.body.emit(f"bitcast {self} to {kind}", kind)


def _or_libm(easy: _Operand, result: _Operand, function: str, *arguments: _Operand) -> _Operand:
    """Return `result` in the `easy` lanes, and the C library's answer in the others.

    The library is called only if some lane is not easy, so rare arguments cost the usual ones
    nothing.
    """
    body, real, width = result.body, result.kind, result.body.width
    symbol, listed = f"tb.libm.{function}.{width}", ", ".join(map(str, arguments))
    call = f"double @{function}({', '.join(f'double {a.name}i' for a in arguments)})"
    body.needs[function] = f"declare double @{function}({', '.join(['double'] * len(arguments))})"
    loop = [
        f"define internal {real} @{symbol}({listed}) cold noinline nounwind optnone {{",
        "entry:\nbr label %lane\nlane:\n%i = phi i32 [0, %entry], [%next, %lane]",
        f"%before = phi {real} [zeroinitializer, %entry], [%after, %lane]",
        *(f"{a.name}i = extractelement {a}, i32 %i" for a in arguments),
        f"%one = call {call}\n%after = insertelement {real} %before, double %one, i32 %i",
        f"%next = add i32 %i, 1\n%more = icmp ult i32 %next, {width}",
        f"br i1 %more, label %lane, label %done\ndone:\nret {real} %after\n}}",
    ]
    body.needs[symbol] = "\n".join(loop)
    lanes = body.emit(f"bitcast {easy} to i{width}", f"i{width}")
    body.lines.append(f"%all = icmp eq {lanes}, -1\nbr i1 %all, label %easy, label %hard")
    body.lines.append(f"easy:\nret {result}\nhard:")
    return easy.select(result, body.emit(f"call {real} @{symbol}({listed})"))


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.uint64))


def _pieces(x: Fraction, count: int) -> list[float]:
    """Write x as a sum of `count` doubles, all but the last of at most 30 bits.

    The product of such a piece and a moderate integer is exact, as Cody and Waite's reduction of an
    argument needs.
    """
    heads = [Fraction(math.floor(x * 2 ** (29 * n)), 2 ** (29 * n)) for n in range(1, count)]
    return [float(b - a) for a, b in zip([Fraction(0), *heads], [*heads, x], strict=True)]


def _economise(term: Callable[[int], float], low: float, high: float, count: int) -> list[float]:
    """Shorten the series Σ term(n) xⁿ to `count` terms, by Chebyshev polynomials on [low, high]."""
    series = np.array([term(n) for n in range(count + 6)])
    while len(series) > count:
        chebyshev = np.polynomial.Chebyshev.basis(len(series) - 1, domain=[low, high])
        powers = chebyshev.convert(kind=np.polynomial.Polynomial).coef
        series = (series - series[-1] / powers[-1] * powers)[:-1]
    return [float(coefficient) for coefficient in series]


_LN2 = _pieces(Fraction(Context(prec=40).ln(2)), 2)
_HALF_PI = _pieces(Fraction("3.14159265358979323846264338327950288419716939937510582") / 2, 4)
# Adding this number rounds to an integer, which the sum then holds in its last bits.
_ROUND = 1.5 * 2**52

# eʳ = 1 + r + r² EXP(r)          2 artanh s = 2s + s³ LOG(s²)
# sin r = r + r³ SIN(r²)          cos r = 1 + r² COS(r²)
_EXP = _economise(lambda n: 1 / math.factorial(n + 2), -0.347, 0.347, 11)
_LOG = _economise(lambda n: 2 / (2 * n + 3), 0, 0.0295, 8)
_SIN = _economise(lambda n: -((-1) ** n) / math.factorial(2 * n + 3), 0, 0.617, 6)
_COS = _economise(lambda n: -((-1) ** n) / math.factorial(2 * n + 2), 0, 0.617, 7)


def _horner(x: _Operand, coefficients: Sequence[float]) -> _Operand:
    total = x.body.value(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.times_plus(x, coefficient)
    return total


def _clip(x: _Operand, low: float, high: float) -> _Operand:
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _itself_if_tiny(x: _Operand, result: _Operand) -> _Operand:
    """`result`, or x itself if x is tiny, for a function with f(x) ≈ x near zero.

    This keeps subnormal numbers and the sign of zero.
    """
    return (abs(x) < 2.0**-54).select(x, result)


def _exp_parts(x: _Operand, bias: int, extra: _Operand | float = 0.0) -> tuple[_Operand, _Operand]:
    """Split exp(x + extra) as 2ᵏ (1 + q). Returns q, and integers whose last bits hold k + bias."""
    rounded = x.times_plus(1 / math.log(2), _ROUND + bias)
    k = rounded - (_ROUND + bias)
    r = k.times_plus(-_LN2[0], x) + k.times_plus(-_LN2[1], extra)
    return (r * r).times_plus(_horner(r, _EXP), r), rounded.cast()


def _exp(x: _Operand, extra: _Operand | float = 0.0) -> _Operand:
    q, k = _exp_parts(_clip(x, -750, 750), 2 * 1023, extra)
    # 2ᵏ may be out of range where the result is not, so it is applied as two factors.
    half = k >> 1
    return (q + 1) * (half << 52).cast() * ((k - half) << 52).cast()


def _expm1(x: _Operand) -> _Operand:
    q, k = _exp_parts(_clip(x, -40, 710), 1022)
    half = (k << 52).cast()
    return _itself_if_tiny(x, half.times_plus(q, half - 0.5) * 2)


def _tanh(x: _Operand) -> _Operand:
    t = _expm1(_clip(abs(x) * 2, 0, 40))
    return (t / (t + 2)).intrinsic("copysign", x)


def _sinh(x: _Operand) -> _Operand:
    t = _expm1(abs(x))
    return _or_libm(abs(x) < 709, ((t + t / (t + 1)) * 0.5).intrinsic("copysign", x), "sinh", x)


def _cosh(x: _Operand) -> _Operand:
    e = _exp(abs(x))
    return _or_libm(abs(x) < 709, e.times_plus(0.5, x.body.value(0.5) / e), "cosh", x)


def _log_parts(x: _Operand) -> tuple[_Operand, _Operand, _Operand, _Operand]:
    """Return k, f, s and t, where x = 2ᵏ (1 + f), s = f / (2 + f) and log(1 + f) = 2s + st."""
    subnormal, root = x < 2.0**-1022, _bits(math.sqrt(0.5))
    bits = (x * subnormal.select(2.0**54, 1)).cast() + (_bits(1) - root)
    k = ((bits >> 52) + _bits(_ROUND)).cast() - subnormal.select(_ROUND + 1077, _ROUND + 1023)
    f = ((bits & (2**52 - 1)) + root).cast() - 1
    s = f / (f + 2)
    square = s * s
    return k, f, s, square * _horner(square, _LOG)


def _log(
    x: _Operand, two: Sequence[float] = _LN2, e: float = 1, extra: _Operand | float = 0
) -> _Operand:
    """Return log x + extra, to the base in which 2 and e have the given logarithms."""
    k, f, s, t = _log_parts(x)
    # This is 2s + st with 2s written as f − sf, so that the leading term f is exact.
    small = s.times_plus(t - f, f)
    result = k.times_plus(two[0], small.times_plus(e, k.times_plus(two[1], extra)))
    special = x.op("cmp oeq", 0).select(-math.inf, (x < 0).select(math.nan, x))
    return ((x > 0) & (x < math.inf)).select(result, special)


def _log1p(x: _Operand) -> _Operand:
    u = x + 1
    return _itself_if_tiny(x, _log(u, extra=(x - (u - 1)) / u))


def _head(x: _Operand) -> _Operand:
    """x cut to its first 26 bits, so that the product of two such heads is exact."""
    return (x.cast() & -(2**27)).cast()


def _power(x: _Operand, y: _Operand) -> _Operand:
    """Return exp(y log x).

    The exponential magnifies any error in its argument, so log x is computed to more than double
    precision, as the sum of a head and a tail.
    """
    k, f, s, t = _log_parts(x)
    s_head, f_head, y_head, series = _head(s), _head(f), _head(y), s * t
    s_tail = (f - s_head * 2 - s_head * f_head - s_head * (f - f_head)) / (f + 2)
    whole, rest = k * _LN2[0], k.times_plus(_LN2[1], s_tail.times_plus(2, series))
    head = _head(whole + s_head * 2 + rest)
    tail = whole - head + s_head * 2 + rest
    exponent = y_head * head
    result = _exp(exponent, (y - y_head).times_plus(head, y * tail))
    easy = (x > 0) & (x < math.inf) & (abs(exponent) < 750) & (abs(y * series) < 0.25)
    # A base of zero is common, as in np.maximum(x, 0) ** y, so it is kept on the quick path.
    zero = x.cast().op("icmp eq", 0) & (y > 0)
    return _or_libm(easy.op("or", zero), zero.select(0, result), "pow", x, y)


def _circular(x: _Operand, name: str) -> _Operand:
    """Return sin, cos or tan from sin r and cos r, where x = kπ/2 + r."""
    rounded = x.times_plus(2 / math.pi, _ROUND)
    k, r = rounded - _ROUND, x
    for piece in _HALF_PI:
        r = k.times_plus(-piece, r)
    square = r * r
    sin = _itself_if_tiny(r, (r * square).times_plus(_horner(square, _SIN), r))
    cos = square.times_plus(_horner(square, _COS), 1)

    def sine(quarters: _Operand) -> _Operand:
        value = (quarters & 1).op("icmp eq", 0).select(sin, cos)
        return (value.cast() ^ ((quarters >> 1) << 63)).cast()

    result = sine(rounded.cast() + int(name == "cos"))
    if name == "tan":
        result = result / sine(rounded.cast() + 1)
    return _or_libm(abs(x) < 2**23, result, name, x)


_FORMS: dict[str, Callable[..., _Operand]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: _log(x, (1, 0), 1 / math.log(2)),
    "sin": lambda x: _circular(x, "sin"),
    "cos": lambda x: _circular(x, "cos"),
    "tan": lambda x: _circular(x, "tan"),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "power": _power,
}
NAMES = frozenset(_FORMS)
