"""Short cuts for calls of NumPy's functions in an eager trace.

NumPy itself computes the value. The commonest functions are then recorded directly. For any other,
what the general rules record depends only on the types of the arguments, so it is found once, by a
symbolic trace, together with its adjoint. Every later call with those types is a single node.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import ON_VALUES, call
from tapebraid._compiler.array.dispatch import SHARING, implements
from tapebraid._compiler.array.node_cache import node_cache
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.store import Store
from tapebraid._compiler.array.traced import Traced, node_of, traced, valued
from tapebraid._compiler.frontend.divergence import agree
from tapebraid._compiler.frontend.eager.operands import (
    FLOAT,
    NUMBER_NODES,
    number_node,
    partner_node,
    plain_array,
    variable_node,
)
from tapebraid._compiler.frontend.eager.operations import Call, Product
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.ir.core import CONSTANT, Node, placeholder
from tapebraid._compiler.ir.graph import extract_program, stripped
from tapebraid._compiler.ir.recording import Recording, current
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.reductions import Reduce
from tapebraid._compiler.transforms.derivatives import or_zeros, recorded, vjp


@implements(ON_VALUES)
def on_values(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """``function(*args, **kwargs)``, or None if that takes the general rules."""
    trace = current.get()
    if trace.symbolic or not trace.in_user_code or type(function) not in _FUNCTION_TYPES:
        return None
    direct = _DIRECT.get(function)
    if direct and (result := direct(function, args, kwargs)) is not None:
        return result
    return _by_program(function, args, kwargs) if _is_eligible(function) else None


# Functions that are recorded directly. Their cost does not grow with the number of shapes met.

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


_DIRECT = {**dict.fromkeys(_REDUCTIONS, _reduction), np.dot: _product, np.matmul: _product}
_FUNCTION_TYPES = frozenset(map(type, (np.sum, np.array, np.matmul, np.full)))


# Functions that are recorded by their programs


class _Input(NamedTuple):
    """The part of a signature that stands for a number or an array."""

    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    weak: bool
    in_rows: bool


_NUMBER = _Input((), FLOAT, False, True, True)
_SETTINGS = frozenset({int, str, type(None), type, type(FLOAT)})


class _Recipe(NamedTuple):
    """How to record the calls of one signature."""

    op: Call
    shape: tuple[int, ...]
    dtype: Any
    layout_known: bool


_MOST_CREDIT, _CREDIT_PER_USE = 64.0, 1 / 16
_MOST_RECIPES, _MOST_ENTRIES = 1024, 2**22


@dataclass
class _Recipes:
    """The recipes of all functions. That of a signature is None if it takes the general rules."""

    known: dict[Any, _Recipe | None] = field(default_factory=dict)
    entries: int = 0
    """Those of all their inputs, which bounds the memory of their tables."""
    credit: dict[Any, float] = field(default_factory=dict)
    """For each function, how many more recipes it may get. Using one earns a part of another.

    This limits the time that is lost on arrays whose length is new in every step.
    """

    def add(self, signature: Any, recipe: _Recipe | None, entries: int) -> None:
        if len(self.known) >= _MOST_RECIPES or self.entries > _MOST_ENTRIES:
            self.known, self.entries = {}, 0
        self.known[signature] = recipe
        self.entries += entries


_RECIPES = _Recipes()


def _is_eligible(function: Any) -> bool:
    """Whether `function` is NumPy's, and neither writes to an argument nor gives a view of one."""
    module = getattr(function, "__module__", None)
    return module in ("numpy", "numpy.linalg", "numpy.fft") and function not in SHARING


def _described(items: Any, nodes: list[Node], values: list[Any]) -> tuple[Any, ...] | None:
    """The signature of the arguments `items`, or None if they have none.

    The nodes of their inputs are added to `nodes`, and their plain forms to `values`.
    """
    parts: list[Any] = []
    for x in items:
        kind = type(x)
        if kind is Traced and (node := x._node or variable_node(x)):
            shape = node.shape
            parts.append((shape, node.dtype, True, x.weak, len(shape) < 2 or is_in_rows(x)))
            nodes.append(node)
            x = node.value if shape else node.value.item() if x.weak else node.value[()]
        elif kind is list or kind is tuple:
            inner: list[Any] = []
            if (part := _described(x, nodes, inner)) is None:
                return None
            parts.append((kind, part))
            x = inner if kind is list else tuple(inner)
        elif kind in _SETTINGS:
            parts.append(x)
        elif kind is float:
            parts.append(_NUMBER)
            nodes.append(NUMBER_NODES.get(x) or number_node(x, FLOAT))
        elif (array := plain_array(x)) is not None and array.dtype.kind in "bfc":
            parts.append((array.shape, array.dtype, False, False, is_in_rows(x)))
            nodes.append(Node(CONSTANT, (), array.shape, array.dtype, x := array.copy("K")))
        else:
            return None
        values.append(x)
    return tuple(parts)


