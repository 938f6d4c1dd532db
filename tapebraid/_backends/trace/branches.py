"""``if`` on a symbolic value: the function is run once for each outcome, and one is selected."""

import dis
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tapebraid._backends.places import is_library
from tapebraid._backends.trace.array import as_array, node_of, traced
from tapebraid._backends.trace.graph import Array, Node, Untraceable, current
from tapebraid._vectors.tree import Structure, Tree

MOST_PATHS = 64
MOST_DECISIONS = 16
"""On one path."""


class Speaks(Exception):
    """The function prints or warns. Where it does, it has to be called itself."""


class _Outcome(NamedTuple):
    leaves: Sequence[Array] | None
    """None if the function raises an error."""
    fault: Array


def explore(function: Callable[[], Sequence[Array]]) -> tuple[Sequence[Array], Array]:
    """What `function` gives on whichever path it takes, and whether it would raise an error."""
    trace, errors, count = current.get(), [], 0

    def follow(forced: list[bool]) -> _Outcome:
        nonlocal count
        count += 1
        taken: dict[Node, bool] = {}

        def decide(condition: Node) -> bool:
            if condition not in taken:
                if len(taken) == MOST_DECISIONS or count > MOST_PATHS:
                    raise Untraceable(
                        "it has a loop that ends on a value which changes from step to step, or "
                        "too many branches on such values. tb.root and tb.fixed_point replace an "
                        "iteration, and np.where a branch"
                    )
                taken[condition] = forced[len(taken)] if len(taken) < len(forced) else True
            return taken[condition]

        trace.decide, trace.faults = decide, []
        try:
            leaves = [traced(node_of(x)) for x in function()]  # as they are now
            outcome = _Outcome(leaves, reduce(np.logical_or, trace.faults or [False]))
        except Exception as error:
            if not (taken and _is_meant(error)):
                raise
            errors.append(error)
            outcome = _Outcome(None, True)
        choices = list(taken.values())
        for i, condition in reversed(list(enumerate(taken))[len(forced) :]):
            outcome = _select(traced(condition), outcome, follow([*choices[:i], False]))
        return outcome

    outer = trace.decide, trace.faults
    try:
        leaves, fault = follow([])
    finally:
        trace.decide, trace.faults = outer
    if leaves is None:
        raise errors[0]
    return leaves, fault


def _is_meant(error: Exception) -> bool:
    """Whether the user's own code raised `error`, so that it says nothing about tracing."""
    last: Any = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    frame = last.tb_frame
    raises = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, Speaks) or (raises and not is_library(frame.f_globals.get("__name__")))


def _select(condition: Array, a: _Outcome, b: _Outcome) -> _Outcome:
    fault = np.where(condition, a.fault, b.fault)
    if a.leaves is None or b.leaves is None:
        return _Outcome(b.leaves if a.leaves is None else a.leaves, fault)
    if list(map(np.shape, a.leaves)) != list(map(np.shape, b.leaves)):
        raise Untraceable("its branches give results of different shapes")
    pairs = zip(a.leaves, b.leaves, strict=True)
    return _Outcome([np.where(condition, x, y) for x, y in pairs], fault)


def merged(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, with its branches joined when it returns, so that they do not multiply.

    It must change nothing but its first argument. Where it would raise an error, it gives NaN.
    """

    def joined(x: Tree, *args: Any) -> Tree:
        trace = current.get(None)
        if trace is None or not trace.symbolic:
            return function(x, *args)
        given = Structure.of(x)
        structures: list[Structure] = []

        def leaves() -> list[Array]:
            result = function(given.build(leaf.__copy__() for leaf in arguments), *args)
            structures.append(Structure.of(result))
            return structures[0].leaves(result)

        arguments = [traced(node_of(as_array(leaf))) for leaf in given.leaves(x)]
        results, fault = explore(leaves)
        if fault is not False:
            results = [np.where(fault, np.nan, leaf) for leaf in results]
        return structures[0].build(results)

    return joined
