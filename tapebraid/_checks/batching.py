"""Whether a vectorized function treats each time point by itself.

The result for a batch is compared with those for its points taken one at a time. A difference alone
proves nothing: in a loop ``while residual > tol``, all points iterate as long as the slowest, which
is harmless. Such a loop has three marks. Its effect does not depend on the order of the points, it
stays the same when the other points are moved a little, and it is small. A function is refused only
if the difference lacks one of these marks.

A bare point is one without a time axis. Many vectorized functions accept it, and are quicker on it
than on a batch of one. This file also tests whether both forms give the same result.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tapebraid._checks.directions import direction, floored, signs
from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.times import as_slice
from tapebraid._errors import BatchError
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data

LAST_AXIS = (
    "With vectorized=True the last axis holds independent time points. Give np.sum, np.roll, "
    "np.max and norms an axis, as in np.sum(u, axis=0); write w[:, None] * u for a vector w; use "
    "at.t whole, with np.where in place of if. Or remove vectorized=True."
)
BARE_ENTRIES = 512
"""Larger states gain little from the bare form, and in it ``w[:, None] * u`` has n² entries."""
_ROUND_OFF = 16
"""A difference of up to so many eps, as `Batching._size` measures it, counts as round-off."""

Mask = NDArray[np.bool_]


class _Batch(NamedTuple):
    """All that a function or its adjoint is given in one call."""

    sample: Sample
    bar: Data
    p: Data

    def part(self, rows: slice) -> "_Batch":
        return _Batch(self.sample.part(rows), self.bar[rows], self.p)

    def points(self) -> list["_Batch"]:
        return [self.part(slice(i, i + 1)) for i in range(len(self.bar))]


Results = list[Data]
"""The value and, with a gradient, u_bar and p_bar. All but p_bar have a row for each point.

