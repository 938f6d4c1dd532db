"""The lowering to NumPy: each operation is one call on all chains."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._backends.trace.bodies import Body
from tapebraid._backends.trace.jobs import Done, Job


class Batched:
    name = "numpy"
    lanes = 1

    def __init__(self, body: Body) -> None:
        self._body = body

    def bind(self, invariants: Sequence[Any]) -> Any:
        return invariants

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done:
        body, k = self._body, len(job.indices)
        first = job.indices.start + job.indices.step * np.arange(k)
        row, seeds, watched = np.ascontiguousarray(job.start.T), np.array([seed]), 0.0
        sums: list[Any] = [0.0] * body.sums
        tables, saved = [np.zeros(length) for length in body.tables], []

        def arrive(j: int, row: Any) -> Any:
            row = row if job.add is None else row + job.add[:, j].T
            if job.keep is not None:
                job.keep[:, j] = row.T
            return row

        for j in range(job.steps)[:: -1 if body.backwards else 1]:
            row, restored = (arrive(j, row), stack[j]) if body.backwards else (row, ())
            row, *rest = body.program.run([row, first + j * job.stride, seeds, *restored, *bound])
            if not body.backwards:
                watched += row.sum()
                row = arrive(j, row)
                saved += [rest[: body.saved]] if stack else []
            for i, x in enumerate(rest[body.saved : body.saved + body.sums]):
                sums[i] = sums[i] + x.sum(-1) * (k // x.shape[-1])
            deposits = rest[body.saved + body.sums :]
            for table, places, x in zip(tables, deposits[::2], deposits[1::2], strict=True):
                places, x, _ = np.broadcast_arrays(places.clip(0, len(table) - 1), x, first)
                np.add.at(table, places, x)
        job.end[...] = row.T
        return Done(bool(np.isfinite(watched + row.sum())), sums + tables, saved)
