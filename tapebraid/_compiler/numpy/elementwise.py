"""Operations that act entry by entry. One slope for each argument serves tangents and bars."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import Traced, as_array, bind, call, implements, require
from tapebraid._compiler.ir.graph import (
    CONSTANT,
    Array,
    Node,
    Op,
    Opaque,
    Shape,
    Untraceable,
    current,
)

Slope = Callable[..., Array]
"""``(ans, *arguments) ->`` a partial derivative"""


def _share(x: Array, y: Array, ans: Array) -> Array:
    """The part of a maximum or minimum that falls to x: a half at a tie."""
    return np.where(x == y, 0.5, x == ans)


def _nonzero(x: Array) -> Array:
    return np.where(x == 0, 1, x)


_CHOICE = (lambda z, x, y: _share(x, y, z), lambda z, x, y: _share(y, x, z))
_ROOT_PI = math.sqrt(math.pi)

SLOPES: dict[str, tuple[Slope, ...]] = {
    "add": (lambda z, x, y: 1, lambda z, x, y: 1),
    "subtract": (lambda z, x, y: 1, lambda z, x, y: -1),
    "multiply": (lambda z, x, y: y, lambda z, x, y: x),
    "divide": (lambda z, x, y: 1 / y, lambda z, x, y: -z * (1 / y)),
    "power": (
        lambda z, x, y: y * x ** np.where(y == 0, 1, y - 1),
        lambda z, x, y: z * np.log(_nonzero(x)),
    ),
    "remainder": (lambda z, x, y: 1, lambda z, x, y: -(x // y)),
    "fmod": (lambda z, x, y: 1, lambda z, x, y: np.rint((z - x) / y)),
    "maximum": _CHOICE,
    "minimum": _CHOICE,
    "fmax": _CHOICE,
    "fmin": _CHOICE,
    "copysign": (lambda z, x, y: np.sign(x) * np.sign(z), lambda z, x, y: 0),
    "logaddexp": (lambda z, x, y: np.exp(x - z), lambda z, x, y: np.exp(y - z)),
    "logaddexp2": (lambda z, x, y: np.exp2(x - z), lambda z, x, y: np.exp2(y - z)),
    "arctan2": (lambda z, x, y: y / (x * x + y * y), lambda z, x, y: -x / (x * x + y * y)),
    "hypot": (lambda z, x, y: x / _nonzero(z), lambda z, x, y: y / _nonzero(z)),
    "negative": (lambda z, x: -1,),
    "absolute": (lambda z, x: np.sign(x),),
    "square": (lambda z, x: 2 * x,),
    "sqrt": (lambda z, x: 0.5 / z,),
    "cbrt": (lambda z, x: 1 / (3 * z * z),),
    "exp": (lambda z, x: z,),
    "exp2": (lambda z, x: z * math.log(2),),
    "expm1": (lambda z, x: np.exp(x),),
    "log": (lambda z, x: 1 / x,),
    "log2": (lambda z, x: 1 / math.log(2) / x,),
    "log10": (lambda z, x: 1 / math.log(10) / x,),
    "log1p": (lambda z, x: 1 / (1 + x),),
    "sin": (lambda z, x: np.cos(x),),
    "cos": (lambda z, x: -np.sin(x),),
    "tan": (lambda z, x: 1 + z * z,),
    "arcsin": (lambda z, x: 1 / np.sqrt(1 - x * x),),
    "arccos": (lambda z, x: -1 / np.sqrt(1 - x * x),),
    "arctan": (lambda z, x: 1 / (1 + x * x),),
    "sinh": (lambda z, x: np.cosh(x),),
    "cosh": (lambda z, x: np.sinh(x),),
    "tanh": (lambda z, x: _sech_squared(x),),
    "arcsinh": (lambda z, x: 1 / np.sqrt(x * x + 1),),
    "arccosh": (lambda z, x: 1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),),
    "arctanh": (lambda z, x: 1 / (1 - x * x),),
    # scipy.special
    "erf": (lambda z, x: 2 / _ROOT_PI * np.exp(-x * x),),
    "erfc": (lambda z, x: -2 / _ROOT_PI * np.exp(-x * x),),
    "ndtr": (lambda z, x: np.exp(-x * x / 2) / (math.sqrt(2) * _ROOT_PI),),
    "expit": (lambda z, x: _sech_squared(x / 2) / 4,),
    "logit": (lambda z, x: 1 / (x * (1 - x)),),
}
"""By the name of a ufunc."""

STEPS = frozenset({"sign", "floor", "ceil", "trunc", "rint", "floor_divide", "spacing"})
"""Ufuncs that are constant between their jumps."""


def _sech_squared(x: Array) -> Array:
    """1 - tanh², which would cancel where tanh is near 1."""
    e = np.exp(-2 * x if x.dtype.kind == "c" else -2 * abs(x))
    return 4 * e / (1 + e) ** 2


@dataclass(frozen=True)
class Pointwise(Op):
    pointwise = True

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        """`g` times the slope in argument `i`, or its conjugate."""
        return g

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        terms = [self.scaled(i, g, ans, x, False) for i, g in enumerate(dots) if g is not None]
        return sum(terms[1:], terms[0])

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return [self.scaled(i, bar, ans, x, True) if on else None for i, on in enumerate(wanted)]


@dataclass(frozen=True)
class Ufunc(Pointwise):
    """A ufunc, on arguments that have the dtypes of its loop."""

    function: Any
    derived: bool = False
    """A product in a derivative: it is zero if a factor is zero for all inputs."""
    mutual: bool = False
    """In the rules of a product alone: both factors vary."""
    exact: bool = False
    """It must give NumPy's result to the last bit, because a decision depends on it."""

    @property
    def differentiable(self) -> bool:
        return self.function.__name__ not in STEPS

    @property
    def singular(self) -> bool:
        return self.function in (np.sqrt, np.cbrt, np.power, np.arccos, np.arccosh)

    def evaluate(self, *x: Any) -> Any:
        return self.function(*x)

    on_point = evaluate

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return Pointwise.tangent(self._varying([g is not None for g in dots]), dots, ans, *x)

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return Pointwise.transpose(self._varying(wanted), wanted, bar, ans, *x)

    def _varying(self, which: Sequence[bool]) -> "Ufunc":
        return _MUTUAL if self.function is np.multiply and all(which) else self

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        name = self.function.__name__
        slope = SLOPES[name][i](ans, *x)
        if type(slope) is int:
            return g if slope == 1 else -g if slope == -1 else np.zeros(g.shape, g.dtype)
        if Traced not in (type(g), type(slope)) and not current.get().careful:
            return g * (slope.conjugate() if conjugate and ans.dtype.kind == "c" else slope)
        slope = cast(slope, ans.dtype)
        if conjugate and slope.dtype.kind == "c":
            slope = np.conjugate(slope)
        shape = np.broadcast_shapes(g.shape, slope.shape)
        product = bind(_SCALE, [cast(g, ans.dtype), slope], shape, ans.dtype)
        if not current.get().careful:
            return product
        zero, least = g == 0, _nudge(ans.dtype) ** 0.8
        if conjugate and self.function in (np.multiply, np.square, np.power):
            # A high power of a nudge must not underflow, and so pass for a true zero.
            alive = (x[0] != 0) & (x[1] != 0) if self.function is np.power else slope != 0
            product = np.where((product == 0) & alive & ~zero, np.finfo(ans.dtype).tiny, product)
        # Nothing passes an argument that is not chosen, or a factor that is zero: unless both are,
        # as in sqrt(x) * sqrt(x), where their orders decide.
        if self.mutual:
            zero = zero | (abs(slope) < least) & (abs(x[i]) >= least)
        elif self.function is np.multiply or SLOPES[name] is _CHOICE:
            zero = zero | (abs(slope) < least)
        return np.where(zero & ~np.isfinite(product), 0, product)

    def make(self, args: Sequence[Node], shape: Shape, dtype: Any) -> Node:
        function = self.function
        if function is np.add or function is np.multiply:
            a, b = args = args if args[0].birth <= args[1].birth else (args[1], args[0])
            if a is b and function is np.multiply and dtype.kind in "fc":
                return Op.make(Ufunc(np.square, exact=self.exact), [a], shape, dtype)
            if (a.op is CONSTANT or b.op is CONSTANT) and not self._keeps_zero(dtype):
                unit = int(function is np.multiply)
                for x, other in ((a, b), (b, a)):
                    if x.shape == shape and other.size == 1 and other.equals(unit):
                        return x
        return Op.make(self, args, shape, dtype)

    def _keeps_zero(self, dtype: Any) -> bool:
        """x + 0.0 is not x if that is -0.0. Whether it matters is known once the trace is whole."""
        if self.function is not np.add or dtype.kind != "f":
            return False
        trace = current.get(None)
        return self.exact or (trace is not None and trace.is_users)

    def __str__(self) -> str:
        return f"{'exact ' * self.exact}{self.function.__name__}"


