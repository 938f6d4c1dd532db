"""A box whose operators write to the trace directly, several times faster than autograd's.

It can do nothing that autograd's own box cannot. That one still comes out of each primitive, and
the two mix freely.
"""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, box_types

from tapebraid._backends.autograd.diagnosis import caller
from tapebraid._backends.autograd.elementwise import ELEMENTWISE
from tapebraid._backends.autograd.linear import ARRAYS
from tapebraid._backends.autograd.node import node_of
from tapebraid._backends.autograd.trace import Trace

LEVEL = -0.5
"""Autograd counts nested traces from 0 in a global. Lying below them all, ours needs no count: it
is safe in threads and after errors, and the function may take derivatives of its own."""

# Not complex: 1j * np.float64(1) is a Python number, which has no shape.
_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.complex128})
_new = object.__new__


def box(trace: Trace, slot: int, value: Any) -> "TracedBox":
    """The box of a `value` that has been recorded already."""
    result = _new(TracedBox)
    result._value, result._record, result._slot = value, trace, slot
    return result


def _binary(primitive: Any, compute: Callable[[Any, Any], Any], reflected: bool) -> Any:
    rule = ELEMENTWISE[primitive]

    # Every operation of every step comes through here, hence no calls of helpers.
    def method(self: "TracedBox", other: Any) -> Any:
        trace = self._record
        ops, values = trace.ops, trace.values
        kind = type(other)
        if kind is TracedBox and other._record is trace:
            y, j = other._value, other._slot
        elif kind in _NUMBERS:
            y, j = other, len(ops)
            ops.append(kind)
            values.append(other)
        elif kind is np.ndarray:
            y, j = other, trace.operand(other, rule.reads_arguments)
        elif (
            kind is ArrayBox
            and other._trace == LEVEL
            and other._node.trace is trace
            and isinstance(other._value, ARRAYS)
        ):
            y, j = other._value, other._node.slot
        else:
            return primitive(other, self) if reflected else primitive(self, other)
        result = _new(TracedBox)
        result._record, result._slot = trace, len(ops)
        if reflected:
            result._value = ans = compute(y, self._value)
            ops.append((rule, j, self._slot))
        else:
            result._value = ans = compute(self._value, y)
            ops.append((rule, self._slot, j))
        values.append(ans)
        if trace.lean:
            trace.thin((y, self._value) if reflected else (self._value, y))
        return result

    return method


def _unary(primitive: Any, compute: Callable[[Any], Any]) -> Any:
    rule = ELEMENTWISE[primitive]

    def method(self: "TracedBox") -> Any:
        trace, ans = self._record, compute(self._value)
        trace.ops.append((rule, self._slot))
        trace.values.append(ans)
        if trace.lean:
            trace.thin((self._value,))
        return box(trace, len(trace.ops) - 1, ans)

    return method


def _augmented(binary: Any) -> Any:
    def method(self: "TracedBox", other: Any) -> Any:
        if type(self._value) is np.ndarray:
            self._record.overwritten = caller()
        return binary(self, other)

    return method


def _comparison(compare: Callable[[Any, Any], Any]) -> Any:
    def method(self: "TracedBox", other: Any) -> Any:
        return compare(self._value, other._value if type(other) is TracedBox else other)

    return method


def _both_ways(primitive: Any, compute: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    return _binary(primitive, compute, False), _binary(primitive, compute, True)


_OPERATORS = {
    np.add: _both_ways(anp.add, operator.add),
    np.subtract: _both_ways(anp.subtract, operator.sub),
    np.multiply: _both_ways(anp.multiply, operator.mul),
    np.divide: _both_ways(anp.divide, operator.truediv),
    np.power: _both_ways(anp.power, operator.pow),
}


def _by_name(_: Any, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
    """For the versions of autograd whose box leaves ufuncs to NumPy."""
    if method != "__call__" or "out" in kwargs or not hasattr(anp, ufunc.__name__):
        return NotImplemented
    return getattr(anp, ufunc.__name__)(*inputs, **kwargs)


_dispatch = getattr(ArrayBox, "__array_ufunc__", _by_name)


class TracedBox(ArrayBox):  # type: ignore[misc]
    """A NumPy array or scalar at a slot of a trace."""

    __slots__ = ("_record", "_slot")
    _record: Trace
    _slot: int
    _trace = LEVEL

    __add__, __radd__ = _OPERATORS[np.add]
    __sub__, __rsub__ = _OPERATORS[np.subtract]
    __mul__, __rmul__ = _OPERATORS[np.multiply]
    __truediv__, __rtruediv__ = _OPERATORS[np.divide]
    __pow__, __rpow__ = _OPERATORS[np.power]
    __iadd__, __isub__, __ipow__ = map(_augmented, (__add__, __sub__, __pow__))
    __imul__, __itruediv__ = map(_augmented, (__mul__, __truediv__))
    __neg__, __abs__ = _unary(anp.negative, operator.neg), _unary(anp.abs, abs)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    shape = property(operator.attrgetter("_value.shape"))
    ndim = property(operator.attrgetter("_value.ndim"))
    _node = property(node_of)

    def __getitem__(self, index: Any) -> Any:
        if not self._value.ndim or type(index) in box_types:
            return super().__getitem__(index)
        trace, ans = self._record, self._value[index]
        return box(trace, trace.index(ans, self._slot, index), ans)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """How ``array * box`` and ``array @ box`` arrive."""
        if method == "__call__" and not kwargs and inputs[-1] is self:
            left = inputs[0]
            if type(left) is np.ndarray or type(left) in _NUMBERS:
                if ufunc in _OPERATORS:
                    return _OPERATORS[ufunc][1](self, left)
                if ufunc is np.matmul:
                    trace, x = self._record, self._value
                    ans = left @ x
                    slot = trace.record(anp.matmul, ans, (left, x), {}, (1,), (self._slot,))
                    return box(trace, slot, ans)
        return _dispatch(self, ufunc, method, *inputs, **kwargs)

    @property
    def __array_struct__(self) -> NoReturn:
        """NumPy looks for this before it makes an array of objects. Note where, for the error."""
        self._record.converted = caller()
        raise AttributeError("__array_struct__")

    def __copy__(self) -> "TracedBox":
        return self

    def __deepcopy__(self, memo: Any) -> "TracedBox":
        return self


# Known as a box, and wrapped like any array when the function takes a derivative of its own.
box_types.add(TracedBox)
Box.type_mappings[TracedBox] = ArrayBox
