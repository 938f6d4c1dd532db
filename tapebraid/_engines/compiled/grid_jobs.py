"""The lowering for a large grid: it takes the chains of a job one by one, each from its row."""

from itertools import pairwise
from typing import Any

import numpy as np

from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job
from tapebraid._engines.compiled.on_grid import Fields, GridBinding, OnGrid
from tapebraid._vectors.finite import all_finite


class GridLowering:
    name = "llvm"
    lanes = 1

    def __init__(self, code: OnGrid) -> None:
        self.code = code

    def run(self, bound: GridBinding, job: Job, seed: float, stack: Any) -> Done | None:
        saved = stack if self.code.body.backwards else [] if stack else None
        run = _GridJob(self.code, bound, job, seed, saved)
        try:
            with np.errstate(all="ignore"):
                sums = run.chain(0)
                for c in range(1, len(job.indices)):
                    sums = list(map(np.add, sums, run.chain(c)))
        except NUMERICAL:
            return None
        sums += run.tables
        return Done(run.finite, sums, saved) if all(map(all_finite, sums)) else None


class _GridJob:
    """`saved` has an item for each step of each chain. A forward job fills it, if not None."""

    def __init__(
        self, code: OnGrid, bound: GridBinding, job: Job, seed: float, saved: list[Fields] | None
    ) -> None:
        self._code, self._bound, self._job, self._seed, self._saved = code, bound, job, seed, saved
        self._pool, self._backwards = BufferPool(), code.body.backwards
        self.tables = [np.zeros(size) for size in code.body.tables]
        self.finite = True

    def chain(self, c: int) -> list[Any]:
        """Run chain `c`, and return its sums."""
        code, job, threads = self._code, self._job, self._bound.threads
        state = code.load(job.start[c], self._pool, threads)
        # The steps are interrupted only where a row is to be added or kept.
        stops = job.kept_steps if job.add is None else range(job.steps)
        stretches = list(pairwise(sorted({0, job.steps, *(j + 1 for j in stops)})))
        for start, stop in reversed(stretches) if self._backwards else stretches:
            if self._backwards:
                state = self._take(c, range(start, stop)[::-1], self._arrive(c, stop - 1, state))
            else:
                state = self._arrive(c, stop - 1, self._take(c, range(start, stop), state))
        code.store(state, job.end[c], threads)
        self.finite &= all_finite(job.end[c])
        return code.sums(state)

    def _arrive(self, c: int, j: int, state: Fields) -> Fields:
        """Do what the job asks for where step `j` arrives."""
        code, job = self._code, self._job
        if job.add is not None:
            state = code.added(state, job.add[c, j], self._pool)
        if job.keep is not None and j in job.kept_steps:
            code.store(state, job.keep[c, job.kept_steps.index(j)], self._bound.threads)
        return state

    def _take(self, c: int, steps: range, state: Fields) -> Fields:
        code, job, saved = self._code, self._job, self._saved
        first = job.indices.start + c * job.indices.step
        for part in code.calls(steps):
            indices = [first + j * job.stride for j in part]
            if self._backwards:
                assert saved is not None
                needed = [saved[c * job.steps + j] for j in part]
                state = code.reverse(
                    self._bound, state, indices, self._pool, self._seed, needed, self.tables
                )
            else:
                finite, state = code.advance(self._bound, state, indices, self._pool, saved)
                self.finite &= finite
        return state
