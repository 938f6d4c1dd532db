"""Records a call of a library's function in an eager trace as a single node.

What the general rules record depends only on the call's signature: the types of its arrays, and its
other arguments. So that is found once, by a symbolic trace, together with its adjoint.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.dispatch import SHARING
from tapebraid._compiler.array.node_cache import node_cache
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.store import Store
from tapebraid._compiler.array.traced import Traced, node_of, traced, valued
from tapebraid._compiler.frontend.divergence import agree
from tapebraid._compiler.frontend.eager.operands import (
    FLOAT,
    NUMBER_NODES,
    number_node,
    plain_array,
    variable_node,
)
from tapebraid._compiler.frontend.eager.operations import Call
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.ir.core import CONSTANT, Node, placeholder
from tapebraid._compiler.ir.graph import extract_program, stripped
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.numpy import solvers
from tapebraid._compiler.primitives.linear_algebra import expm
from tapebraid._compiler.transforms.derivatives import or_zeros, recorded, vjp
from tapebraid._numerics import inner as plain_inner

ORIGINALS: dict[Any, Any] = {
    solvers.product: plain_inner.product,
    solvers.solution: plain_inner.solution,
    solvers.solve_banded: plain_inner.solve_banded,
    expm: plain_inner.expm,
}
"""For the rules of `tb.linalg`, the function that a plain call runs in their place."""
_MOST_SIGNATURES = 128
"""A user's function gets no more recipes in one solve, as its arrays may have ever new lengths."""
_MOST_SHARED_ENTRIES = 2**14
"""A recipe for larger arguments may hold large tables, and so is not kept for later solves."""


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
    runs_program: bool
    """Whether the program gives the value, exactly and sooner than NumPy's Python code would."""


def may_have_recipes(function: Any) -> bool:
    """Whether `function` is known to be pure, and to give no view of an argument."""
    if function in (solvers.solve_banded, expm):
        return True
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
            held: list[Any] = []
            if (part := _described(x, nodes, held)) is None:
                return None
            parts.append((kind, part))
            x = held if kind is list else tuple(held)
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


def by_recipe(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Traced | None:
    """``function(*args, **kwargs)``, or None if that takes the general rules."""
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
    cache = node_cache.get()
    assert cache is not None
    known, checks = cache.recipes, cache.checks
    if (recipe := known.get(signature, ...)) is ...:
        if len(known) >= _MOST_SIGNATURES:
            return None
        is_small = sum(node.size for node in nodes) <= _MOST_SHARED_ENTRIES
        recipe = known[signature] = (_shared_recipe if is_small else _traced_recipe)(*signature)
        checks = True
    if recipe is None:
        return None
    if recipe.runs_program and not checks:
        [value] = recipe.op.values([node.value for node in nodes])
    else:
        options = dict(zip(kwargs, values[len(args) :], strict=True)) if kwargs else {}
        value = ORIGINALS.get(function, function)(*values[: len(args)], **options, **switches)
    if checks and not _is_faithful(recipe, nodes, value):
        known[signature] = None
        return None
    result = valued(Node(recipe.op, tuple(nodes), recipe.shape, recipe.dtype, value))
    result.layout_known = recipe.layout_known
    return result


def _is_faithful(recipe: _Recipe, nodes: list[Node], value: Any) -> bool:
    """Whether the program gives NumPy's `value`. If not, its derivative is another function's."""
    if type(value) is not (np.ndarray if recipe.shape else recipe.dtype.type):
        return False
    with np.errstate(all="ignore"):
        [own] = recipe.op.values([node.value for node in nodes])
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
        is_python = type(getattr(function, "__wrapped__", function)) is FunctionType
        runs_program = op.only_moves and is_python
        return _Recipe(op, output.shape, output.dtype, known or result.ndim < 2, runs_program)
    return None


_shared_recipe = lru_cache(maxsize=512)(_traced_recipe)


def _is_new_value(result: Any, inputs: list[tuple[Traced, Node, bool]]) -> bool:
    """Whether `result` is an inexact number or a new array, and the `inputs` are as they were."""
    if type(result) is not Traced or result.dtype.kind not in "fc" or result.weak:
        return False
    store = result._store
    if type(store) is not Store or store.aliases or result.scalar == bool(result.shape):
        return False
    is_apart = all(x.node is node and x._store is not store for x, node, _ in inputs)
    return is_apart and math.prod(result.shape) > 0