An argument called `kind` is an index into this list.
"""
_VALUE, _U_BAR, _P_BAR = range(3)


class Batching:
    """The results of a vectorized function on the points of `sample`, taken one at a time.

    Raises whatever the function raises on them.
    """

    def __init__(self, probe: Probe, sample: Sample, *, gradient: bool) -> None:
        assert isinstance(probe.space, ArraySpace) and isinstance(probe.target, ArraySpace)
        self.probe, self.space, self.gradient = probe, probe.space, gradient
        self.spaces = [probe.target, probe.space, probe.parameters.space]
        self.rng = np.random.default_rng(1)
        self.call = _Batch(sample, signs(probe.target, sample.u, self.rng), probe.p)
        self.singles = self._one_by_one(probe, self.call)
        self._weights: Results | None = None

    def _results(self, probe: Probe, call: _Batch) -> Results:
        bars = probe.adjoint(*call) if self.gradient else ()
        return [probe.value(call.sample, call.p), *bars]

    def _one_by_one(self, probe: Probe, call: _Batch) -> Results:
        """The results of a separate call for each point. Here p_bar has a row for each too."""
        results = [self._results(probe, point) for point in call.points()]
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def _size(self, kind: int, change: Data) -> float:
        """The largest entry of a `change` in a result, relative to that entry's own scale."""
        if not change.any():
            return 0.0
        if self._weights is None:
            self._weights = self._weigh()
        return float((np.abs(change) / self._weights[kind]).max())

    def _weigh(self) -> Results:
        """A scale for each entry of the results, such that eps times it is the entry's round-off.

        It is the entry's size plus its response to noise in the last bits of the arguments, so that
        an ill-conditioned function is allowed more.
        """
        (u, times), bar, p = self.call
        ulps = 2 * self.probe.eps
        u, bar = (x + ulps * x * self.rng.uniform(-1, 1, x.shape) for x in (u, bar))
        try:
            shaken = self._one_by_one(self.probe, _Batch(Sample(u, times), bar, p))
        except Exception:  # The noise has left the domain. The sizes alone make a stricter test.
            shaken = self.singles
        sizes = (
            (np.abs(exact) + np.abs(other - exact) / ulps).max(axis=0, keepdims=True).astype(float)
            for exact, other in zip(self.singles, shaken, strict=True)
        )
        return list(map(floored, self.spaces, sizes))

    def bare_gap(self) -> float:
        """How far the results for a bare point are off, in units of round-off. NaN if it fails."""
        try:
            results = self._one_by_one(Probe(self.probe.kernel, self.probe.p, bare=True), self.call)
        except Exception:  # A vectorized function has never promised to take a bare point.
            return math.nan
        pairs = enumerate(zip(results, self.singles, strict=True))
        gap = max(self._size(kind, x - y) for kind, (x, y) in pairs)
        return gap / (_ROUND_OFF * self.probe.eps)

    def takes_bare_points(self) -> bool:
        return self.space.size <= BARE_ENTRIES and self.bare_gap() <= 1

    def bare_points_mislead(self) -> bool:
        """Whether a bare point gives clearly other results, and no error."""
        return self.bare_gap() > 10

    def require_independence(self, *, synthetic: bool, adjoint: bool) -> None:
        """Refuse a function that mixes time points; with `adjoint`, also one whose adjoint does.

        `synthetic` states are far from steady, so a smaller difference counts as large on them.
        """
        probe, count = self.probe, len(self.call.bar)
        if count < 2:
            return
        try:
            together = self._results(probe, self.call)
        except Exception as error:
            raise BatchError(
                f"{probe.title} or its adjoint works on one time point, but fails on {count} at "
                f"once: {type(error).__name__}: {error} {LAST_AXIS}"
            ) from error
        # `loops` becomes true once a difference has been put down to a loop over the whole batch.
        loops, tried = False, together if adjoint else together[:1]
        for kind, (batch, singles) in enumerate(zip(tried, self.singles, strict=False)):
            expected = singles.sum(axis=0, keepdims=True) if kind == _P_BAR else singles
            gap = self._size(kind, batch - expected)
            if gap <= max(_ROUND_OFF * probe.eps, 1e-11):
                continue
            moved = 1.0  # For a step, the gap is compared with the increment and not the state.
            if probe.space is probe.target and kind != _P_BAR:
                start = self.call.bar if kind == _U_BAR else self.call.sample.u
                moved = self._size(kind, singles - start)
            if gap < 1e-6 * moved and gap * probe.reach < 1e-7:
                continue
            cause = self._cause(kind, batch, gap)
            if cause is None and kind == _P_BAR and not loops and gap > max(1e-4, 1e3 * probe.eps):
                cause = "its p_bar for a batch is not the sum of those for the points"
            large = gap > 0.25 * moved and gap > (1e-4 if synthetic else 1e-2)
            worst = int(np.abs(batch - expected).max(axis=1).argmax())
            # By itself, a point that starts within the tolerance takes no iteration at all.
            idle = gap < 0.2 and np.array_equal(singles[worst], self.call.sample.u[worst])
            if cause is None and large and not (loops or idle):
                cause = "the result for a point depends on which others are in its batch"
            if cause is not None:
                subject = probe.title if kind == _VALUE else f"The adjoint of {probe.name}"
                place = "" if kind == _P_BAR else f" {self.call.sample.points()[worst].place}"
                raise BatchError(
                    f"{subject} mixes time points: {cause}. A batch of {count} and its points one "
                    f"at a time differ by {gap:.1e}{place}. {LAST_AXIS}"
                )
            loops = True

    def _cause(self, kind: int, batch: Data, gap: float) -> str | None:
        """Evidence that the difference `gap` is not from a loop over the whole batch, if any."""
        probe, count = self.probe, len(self.call.bar)

        def result(call: _Batch) -> Data:
            if kind == _VALUE:
                return probe.value(call.sample, call.p)
            return probe.adjoint(*call)[kind - 1]

        for others in (np.arange(count) % 2 == 0, np.arange(count) % 2 == 1):
            call, rows = self.call, ~others
            if kind == _P_BAR:
                call, rows = call._replace(bar=call.bar * rows[:, None]), np.ones(1, bool)
            for what, move in self._moves(kind, call, others).items():
                if self._responds(kind, lambda s: result(move(s))[rows]):  # noqa: B023
                    return f"the result for one point changes with the {what} of the others"
        try:
            backwards = result(self.call.part(slice(None, None, -1)))[::-1]
        except Exception:  # The function may need its times in order.
            return None
        if self._size(kind, backwards - batch) > max(0.1 * gap, _ROUND_OFF * probe.eps):
            return "the result for a point depends on its place in the batch"
        return None

    def _moves(self, kind: int, call: _Batch, others: Mask) -> dict[str, Callable[[float], _Batch]]:
        """Ways to change what the points `others` are given, by a relative amount s."""
        (u, times), bar, p = call
        parameters, column = self.probe.parameters, others[:, None]
        du = direction(self.space, u, (), self.rng) * column

        def later(s: float) -> _Batch:
            dt = times.dt if isinstance(times.dt, float) else times.dt * (1 - s * others)
            t = times.t + s * others * (times.t.mean() - times.t + np.ptp(times.t) / 8)
            moved = replace(times, t=t, dt=dt, t_next=times.t_next + (t - times.t))
            return _Batch(Sample(u, moved), bar, p)

        moves: dict[str, Callable[[float], _Batch]] = {
            "state": lambda s: _Batch(Sample(u + s * du, times), bar, p),
            "time": later,
        }
        if kind == _U_BAR:
            moves["bar"] = lambda s: call._replace(bar=bar * (1 + s * column))
        if any(parameters.by_row):
            space, dp = parameters.space, parameters.space.zeros(1)
            whole = direction(space, p, (), self.rng)
            for view, source, by_row in zip(
                space.views(dp), space.views(whole), parameters.by_row, strict=True
            ):
                if by_row:
                    rows = as_slice(times.rows)
                    view[0, rows][others] = source[0, rows][others]
            moves["per_step rows"] = lambda s: call._replace(p=p + s * dp)
        return moves

    def _responds(self, kind: int, observe: Callable[[float], Data]) -> bool:
        """Whether `observe(s)` changes in proportion to s, and not in jumps or by round-off."""
        for s in (0.02, 1e-4):
            try:
                base = observe(0.0)
                far = observe(2 * s) - base
                size = self._size(kind, far)
                if size <= _ROUND_OFF / 4 * self.probe.eps:
                    return False
                if self._size(kind, far - 2 * (observe(s) - base)) < 0.2 * size:
                    return True
            except Exception:  # The moved points may lie outside the function's domain.
                continue
        return False


