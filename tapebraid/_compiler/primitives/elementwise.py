"""TODO"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.core import CONSTANT, Node, Op, Opaque
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, Shape
from tapebraid._compiler.primitives.partials import EXTREMUM_PARTIALS, PARTIALS, PIECEWISE_CONSTANT


@dataclass(frozen=True)
class Pointwise(Op):
    pointwise = True

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        """`g` times the slope in argument `i`, or its conjugate."""
        return g

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        terms = [self.scaled(i, g, ans, x, False) for i, g in enumerate(dots) if g is not None]
        return sum(terms[1:], terms[0])

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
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
        return self.function.__name__ not in PIECEWISE_CONSTANT

    @property
    def singular(self) -> bool:
        return self.function in (np.sqrt, np.cbrt, np.power, np.arccos, np.arccosh)

    @property
    def is_exact(self) -> bool:
        return self.exact

    def evaluate(self, *x: Any) -> Any:
        return self.function(*x)

    on_point = evaluate

    def jvp(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        return Pointwise.jvp(self._varying([g is not None for g in dots]), dots, ans, *x)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        return Pointwise.vjp(self._varying(wanted), wanted, bar, ans, *x)

    def _varying(self, which: Sequence[bool]) -> "Ufunc":
        return _MUTUAL if self.function is np.multiply and all(which) else self

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        name = self.function.__name__
        slope = PARTIALS[name][i](ans, *x)
        if type(slope) is int:
            return g if slope == 1 else -g if slope == -1 else np.zeros(g.shape, g.dtype)
        if Traced not in (type(g), type(slope)) and not current.get().zero_times_inf_is_zero:
            return g * (slope.conjugate() if conjugate and ans.dtype.kind == "c" else slope)
        slope = cast(slope, ans.dtype)
        if conjugate and slope.dtype.kind == "c":
            slope = np.conjugate(slope)
        shape = np.broadcast_shapes(g.shape, slope.shape)
        product = bind(_SCALE, [cast(g, ans.dtype), slope], shape, ans.dtype)
        if not current.get().zero_times_inf_is_zero:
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
        elif self.function is np.multiply or PARTIALS[name] is EXTREMUM_PARTIALS:
            zero = zero | (abs(slope) < least)
        return np.where(zero & ~np.isfinite(product), 0, product)

    def make(self, args: Sequence[Node], shape: Shape, dtype: Any) -> Node:
        function = self.function
        if function is np.add or function is np.multiply:
            a, b = args = args if args[0].order <= args[1].order else (args[1], args[0])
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
        return self.exact or (trace is not None and trace.in_user_code)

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


def real(val: Array) -> Array:
    x = as_array(val)
    return cast(x, np.finfo(x.dtype).dtype) if x.dtype.kind == "c" else x


def imag(val: Array) -> Array:
    x = as_array(val)
    if x.dtype.kind != "c":
        return np.zeros_like(x)[()]
    return bind(Imag(), [x], x.shape, np.finfo(x.dtype).dtype)
