"""The loops of the IR. Each holds its body as a sub-program.

They have no derivative rules. They serve the compiler's own algorithms, such as Newton's method,
whose result is given its derivative by the implicit function theorem.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import MultiResultOp, Opaque, Program
from tapebraid._compiler.ir.types import ArrayType, NDArray


@dataclass(frozen=True)
class _Looping(MultiResultOp, Opaque):
    body: Program

    @property
    def subprograms(self) -> tuple[Program, ...]:
        return (self.body,)

    def __str__(self) -> str:
        return f"{super().__str__()}\n    {self.body}"


class While(_Looping):
    """Runs `body` again and again on a state, as long as the first value of that state is true.

    The arguments are the initial state and then the invariants. The body takes both and gives the
    next state. The results are the final state. In a batch, each point stops by itself.
    """

    def result_types(self) -> Sequence[ArrayType]:
        return self.body.results

    def evaluate(self, *x: NDArray) -> Any:
        count = len(self.body.outputs)
        state, others = x[:count], x[count:]
        while (active := state[0]).any():
            new = self.body.run([*state, *others])
            pairs = zip(new, state, strict=True)
            state = tuple(new if active.all() else (np.where(active, a, b) for a, b in pairs))
        return state


@dataclass(frozen=True)
class Scan(_Looping):
    """Runs `body` once for each of the `length` rows of some arrays, carrying a state along.

    The arguments are the `carried` values of the initial state, the `scanned` arrays, and then the
    invariants. The body takes the state, one row of each scanned array and the invariants. It gives
    the next state and then some outputs. The results are those outputs, stacked as rows. With
    `reverse`, the rows are visited from the last to the first.
    """

    carried: int
    scanned: int
    length: int
    reverse: bool

    def result_types(self) -> Sequence[ArrayType]:
        rows = self.body.results[self.carried :]
        return [ArrayType((self.length, *shape), dtype) for shape, dtype in rows]

    def evaluate(self, *x: NDArray) -> Any:
        n, end = self.carried, self.carried + self.scanned
        state, rows = list(x[:n]), []
        for row in list(zip(*x[n:end], strict=True))[:: -1 if self.reverse else 1]:
            results = self.body.run([*state, *row, *x[end:]])
            state = results[:n]
            rows.append(results[n:])
        columns = zip(*rows[:: -1 if self.reverse else 1], strict=True)
        return tuple(np.stack(np.broadcast_arrays(*column)) for column in columns)
