"""The loops of the IR. Each holds its body as a sub-program.

A `Loop` carries values from one iteration to the next. A branch that should be skipped unless it is
taken is a loop too, with a count of 1 or 0. For its adjoint, a loop may leave some values of each
iteration on a **tape**, and an `Unwind` goes through those backwards.

The operations here have no derivative rules. `transforms/loops.py` adds those for the user's loops.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import MultiResultOp, Opaque, Program
from tapebraid._compiler.ir.types import OBJECT, ArrayType, NDArray

COUNT, TAPE = ArrayType((), np.dtype(np.int64)), ArrayType((), OBJECT)

FIRST_CARRIED = 2
"""The position of the first carried value among the arguments of a `Loop` or an `Unwind`."""


@dataclass(frozen=True)
class _WithBody(MultiResultOp, Opaque):
    body: Program
    carried: int
    """The number of values that one iteration hands to the next."""

    @property
    def subprograms(self) -> tuple[Program, ...]:
        return (self.body,)

    def __str__(self) -> str:
        return f"{super().__str__()}\n    {self.body}"


@dataclass(frozen=True)
class Repetition(_WithBody):
    """What a `Loop` and an `Unwind` have in common.

    After two leading arguments come the first carried values, and then the invariants. The body
    takes the number of the iteration, the carried values and the invariants. It gives the next
    carried values. In a batch, each point has its own number of iterations.
    """

    typical: int
    """The number of iterations, or a guess at it, from which costs are estimated."""
    is_bounded: bool
    """Whether the iterations are sure to be not many more than `typical`."""

    @property
    def overwritable(self) -> Sequence[int]:
        return range(FIRST_CARRIED, FIRST_CARRIED + self.carried)

    @property
    def carried_types(self) -> list[ArrayType]:
        return self.body.results[: self.carried]

    @cached_property
    def _in_place(self) -> tuple[Program, list[int]]:
        """The body as NumPy runs it, and the carried arrays that this updates in place.

        Without that, a loop that writes one entry in each iteration would copy the array each time.
        """
        lines, first, updated = list(self.body.body), len(self.body.inputs), []
        for n, last in enumerate(self.body.outputs[: self.carried]):
            versions = [last]
            while versions[-1] >= first and lines[versions[-1] - first].op.in_place:
                versions.append(lines[versions[-1] - first].args[0])
            successor = dict(zip(versions[1:], versions, strict=False))
            readers = ((i, x, arg) for i, x in enumerate(lines, first) for arg in x.args)
            is_alone = sum(x in versions for x in self.body.outputs) == 1 and all(
                x.op.is_indexed and i <= successor.get(arg, i)
                for i, x, arg in readers
                if arg in versions
            )
            if successor and versions[-1] == 1 + n and is_alone:
                updated.append(n)
                for i in successor.values():
                    lines[i - first] = lines[i - first]._replace(op=lines[i - first].op.in_place)
        return replace(self.body, body=tuple(lines)), updated

    def _own(self, state: Sequence[NDArray]) -> list[NDArray]:
        return [x.copy() if n in self._in_place[1] else x for n, x in enumerate(state)]

    def _iterate(
        self,
        k: int,
        active: NDArray,
        state: list[NDArray],
        invariants: Sequence[NDArray],
        taped: Sequence[NDArray] = (),
    ) -> tuple[list[NDArray], list[NDArray]]:
        """Run iteration `k` for the `active` points. Returns the next state and the other outputs.

        The other points are left out, because an inner loop might never end on their values.
        """
        body, n, counter = self._in_place[0], self.carried, np.array([k])
        if active.all():
            results = body.run([counter, *state, *invariants, *taped])
            return results[:n], results[n:]
        given = (x if x.shape[-1] == 1 else x[..., active] for x in (*state, *invariants))
        state = [np.array(np.broadcast_to(x, x.shape[:-1] + active.shape)) for x in state]
        results = body.run([counter, *given, *taped])
        for old, new in zip(state, results, strict=False):
            old[..., active] = new
        return state, results[n:]


@dataclass(frozen=True)
class Loop(Repetition):
    """Runs `body` until a count is reached, or a test fails, or either of the two.

    The leading arguments are an anchor and the count. The anchor is never read. It is the counter
    of the enclosing loop, or any other value ahead of which this loop must not be hoisted.

    The results are the last carried values and the number of iterations. If the body gives further
    values, those go on a tape, which is a last result.
    """

    is_counted: bool
    is_tested: bool
    """Whether it goes on only while the first carried value is true."""

    @property
    def taped_types(self) -> list[ArrayType]:
        return self.body.results[self.carried :]

    def result_types(self) -> Sequence[ArrayType]:
        return [*self.carried_types, COUNT, *[TAPE] * bool(self.taped_types)]

    def evaluate(self, *x: NDArray) -> Any:
        end = FIRST_CARRIED + self.carried
        count, state, invariants = x[1], self._own(x[FIRST_CARRIED:end]), x[end:]
        trips, entries = np.zeros(1, np.int64), list[list[NDArray]]()
        k = 0
        while True:
            active = k < count if self.is_counted else np.ones(1, bool)
            if not (active := active & state[0] if self.is_tested else active).any():
                break
            state, taped = self._iterate(k, active, state, invariants)
            trips, k = trips + active, k + 1
            entries += [taped] * bool(taped)
        tape = np.empty(1, object)
        tape[0] = entries
        return (*state, trips, *[tape] * bool(self.taped_types))


@dataclass(frozen=True)
class Unwind(Repetition):
    """Runs `body` for each iteration of a `Loop`, from the last to the first.

    The leading arguments are that loop's tape, which is not read if nothing is `taped`, and its
    number of iterations. The last inputs of the body are the values on the tape. The results are
    the last carried values.
    """

    taped: int

    @property
    def taped_types(self) -> Sequence[ArrayType]:
        return self.body.inputs[len(self.body.inputs) - self.taped :]

    def result_types(self) -> Sequence[ArrayType]:
        return self.carried_types

    def evaluate(self, *x: NDArray) -> Any:
        end = FIRST_CARRIED + self.carried
        tape, trips, state, invariants = x[0], x[1], self._own(x[FIRST_CARRIED:end]), x[end:]
        for k in reversed(range(trips.max())):
            taped = tape[0][k] if self.taped else ()
            state, _ = self._iterate(k, k < trips, state, invariants, taped)
        return tuple(state)


@dataclass(frozen=True)
class Scan(_WithBody):
    """Runs `body` once for each of the `length` rows of some arrays, carrying a state along.

    The arguments are the `carried` values of the initial state, the `scanned` arrays, and then the
    invariants. The body takes the state, one row of each scanned array and the invariants. It gives
    the next state and then some outputs. The results are those outputs, stacked as rows. With
    `reverse`, the rows are visited from the last to the first.
    """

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
