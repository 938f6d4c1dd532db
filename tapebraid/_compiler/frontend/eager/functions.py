"""Short cuts for calls of functions in an eager trace.

The function itself computes the value. The commonest are then recorded here, at a cost that does
not grow with the number of shapes met. Most others have `recipes`.
"""

from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import ON_VALUES
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.traced import Traced, valued
from tapebraid._compiler.frontend.eager.borrowed import by_users_primitive
from tapebraid._compiler.frontend.eager.operands import (
    FLOAT,
    NUMBER_NODES,
    number_node,
    partner_node,
    variable_node,
)
from tapebraid._compiler.frontend.eager.operations import ConstantMap, Product
from tapebraid._compiler.frontend.eager.recipes import ORIGINALS, by_recipe, may_have_recipes
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.numpy import solvers
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.reductions import Reduce
from tapebraid._numerics.factors import Factors
from tapebraid._numerics.matrices import is_sparse


@implements(ON_VALUES)
def on_values(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """``function(*args, **kwargs)``, or None if that takes the general rules."""
    trace = current.get()
    if trace.symbolic or not trace.in_user_code or type(function) not in _FUNCTION_TYPES:
        return None
    direct = _DIRECT.get(function)
    if direct and (result := direct(function, args, kwargs)) is not None:
        return result
    if may_have_recipes(function):
        return by_recipe(function, args, kwargs)
    return by_users_primitive(function, args, kwargs) if type(function) is FunctionType else None


_REDUCTIONS: dict[Any, np.ufunc] = {
    **dict.fromkeys((np.sum, np.mean), np.add),
    **dict.fromkeys((np.max, np.amax), np.maximum),
    **dict.fromkeys((np.min, np.amin), np.minimum),
}
_PRODUCT, _MULTIPLY, _SQUARE = Product(), Ufunc(np.multiply), Ufunc(np.square)
_DIVIDE = Ufunc(np.divide)


@lru_cache(maxsize=64)
def _reduce(ufunc: np.ufunc, ndim: int, axis: int | None) -> Reduce:
    return Reduce(ufunc, tuple(range(ndim)) if axis is None else (axis % ndim,))


def _reduction(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Traced | None:
    """A sum, a mean or an extreme, over all axes or over one."""
    if not args or type(x := args[0]) is not Traced or len(args) + len(kwargs) > 2:
        return None
    axis = args[1] if len(args) > 1 else kwargs.get("axis", ...) if kwargs else None
    a = x._node or variable_node(x)
    if a is None or a.dtype is not FLOAT or not (a.shape and a.value.size):
        return None
    if axis is not None and type(axis) is not int:
        return None
    ufunc = _REDUCTIONS[function]
    value = ufunc.reduce(a.value, axis)
    node = Node(_reduce(ufunc, len(a.shape), axis), (a,), value.shape, FLOAT, value)
    if function is np.mean:
        count = a.value.size // value.size
        divisor = NUMBER_NODES.get(count) or number_node(count, FLOAT)
        node = Node(_DIVIDE, (node, divisor), node.shape, FLOAT, value / count)
    result = valued(node)
    result.layout_known = value.ndim < 2 or is_in_rows(x)
    return result


def _product(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Traced | None:
    """A product of real matrices or vectors."""
    if kwargs or len(args) != 2:
        return None
    if not any(type(x) is Traced and x.dtype is FLOAT and variable_node(x) for x in args):
        return None
    a, b = partner_node(args[0], FLOAT, False), partner_node(args[1], FLOAT, False)
    if a is None or b is None or not (0 < len(a.shape) < 3 and 0 < len(b.shape) < 3):
        return None
    value = function(a.value, b.value)
    if value.ndim:
        result = valued(Node(_PRODUCT, (a, b), value.shape, FLOAT, value))
        result.layout_known = value.ndim < 2 or is_in_rows(args)
        return result
    # The rule for a product of entries knows when zero times infinity is zero.
    op, factors = (_SQUARE, (a,)) if a is b else (_MULTIPLY, (a, b))
    terms = Node(op, factors, a.shape, FLOAT, a.value * b.value)
    return valued(Node(_reduce(np.add, 1, None), (terms,), (), FLOAT, value))


def _constant_map(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Traced | None:
    """A product or a solve of `tb.linalg`, with a real matrix that is sparse or factorised."""
    matrix, x, transposed = args
    a = variable_node(x) if type(x) is Traced else None
    if a is None or a.dtype is not FLOAT or not (type(matrix) is Factors or is_sparse(matrix)):
        return None
    if matrix.dtype != FLOAT:
        return None
    # A sparse matrix is copied, because the function may refill it.
    matrix = matrix if type(matrix) is Factors else matrix.copy()
    op = ConstantMap(ORIGINALS[function], function, matrix, transposed)
    value = op.on_values(matrix, a.value, transposed)
    result = valued(Node(op, (a,), value.shape, FLOAT, value))
    result.layout_known = value.ndim < 2
    return result


_DIRECT = {
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys((np.dot, np.matmul), _product),
    **dict.fromkeys((solvers.product, solvers.solution), _constant_map),
}
_FUNCTION_TYPES = frozenset(map(type, (np.sum, np.array, np.matmul, np.full)))