def _by_program(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Traced | None:
    nodes: list[Node] = []
    values: list[Any] = []
    switches = {}
    if kwargs:
        if any(name.startswith(("out", "overwrite")) for name in kwargs):
            return None
        switches = {name: x for name, x in kwargs.items() if type(x) is bool}
        kwargs = {name: x for name, x in kwargs.items() if type(x) is not bool}
    parts = _described((*args, *kwargs.values()) if kwargs else args, nodes, values)
    if parts is None or all(node.op is CONSTANT for node in nodes):
        return None
    signature = function, parts, tuple(kwargs), tuple(switches.items())
    recipes, cache = _RECIPES, node_cache.get()
    credit = recipes.credit.get(function, _MOST_CREDIT)
    recipe = recipes.known.get(signature, ...)
    if is_new := recipe is ...:
        if credit < 1:
            return None
        recipes.credit[function], recipe = credit - 1, _traced_recipe(*signature)
        recipes.add(signature, recipe, sum(node.size for node in nodes))
    elif credit < _MOST_CREDIT:
        recipes.credit[function] = credit + _CREDIT_PER_USE
    if not isinstance(recipe, _Recipe):
        return None
    options = (
        dict(zip(kwargs, values[len(args) :], strict=True), **switches) if kwargs else switches
    )
    value = function(*values[: len(args)], **options)
    if (is_new or (cache and cache.checks)) and not _is_faithful(recipe, nodes, value):
        recipes.known[signature] = None
        return None
    result = valued(Node(recipe.op, tuple(nodes), recipe.shape, recipe.dtype, value))
    result.layout_known = recipe.layout_known
    return result


def _is_faithful(recipe: _Recipe, nodes: list[Node], value: Any) -> bool:
    """Whether the program gives NumPy's `value`. If not, its derivative is another function's."""
    if type(value) is not (np.ndarray if recipe.shape else recipe.dtype.type):
        return False
    with np.errstate(all="ignore"):
        own = recipe.op.make(nodes, recipe.shape, recipe.dtype).value
        if (value.shape, value.dtype) != (recipe.shape, recipe.dtype):
            return False
        return agree([own], [value], [])


def _stand_ins(parts: tuple[Any, ...], inputs: list[tuple[Traced, Node, bool]]) -> Iterator[Any]:
    """Symbolic arguments of the signature `parts`. Their inputs are added to `inputs`."""
    for part in parts:
        if not isinstance(part, tuple):
            yield part
        elif len(part) == 2:
            yield part[0](_stand_ins(part[1], inputs))
        else:
            kind = _Input(*part)
            x = traced(node := placeholder(kind.shape, kind.dtype), weak=kind.weak)
            x.layout_known = kind.in_rows
            inputs.append((x, node, kind.varies))
            yield x


def _traced_recipe(
    function: Any, parts: tuple[Any, ...], names: tuple[str, ...], switches: Any
) -> _Recipe | None:
    """The recipe for a signature, if the general rules record the same for all its calls."""
    inputs: list[tuple[Traced, Node, bool]] = []
    # Whatever goes wrong here, the general rules are then given the call and raise their own error.
    with Recording(symbolic=True) as trace, EnvironmentLog(), suppress(Exception):
        args = list(_stand_ins(parts, inputs))
        count = len(args) - len(names)
        options = dict(zip(names, args[count:], strict=True), **dict(switches))
        result = call(function, *args[:count], **options)
        if trace.faults or trace.refusals or not _is_new_value(result, inputs):
            return None
        nodes = [node for _, node, _ in inputs]
        varying = [i for i, (*_, varies) in enumerate(inputs) if varies]
        output, chosen = result.node, [nodes[i] for i in varying]
        bar = placeholder(output.shape, output.dtype)
        bars = vjp(chosen, [output], [traced(bar)], recorded)
        if trace.faults or all(x is None for x in bars):
            return None
        program, _ = extract_program(nodes, [output], since=0)
        found = stripped([node_of(x) for x in or_zeros(bars, chosen)])
        op = Call(program, extract_program([*nodes, bar], found, since=0)[0], varying)
        known = result.layout_known and result.layout.flags.c_contiguous
        return _Recipe(op, output.shape, output.dtype, known or result.ndim < 2)
    return None


def _is_new_value(result: Any, inputs: list[tuple[Traced, Node, bool]]) -> bool:
    """Whether `result` is an inexact number or a new array, and the `inputs` are as they were."""
    if type(result) is not Traced or result.dtype.kind not in "fc" or result.weak:
        return False
    store = result._store
    if type(store) is not Store or store.family or result.scalar == bool(result.shape):
        return False
    is_apart = all(x.node is node and x._store is not store for x, node, _ in inputs)
    return is_apart and math.prod(result.shape) > 0
