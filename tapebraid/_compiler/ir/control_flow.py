"""TODO"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import MultiResultOp, Opaque, Program
from tapebraid._compiler.ir.types import ArrayType


@dataclass(frozen=True)
class While(MultiResultOp, Opaque):
    """Replaces its first arguments by what `body` makes of them, while the very first is true."""

    body: Program

    @property
    def subprograms(self) -> tuple[Program, ...]:
        return (self.body,)

    def result_types(self) -> Sequence[ArrayType]:
        return self.body.results

    def evaluate(self, *x: Any) -> Any:
        count = len(self.body.outputs)
        state, others = x[:count], x[count:]
        while (active := state[0]).any():
            new = self.body.run([*state, *others])
            pairs = zip(new, state, strict=True)
            state = tuple(new if active.all() else (np.where(active, a, b) for a, b in pairs))
        return state

    def __str__(self) -> str:
        return f"while\n    {self.body}"


@dataclass(frozen=True)
class Scan(MultiResultOp, Opaque):
    """Takes `carried` values through `body`, with one row each of the next `scanned` arguments.

    The results are what else the body gives, stacked.
    """

    body: Program
    carried: int
    scanned: int
    length: int
    reverse: bool

    @property
    def subprograms(self) -> tuple[Program, ...]:
        return (self.body,)

    def result_types(self) -> Sequence[ArrayType]:
        rows = self.body.results[self.carried :]
        return [ArrayType((self.length, *shape), dtype) for shape, dtype in rows]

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
