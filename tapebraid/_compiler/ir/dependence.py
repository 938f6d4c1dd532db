"""Finds what the results of a loop depend on, and removes what no result needs.

A set of inputs or of arguments is given as an integer, with one bit for each.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from operator import or_
from typing import Any

from tapebraid._compiler.ir.control_flow import FIRST_CARRIED, Loop, Repetition, Unwind
from tapebraid._compiler.ir.core import Item, Node, Program
from tapebraid._compiler.ir.graph import ancestors, extract_program, opened, remade


def members(bits: int) -> list[int]:
    return [i for i in range(bits.bit_length()) if bits >> i & 1]


def _union(sets: Iterable[int]) -> int:
    return reduce(or_, sets, 0)


def _inputs_behind(program: Program, differentiably: bool) -> list[int]:
    """For each output of `program`, the inputs that it depends on."""
    found: list[Any] = [1 << i for i in range(len(program.inputs))]
    for op, args, _, dtype in program.body:
        if type(op) is Item:
            own = found[args[0]]
            own = own[op.position] if type(own) is tuple else own
        elif isinstance(op, Repetition):
            each = arguments_behind(op, differentiably)
            own = tuple([_union(found[args[i]] for i in members(bits)) for bits in each])
        else:
            own = _union(found[i] for i in args)
        is_inexact = dtype.kind in "fc" or op.multiple_results
        found.append(own if not differentiably or (is_inexact and op.differentiable) else 0)
    return [found[i] for i in program.outputs]


@lru_cache(maxsize=256)
def arguments_behind(op: Repetition, differentiably: bool) -> list[int]:
    """For each result of `op`, the arguments that it depends on, through any number of iterations.

    With `differentiably`, only the paths that can carry a derivative count.
    """
    n, given = op.carried, len(op.body.inputs) - (op.taped if isinstance(op, Unwind) else 0)
    # The body's first input is the counter, and each further one stands for an argument.
    direct = [
        (bits & (1 << given) - 2) << FIRST_CARRIED - 1
        for bits in _inputs_behind(op.body, differentiably)
    ]

    def closed(bits: int) -> int:
        carried = (i - FIRST_CARRIED for i in members(bits) if i in op.overwritable)
        more = bits | _union(direct[i] for i in carried)
        return bits if more == bits else closed(more)

    is_tested = isinstance(op, Loop) and op.is_tested
    control = 0 if differentiably else closed(0b11 | is_tested << FIRST_CARRIED)
    carried = [closed(control | 1 << FIRST_CARRIED + i) for i in range(n)]
    count, tape = control, 0 if differentiably else closed(control | _union(direct[n:]))
    return [*carried, count, tape][: len(op.result_types())]


def narrowed(op: Repetition, wanted: Collection[int]) -> tuple[Repetition, list[int], list[int]]:
    """`op` without what the results `wanted` do not need.

    Returns the new operation, and the positions of the arguments and of the results that it keeps.
    """
    behind, n = arguments_behind(op, False), op.carried
    args = members(_union(behind[i] for i in wanted))
    carried = [i - FIRST_CARRIED for i in args if i in op.overwritable]
    keeps_tape = isinstance(op, Loop) and n + 1 in wanted
    inputs, outputs = opened(op.body)
    taped = inputs[len(inputs) - op.taped :] if isinstance(op, Unwind) else []
    inputs = [inputs[0], *(inputs[i - 1] for i in args[FIRST_CARRIED:]), *taped]
    outputs = pruned([*(outputs[i] for i in carried), *outputs[n:] * keeps_tape])
    new = replace(op, body=extract_program(inputs, outputs, since=0)[0], carried=len(carried))
    return new, args, [*carried, n, n + 1][: len(new.result_types())]


def pruned(outputs: Sequence[Node]) -> list[Node]:
    """`outputs`, with loops that carry only what is needed."""
    nodes = ancestors(outputs)
    if not any(isinstance(node.op, Repetition) for node in nodes):
        return list(outputs)
    live, wanted = set(outputs), dict[Node, set[int]]()
    loops: dict[Node, tuple[Repetition, list[int], list[int]]] = {}
    for node in filter(live.__contains__, reversed(nodes)):
        if isinstance(node.op, Repetition):
            loops[node] = narrowed(node.op, wanted[node])
            live.update(node.args[i] for i in loops[node][1])
            continue
        if type(node.op) is Item:
            wanted.setdefault(node.args[0], set()).add(node.op.position)
        live.update(node.args)
    new: dict[Node, Node] = {}
    for node in filter(live.__contains__, nodes):
        if node in loops:
            op, args, _ = loops[node]
            new[node] = op.make([new[node.args[i]] for i in args])
        elif type(node.op) is Item and node.args[0] in loops:
            position = loops[node.args[0]][2].index(node.op.position)
            new[node] = Item(position).make([new[node.args[0]]], node.shape, node.dtype)
        else:
            new[node] = remade(node, [new[arg] for arg in node.args])
    return [new[node] for node in outputs]
