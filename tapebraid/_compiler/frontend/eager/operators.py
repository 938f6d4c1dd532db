"""Short cuts for arithmetic and indexing in an eager trace.

The general rules work out the type of a result without its value, which takes several times as long
as NumPy needs for a small array. Here NumPy computes the value first, with its own errors and its
own rounding, and the type is read from that. Each short cut takes the place of a method of
`Traced`, and calls that method in all but the common cases.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import is_weak
from tapebraid._compiler.array.node_cache import node_cache
from tapebraid._compiler.array.order import is_in_rows, laid_out
from tapebraid._compiler.array.traced import Traced, valued, valued_view, wrap
from tapebraid._compiler.frontend.eager.functions import on_values
from tapebraid._compiler.frontend.eager.operands import (
    COMPLEX,
    FLOAT,
    NUMBER_NODES,
    number_node,
    partner_node,
    plain_array,
    variable_node,
)
from tapebraid._compiler.frontend.eager.operations import Index
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import NODE_COUNTER, current
from tapebraid._compiler.numpy.ufuncs import MOST_FACTORS, as_itself
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc

Method = Callable[..., Any]

_MULTIPLY, _SQUARE, _POWER = Ufunc(np.multiply), Ufunc(np.square), Ufunc(np.power)
_TO_COMPLEX = Cast(COMPLEX)
_ENTRIES = [Index(i, False) for i in range(64)]
_PYTHONS = (int, float, complex)
_new = object.__new__


def _arithmetic(general: Method, op: Ufunc, compute: Method, reflected: bool) -> Method:
    """The method for one of + - * /."""
    is_product = op.function is np.multiply

    # Most operations of most steps come through here. So `partner_node`, `Node` and `valued` are
    # written out, which halves the time.
    def method(self: Traced, other: Any) -> Any:
        a = self._node or variable_node(self)
        if a is None:
            return _by_general_ufunc(general, op, self, other, reflected)
        kind, dtype, weak = type(other), a.dtype, self.weak
        if kind is Traced and (b := other._node) is not None and b.dtype is dtype:
            weak = weak and other.weak
        elif (kind is float or kind is int) and dtype is FLOAT:
            b = NUMBER_NODES.get(other) or number_node(other, dtype)
        elif (b := partner_node(other, dtype, weak)) is not None:
            weak = weak and (other.weak if kind is Traced else kind in _PYTHONS)
        else:
            return _by_general_ufunc(general, op, self, other, reflected)
        if reflected:
            a, b = b, a
        if not weak:
            value = compute(a.value, b.value)
        elif dtype is FLOAT:
            value = np.float64(compute(float(a.value), float(b.value)))
        else:
            return general(self, other)
        node = _new(Node)
        if a is b and is_product:
            node.op, node.args = _SQUARE, (a,)
        else:
            node.op, node.args = op, (a, b)
        node.value, node.dtype, node.order = value, dtype, next(NODE_COUNTER)
        x = _new(Traced)
        x._shape = node.shape = shape = value.shape
        x._node, x.dtype, x.weak = node, dtype, weak
        x._view = x._last = x._cut_from = None
        x.scalar, x.lenient = not shape, False
        x.layout_known = len(shape) < 2 or (is_in_rows(self) and is_in_rows(other))
        return x

    return method


def _by_general_ufunc(general: Method, op: Ufunc, x: Traced, other: Any, reflected: bool) -> Any:
    """An operator of an `x` that is constant, of another dtype than `other`, or symbolic."""
    if node_cache.get() is None or (x.weak and is_weak(other)):
        return general(x, other)
    operands = (other, x) if reflected else (x, other)
    return general(x, other) if (found := _applied(op.function, operands)) is None else found


def _applied(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
    """``ufunc(*inputs)``, or None if that takes the general rules."""
    for first in inputs:
        if type(first) is Traced and (a := first._node or variable_node(first)):
            break
    else:
        arrays = []
        for x in inputs:
            arrays.append(x if type(x) in _PYTHONS else plain_array(x))
            if arrays[-1] is None:
                return None
        return _constant(ufunc(*arrays), inputs)
    dtype = a.dtype
    if (op := as_itself(ufunc, dtype)) is None:
        return None
    if len(inputs) == 1:
        args: tuple[Node, ...] = (a,)
        if ufunc is np.sqrt and np.count_nonzero(a.value) < a.size:
            return None  # The general rule looks for entries that are always zero.
        value = ufunc(a.value)
    elif len(inputs) == 2 and (b := partner_node(inputs[first is inputs[0]], dtype, first.weak)):
        args = (a, b) if first is inputs[0] else (b, a)
        value = ufunc(args[0].value, args[1].value)
        if a is b and ufunc is np.multiply:
            op, args = _SQUARE, (a,)
    else:
        wider = _complex_operands(inputs) if len(inputs) == 2 else None
        return wider and _applied(ufunc, wider)
    if value.dtype is dtype and op.differentiable:
        result = valued(Node(op, args, value.shape, dtype, value))
        if value.ndim > 1:
            result.layout_known = all(map(is_in_rows, inputs))
        return result
    return _constant(value, inputs)


def _constant(value: Any, inputs: tuple[Any, ...]) -> Any:
    """The plain `value` that NumPy has computed from `inputs`, as the function should see it."""
    is_array = type(value) is np.ndarray and value.dtype.kind in "biufc"
    if is_array and (value.ndim == 1 or (value.flags.c_contiguous and is_in_rows(inputs))):
        return Traced(None, value)
    return laid_out(wrap(value), inputs)


def _complex_operands(inputs: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """Two operands in double precision, with a real traced one cast if the other is complex."""
    for i, x in enumerate(inputs):
        other = inputs[1 - i]
        is_complex = type(other) is complex or getattr(other, "dtype", None) is COMPLEX
        if is_complex and type(x) is Traced and x.dtype is FLOAT and (a := variable_node(x)):
            cast = valued(Node(_TO_COMPLEX, (a,), a.shape, COMPLEX, a.value.astype(COMPLEX)))
            cast.layout_known = is_in_rows(x)
            return (other, cast) if i else (cast, other)
    return None


def _by_ufunc(general: Method, ufunc: np.ufunc) -> Method:
    """The method for a comparison, a negation or `abs`, none of which rounds or fails."""

    def method(self: Traced, *other: Any) -> Any:
        if node_cache.get() is None or (found := _applied(ufunc, (self, *other))) is None:
            return general(self, *other)
        if self.weak and all(x.weak if type(x) is Traced else type(x) in _PYTHONS for x in other):
            return valued(found.node, True) if type(found) is Traced else found.item()
        return found

    return method


def _in_place(general: Method, forward: Method) -> Method:
    def method(self: Traced, other: Any) -> Any:
        if self.scalar:
            return forward(self, other)
        a = self._node or variable_node(self)
        if a and (b := partner_node(other, a.dtype, False)) and b.shape in ((), a.shape):
            self.write(..., forward(self, other).node)
            return self
        return general(self, other)

    return method


def _power(general: Method) -> Method:
    def method(self: Traced, exponent: Any) -> Any:
        a = self._node or variable_node(self)
        if type(exponent) not in (int, float):
            return general(self, exponent)
        if a is None and node_cache.get() and (array := plain_array(self)) is not None:
            return _constant(array**exponent, (self,))
        if a is None or a.dtype is not FLOAT:
            return general(self, exponent)
        is_whole = exponent in range(2, MOST_FACTORS + 1)
        if not is_whole and (self.weak or exponent == 0.5 or not exponent % 1):
            return general(self, exponent)
        value = np.float64(float(a.value) ** exponent) if self.weak else a.value[()] ** exponent
        op, args = _factors(a, int(exponent)) if is_whole else (_POWER, (a, _number(exponent)))
        result = valued(Node(op, args, a.shape, FLOAT, value), self.weak)
        result.layout_known = len(a.shape) < 2 or is_in_rows(self)
        return result

    return method


def _number(x: float) -> Node:
    return NUMBER_NODES.get(x) or number_node(x, FLOAT)


def _factors(x: Node, n: int) -> tuple[Ufunc, tuple[Node, ...]]:
    """The last operation of x to the power n ≥ 2 by repeated squaring, and its arguments."""
    lower = n - 1 if n % 2 else n // 2
    y = x
    if lower > 1:
        op, args = _factors(x, lower)
        a, b = args[0].value, args[-1].value
        # Python's numbers do not heed np.errstate. For others, the power has had any error first.
        y = Node(op, args, x.shape, FLOAT, a * b if x.shape else np.float64(float(a) * float(b)))
    return (_MULTIPLY, (y, x)) if n % 2 else (_SQUARE, (y,))


def _any_ufunc(general: Method) -> Method:
    def method(self: Traced, ufunc: np.ufunc, how: str, *inputs: Any, **options: Any) -> Any:
        if how == "__call__" and not options and node_cache.get() is not None:
            found = on_values(ufunc, inputs, {}) if ufunc is np.matmul else _applied(ufunc, inputs)
            if found is not None:
                return found
        return general(self, ufunc, how, *inputs, **options)

    return method


def _matmul(general: Method) -> Method:
    def method(self: Traced, other: Any) -> Any:
        found = on_values(np.matmul, (self, other), {}) if node_cache.get() else None
        return general(self, other) if found is None else found

    return method


def _is_basic(part: Any) -> bool:
    """Whether `part` of a key is a plain integer, a slice between those, None or an ellipsis."""
    if type(part) is slice:
        return Traced not in (type(part.start), type(part.stop), type(part.step))
    return type(part) is int or part is None or part is ... or isinstance(part, np.integer)


def _is_basic_key(key: Any) -> bool:
    return all(map(_is_basic, key)) if type(key) is tuple else _is_basic(key)


def _getitem(general: Method) -> Method:
    def method(self: Traced, key: Any) -> Any:
        a = self._node or variable_node(self)
        if not (cache := node_cache.get()) or not current.get().in_user_code:
            return general(self, key)
        if a is None:
            is_plain = self.layout_known and _is_basic_key(key) and plain_array(self) is not None
            return wrap(self._view[key]) if is_plain else general(self, key)
        if type(key) is int and 0 <= key < len(_ENTRIES):
            op = _ENTRIES[key]
        elif _is_basic_key(key):
            op = Index(key, False)
        else:
            found = _selected(a, key) if len(a.shape) == 1 else None
            return general(self, key) if found is None else found
        if not a.shape:
            return general(self, key)
        value = a.value[key]
        if type(value) is not np.ndarray:
            return valued(Node(op, (a,), (), a.dtype, value))
        if not (value.ndim and value.size):
            return general(self, key)
        return valued_view(Node(op, (a,), value.shape, a.dtype, value), self, key, cache)

    return method


def _selected(a: Node, key: Any) -> Traced | None:
    """The entries of the vector `a` that a mask or a vector of indices picks."""
    index = plain_array(key)
    if index is None or index.ndim != 1 or not (value := a.value[index]).size:
        return None
    op = Index(index.copy(), index.dtype.kind != "b")
    return valued(Node(op, (a,), value.shape, a.dtype, value))


def add_short_cuts() -> None:
    """Put the short cuts in front of the methods of `Traced`."""

    def replace(name: str, make: Method, *args: Any) -> None:
        setattr(Traced, f"__{name}__", make(getattr(Traced, f"__{name}__"), *args))

    operators = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
    for name, ufunc in operators.items():
        replace(name, _arithmetic, Ufunc(ufunc), getattr(operator, name), False)
        replace(f"r{name}", _arithmetic, Ufunc(ufunc), getattr(operator, name), True)
        replace(f"i{name}", _in_place, getattr(Traced, f"__{name}__"))
    others = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    for name, exact in (others | {"neg": np.negative, "abs": np.absolute}).items():
        replace(name, _by_ufunc, exact)
    replace("pow", _power)
    replace("matmul", _matmul)
    replace("getitem", _getitem)
    replace("array_ufunc", _any_ufunc)
