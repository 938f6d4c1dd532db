"""Operator overloading for recorded vectors: each operator becomes a sum on the tape."""

import cmath
import numbers
from abc import ABC, abstractmethod
from typing import Any, NoReturn, TypeVar

import numpy as np

from tapebraid._tape.linear import Clone, Sum
from tapebraid._tape.recorder import Recorder, Var

V = TypeVar("V", bound="Recorded")


class Recorded(ABC):
    """A vector whose linear operations are recorded: a user's `Value`, or a method's `Block`."""

    _recorder: Recorder
    _var: Var

    @abstractmethod
    def _operand(self: V, other: Any) -> V:
        """`other` as a vector that can be added to this one, or an error that says why not."""

    @abstractmethod
    def _result(self: V, var: Var, terms: list[tuple[complex, V]]) -> V:
        """Wrap `var`, which holds Σ a x over the pairs (a, x) in `terms`, in this class."""

    def _become(self: V, other: V) -> V:
        """What ``x += y`` and the like return, where `other` is the new value.

        By default that is `other`, so other references to `self` keep the old value.
        """
        return other

    def _check_on(self, recorder: Recorder) -> None:
        self._recorder.check_open()
        if self._recorder is not recorder:
            raise ValueError(
                "These recorded values belong to two different tapes. Record all values of one "
                "computation on one tape: tape.state(w.value) starts afresh from a plain value."
            )

    def _sum(self: V, *terms: tuple[complex, V]) -> V:
        """Record Σ a x over the pairs (a, x)."""
        space = self._var.space
        for a, term in terms:
            term._check_on(self._recorder)
            if term._var.space != space:
                raise ValueError(
                    f"Cannot add a {term._var.space!r} to a {space!r}. Recorded values are added "
                    "without broadcasting: give both one structure, shape and type."
                )
            if a.imag and not _all_complex(space):
                raise TypeError(f"Cannot multiply a {space!r} by {a}. Make the state complex.")
        out = self._recorder.blank(space, len(self._var))
        self._recorder.record(Sum(out, *[(a, term._var) for a, term in terms]))
        return self._result(out, list(terms))

    def clone(self: V) -> V:
        """A copy, which ``+=`` on the original does not change."""
        self._recorder.check_open()
        out = self._recorder.blank(self._var.space, len(self._var))
        self._recorder.record(Clone(out, self._var))
        return self._result(out, [(1, self)])

    def __add__(self: V, other: Any) -> V:
        # The built-in sum starts from the number 0.
        if type(other) in (int, float) and other == 0:
            return self.clone()
        return self._sum((1, self), (1, self._operand(other)))

    def __sub__(self: V, other: Any) -> V:
        return self._sum((1, self), (-1, self._operand(other)))

    def __rsub__(self: V, other: Any) -> V:
        return self._sum((1, self._operand(other)), (-1, self))

    def __pos__(self: V) -> V:
        return self.clone()

    def __neg__(self: V) -> V:
        return self._sum((-1, self))

    def __mul__(self: V, factor: Any) -> V:
        return self._sum((_number(factor), self))

    def __truediv__(self: V, divisor: Any) -> V:
        return self._sum((1 / _number(divisor), self))

    __radd__ = __add__
    __rmul__ = __mul__

    def __iadd__(self: V, other: Any) -> V:
        return self._become(self + other)

    def __isub__(self: V, other: Any) -> V:
        return self._become(self - other)

    def __imul__(self: V, factor: Any) -> V:
        return self._become(self * factor)

    def __itruediv__(self: V, divisor: Any) -> V:
        return self._become(self / divisor)

    def __array_ufunc__(self: V, ufunc: Any, method: str, *inputs: Any, **options: Any) -> V:
        # NumPy sends `numpy_value * recorded` here, and not to __rmul__.
        reflected = {np.multiply: self.__mul__, np.add: self.__add__, np.subtract: self.__rsub__}
        plain_call = method == "__call__" and not options
        if plain_call and ufunc in reflected and not isinstance(inputs[0], Recorded):
            return reflected[ufunc](inputs[0])
        self._refuse()

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A recorded value cannot be passed to NumPy or used as a plain number: the tape would "
            "not see what is done with it. Do that work inside a @tb.step or @tb.objective "
            "function, or take .value, which has no derivative."
        )

    def __eq__(self, other: object) -> bool:
        # Refuse a comparison with numbers, or `if J == 0` would silently be false.
        if isinstance(other, (numbers.Number, np.ndarray)):
            self._refuse()
        return self is other

    __hash__ = object.__hash__
    __array__ = __array_function__ = __float__ = __int__ = __complex__ = __bool__ = _refuse
    __pow__ = __rpow__ = __rtruediv__ = __matmul__ = __rmatmul__ = __abs__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse


def _number(factor: Any) -> complex:
    """`factor` as a finite float, or as a complex number if it has an imaginary part."""
    if isinstance(factor, np.ndarray) and factor.ndim == 0:
        factor = factor[()]
    if not isinstance(factor, numbers.Complex):
        given = "another recorded value" if isinstance(factor, Recorded) else type(factor).__name__
        raise TypeError(
            f"A recorded value can be multiplied or divided by a plain number only, not by {given}."
            " Put other products inside a @tb.step or @tb.objective function."
        )
    number = complex(factor)
    if not cmath.isfinite(number):
        raise ValueError(f"A recorded value can be scaled by a finite number only, not {factor}.")
    return number if number.imag else number.real


def _all_complex(space: Any) -> bool:
    return bool(space.is_complex) and all(leaf.dtype.kind == "c" for leaf in space.leaves)
