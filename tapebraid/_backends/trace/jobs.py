"""The work that a lowering is given: k chains of m steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from tapebraid._vectors.space import Data


class Job(NamedTuple):
    """Arrays hold float64, and each row is contiguous. Backwards, the steps come last first."""

    indices: range
    """Of the first step of each chain."""
    steps: int
    stride: int
    """Between the indices of one step and the next."""
    start: Data
    """Shape (k, n): the rows to begin with."""
    end: Data
    """Shape (k, n): for the rows that come out."""
    add: Data | None = None
    """Shape (k, m, n): added to each row where a step arrives."""
    keep: Data | None = None
    """Shape (k, m, n): for each row where a step arrives, after adding."""

    def chains(self, part: slice) -> "Job":
        arrays = [None if x is None else x[part] for x in self[3:]]
        return Job(self.indices[part], self.steps, self.stride, *arrays)  # type: ignore[arg-type]

    def window(self, first: int, last: int, start: Data, end: Data) -> "Job":
        """The steps from `first` up to `last` of each chain."""
        i, by = self.indices, first * self.stride
        add, keep = (None if x is None else x[:, first:last] for x in (self.add, self.keep))
        indices = range(i.start + by, i.stop + by, i.step)
        return Job(indices, last - first, self.stride, start, end, add, keep)


class Done(NamedTuple):
    finite: bool
    """Whether all rows were finite: forwards after each step, backwards at the end."""
    sums: list[Any]
    """Over all chains and steps; then the tables of the deposits."""
    stack: Any
    """What was saved for the backward body."""


class Lowering(Protocol):
    """A body in a form that runs."""

    name: str
    lanes: int
    """Chains are best given in multiples of this."""

    def bind(self, invariants: Sequence[Any]) -> Any:
        """The results of the prelude, made ready for `run`."""

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done:
        """Forwards, `stack` says whether to save. Backwards, it is what was saved."""
