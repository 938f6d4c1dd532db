"""The reverse pass over an eager trace.

It gives what the general pass gives on plain values, and calls the same rules for most operations.
But in an eager trace every node that is no constant has a derivative, so the graph needs no
analysis beforehand, and terms can be added up as they arise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.frontend.eager.operands import COMPLEX, FLOAT
from tapebraid._compiler.frontend.eager.operations import Call, Index
from tapebraid._compiler.ir.core import CONSTANT, Item, MultiResultOp, Node
from tapebraid._compiler.ir.types import Derivatives
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.partials import PARTIALS
from tapebraid._compiler.primitives.reductions import Reduce
from tapebraid._compiler.transforms.cotangents import PARTIAL, total

_ADD, _SUBTRACT, _MULTIPLY = np.add, np.subtract, np.multiply
_MOST_FOR_BLAS = 8192
"""On longer vectors BLAS wakes its threads."""


def cotangents(inputs: Sequence[Node], outputs: Sequence[Node], seeds: Derivatives) -> list[Any]:
    """The cotangent of each input, given those of the `outputs`. None stands for zero.

    The inputs must be older than all else that is differentiated.
    """
    bars: dict[Node, Any] = {}
    """The sum of the whole terms so far."""
    parts: dict[Node, list[Any]] = {}
    """The partial terms, and for a node with several results the cotangent of each."""
    buffers: dict[Node, Any] = {}
    """The sum of the terms from subscripts, in an array that nothing else refers to."""
    pending: dict[int, Node] = {}

    def add(node: Node, term: Any) -> None:
        if term.shape != node.shape:
            term = _fitted(term, node)
        if node in bars:
            # NumPy adds in place to a large array if nothing else refers to it, hence the pop.
            bars[node] = bars.pop(node) + term
        else:
            bars[node], pending[node.order] = term, node

    def collected(node: Node) -> Any:
        bar = bars.pop(node, None)
        if node in buffers:
            buffer = buffers.pop(node)
            bar = buffer if bar is None else _ADD(buffer, bar, buffer)
        if node not in parts:
            return bar
        terms = parts.pop(node)
        if node.op.multiple_results:
            return tuple(terms)
        return total(terms if bar is None else [bar, *terms], node)

    def by_rule(node: Node, bar: Any) -> None:
        op, args = node.op, node.args
        if type(op) is Item:
            [source] = args
            assert isinstance(source.op, MultiResultOp)
            items = parts.setdefault(source, [None] * len(source.op.result_types()))
            items[op.position] = bar if items[op.position] is None else items[op.position] + bar
            pending[source.order] = source
            return
        wanted = [arg.op is not CONSTANT for arg in args]
        ans = tuple([x[()] for x in node.value]) if op.multiple_results else node.value[()]
        terms = op.vjp(wanted, bar, ans, *[arg.value[()] for arg in args])
        for arg, on, term in zip(args, wanted, terms, strict=False):
            if on and type(term) in PARTIAL:
                parts.setdefault(arg, []).append(term)
                pending[arg.order] = arg
            elif on and term is not None:
                add(arg, _fitted(term, arg))

    for node, seed in zip(outputs, seeds, strict=True):
        if seed is not None and node.op is not CONSTANT:
            add(node, _fitted(seed, node))
    for order in range(max(pending, default=0), inputs[-1].order, -1) if inputs else ():
        if order not in pending:
            continue
        node = pending[order]
        bar = collected(node) if node in buffers or node in parts else bars.pop(node)
        op: Any = node.op
        kind = type(op)
        if bar is None:
            continue
        if kind is Ufunc and node.dtype is FLOAT:
            function = op.function
            if function is _MULTIPLY:
                a, b = node.args
                if a.op is not CONSTANT:
                    add(a, bar * b.value if a.shape or not b.shape else _inner(bar, b.value))
                if b.op is not CONSTANT:
                    add(b, bar * a.value if b.shape or not a.shape else _inner(bar, a.value))
            elif function is _ADD or function is _SUBTRACT:
                a, b = node.args
                if a.op is not CONSTANT:
                    add(a, bar)
                if b.op is not CONSTANT:
                    add(b, bar if function is _ADD else -bar)
            else:
                values = [arg.value for arg in node.args]
                for arg, slope in zip(node.args, PARTIALS[function.__name__], strict=False):
                    if arg.op is not CONSTANT:
                        add(arg, bar * slope(node.value, *values))
        elif kind is Ufunc and node.dtype is COMPLEX:
            values = [arg.value for arg in node.args]
            for arg, slope in zip(node.args, PARTIALS[op.function.__name__], strict=False):
                if arg.op is not CONSTANT:
                    add(arg, bar * slope(node.value, *values).conjugate())
        elif kind is Index:
            [a] = node.args
            if a not in buffers:
                buffers[a], pending[a.order] = np.zeros(a.shape, a.dtype), a
            if op.repeats:
                np.add.at(buffers[a], op.key, bar)
            else:
                buffers[a][op.key] += bar
        elif kind is Reduce and op.function is _ADD and not node.shape:
            [a] = node.args
            term = np.empty(a.shape, a.dtype)
            term.fill(bar)
            add(a, term)
        elif kind is Call:
            args = node.args
            terms = op.cotangents([*[arg.value for arg in args], bar])
            for i, term in zip(op.varying, terms, strict=True):
                add(args[i], term)
        elif node.args:
            by_rule(node, bar)
    return list(map(collected, inputs))


def _inner(x: Any, y: Any) -> Any:
    """The sum of the products of two real arrays of one shape."""
    return np.vdot(x, y) if x.size <= _MOST_FOR_BLAS else _ADD.reduce(x * y, None)


def _fitted(x: Any, node: Node) -> Any:
    """The plain term `x` in the shape and dtype of `node`.

    It is summed over the axes along which `node` was broadcast, and broadcast along those it lacks.
    """
    shape, dtype = node.shape, node.dtype
    if type(x) is np.ndarray and x.dtype is dtype and x.shape == shape and shape:
        return x
    if not isinstance(x, (np.ndarray, np.generic)):
        x = np.asarray(x)
    if x.shape != shape:
        extra = x.ndim - len(shape)
        if not shape:
            x = _ADD.reduce(x, None)
        elif axes := [i for i, n in enumerate(x.shape) if i < extra or n != shape[i - extra] == 1]:
            x = _ADD.reduce(x, tuple(axes), keepdims=True)[(0,) * extra]
        if x.shape != shape:
            spread = np.empty(shape, x.dtype)
            spread[...], x = x, spread
    if x.dtype is not dtype:
        x = (x if dtype.kind == "c" else x.real).astype(dtype)
    return x if shape else x[()]
