"""The work that a lowering is given: k chains of m steps."""

from bisect import bisect_left
from typing import Any, NamedTuple, Protocol

import numpy as np

from tapebraid._engines.times import shifted
from tapebraid._vectors.space import Data

NUMERICAL = (ArithmeticError, np.linalg.LinAlgError)


class Job(NamedTuple):
    """k chains of m steps. Arrays hold float64, and each of their rows is contiguous.

    In a reversal the rows are cotangents, and the last step is taken first.
    """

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
    only: range | None = None
    """Forwards: the steps for which `keep` has a row, if not all. The range lasts to the job's end.
    """

    @property
    def kept_steps(self) -> range:
        if self.keep is None:
            return range(0)
        return range(self.steps) if self.only is None else self.only

    def chains(self, part: slice) -> "Job":
        indices, steps, stride, start, end, add, keep, only = self
        if part.stop >= len(indices) and not part.start:
            return self
        add, keep = None if add is None else add[part], None if keep is None else keep[part]
        return Job(indices[part], steps, stride, start[part], end[part], add, keep, only)

    def window(self, first: int, last: int, start: Data, end: Data) -> "Job":
        """The steps from `first` up to `last` of each chain."""
        if last - first == self.steps:
            return Job(*self[:3], start, end, *self[5:])
        add = None if self.add is None else self.add[:, first:last]
        rows, only = slice(first, last), self.only
        if only is not None:
            rows = slice(bisect_left(only, first), bisect_left(only, last))
            only = shifted(only[rows], -first)
        keep = None if self.keep is None else self.keep[:, rows]
        indices = shifted(self.indices, first * self.stride)
        return Job(indices, last - first, self.stride, start, end, add, keep, only)


class Done(NamedTuple):
    """The results of a job."""

    finite: bool
    """Whether all rows were finite: forwards after each step, backwards at the end."""
    sums: list[Any]
    """The body's sums over all chains and steps, followed by the tables that it scatters into."""
    stack: Any
    """What was saved for the backward body."""


class Lowering(Protocol):
    """A body in a form that runs."""

    name: str
    lanes: int
    """Chains are best given in multiples of this."""

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done | None:
        """`bound` holds the results of the prelude, in the lowering's own form.

        Forwards, `stack` says whether to save. Backwards, it is what was saved.

        None if a sum is not finite, or if a library has raised a `NUMERICAL` error.
        """


def _wide(block: Data) -> Any:
    return complex if block.dtype.kind == "c" else float


def _is_rows(block: Data) -> bool:
    contiguous = block.shape[-1] == 1 or block.strides[-1] == block.itemsize
    return contiguous and block.dtype.char in "dD"


def as_rows(block: Any) -> Any:
    """A block's points as contiguous rows of float64."""
    if block is None:
        return None
    if block.dtype.char == "d" and block.strides[-1] == 8:
        return block
    rows = block if _is_rows(block) else np.array(block, _wide(block), order="C")
    return rows if rows.dtype.char == "d" else rows.view(float)


def as_block(rows: Data, dtype: np.dtype[Any]) -> Data:
    """The inverse of `as_rows`."""
    if dtype.char == "d":
        return np.ascontiguousarray(rows)
    wide = np.ascontiguousarray(rows).view(np.result_type(dtype, float))
    return wide.astype(dtype, copy=False)


class OutputBuffer:
    """Contiguous rows of float64, in which a lowering leaves its result for `block`.

    They are the block's own memory where that is possible. If not, `close` copies or adds them.
    """

    def __init__(self, block: Data | None, add: bool = False) -> None:
        self._block, self._add, self._apart = block, add, None
        if block is not None and (add or not _is_rows(block)):
            self._apart = block = np.empty(block.shape, _wide(block))
        self.rows = as_rows(block)

    def close(self) -> None:
        if self._block is None or self._apart is None:
            return
        if self._add:
            self._block += self._apart
        else:
            self._block[...] = self._apart