def try_batches(
    probe: Probe,
    synthetic: Sequence[Sample],
    real: Sequence[Sample],
    *,
    gradient: bool,
    adjoint: bool,
) -> list[Batching]:
    """Run `Batching.require_independence`, and return the batches on which that was possible.

    It is tried on each `real` sample, and on the first `synthetic` one in the function's domain.
    """
    tried = []
    for samples in (synthetic, *([sample] for sample in real)):
        for sample in samples:
            try:
                tried.append(Batching(probe, sample, gradient=gradient))
            except Exception:  # It fails on single points here, so there is nothing to compare.
                continue
            tried[-1].require_independence(synthetic=samples is synthetic, adjoint=adjoint)
            break
    return tried


def require_transforms_in_space(probe: Probe, point: Sample) -> None:
    """Refuse a vectorized function that takes a Fourier transform along time in place of space.

    The inverse transform undoes the mixing of time points, so no comparison of batches can show
    this mistake. The time axis is recognised as the one that grows with the batch, wherever the
    function has moved it. A transform along all axes passes, as it includes those of space.
    """
    if not probe.rules.vectorized or not isinstance(probe.space, ArraySpace):
        return
    once = probe.transforms(point.u, point.times, probe.p)
    if not any(each.shape[axis] == 1 for each in once for axis in each.axes):
        return
    twice = probe.transforms(point.u.repeat(2, 0), point.times, probe.p)
    for one, two in zip(once, twice, strict=False):
        if (one.place, one.axes, len(one.shape)) != (two.place, two.axes, len(two.shape)):
            return  # The two calls have taken different branches, and cannot be compared.
        along_time = any((one.shape[axis], two.shape[axis]) == (1, 2) for axis in one.axes)
        if along_time and len(one.axes) < len(one.shape):
            where = "" if one.place is None else f"\n  at {one.place[0]}:{one.place[1]}"
            raise BatchError(
                f"{probe.title} takes np.fft.{one.name} along the time axis. With vectorized=True "
                "the last axis holds independent time points, and that is the one NumPy transforms "
                "by default. Name the axes of space in each transform and its inverse, as in "
                f"np.fft.fft(u, axis=0) or np.fft.fft2(u, axes=(0, 1)).{where}"
            )