_SCALE = Ufunc(np.multiply, derived=True)
_MUTUAL = Ufunc(np.multiply, mutual=True)


@dataclass(frozen=True)
class Where(Pointwise):
    def evaluate(self, *x: Any) -> Any:
        return np.where(*x)

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return np.where(x[0], g, 0) if i == 1 else np.where(x[0], 0, g)

    def make(self, args: Sequence[Node], shape: Shape, dtype: Any) -> Node:
        condition, a, b = args
        for x, sure in ((a, a is b or condition.equals(1)), (b, condition.equals(0))):
            if sure and x.shape == shape:
                return x
        return Op.make(self, args, shape, dtype)


@dataclass(frozen=True)
class Cast(Pointwise):
    """To another dtype. From complex to real, it takes the real part."""

    dtype: Any

    def evaluate(self, *x: Any) -> Any:
        value = x[0]
        return (value if self.dtype.kind in "bc" else value.real).astype(self.dtype)

    def __str__(self) -> str:
        return str(self.dtype)


@dataclass(frozen=True)
class Imag(Pointwise):
    def evaluate(self, *x: Any) -> Any:
        return x[0].imag

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return complex_of(np.zeros((), g.dtype), g) if conjugate else np.imag(g)


@dataclass(frozen=True)
class Conjugate(Pointwise):
    def evaluate(self, *x: Any) -> Any:
        return np.conjugate(x[0])

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return np.conjugate(g)


