"""Walks over a graph of nodes: searching it, rewriting it, and extracting a program from it."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from tapebraid._compiler.ir.control_flow import Loop
from tapebraid._compiler.ir.core import (
    CONSTANT,
    MOST_LITERAL_ENTRIES,
    Instruction,
    Item,
    Literal,
    Node,
    Program,
    placeholder,
)
from tapebraid._compiler.ir.types import ArrayType, ConstantArray

_ORDER = attrgetter("order")


def ancestors(outputs: Iterable[Node], stop: Container[Node] = (), since: int = 0) -> list[Node]:
    """`outputs` and all the nodes that they are computed from, in topological order.

    A node that is in `stop`, or whose order is below `since`, is listed, but its arguments are not
    searched.
    """
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if node.order >= since and node not in stop:
            for arg in node.args:
                if arg not in seen:
                    seen.add(arg)
                    pending.append(arg)
    return sorted(seen, key=_ORDER)


def between(
    inputs: Sequence[Node], outputs: Iterable[Node], *, differentiably: bool = False
) -> list[Node]:
    """The nodes that depend on `inputs` and that `outputs` depend on, in topological order.

    The inputs themselves are left out. With `differentiably`, only the paths that can carry a
    derivative count.
    """
    reached, found = set(inputs), []
    since = min((node.order for node in inputs), default=0)
    for node in ancestors(outputs, reached, since):
        if node in reached or reached.isdisjoint(node.args):
            continue
        is_inexact = node.dtype.kind in "fc" or node.op.multiple_results
        if not differentiably or (is_inexact and node.op.differentiable):
            reached.add(node)
            found.append(node)
    return found


def rewritten(
    outputs: Sequence[Node], rule: Callable[[Node, list[Node]], Node | None], since: int = 0
) -> list[Node]:
    """A copy of the graph behind `outputs`, in which `rule` has replaced some nodes.

    ``rule(node, args)`` is given an old node and its rewritten arguments. It returns the
    replacement, or None to apply the same operation to `args`. Nodes whose order is below `since`
    are kept as they are.
    """
    new: dict[Node, Node] = {}
    for node in ancestors(outputs, since=since):
        args = [new.get(arg, arg) for arg in node.args]
        made = rule(node, args) if node.order >= since else node
        new[node] = remade(node, args) if made is None else made
    return [new[node] for node in outputs]


def replaced(outputs: Sequence[Node], others: Mapping[Node, Node], since: int = 0) -> list[Node]:
    """A copy of the graph behind `outputs`, with the `others` in place of some nodes.

    Unlike with `rewritten`, a replacement may be younger than the readers of the node that it
    replaces, and what it is computed from is searched too. Nodes whose order is below `since` are
    kept as they are.
    """
    new: dict[Node, Node] = {}
    pending = ancestors(outputs, since=since)[::-1] if others else []
    while pending:
        needed = [others[node]] if (node := pending[-1]) in others else node.args
        if node.order < since:
            new[pending.pop()] = node
        elif missing := [x for x in needed if x not in new]:
            pending += missing
        elif pending.pop() not in new:
            args = [new[x] for x in needed]
            new[node] = args[0] if node in others else remade(node, args)
    return [new.get(node, node) for node in outputs]


def opened(program: Program) -> tuple[list[Node], list[Node]]:
    """New inputs for `program`, and its outputs as a graph on those."""
    inputs = [placeholder(*kind) for kind in program.inputs]
    return inputs, program.replay(inputs)


def transformed(program: Program, transform: Callable[[list[Node]], Sequence[Node]]) -> Program:
    """`program`, with what `transform` makes of the graph behind its outputs."""
    inputs, outputs = opened(program)
    return extract_program(inputs, transform(outputs), since=0)[0]


def remade(node: Node, args: Sequence[Node]) -> Node:
    """The operation of `node` on `args`. That is `node` itself if they are its own arguments."""
    return node if tuple(args) == node.args else node.op.make(args, node.shape, node.dtype)


def producer(node: Node) -> Node:
    """The node whose operation computes the value of `node`. Only an item has another."""
    return node.args[0] if type(node.op) is Item else node


def stripped(outputs: Sequence[Node], since: int = 0) -> list[Node]:
    """`outputs` without the transparent operations, which only the derivative passes need."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        op = node.op
        if type(op) is Item:
            return args[0].args[op.position] if args[0].op.transparent else None
        if isinstance(op, Loop) and any(x.op.transparent for x in op.body.all_instructions()):
            return replace(op, body=transformed(op.body, stripped)).make(args)
        return args[0] if op.transparent and not op.multiple_results else None

    return rewritten(outputs, rule, since)


def extract_program(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    *,
    since: int | None = None,
    is_literal: Callable[[Node], bool] | None = None,
) -> tuple[Program, list[Node]]:
    """The program from `inputs` to `outputs`, and the further nodes that it takes as inputs.

    By default, whatever does not depend on `inputs` is left outside, and the program takes its
    result as a further input. This hoists invariant work out of a loop, and lets one program serve
    for any values of the constants. Only simple constants such as 0 or 2 are written in, or else
    those that `is_literal` accepts.

    If `since` is given, the program holds exactly the operations of that order or later. With 0, it
    holds the constants too, and so has no further inputs.
    """
    if since is None:
        inner = between(inputs, outputs)
    else:
        made = ancestors(outputs, set(inputs), since)
        # A tuple cannot be an input, so an item stays on the side of the operation that it reads.
        inner = [node for node in made if node.args and producer(node).order >= since]
    inside = {*inputs, *inner}
    read = (*(arg for node in inner for arg in node.args), *outputs)
    outer = dict.fromkeys(node for node in read if node not in inside)
    literals = dict.fromkeys(
        node for node in outer if since == 0 or (is_literal or is_simple)(node)
    )
    free = [node for node in outer if node not in literals]
    number = {node: i for i, node in enumerate((*inputs, *free, *literals, *inner))}
    body = [Instruction(Literal(ConstantArray(x.value)), (), x.shape, x.dtype) for x in literals]
    body += [Instruction(x.op, tuple([number[a] for a in x.args]), x.shape, x.dtype) for x in inner]
    types = tuple([ArrayType(node.shape, node.dtype) for node in (*inputs, *free)])
    return Program(types, tuple(body), tuple([number[node] for node in outputs])), free


def is_simple(node: Node) -> bool:
    """Whether `node` is a constant such as 0, 1 or 2, which lets the emitter simplify."""
    if node.op is not CONSTANT or node.dtype.kind not in "biuf" or node.size > MOST_LITERAL_ENTRIES:
        return False
    return all(x in _LITERALS or x != x for x in node.value.ravel().tolist())


_LITERALS = frozenset({*(np.arange(-8, 9) / 2).tolist(), np.inf, -np.inf})
