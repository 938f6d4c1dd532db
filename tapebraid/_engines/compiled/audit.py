"""Holds a trace to the user's function, at states of the solution.

A trace is made once and stands for every call. Whatever it has got wrong, in recording or in
machine code, shows as a difference from the function itself at some state. So a few states from all
over the trajectory are stepped both ways.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tapebraid._engines.compiled.jobs import Job, as_rows
from tapebraid._engines.compiled.sweeps import GRID_ENTRY, Sweeps
from tapebraid._engines.compiled.tracing import Trace
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.times import Times
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

_FEWEST_AT_FIRST, _FEWEST_IF_COMPILED = 12, 32
"""Points in the first solve with a trace, and in a solve that has had to compile.

The first solve tries a third as many if the function iterates, since each call then takes long.
"""
_SHARE, _SHARE_FOR_TWO = 0.02, 0.05
"""The share of any other solve's modelled time that its points may take.

One point is always tried, and a second may take the larger share.
"""
_LINE, _ENTRY = 5e-7, 1e-9
"""Seconds in a call of the function, for each operation and for each entry that it makes."""
_ON_NUMBERS = 3e-8
"""Seconds for each operation in a loop of the function, where most are on single numbers."""
_MOST_SECONDS, _LEAST_SPARED = 0.2, 2e-3
"""A function with long loops is called only twice, if more calls would take longer than the first.

