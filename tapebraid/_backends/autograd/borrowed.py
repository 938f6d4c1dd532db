"""Derivatives from autograd's tables: the user's own primitives, and those without a rule here."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from autograd.core import add_outgrads, primitive_jvps, primitive_vjps
from autograd.tracer import isbox

from tapebraid._backends.autograd.diagnosis import HIDDEN, NO_RULE, PASSED_ON, caller, message
from tapebraid._backends.autograd.linear import is_array, to_bar, to_tangent
from tapebraid._backends.autograd.memory import outline
from tapebraid._errors import AdjointError, NoTangentError


def is_foreign(primitive: Any) -> bool:
    """Whether `primitive` is the user's, so that it or its rules may work in place."""
    return not _module(primitive).startswith(("autograd.", "numpy", "tapebraid."))


def _module(primitive: Any) -> str:
    return getattr(getattr(primitive, "fun", None), "__module__", None) or ""


def _name(primitive: Any) -> str:
    return f"the call of {primitive.__name__}"


class Missing:
    """A call without a derivative. That is an error only if the result depends on it."""

    __slots__ = ("_cause", "_place", "_primitive")

    def __init__(self, primitive: Any, cause: Exception) -> None:
        self._primitive, self._place = primitive, caller()
        self._cause = cause.with_traceback(None)  # Its frames would keep the trace alive.

    def push(self, tangents: Sequence[Any]) -> NoReturn:
        raise NoTangentError(self._message()) from self._cause

    def pull(self, bar: Any) -> NoReturn:
        raise AdjointError(self._message()) from self._cause

    def _message(self) -> str:
        reason = f"it has no derivative as it is called ({self._cause}). {NO_RULE}"
        return message(_name(self._primitive), self._place, reason)


class Borrowed:
    """A call whose rules were registered with ``defvjp`` and ``defjvp``."""

    __slots__ = ("_call", "_foreign", "_place", "_positions", "_primitive", "_vjp")

    def __init__(
        self,
        primitive: Any,
        ans: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
        reverse: bool,
    ) -> None:
        self._primitive, self._positions, self._call = primitive, positions, (ans, args, kwargs)
        self._foreign = is_foreign(primitive)
        # Finding the line takes time, and tapebraid's rules raise errors of their own.
        self._place = None if _module(primitive).startswith("tapebraid.") else caller()
        if reverse:
            # At once, as autograd does: a rule may read what the call has just left behind.
            if primitive not in primitive_vjps:
                raise NotImplementedError("autograd has no rule for it")
            self._vjp = primitive_vjps[primitive](positions, *self._call)
            self._call = None, [outline(arg) for arg in args], {}  # The rule holds what it needs.

    def push(self, tangents: Sequence[Any]) -> Any:
        ans = self._call[0]
        try:
            rule = primitive_jvps[self._primitive]
            tangent = rule(self._positions, [self._apart(dx) for dx in tangents], *self._call)
            tangent = self._received(tangent, ans)
            return to_tangent(tangent, ans) if is_array(ans) else tangent
        except PASSED_ON:
            raise
        except Exception as error:
            if self._foreign and not isinstance(error, (KeyError, NotImplementedError)):
                raise AdjointError(self._message(f"its forward rule raised {error!r}")) from error
            reason = "it has no forward rule as it is called. Give it one with autograd's defjvp"
            raise NoTangentError(self._message(reason)) from error

    def pull(self, bar: Any) -> Sequence[Any]:
        try:
            pairs = zip(self._vjp(self._apart(bar)), self._positions, strict=True)
            return [self._bar_of(position, x_bar) for x_bar, position in pairs]
        except PASSED_ON:
            raise
        except Exception as error:
            raise AdjointError(self._message(f"its rule raised {error!r}. {NO_RULE}")) from error

    def _bar_of(self, position: int, bar: Any) -> Any:
        x = self._call[1][position]
        bar = self._received(bar, x)
        if not is_array(x):
            return bar
        if bar.shape != x.shape:
            if not bar.ndim and bar == 0:
                return np.zeros_like(x)
            if bar.squeeze().shape != x.squeeze().shape:
                reason = (
                    f"its rule gave a bar of shape {bar.shape} for argument {position}, of shape "
                    f"{x.shape}. A rule must sum over the axes along which an argument is broadcast"
                )
                raise AdjointError(self._message(reason))
            bar = bar.reshape(x.shape)
        return to_bar(bar, x)

    def _received(self, derivative: Any, value: Any) -> Any:
        """What a rule returned for `value`, dense and in memory that the rule cannot reuse."""
        if isbox(derivative):
            raise AdjointError(self._message(HIDDEN))
        if derivative is None:
            raise TypeError("a rule must return an array, not None")
        derivative = add_outgrads(None, derivative)[0]
        return self._apart(np.asarray(derivative)) if is_array(value) else derivative

    def _apart(self, x: Any) -> Any:
        if self._foreign and isinstance(x, (tuple, list)) and not hasattr(x, "_fields"):
            return type(x)(map(self._apart, x))
        return x.copy() if self._foreign and isinstance(x, np.ndarray) else x

    def _message(self, reason: str) -> str:
        return message(_name(self._primitive), self._place, reason)
