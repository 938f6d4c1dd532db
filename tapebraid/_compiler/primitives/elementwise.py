"""Operations that act entry by entry.

Their Jacobian in each argument is diagonal, so the jvp and the vjp are both a product with a
partial derivative. An operation defines only that product, in `scaled`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.core import CONSTANT, Node, Op, Opaque, Passthrough
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray, Shape
from tapebraid._compiler.primitives.partials import EXTREMUM_PARTIALS, PARTIALS, PIECEWISE_CONSTANT


class Pointwise(Op):
    """An operation that acts entry by entry. By default all its partial derivatives are 1."""

    pointwise = True

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        """The tangent or cotangent `g`, times the partial derivative in argument `i`.

        The vjp sets `conjugate`, and needs the transpose: for a complex derivative, its conjugate.
        """
        return g

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        terms = [self.scaled(i, g, ans, x, False) for i, g in enumerate(dots) if g is not None]
        return sum(terms[1:], terms[0])

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [self.scaled(i, bar, ans, x, True) if on else None for i, on in enumerate(wanted)]


@dataclass(frozen=True)
class Ufunc(Pointwise):
    """A ufunc of NumPy or SciPy, on arguments that have already been cast to the dtypes it uses."""

    function: np.ufunc
    derived: bool = False
    """Marks a product made by a derivative rule.

    The emitter may drop it if a factor is the constant zero. It may not do that to a product of the
    user's, where zero times infinity must give NaN.
    """
    mutual: bool = False
    """Marks, only while its rules run, a product that is differentiated in both its factors."""
    exact: bool = False
    """Whether it must give NumPy's result to the last bit, because a decision reads it."""

    @property
    def differentiable(self) -> bool:
        return self.function.__name__ not in PIECEWISE_CONSTANT

    @property
    def singular(self) -> bool:
        return self.function in (np.sqrt, np.cbrt, np.power, np.arccos, np.arccosh)

    def evaluate(self, *x: NDArray) -> Any:
        return self.function(*x)

    on_point = evaluate

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return Pointwise.jvp(self._varying([g is not None for g in dots]), dots, ans, *x)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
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
        # The rest replaces zero times infinity by zero where that is sound. A factor below `least`
        # is either zero, or a zero that `Nudge` has moved.
        zero, least = g == 0, _nudge(ans.dtype) ** 0.8
        if conjugate and self.function in (np.multiply, np.square, np.power):
            # A high power of a nudged value may underflow. It must not be taken for a true zero
            # later, so it becomes the smallest normal number.
            alive = (x[0] != 0) & (x[1] != 0) if self.function is np.power else slope != 0
            product = np.where((product == 0) & alive & ~zero, np.finfo(ans.dtype).tiny, product)
        # No derivative passes the argument that a maximum has not chosen, or a factor whose partner
        # is zero. The exception is a product of two zeros, as in sqrt(x) * sqrt(x), whose
        # derivative depends on how fast each factor vanishes.
        if self.mutual:
            zero = zero | (abs(slope) < least) & (abs(x[i]) >= least)
        elif self.function is np.multiply or PARTIALS[name] is EXTREMUM_PARTIALS:
            zero = zero | (abs(slope) < least)
        return np.where(zero & ~np.isfinite(product), 0, product)

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        function = self.function
        if function is np.add or function is np.multiply:
            # The arguments are sorted, so that a + b and b + a are one node.
            a, b = args = args if args[0].order <= args[1].order else (args[1], args[0])
            if a is b and function is np.multiply and dtype.kind in "fc":
                return Op.make(Ufunc(np.square, exact=self.exact), [a], shape, dtype)
            if (a.op is CONSTANT or b.op is CONSTANT) and not self._keeps_zero(dtype):
                unit = int(function is np.multiply)
                for x, other in ((a, b), (b, a)):
                    if x.shape == shape and other.size == 1 and other.equals(unit):
                        return x
        return Op.make(self, args, shape, dtype)

    def _keeps_zero(self, dtype: DType) -> bool:
        """Whether adding the constant 0.0 must be kept, because it turns -0.0 into 0.0.

        In the user's code it is kept at first. The rounding pass decides if the sign matters, once
        the whole trace is known.
        """
        if self.function is not np.add or dtype.kind != "f":
            return False
        trace = current.get(None)
        return self.exact or (trace is not None and trace.in_user_code)

    def __str__(self) -> str:
        return f"{'exact ' * self.exact}{self.function.__name__}"


_SCALE = Ufunc(np.multiply, derived=True)
_MUTUAL = Ufunc(np.multiply, mutual=True)


class Where(Pointwise):
    """``np.where(condition, a, b)``, where a and b have the dtype of the result."""

    def evaluate(self, *x: NDArray) -> Any:
        return np.where(*x)

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return np.where(x[0], g, 0) if i == 1 else np.where(x[0], 0, g)

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        condition, a, b = args
        for x, sure in ((a, a is b or condition.equals(1)), (b, condition.equals(0))):
            if sure and x.shape == shape:
                return x
        return Op.make(self, args, shape, dtype)


@dataclass(frozen=True)
class Cast(Pointwise):
    """Converts to another dtype. From complex to real, it takes the real part."""

    dtype: DType

    def evaluate(self, *x: NDArray) -> Any:
        value = x[0]
        return (value if self.dtype.kind in "bc" else value.real).astype(self.dtype)

    def __str__(self) -> str:
        return str(self.dtype)


class Imag(Pointwise):
    def evaluate(self, *x: NDArray) -> Any:
        return x[0].imag

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return complex_of(np.zeros((), g.dtype), g) if conjugate else np.imag(g)


class Conjugate(Pointwise):
    def evaluate(self, *x: NDArray) -> Any:
        return np.conjugate(x[0])

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return np.conjugate(g)


class Complex(Pointwise):
    """Makes a complex number from its real and its imaginary part."""

    def evaluate(self, *x: NDArray) -> Any:
        real, imag = x
        out = np.empty(np.broadcast(real, imag).shape, np.result_type(real.dtype, np.complex64))
        out.real, out.imag = real, imag
        return out

    def scaled(self, i: int, g: Array, ans: Array, x: Sequence[Array], conjugate: bool) -> Array:
        return g if not i else np.imag(g) if conjugate else complex_of(np.zeros((), g.dtype), g)


class Nudge(Pointwise):
    """Replaces zero by a tiny number, so that what depends on it no longer vanishes exactly.

    The vjp pass inserts it, to tell cotangents that are truly zero from those that only seem so.
    """

    def evaluate(self, *x: NDArray) -> Any:
        return np.where(x[0] == 0, _nudge(x[0].dtype), x[0]).astype(x[0].dtype)


def _nudge(dtype: DType) -> float:
    return float(np.finfo(dtype).tiny ** 0.25)


@dataclass(frozen=True)
class Alias(Pointwise, Passthrough):
    """The same value as a node of its own, so that one can differentiate by just this use of it.

    The `tag` keeps two aliases of one value from being merged as common subexpressions.
    """

    tag: object


class Detach(Opaque, Passthrough):
    """The same value, but with the derivative zero."""

    pointwise = True


def detach(x: Array) -> Array:
    return bind(Detach(), [x], x.shape, x.dtype)


def cast(x: Array, dtype: DTypeLike) -> Array:
    """`x` converted to `dtype`. If it has that dtype already, this is `x` itself and not a copy."""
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
