"""Records loops, by tracing a Python function once as the body of a `While` or a `Scan`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import Scan, While
from tapebraid._compiler.ir.core import Node, Program, make_results, placeholder
from tapebraid._compiler.ir.graph import extract_program, stripped
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast


def _like(values: Sequence[Array]) -> tuple[list[Node], tuple[Array, ...]]:
    """New inputs of the same types as `values`, as nodes and as traced arrays."""
    inputs = [placeholder(np.shape(x), as_array(x).dtype) for x in values]
    return inputs, tuple(map(traced, inputs))


def _closed(
    inputs: list[Node], results: Sequence[Array], carried: int, *, whole: bool = False
) -> tuple[Program, list[Node]]:
    """The body of a loop as a program, and the invariants that it reads.

    The first `carried` results are the next state, and are fitted to the types of the old one.
    """
    kept = [cast(x, old.dtype) for x, old in zip(results[:carried], inputs, strict=False)]
    kept = [np.broadcast_to(x, old.shape) for x, old in zip(kept, inputs, strict=False)]
    since = inputs[0].order
    outputs = stripped([node_of(x) for x in (*kept, *results[carried:])], since)
    return extract_program(inputs, outputs, since=since if whole else None)


def loop(
    body: Callable[[Any], Sequence[Array]], state: Sequence[Array], *, whole: bool = False
) -> tuple[Array, ...]:
    """Record ``while state[0]: state = body(state)``, and return the final state.

    What does not depend on the state is normally computed before the loop. With `whole` it stays
    inside, and so is not computed at all if the loop does not run.
    """
    inputs, values = _like(state)
    program, free = _closed(inputs, body(values), len(state), whole=whole)
    return tuple(map(traced, make_results(While(program), [*map(node_of, state), *free])))


def scan(
    body: Callable[..., Any], carry: Sequence[Array], rows: Sequence[Array], reverse: bool = False
) -> tuple[tuple[()], tuple[Array, ...]]:
    """Record ``carry, outputs = body(carry, row)`` for each row of the arrays `rows`.

    Like ``jax.lax.scan``, it returns a pair whose second part is the stacked outputs. The first
    part is empty, because no caller needs the final carry.
    """
    inputs, values = _like([*carry, *(x[0] for x in rows)])
    new, results = body(values[: len(carry)], values[len(carry) :])
    program, free = _closed(inputs, [*new, *results], len(carry))
    op = Scan(program, len(carry), len(rows), len(rows[0]), reverse)
    return (), tuple(map(traced, make_results(op, [*map(node_of, (*carry, *rows)), *free])))
