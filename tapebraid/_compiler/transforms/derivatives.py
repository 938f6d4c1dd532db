"""The jvp and vjp passes: forward and reverse differentiation of a graph.

Both only call the rules of the operations. If the rules are shown traced values, a pass records the
derivative as a new graph. If they are shown the plain values of an eager trace, it computes the
derivative at once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind_rearranged, bind_static_gather
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import is_plain, node_of, plain, traced
from tapebraid._compiler.ir.control_flow import FIRST_CARRIED, Loop
from tapebraid._compiler.ir.core import CONSTANT, Item, MultiResultOp, Node, Program, placeholder
from tapebraid._compiler.ir.graph import between, remade
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import Array, Derivatives
from tapebraid._compiler.primitives.elementwise import Alias, Nudge, cast
from tapebraid._compiler.transforms.cotangents import PARTIAL, total

Read = Callable[[Node], Array]
"""Turns a node into the array that the rules are given. It is `recorded` or `computed`."""


def recorded(node: Node) -> Array:
    """Show `node` as a traced array, so that a rule records its operations."""
    return node.value[()] if node.op is CONSTANT else traced(node)


def computed(node: Node) -> Array:
    """Show `node` as its plain value, so that a rule computes."""
    return node.value[()]


class LoopWithRules(Loop):
    """A loop whose derivatives come from running these passes on its body."""

    differentiable = True

    def vjp_onto(
        self, old: Node, wanted: Sequence[bool], bar: Derivatives, totals: Derivatives
    ) -> Derivatives:
        """The vjp of the node `old`, added to the `totals` that its invariants have so far."""
        raise NotImplementedError

    def nudged(self, old: Node, args: Sequence[Node | None]) -> list[Node | None]:
        """What `nudged` makes of the results of `old`, given what it has made of the arguments."""
        raise NotImplementedError


def vjp(
    inputs: Sequence[Node], outputs: Sequence[Node], bars: Derivatives, read: Read
) -> list[Array | None]:
    """The cotangent of each input, given the cotangents `bars` of the outputs.

    None stands for zero.
    """
    if current.get().zero_times_inf_is_zero:
        outputs = nudged(inputs, outputs, inputs)
    return transposed(inputs, outputs, bars, read)


def transposed(
    inputs: Sequence[Node], outputs: Sequence[Node], bars: Derivatives, read: Read
) -> list[Array | None]:
    """`vjp` of a graph that is `nudged` already, if it needs to be.

    The nodes are visited in reverse order, and each collects the terms that its users contribute
    before its own rule runs.
    """
    path = between(inputs, outputs, differentiably=True)
    pieces: dict[Node, list[Any]] = {node: [] for node in (*inputs, *path)}
    for node, bar in zip(outputs, bars, strict=True):
        if bar is not None and node in pieces:
            pieces[node].append(_fitted(bar, node))
    for node in reversed(path):
        bar = (_totals if node.op.multiple_results else total)(pieces.pop(node), node)
        if bar is None:
            continue
        if type(node.op) is Item:
            pieces[node.args[0]].append((node.op.position, bar))
            continue
        wanted = [arg in pieces for arg in node.args]
        if isinstance(node.op, LoopWithRules):
            totals = _taken_totals(node, FIRST_CARRIED + node.op.carried, pieces)
            parts = node.op.vjp_onto(node, wanted, bar, totals)
        else:
            parts = node.op.vjp(wanted, bar, _answer(node, read), *map(read, node.args))
        for arg, on, part in zip(node.args, wanted, parts, strict=False):
            if on and part is not None:
                pieces[arg].append(part if type(part) in PARTIAL else _fitted(part, arg))
    return [total(pieces[node], node) for node in inputs]


def _taken_totals(node: Node, first: int, pieces: dict[Node, list[Any]]) -> Derivatives:
    """Remove and add up the terms that the arguments of `node` have, from the `first` on."""
    totals: list[Array | None] = [None] * len(node.args)
    for i, arg in enumerate(node.args):
        if i >= first and arg in pieces:
            totals[i], pieces[arg] = total(pieces[arg], arg), []
    return totals


def jvp(
    inputs: Sequence[Node], outputs: Sequence[Node], tangents: Derivatives, read: Read
) -> list[Array | None]:
    """The tangent of each output, given those of the inputs. None stands for zero."""
    dots = {x: _fitted(dx, x) for x, dx in zip(inputs, tangents, strict=True) if dx is not None}
    for node in between(list(dots), outputs, differentiably=True):
        given = [dots.get(arg) for arg in node.args]
        if all(dx is None for dx in given):
            continue
        if isinstance(node.op, StaticGather):
            dot = bind_static_gather(given, node.op.codes.array, node.dtype)
        elif isinstance(node.op, Rearrange):
            dot = bind_rearranged(node.op.on(given), node.shape, node.dtype)
        elif type(node.op) is Item:
            dot = dots[node.args[0]][node.op.position]
        else:
            dot = node.op.jvp(given, _answer(node, read), *map(read, node.args))
        if dot is not None:
            dots[node] = dot if node.op.multiple_results else _fitted(dot, node)
    return [dots.get(node) for node in outputs]


def _answer(node: Node, read: Read) -> Array | tuple[Array, ...]:
    """The result of `node`, as the rules of its operation take it."""
    op = node.op
    return tuple(map(read, op.items(node))) if isinstance(op, MultiResultOp) else read(node)


def nudged(inputs: Sequence[Node], outputs: Sequence[Node], given: Sequence[Node]) -> list[Node]:
    """`outputs`, changed so that a zero cotangent times an infinite derivative may be taken as
    zero.

    Without a change, that would be wrong. In ``sqrt(x) ** 2`` at x = 0, the cotangent of the root
    is zero only because the root is, and the true derivative is 1. So a root that is zero is moved
    to a tiny number, while comparisons still see the zero. A cotangent that is zero even then is
    truly zero. `given` stand in for the `inputs`, which in a loop may have been moved already.
    """
    path, new = between(inputs, outputs, differentiably=True), dict(zip(inputs, given, strict=True))
    results: dict[Node, list[Node | None]] = {}
    for node in path:
        op, args = node.op, [new.get(arg, arg) for arg in node.args]
        if isinstance(op, LoopWithRules) and (tuple(args) != node.args or _is_singular(op.body)):
            results[node] = op.nudged(node, [new.get(arg) for arg in node.args])
        elif type(op) is Item and node.args[0] in results:
            new[node] = results[node.args[0]][op.position] or node
        else:
            made = remade(node, args)
            new[node] = Nudge().make([made], made.shape, made.dtype) if op.singular else made
    return [new.get(node, node) for node in outputs]


def _is_singular(program: Program) -> bool:
    return any(line.op.singular for line in program.all_instructions())


def _fitted(x: Array, node: Node) -> Array:
    """`x` in the shape and dtype of `node`.

    It is summed over the axes along which `node` was broadcast, and broadcast along those it lacks.
    """
    if getattr(x, "dtype", None) is node.dtype and x.shape == node.shape:
        return x
    shape, x = node.shape, as_array(x)
    if x.shape != shape:
        extra = x.ndim - len(shape)
        summed = [i for i, n in enumerate(x.shape) if i < extra or n > shape[i - extra] == 1]
        if summed:
            x = np.sum(x, tuple(summed), keepdims=bool(shape))
            x = x.reshape(x.shape[max(x.ndim - len(shape), 0) :]) if shape else x
        x = x if x.shape == shape else np.broadcast_to(x, shape)
    return cast(x, node.dtype)


def _totals(pieces: list[tuple[int, Array]], node: Node) -> tuple[Array | None, ...] | None:
    """The cotangent of each result of `node`, from pairs of a position and a term."""
    assert isinstance(node.op, MultiResultOp)
    totals: list[Array | None] = [None] * len(node.op.result_types())
    for i, term in pieces:
        totals[i] = term if totals[i] is None else totals[i] + term
    return tuple(totals) if pieces else None


def variable(x: Node, tag: object = None) -> Node:
    """A new node with the value of `x`, to differentiate by. It is never folded into a constant."""
    return Node(
        Alias(tag or object()), (x,), x.shape, x.dtype, None if current.get().symbolic else x.value
    )


class Linearized:
    """A program at given `values`, with its jvp and vjp in the inputs whose numbers are `chosen`.

    This is for rules that have to differentiate a program. The values may be plain or traced.
    """

    def __init__(
        self, program: Program, values: Sequence[Array], chosen: Sequence[int], *seeds: Array
    ) -> None:
        """`seeds` are the tangents or cotangents that will be given, if any of them may be traced.

        They only decide whether the derivatives have to be recorded or can be computed.
        """
        is_traced = current.get().symbolic or not is_plain(plain([*values, *seeds]))
        nodes = list(map(node_of, values))
        for i in chosen:
            x = nodes[i]
            nodes[i] = variable(x) if is_traced else placeholder(x.shape, x.dtype, x.value)
        self._inputs, self._read = [nodes[i] for i in chosen], recorded if is_traced else computed
        self._outputs = program.replay(nodes)

    def vjp(self, *bars: Array | None) -> list[Array]:
        return or_zeros(vjp(self._inputs, self._outputs, bars, self._read), self._inputs)

    def jvp(self, *tangents: Array | None) -> list[Array]:
        return or_zeros(jvp(self._inputs, self._outputs, tangents, self._read), self._outputs)


def or_zeros(found: Derivatives, nodes: Sequence[Node]) -> list[Array]:
    """`found`, with each None replaced by zeros of the type of the matching node."""
    pairs = zip(found, nodes, strict=True)
    return [np.zeros(node.shape, node.dtype) if x is None else x for x, node in pairs]
