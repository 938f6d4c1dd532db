"""Holds a trace to the user's function, at states of the solution.

A trace is made once and stands for every call. Whatever it has got wrong, in recording or in
machine code, shows as a difference from the function itself at some state. So a few states from all
over the trajectory are stepped both ways.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.times import Times, on_grid
from tapebraid._backends.trace.jobs import Job, as_block, as_rows
from tapebraid._backends.trace.sweeps import Sweeps
from tapebraid._backends.trace.tracing import Trace
from tapebraid._vectors.space import Data

_FEWEST, _FEWEST_AT_FIRST, _FEWEST_IF_COMPILED = 3, 12, 32
"""Points: in any solve, in the first with this trace, and in one that has had to compile."""
_SHARE = 0.02
"""Of the modelled time of a solve, which further points may take."""
_CALL, _LINE, _ENTRY, _COMPILED_ENTRY = 1e-5, 1e-6, 1e-9, 2.5e-10
"""Seconds: of a call of the function, for each operation and each entry in it; and in a solve."""
_MOST_BYTES = 2**22
_ROUND_OFF = 1e3
"""How many roundings of the largest entry of an array two computations of it may differ by."""


def points_to_audit(sweeps: Sweeps, steps: int, *, is_first: bool, has_compiled: bool) -> int:
    """The count comes from a model of cost, and never from a clock, so a solve is repeatable."""
    body = sweeps.forward
    call = _CALL + _LINE * len(sweeps.setting.function.body) + _ENTRY * body.cost
    affordable = int(_SHARE * steps * _COMPILED_ENTRY * body.cost / call)
    fewest = _FEWEST_IF_COMPILED if has_compiled else _FEWEST_AT_FIRST if is_first else _FEWEST
    return max(min(max(affordable, fewest), _MOST_BYTES // (8 * body.row_sizes[0])), _FEWEST)


class Audited(NamedTuple):
    """A function as it is called, and as it was traced."""

    direct: Kernel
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
    done = sweeps.advance(sweeps.forward, lanes, job)
    if done is None:  # A step that the trace leaves to the function needs no audit.
        ones = [slice(i, i + 1) for i in range(len(u))] if len(u) > 1 else []
        found = (audit(own, objective, sweeps, lanes, u[i], times[i], p) for i in ones)
        return next(filter(None, found), None)
    values = as_block(job.end, own.direct._arrays()[1].dtype)
    if (i := _first_wrong(own, values, u, times, p)) is not None:
        return Mismatch(own, times[i : i + 1])
    if objective is not None and times.index[0]:
        dt = times.dt if isinstance(times.dt, float) else None
        seen = on_grid(times.grid, dt, times.index, 0, 0)
        if _first_wrong(objective, np.array([[done.sums[0]]]), u, seen, p) is not None:
            return Mismatch(objective, seen)
    return None


def _first_wrong(function: Audited, found: Data, u: Data, times: Times, p: Data) -> int | None:
    """The first row of `found` that is not the function's. One row for many states is their sum."""
    direct = function.direct
    space, target = direct._arrays()
    eps = max(space.eps, target.eps, direct.parameters.space.eps)

    def called(u: Data, p: Data) -> Data:
        """NaN where the function raises an error."""
        out = np.zeros((len(u), target.size), target.dtype)
        try:
            direct._apply(u, times, p, out)
        except Exception:
            for i in range(len(u)):
                try:
                    direct._apply(u[i : i + 1], times[i : i + 1], p, out[i : i + 1])
                except Exception:
                    out[i] = np.nan
        return out

    def as_found(values: Data) -> Data:
        return values if len(found) == len(u) else values.sum(axis=0, keepdims=True)

    values = called(u, p)
    gap, size = abs(found - as_found(values)), as_found(abs(values))
    # A short step hardly changes the state, and is judged by its change.
    change = abs(values - u) if times.stride else size
    allowed = _ROUND_OFF * eps * size + math.sqrt(eps) * change
    if (gap <= allowed).all():
        return None
    if not (is_finite := np.isfinite(gap).all(axis=1)).all():
        return int(is_finite.argmin())
    # A small entry may be what is left of large terms, or of an inner iteration's tolerance.
    size, (rtol, atol) = np.maximum(size, change), function.trace.tolerance
    columns = [leaf.columns for leaf in target.leaves if math.prod(leaf.shape)]
    for leaf in columns:
        largest = size[:, leaf].max(axis=1, keepdims=True)
        allowed[:, leaf] += (_ROUND_OFF * eps + 10 * rtol) * largest + 10 * atol
        allowed[:, leaf] += 16 * eps * largest.max()
    if not (gap <= allowed).all():
        noise = as_found(_noise(called, values, u, p, eps))
        for leaf in columns:
            allowed[:, leaf] += 100 * noise[:, leaf].max(axis=1, keepdims=True)
    is_right = (gap <= allowed).all(axis=1)
    return None if is_right.all() else int(is_right.argmin())


def _noise(
    called: Callable[[Data, Data], Data], values: Data, u: Data, p: Data, eps: float
) -> Data:
    """How far the function's own `values` move with the last digits of its arguments.

    An ill-conditioned solve or a misfit near zero moves far. So does a decision that flips, but
    only to one side, and the quieter side counts.
    """

    def moved(x: Data, sign: int) -> Data:
        shares = 1 + np.cos(2.4 * np.arange(x.shape[1])) / 2
        return np.asarray(x * (1 + 8 * sign * eps * shares), x.dtype)

    up, down = (abs(called(moved(u, sign), moved(p, sign)) - values) for sign in (1, -1))
    is_quieter = up.max(axis=1, keepdims=True) <= np.nan_to_num(down, nan=np.inf).max(
        axis=1, keepdims=True
    )
    return np.asarray(np.nan_to_num(np.where(is_quieter, up, down), posinf=0.0))
