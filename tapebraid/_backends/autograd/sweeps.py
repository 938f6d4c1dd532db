"""Derivatives of a whole trace, one operation after the other."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
from autograd.core import vspace

from tapebraid._backends.autograd.indexing import GATHER, VIEW, scatter_add
from tapebraid._backends.autograd.joining import CONCATENATE, STACK, places
from tapebraid._backends.autograd.linear import is_array, to_bar, to_tangent
from tapebraid._backends.autograd.trace import CALL, Trace


def forward(trace: Trace, tangents: Sequence[Any], outputs: Sequence[int]) -> list[Any]:
    """The tangents of the slots `outputs`, from those of the first slots. None stands for zero."""
    return advance(trace, dict(enumerate(tangents)), outputs)


def advance(trace: Trace, dots: dict[int, Any], outputs: Sequence[int]) -> list[Any]:
    """As `forward`, from the tangents known so far, by slot. It adds those that it computes."""
    ops, values = trace.ops, trace.values
    for slot in sorted(_needed(ops, outputs, dots)):
        (rule, *operands), ans = ops[slot], values[slot]
        given = [dots.get(i) for i in operands]
        if all(dx is None for dx in given):
            dots[slot] = None
        elif rule is CALL:
            pairs = zip(given, operands, strict=True)
            dots[slot] = trace.linears[slot].push(
                [vspace(values[i]).zeros() if dx is None else dx for dx, i in pairs]
            )
        elif rule is VIEW or rule is GATHER:
            dots[slot] = dots[operands[0]][values[operands[1]]]
        elif rule is STACK or rule is CONCATENATE:
            dots[slot] = np.zeros(ans.shape, ans.dtype)
            for place, dx in zip(places(rule, [values[i] for i in operands]), given, strict=True):
                if dx is not None:
                    dots[slot][place] = dx
        else:
            args = [values[i] for i in operands]
            terms = [
                partial(dx, ans, *args)
                for partial, dx in zip(rule.partials, given, strict=True)
                if partial and dx is not None
            ]
            dots[slot] = to_tangent(sum(terms[1:], terms[0]), ans) if terms else None
    return [dots.get(slot) for slot in outputs]


def _needed(ops: Sequence[Any], outputs: Sequence[int], known: Container[int]) -> set[int]:
    """The operations on which `outputs` depend, back to those that are `known`."""
    needed: set[int] = set()
    pending = list(outputs)
    while pending:
        slot = pending.pop()
        if slot not in needed and slot not in known and type(ops[slot]) is tuple and ops[slot]:
            needed.add(slot)
            pending.extend(ops[slot][1:])
    return needed


def reverse(trace: Trace, outputs: Sequence[int], seeds: Sequence[Any], inputs: int) -> list[Any]:
    """New arrays with the bars of the first `inputs` slots, from the `seeds` of `outputs`."""
    ops, values = trace.ops, trace.values
    bars: list[Any] = [None] * len(ops)
    owned: set[int] = set()  # Bars that nothing else refers to, and which may be added into.

    def add(slot: int, bar: Any) -> None:
        if bars[slot] is None:
            bars[slot] = bar
        else:
            bars[slot] = add_bars(bars[slot], bar, values[slot])
            owned.add(slot)

    for slot, seed in zip(outputs, seeds, strict=True):
        add(slot, seed)
    for slot in range(len(ops) - 1, inputs - 1, -1):
        g = bars[slot]
        if g is None or type(ops[slot]) is not tuple:
            continue
        bars[slot] = None
        rule, *operands = ops[slot]
        if rule is CALL:
            for i, bar in zip(operands, trace.linears[slot].pull(g), strict=True):
                add(i, bar)
        elif rule is VIEW or rule is GATHER:
            i, index = operands[0], values[operands[1]]
            if i not in owned:
                bars[i] = fresh(bars[i], values[i])
                owned.add(i)
            if rule is VIEW:
                bars[i][index] += g
            else:
                scatter_add(bars[i], index, g)
        elif rule is STACK or rule is CONCATENATE:
            for place, i in zip(places(rule, [values[i] for i in operands]), operands, strict=True):
                if type(ops[i]) is tuple:
                    add(i, to_bar(g[place], values[i]))
        else:
            args = [values[i] for i in operands]
            for partial, i in zip(rule.partials, operands, strict=True):
                if partial and type(ops[i]) is tuple:
                    add(i, to_bar(partial(g, values[slot], *args), values[i]))
    return [bars[i] if i in owned else fresh(bars[i], values[i]) for i in range(inputs)]


def add_bars(a: Any, b: Any, value: Any) -> Any:
    """The sum of two bars of `value`, which may be a container."""
    return a + b if is_array(value) else vspace(value).add(a, b)


def fresh(derivative: Any, value: Any) -> Any:
    """A copy of a bar or tangent of `value`, or zeros for None. A scalar for a scalar."""
    if derivative is None:
        return np.zeros(value.shape, value.dtype)[()]
    return np.array(derivative, value.dtype, order="C")[()]
