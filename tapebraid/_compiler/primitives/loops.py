"""Records loops, by tracing a Python function once as the body of a `Loop` or a `Scan`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import COUNT, Loop, Scan
from tapebraid._compiler.ir.core import Node, Program, constant, make_results, placeholder
from tapebraid._compiler.ir.graph import extract_program, stripped
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast

_TRIPS = 2
"""How often an iteration such as Newton's is assumed to run. Each has a limit of its own."""


def _like(values: Sequence[Array]) -> tuple[list[Node], tuple[Array, ...]]:
    """New inputs of the same types as `values`, as nodes and as traced arrays."""
    inputs = [placeholder(np.shape(x), as_array(x).dtype) for x in values]
    return inputs, tuple(map(traced, inputs))


def _closed(
    inputs: list[Node], results: Sequence[Array], state: Sequence[Node], *, whole: bool = False
) -> tuple[Program, list[Node]]:
    """The body of a loop as a program, and the invariants that it reads.

    The first results are the next `state`, and are fitted to the types of the old one.
    """
    kept = [cast(x, old.dtype) for x, old in zip(results, state, strict=False)]
    kept = [np.broadcast_to(x, old.shape) for x, old in zip(kept, state, strict=True)]
    since = inputs[0].order
    outputs = stripped([node_of(x) for x in (*kept, *results[len(state) :])], since)
    return extract_program(inputs, outputs, since=since if whole else None)


def loop(
    body: Callable[[Any], Sequence[Array]], state: Sequence[Array], *, whole: bool = False
) -> tuple[Array, ...]:
    """Record ``while state[0]: state = body(state)``, and return the final state.

    What does not depend on the state is normally computed before the loop. With `whole` it stays
    inside, and so is not computed at all if the loop does not run.
    """
    counter, (inputs, values) = placeholder(*COUNT), _like(state)
    program, free = _closed([counter, *inputs], body(values), inputs, whole=whole)
    op = Loop(program, len(state), _TRIPS, True, is_counted=False, is_tested=True)
    unread = [constant(np.int64(0))] * 2
    return tuple(map(traced, make_results(op, [*unread, *map(node_of, state), *free])[:-1]))


def scan(
    body: Callable[..., Any], carry: Sequence[Array], rows: Sequence[Array], reverse: bool = False
) -> tuple[tuple[()], tuple[Array, ...]]:
    """Record ``carry, outputs = body(carry, row)`` for each row of the arrays `rows`.

    Like ``jax.lax.scan``, it returns a pair whose second part is the stacked outputs. The first
    part is empty, because no caller needs the final carry.
    """
    inputs, values = _like([*carry, *(x[0] for x in rows)])
    new, results = body(values[: len(carry)], values[len(carry) :])
    program, free = _closed(inputs, [*new, *results], inputs[: len(carry)])
    op = Scan(program, len(carry), len(rows), len(rows[0]), reverse)
    return (), tuple(map(traced, make_results(op, [*map(node_of, (*carry, *rows)), *free])))
