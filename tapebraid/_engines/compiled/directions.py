"""Runs of a trace that are not recorded: trials, whole gradients, and tangents in many directions.

Unlike chains, they return None where the trace fails, and never call the user's function.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np

from tapebraid._engines.compiled import bodies
from tapebraid._engines.compiled.jobs import NUMERICAL, Job, as_block, as_rows
from tapebraid._engines.compiled.sweeps import Sweeps
from tapebraid._engines.times import Times
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.finite import all_finite
from tapebraid._vectors.space import Data

_KEPT = 2**20
"""Numbers that one run may leave behind."""
_jacobian = lru_cache(maxsize=16)(bodies.jacobian)
_value_and_gradient = lru_cache(maxsize=64)(bodies.value_and_gradient)


@dataclass
class _Repeated:
    """One index for all chains, which a range cannot say."""

    start: int
    count: int
    step: int = 0

    def __len__(self) -> int:
        return self.count


def trial(sweeps: Sweeps, u: Data, times: Times, steps: int, every: bool) -> Data | None:
    """See `Kernel.trial`. The chains are too few to compile them in lanes."""
    return _run(sweeps, sweeps.lanes(1), u, times.index, steps, times.stride, every)


def tries(sweeps: Sweeps, u: Data, times: Times, out: Data) -> bool:
    """See `Kernel.tries`."""
    k, lanes = len(u), sweeps.lanes(len(u), sweeps.forward)
    found = _run(sweeps, lanes, u, times.index[:k], len(times) // k, times.stride, True)
    if found is not None:
        out[...] = found.reshape(out.shape)
    return found is not None


def _run(
    sweeps: Sweeps, lanes: int, u: Data, indices: range, steps: int, stride: int, every: bool
) -> Data | None:
    start = as_rows(u)
    keep = np.empty((len(u), steps, start.shape[1])) if every else None
    if len(indices) < len(u):
        indices = cast(range, _Repeated(indices[0], len(u)))
    job = Job(indices, steps, stride, start, np.empty_like(start), None, keep)
    if sweeps.advance(sweeps.forward, lanes, job) is None:
        return None
    return as_block(job.end if keep is None else keep, u.dtype)


def jvps_in_lanes(
    sweeps: Sweeps, u: Data, times: Times, du: Data, dp: Data, wanted: Data
) -> Data | None:
    """See `Kernel.jvps_in_lanes`. Each direction is a chain that carries its own dp."""
    body, k, n = sweeps.tangent(carried=True), len(du), as_rows(du).shape[1]
    rows = np.hstack([as_rows(u[:1]).repeat(k, axis=0), as_rows(du), as_rows(dp)])
    found = np.repeat(rows[:, None, n : 2 * n], len(wanted), axis=1)
    lanes, window = sweeps.lanes(k, body), max(_KEPT // rows.size, 1)
    for first in range(0, len(times), window):
        steps, indices = min(window, len(times) - first), _Repeated(times.index[first], k)
        keep, end = np.empty((k, steps, rows.shape[1])), np.empty_like(rows)
        job = Job(cast(range, indices), steps, times.stride, rows, end, None, keep)
        if sweeps.advance(body, lanes, job) is None:
            return None
        reached, rows = (first < wanted) & (wanted <= first + steps), end
        found[:, reached] = keep[:, wanted[reached] - first - 1, n : 2 * n]
    return found.view(np.result_type(u.dtype, float))


def is_costly(sweeps: Sweeps) -> bool:
    """Whether a step, such as an implicit one, is too dear to repeat for each direction."""
    return sweeps.forward.cost > 3000


def jacobians(sweeps: Sweeps, u: Data, times: Times, count: int) -> Data | None:
    """The tangents in all `count` directions of u and p. Each point is in a lane of its own."""
    body, rows = _jacobian(sweeps.setting), np.tile(as_rows(u), count)
    job = Job(times.index, 1, times.stride, rows, np.empty_like(rows))
    if sweeps.advance(body, sweeps.lanes(max(len(u), 3), body), job) is None:
        return None
    return job.end.reshape(len(u), count, -1)


def value_and_gradient(
    setting: bodies.Setting, shared: Sequence[Any], u: Data, index: int, p_space: ArraySpace
) -> tuple[float, Data, Data] | None:
    """See `Kernel.value_and_gradient`. It is one run on NumPy."""
    program, used = _value_and_gradient(setting)
    inputs = [as_rows(u).T, np.array([index]), *[np.asarray(x)[..., None] for x in shared]]
    try:
        with np.errstate(all="ignore"):
            value, fault, row_bar, *bars = program.run(inputs)
    except NUMERICAL:
        return None
    p_bar = p_space.zeros(1)
    for i, bar in zip(used, bars, strict=True):
        p_bar[0, p_space.leaves[i].columns] = bar.ravel()
    if fault.item() or not (
        cmath.isfinite(value.item()) and all_finite(row_bar) and all_finite(p_bar)
    ):
        return None
    return value.item(), as_block(row_bar.T, u.dtype), p_bar