If one call takes longer than the second, and is not a small share, only its first solve audits it.
"""
_INNER_SOLVE = 2e-3
"""Seconds in a call of a function that iterates, as with `tb.root`."""
_SOLVE, _COMPILED_ENTRY = 1e-3, 2.5e-10
"""Seconds for any solve, and for each entry that a compiled step makes."""
_MOST_BYTES = 2**22
"""The most states to audit, and to compare at once, though two points are always allowed."""
_CACHED_COLUMNS = 2**14
_ROUNDINGS = 16
"""Two computations of a number may always differ by so many units in the last place."""


def points_to_audit(
    function: "Audited", sweeps: Sweeps, steps: int, *, is_first: bool, has_compiled: bool
) -> int:
    """The count comes from a model of cost, and never from a clock, so a solve is repeatable."""
    cost, row_bytes = sweeps.forward.cost, 8 * sweeps.forward.row_sizes[0]
    trace, stepping = (
        function.trace,
        steps * cost * (GRID_ENTRY if sweeps.is_on_grid else _COMPILED_ENTRY),
    )
    call = (
        function.direct.rules.call_cost * _LINE * trace.effort
        + _ON_NUMBERS * trace.repeated
        + _ENTRY * cost
    )
    call += _INNER_SOLVE * any(trace.tolerance)
    fewest = 2 if 2 * call <= _SHARE_FOR_TWO * (_SOLVE + stepping) else 1
    if has_compiled:
        fewest = _FEWEST_IF_COMPILED
    elif is_first:
        fewest = _FEWEST_AT_FIRST // (3 if any(trace.tolerance) else 1)
    if (in_loops := _ON_NUMBERS * trace.repeated) > _LEAST_SPARED:
        fewest = min(fewest, max(int(_MOST_SECONDS / in_loops), 2)) * (is_first or has_compiled)
    return min(max(fewest, int(_SHARE * stepping / call)), max(_MOST_BYTES // row_bytes, 2))


class Audited(NamedTuple):
    """A function as it is called, and as it was traced."""

    direct: PythonKernel
    trace: Trace


class Mismatch(NamedTuple):
    function: Audited
    times: Times
    """The point at which it differs; for a sum of objectives, the points."""


def audit(
    own: Audited,
    objective: Audited | None,
    sweeps: Sweeps,
    lanes: int,
    u: Data,
    times: Times,
    p: Data,
) -> Mismatch | None:
    """Run `sweeps` once from each state of `u`. They include the `objective`, if that is given."""
    job = Job(
        times.index, 1, times.stride, as_rows(u), np.empty((len(u), sweeps.forward.row_sizes[1]))
    )
    is_too_much = len(u) > 1 and job.end.nbytes > _MOST_BYTES
    done = None if is_too_much else sweeps.advance(sweeps.forward, lanes, job)
    if done is None:  # A single step that the trace leaves to the function needs no audit.
        ones = [slice(i, i + 1) for i in range(len(u))] if len(u) > 1 else []
        each = (audit(own, objective, sweeps, lanes, u[i], times[i], p) for i in ones)
        return next(filter(None, each), None)
    round_off = partial(sweeps.round_off, job.start, times.index)
    expected = as_rows(_called(own.direct, u, times, p))
    # A short step hardly changes the state, so errors are measured against that change.
    before = job.start if times.stride else np.broadcast_to(0.0, expected.shape)
    if rows := _wrong(own, job.end, expected, before, lambda: round_off()[0]):
        return Mismatch(own, times[rows[0] : rows[0] + 1])
    if objective is not None and times.index[0]:
        seen = times.for_objective(times.index)
        values = _called(objective.direct, u, seen, p)
        terms = values.ravel().tolist()
        sums = done.sums[0], sum(terms), sum(map(abs, terms))
        is_plainly_right = abs(sums[0] - sums[1]) < _ROUNDINGS * SCALARS.eps * sums[2]
        if is_plainly_right:
            return None
        found, total, size = np.reshape(sums, (3, 1, 1))
        if _wrong(
            objective, found, total, total - size, lambda: round_off()[1].sum().reshape(1, 1)
        ):
            return Mismatch(objective, seen)
    return None


def _called(direct: PythonKernel, u: Data, times: Times, p: Data) -> Data:
    """What the function itself gives; NaN where it raises an error."""
    target = direct.array_spaces()[1]
    out = np.zeros((len(u), target.size), target.dtype)
    try:
        direct.apply_batch(u, times, p, out)
    except Exception:
        ones = [slice(i, i + 1) for i in range(len(u))]
        out[:] = np.nan if len(u) == 1 else [_called(direct, u[i], times[i], p)[0] for i in ones]
    return out


def _wrong(
    function: Audited, found: Data, expected: Data, before: Data, round_off: Callable[[], Data]
) -> list[int]:
    """The rows that are not as `expected`, to which they were to change from `before`.

    Each test is more lenient and more costly. Large rows are taken in pieces that fit the cache.
    """
    target, (rtol, atol) = function.direct.array_spaces()[1], function.trace.tolerance
    close, width = _ROUNDINGS * target.eps, found.shape[1]

    def pieces(first: int, stop: int) -> list[slice]:
        starts = range(first, stop, _CACHED_COLUMNS)
        return [slice(i, min(i + _CACHED_COLUMNS, stop)) for i in starts]

    def excess(x: slice) -> Any:
        right = expected[:, x]
        allowed = close * abs(right) + math.sqrt(target.eps) * abs(right - before[:, x])
        return abs(found[:, x] - right) - allowed

    # A NaN fails every test below, as where both numbers are infinite.
    if all(excess(x).max() <= 0 for x in pieces(0, width)):
        return []

    def largest(columns: range, values: Callable[[slice], Data]) -> Any:
        return np.max([values(x).max(axis=1) for x in pieces(columns.start, columns.stop)], axis=0)

    def size(x: slice) -> Data:
        return abs(expected[:, x]) + abs(expected[:, x] - before[:, x])

    parts = 2 if target.is_complex else 1
    leaves = [range(parts * x.columns.start, parts * x.columns.stop) for x in target.leaves]
    # A small entry has the round-off of the largest in its array.
    left = np.array(
        [
            largest(x, excess) - (close + 10 * rtol) * largest(x, size) - 10 * atol
            for x in leaves
            if x
        ]
    )
    if not (left <= 0).all():
        noise = round_off()
        left -= [4 * largest(x, lambda columns: noise[:, columns]) for x in leaves if x]
    wrong: list[int] = np.flatnonzero(~(left <= 0).all(axis=0)).tolist()
    return wrong
