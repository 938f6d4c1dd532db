"""Loops inside a trace, which let the iterations of `_numerics` be compiled as they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import as_array, call, node_of, traced
from tapebraid._compiler.ir.graph import Array, Node, Opaque, placeholder, several, stripped
from tapebraid._compiler.ir.program import Program, close
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.numpy.matrices import invert
from tapebraid._numerics.points import Function, Point, State, eliminate


class _Functions:
    """NumPy's functions, for lists that may hold traced values and arrays that may take them."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        return function if isinstance(function, np.ufunc) else partial(call, function)


XP: Any = _Functions()


@dataclass(frozen=True)
class Loop(Opaque):
    """Replaces its first arguments by what `body` makes of them, while the very first is true."""

    body: Program

    def evaluate(self, *x: Any) -> Any:
        count = len(self.body.outputs)
        state, others = x[:count], x[count:]
        while (active := state[0]).any():
            new = self.body.run([*state, *others])
            pairs = zip(new, state, strict=True)
            state = tuple(new if active.all() else (np.where(active, a, b) for a, b in pairs))
        return state

    def __str__(self) -> str:
        return f"loop\n    {self.body}"


@dataclass(frozen=True)
class Scan(Opaque):
    """Takes `carried` values through `body`, with one row each of the next `scanned` arguments.

    The results are what else the body gives, stacked.
    """

    body: Program
    carried: int
    scanned: int
    reverse: bool

    def evaluate(self, *x: Any) -> Any:
        n, end = self.carried, self.carried + self.scanned
        state, rows = list(x[:n]), []
        for row in list(zip(*x[n:end], strict=True))[:: -1 if self.reverse else 1]:
            results = self.body.run([*state, *row, *x[end:]])
            state = results[:n]
            rows.append(results[n:])
        columns = zip(*rows[:: -1 if self.reverse else 1], strict=True)
        return tuple(np.stack(np.broadcast_arrays(*column)) for column in columns)

    def __str__(self) -> str:
        return f"scan\n    {self.body}"


def _like(values: Sequence[Array]) -> tuple[list[Node], tuple[Array, ...]]:
    inputs = [placeholder(np.shape(x), as_array(x).dtype) for x in values]
    return inputs, tuple(map(traced, inputs))


def _closed(
    inputs: list[Node], results: Sequence[Array], carried: int, *, whole: bool = False
) -> tuple[Program, list[Node]]:
    kept = [cast(x, old.dtype) for x, old in zip(results[:carried], inputs, strict=False)]
    kept = [np.broadcast_to(x, old.shape) for x, old in zip(kept, inputs, strict=False)]
    since = inputs[0].birth
    outputs = stripped([node_of(x) for x in (*kept, *results[carried:])], since)
    return close(inputs, outputs, since=since if whole else None)


def loop(
    body: Callable[[Any], Sequence[Array]], state: Sequence[Array], *, whole: bool = False
) -> tuple[Array, ...]:
    """With `whole`, even what does not depend on the state is computed only if the loop runs."""
    inputs, values = _like(state)
    program, free = _closed(inputs, body(values), len(state), whole=whole)
    return tuple(
        map(traced, several(Loop(program), [*map(node_of, state), *free], program.results))
    )


def scan(
    body: Callable[..., Any], carry: Sequence[Array], rows: Sequence[Array], reverse: bool = False
) -> tuple[tuple[()], tuple[Array, ...]]:
    """As in JAX, but the last carry is not kept."""
    inputs, values = _like([*carry, *(x[0] for x in rows)])
    new, results = body(values[: len(carry)], values[len(carry) :])
    program, free = _closed(inputs, [*new, *results], len(carry))
    types = [((len(rows[0]), *shape), dtype) for shape, dtype in program.results[len(carry) :]]
    op = Scan(program, len(carry), len(rows), reverse)
    return (), tuple(map(traced, several(op, [*map(node_of, (*carry, *rows)), *free], types)))


class _TracedPoint(Point):
    xp = XP

    def when(self, condition: Any, compute: Callable[[], State], default: Any) -> Any:
        return loop(lambda _: (False, *compute()), (condition, *default), whole=True)[1:]  # type: ignore[misc]

    def repeat(self, active: Function, body: Callable[[Any], Any], state: Any) -> Any:
        def advance(old: Any) -> Any:
            new = body(old[1:])
            return active(new), *new

        return loop(advance, (active(state), *state))[1:]

    def apply(self, matrix: Any, vector: Any) -> Any:
        return matrix @ vector

    def invert(self, matrix: Any) -> Any:
        return eliminate(XP, matrix) if len(matrix) <= 3 else invert(matrix)


POINT = _TracedPoint()
