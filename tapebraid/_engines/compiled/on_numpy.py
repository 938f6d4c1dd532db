"""The lowering to NumPy: each operation is one call on all chains."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._engines.compiled.bodies import Body
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job

_total = np.add.reduce


def _is_finite(x: Any) -> bool:
    return bool(np.isfinite(x).all()) if x.ndim else cmath.isfinite(x)


class Batched:
    name = "numpy"
    lanes = 1

    def __init__(self, body: Body) -> None:
        self._body = body

    def bind(self, invariants: Sequence[Any], memory: int | None) -> Any:
        return invariants

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done | None:
        try:
            with np.errstate(all="ignore"):
                done = self._run(bound, job, seed, stack)
        except NUMERICAL:
            return None
        return done if all(map(_is_finite, done.sums)) else None

    def _run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done:
        body, k = self._body, len(job.indices)
        first = np.array([job.indices.start])
        first = first if k == 1 else first + np.arange(k) * job.indices.step
        row, seeds, watched = np.ascontiguousarray(job.start.T), np.array([seed]), 0.0
        sums: list[Any] = [None] * body.sums
        tables, saved = [np.zeros(length) for length in body.tables], []
        kept = job.kept_steps

        def arrive(j: int, row: Any) -> Any:
            row = row if job.add is None else row + job.add[:, j].T
            if job.keep is not None and j in kept:
                job.keep[:, kept.index(j)] = row.T
            return row

        for j in range(job.steps)[:: -1 if body.backwards else 1]:
            row, restored = (arrive(j, row), stack[j]) if body.backwards else (row, ())
            row, *rest = body.program.run(
                [row, first + j * job.stride if j else first, seeds, *restored, *bound]
            )
            if not body.backwards:
                watched += _total(row, None)
                row = arrive(j, row)
                saved += [rest[: body.saved]] if stack else []
            for i, x in enumerate(rest[body.saved : body.saved + body.sums]):
                # A value that is the same for all chains has a last axis of length 1.
                part = x[..., 0] if k == 1 else _total(x, -1) if x.shape[-1] > 1 else x[..., 0] * k
                sums[i] = part if sums[i] is None else sums[i] + part
            deposits = rest[body.saved + body.sums :]
            for table, places, x in zip(tables, deposits[::2], deposits[1::2], strict=True):
                places, x, _ = np.broadcast_arrays(places.clip(0, len(table) - 1), x, first)
                np.add.at(table, places, x)
        job.end[...] = row.T
        watched += _total(row, None) if body.backwards or job.add is not None else 0.0
        return Done(math.isfinite(watched), sums + tables, saved)