@dataclass(frozen=True)
class Complex(Pointwise):
    """From a real and an imaginary part."""

    def evaluate(self, *x: Any) -> Any:
        real, imag = x
        out = np.empty(np.broadcast(real, imag).shape, np.result_type(real.dtype, np.complex64))
        out.real, out.imag = real, imag
        return out

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return g if not i else np.imag(g) if conjugate else complex_of(np.zeros((), g.dtype), g)


@dataclass(frozen=True)
class Nudge(Pointwise):
    """Zero becomes a tiny number, so that what depends on it no longer vanishes exactly."""

    def evaluate(self, *x: Any) -> Any:
        return np.where(x[0] == 0, _nudge(x[0].dtype), x[0]).astype(x[0].dtype)


def _nudge(dtype: Any) -> float:
    return float(np.finfo(dtype).tiny ** 0.25)


@dataclass(frozen=True)
class Alias(Pointwise):
    """The same value as a variable of its own, to differentiate by."""

    tag: object
    transparent = True

    def evaluate(self, *x: Any) -> Any:
        return x[0]


@dataclass(frozen=True)
class Detach(Opaque):
    """The same value, without its derivative."""

    pointwise = transparent = True

    def evaluate(self, *x: Any) -> Any:
        return x[0]


def detach(x: Array) -> Array:
    return bind(Detach(), [x], x.shape, x.dtype)


def cast(x: Array, dtype: Any) -> Array:
    """`x` in `dtype`, and not a copy if it has that already."""
    if type(x) is not Traced:
        x = as_array(x)
    if x.dtype == dtype:
        return x
    if np.dtype(dtype).kind not in "biufc":
        raise Untraceable(
            f"it turns traced numbers into {np.dtype(dtype)}, which has no derivative"
        )
    return bind(Cast(np.dtype(dtype)), [x], x.shape, dtype)


def complex_of(real: Array, imag: Array) -> Array:
    shape = np.broadcast_shapes(real.shape, imag.shape)
    return bind(Complex(), [real, imag], shape, np.result_type(real.dtype, np.complex64))


def common_type(*values: Array) -> Any:
    """NumPy's promotion, in which a Python number only has a say in the kind."""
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


def real(val: Array) -> Array:
    x = as_array(val)
    return cast(x, np.finfo(x.dtype).dtype) if x.dtype.kind == "c" else x


def imag(val: Array) -> Array:
    x = as_array(val)
    if x.dtype.kind != "c":
        return np.zeros_like(x)[()]
    return bind(Imag(), [x], x.shape, np.finfo(x.dtype).dtype)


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


if hasattr(np, "fix"):  # NumPy's own warns that it is to go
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
    with current.get().own_arithmetic():
        small, s = abs(y) < 0.1, y * y  # there, the slope of the quotient would cancel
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
    """Each function is given just its own entries, as it need not act on each by itself."""
    shape, x = np.shape(x), call(np.atleast_1d, x)
    masks = list(call(np.reshape, cast(condlist, bool), (-1, *x.shape)))
    if len(funclist) > len(masks):
        masks.append(~call(np.any, masks, axis=0))
    result = np.zeros_like(x)
    for mask, piece in zip(masks, funclist, strict=True):
        result[mask] = piece(x[mask], *args) if callable(piece) else piece
    return result.reshape(shape)
