"""Hands an entry that one iteration writes straight to the next, which would have to load it.

A recurrence such as ``u[i] = a * u[i - 1]`` runs no faster than its chain of dependent operations,
and the way through memory is the longest link in that chain. So the entry is also carried as a
number. Compilers call this predictive commoning. The pass hoists invariants out of loops too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import COUNT, FIRST_CARRIED, Repetition, Unwind
from tapebraid._compiler.ir.core import Item, Node, Program, placeholder
from tapebraid._compiler.ir.graph import between, rewritten, transformed
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.gather import Gather, Put
from tapebraid._compiler.primitives.integers import Affine, affine
from tapebraid._compiler.transforms.loops import extract_body


def with_entries_forwarded(program: Program) -> Program:
    if not any(_is_tight(line.op) for line in program.all_instructions()):
        return program
    with Recording(symbolic=True, as_tables=True), np.errstate(all="ignore"):
        return transformed(program, _forwarded)


def _is_tight(op: object) -> bool:
    """Whether `op` is a loop that updates entries, and is no mere branch."""
    return (
        isinstance(op, Repetition) and op.typical > 1 and any(x.op.in_place for x in op.body.body)
    )


def _forwarded(outputs: Sequence[Node], since: int = 0) -> list[Node]:
    def rule(node: Node, args: list[Node]) -> Node | None:
        op = node.op
        if type(op) is Item and isinstance(old := node.args[0].op, Repetition):
            # The new carried values lie between the old ones and the further results.
            added = args[0].op.carried - old.carried  # type: ignore[attr-defined]
            return Item(op.position + added * (op.position >= old.carried)).make(
                args, node.shape, node.dtype
            )
        return _in_loop(op, args) if isinstance(op, Repetition) else None

    return rewritten(outputs, rule, since)


def _in_loop(op: Repetition, args: Sequence[Node]) -> Node:
    if not _is_tight(op):
        return replace(op, body=transformed(op.body, _forwarded)).make(args)
    n, end, is_reversed = op.carried, FIRST_CARRIED + op.carried, isinstance(op, Unwind)
    counter, state = placeholder(*COUNT), [placeholder(*kind) for kind in op.carried_types]
    taped = [placeholder(*kind) for kind in op.taped_types] if isinstance(op, Unwind) else []
    # With the invariants themselves in the body, it can be seen how two positions differ.
    outputs = _forwarded(op.body.replay([counter, *state, *args[end:], *taped]), counter.order)
    nodes, first = between([counter, *state, *taped], outputs), list(args[FIRST_CARRIED:end])
    varying, ends, numbers = {*nodes, *state, *taped}, outputs[:n], dict[Node, Node]()
    for node in (
        x for x in nodes if type(x.op) is Gather and x.args[0] in state[:n] and not x.shape
    ):
        array, form = state.index(node.args[0]), affine(node.args[1])
        if form is None or not varying.isdisjoint(form.factors):
            continue
        step = form.factors.get(counter, 0) * (-1 if is_reversed else 1)
        if value := _written(ends[array], form._replace(constant=form.constant + step)):
            start = {counter: traced(args[1]) - 1 if is_reversed else 0}
            terms = (factor * start.get(x, traced(x)) for x, factor in form.factors.items())
            index = node_of(sum(terms, form.constant))
            first.append(Gather().make([first[array], index], (), node.dtype))
            state.append(numbers.setdefault(node, placeholder((), node.dtype)))
            ends.append(value)
    outputs = rewritten([*ends, *outputs[n:]], lambda x, _: numbers.get(x), counter.order)
    body, free = extract_body([counter, *state], outputs, taped)
    return replace(op, body=body, carried=len(state)).make([*args[:FIRST_CARRIED], *first, *free])


def _written(array: Node, place: Affine) -> Node | None:
    """The entry at `place` of an updated `array`, if one of the updates is known to be there."""
    while isinstance(array.op, Put):
        before, index, value = array.args
        form = affine(index)
        if form is None or form.factors != place.factors:
            return None
        if (form.constant == place.constant).any():
            if index.shape:
                return None
            if not array.op.adds:
                return value
            old = _written(before, place) or Gather().make([before, index], (), value.dtype)
            return Ufunc(np.add).make([old, value], (), value.dtype)
        array = before
    return None
