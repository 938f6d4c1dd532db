"""k chains of m steps of a traced function, forwards and backwards.

The chains are cut into tiles, which threads share, and the steps into windows, of which only the
first states are kept. The adjoint recomputes a window, then reverses it.

Compiled code does not say what went wrong where. So a job that fails is halved until one step is
left, and that goes to the function itself, which raises the error or gives the answer.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from tapebraid._engines.compiled.jobs import Filling, Job, as_block, as_rows
from tapebraid._engines.compiled.layout import layout
from tapebraid._engines.compiled.sweeps import Sweeps
from tapebraid._engines.times import shifted, thinned
from tapebraid._vectors.space import Data

_LANDMARK_BYTES = 2**18


class Host(Protocol):
    """What chains need of their kernel. Single steps take and give rows of float64."""

    def each(self, work: Callable[[Any], Any], tiles: Sequence[Any], *, native: bool) -> list[Any]:
        """`work` on each tile; on several threads if it is `native`."""

    def step(self, job: Job) -> float:
        """One step by the function itself, without `add` and `keep`. Returns the objective."""

    def step_back(self, start: Data, job: Job, seed: float, p_bar: Data) -> None:
        """Likewise its adjoint, given the state that it started from."""

    def step_tangent(self, job: Job, dp: Data) -> float:
        """Likewise its tangent, on rows that hold a state and its tangent."""

    def leaves(self, p: Data) -> list[Data]:
        """Views of the leaves of p, or of its tangent or bar."""

    def add(self, p_bar: Data, bars: Sequence[Data]) -> None:
        """Add to the leaves of `p_bar`."""


class _Window(NamedTuple):
    first: int
    last: int
    start: Data
    stacks: list[Any]
    """For each tile, what the forward run saved; or None."""


class _Back(NamedTuple):
    """The reversal of one window. The bars that it gives come with whether to add to them."""

    job: Job
    end: tuple[Data, bool]
    keep: tuple[Data, bool] | None
    seed: float
    native: bool

    def of(self, tile: slice) -> tuple[Job, list[Filling]]:
        """Tile by tile, what is to be added stays in the cache, and a failure leaves no mark."""
        fillings = [Filling(x[0][tile], x[1]) for x in (self.end, self.keep) if x]
        keep = fillings[1].rows if self.keep else None
        return self.job.chains(tile)._replace(end=fillings[0].rows, keep=keep), fillings


class TracedChains:
    """See `Chains`. `without_objective` gives the sweeps to reverse with where its seed is zero.

    The states at or near the indices `landmarks` are kept on the way, for an audit.
    """

    def __init__(
        self,
        host: Host,
        sweeps: Sweeps,
        without_objective: Callable[[], Sweeps],
        indices: range,
        steps: int,
        stride: int,
        landmarks: range,
    ) -> None:
        self._host, self._sweeps, self._without_objective = host, sweeps, without_objective
        self._span = indices, steps, stride
        self._windows: list[_Window] = []
        self._landmarks, self._marked, self._marks = landmarks, range(0), np.empty((0, 0, 0))
        self._left: dict[int, tuple[Data, float]] = {}
        """What the function itself gave. When states are recomputed, its data may have changed."""
        k, forward = len(indices), sweeps.forward
        self._size, self._out_size = forward.row_sizes
        self._lanes = sweeps.lanes(k)
        self._native = sweeps.is_native(self._lanes)
        cost = forward.cost + sweeps.backward.cost
        self._window, self._tiles, self._kept = layout(
            k, steps, self._lanes, self._size, forward.saved_size, cost, sum(sweeps.backward.tables)
        )

    def _job(self, start: Data, end: Data | None, add: Any, keep: Any) -> Job:
        end = np.empty((len(start), self._out_size)) if end is None else end
        return Job(*self._span, start, end, add, keep)

    # Forwards

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, *, recording: bool
    ) -> float:
        sweeps, lanes, total = self._sweeps, self._lanes, 0.0
        sweeps.ready(sweeps.forward, lanes)
        self._g, self._dtype = as_rows(g), u.dtype
        keep, end = Filling(states), Filling(ends)
        whole = self._job(as_rows(u), end.rows, self._g, keep.rows)
        if states is None and (marked := self._steps_to_mark()):
            self._marked, self._marks = marked, np.empty((len(u), len(marked), self._size))
            whole = whole._replace(keep=self._marks, only=marked)
        for first, job in self._in_windows(whole):
            save = recording and self._span[1] - first <= self._kept
            advance = partial(sweeps.advance, sweeps.forward, lanes, save=save)
            jobs = list(map(job.chains, self._tiles))
            results = self._host.each(advance, jobs, native=self._native)
            for tile, done in zip(jobs, results, strict=True):
                total += self._mend(tile) if done is None else float(done.sums[0])
            stacks = [done.stack if done and save else None for done in results]
            self._windows.append(_Window(first, first + job.steps, job.start, stacks))
        keep.close()
        end.close()
        return total

    def _steps_to_mark(self) -> range:
        """Those by which the first chain arrives at a landmark. Short chains have their starts."""
        (indices, steps, _), landmarks = self._span, self._landmarks
        if len(landmarks) < 2 or steps <= landmarks.step:
            return range(0)
        landmarks = thinned(landmarks, max(_LANDMARK_BYTES // (8 * self._size), 4))
        return range((landmarks[-1] - indices[0] - 1) % landmarks.step, steps, landmarks.step)

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        indices, marked = self._span[0], self._marked
        few = slice(None, None, 1 + len(indices) // 256)
        yield indices[few], as_block(self._windows[0].start[few], self._dtype)
        for i in range(len(self._marks)):
            yield shifted(marked, indices[i] + 1), as_block(self._marks[i], self._dtype)

    def resume(self, u: Data) -> None:
        self._g, self._windows = None, [_Window(0, 1, as_rows(u), [None] * len(self._tiles))]

    def _in_windows(self, whole: Job) -> Iterator[tuple[int, Job]]:
        start = whole.start
        for first in range(0, whole.steps, self._window):
            last = min(first + self._window, whole.steps)
            end = whole.end if last == whole.steps else np.empty_like(whole.end)
            yield first, whole.window(first, last, start, end)
            start = end

    def _surely(self, job: Job) -> float:
        """Run a job forwards, whatever that takes. Returns its objective."""
        done = self._sweeps.advance(self._sweeps.forward, self._lanes, job)
        return self._mend(job) if done is None else float(done.sums[0])

    def _mend(self, job: Job) -> float:
        if parts := _halves(job):
            return sum(map(self._surely, parts))
        [index] = job.indices
        if index not in self._left:
            total = self._host.step(job)
            self._left[index] = job.end.copy(), total
        job.end[...], total = self._left[index]
        _arrive(job, job.end)
        return total

    def states(self, wanted: Any = None) -> Iterator[tuple[range, Data]]:
        indices, _, stride = self._span
        tiles = (
            self._tiles
            if len(self._windows) == 1
            else [slice(i, i + 1) for i in range(len(indices))]
        )
        for tile in tiles:
            for window in self._windows:
                job = self._replayed(window, tile)
                points = range(job.indices[0], job.indices[-1] + job.steps * stride, stride)
                if (
                    wanted is not None
                    and np.ptp(np.searchsorted(wanted, [points[0], points.stop])) == 0
                ):
                    continue
                rows = np.empty((len(job.indices), job.steps, self._size))
                rows[:, 0] = job.start
                if job.steps > 1:
                    self._surely(job._replace(steps=job.steps - 1, keep=rows[:, 1:]))
                yield points, as_block(rows.reshape(-1, self._size), self._dtype)

    def bare(self) -> "TracedChains":
        twin = copy(self)
        twin._windows = [window._replace(stacks=[]) for window in self._windows]
        return twin

    def _replayed(self, window: _Window, tile: slice) -> Job:
        job = self._job(window.start, window.start, self._g, None).chains(tile)
        end = np.empty((len(job.start), self._out_size))
        return job.window(window.first, window.last, job.start, end)

    def stored(self) -> Iterator[Data]:
        if self._g is not None:
            yield self._g
        for window in self._windows:
            yield window.start
            for stack in window.stacks:
                if isinstance(stack, list):
                    yield from (x for saved in stack for x in saved)
                elif stack is not None:
                    yield stack

    # Backwards

    def backward(
        self,
        seed: float,
        states_bar: Data | None,
        ends_bar: Data | None,
        u_bar: tuple[Data, bool],
        g_bar: tuple[Data, bool] | None,
        p_bar: Data,
    ) -> None:
        sweeps = self._sweeps
        # Other machine code may round the states otherwise, which a decision would notice.
        if (
            not (seed or self._kept or sweeps.setting.function.has_exact_operations)
            and self._size > 16
        ):
            sweeps = self._without_objective()  # which may need much less of the states
            sweeps = sweeps if sweeps.lanes(len(self._span[0])) == self._lanes else self._sweeps
        shape = (len(self._span[0]), self._out_size)
        bar = as_rows(ends_bar)
        if bar is None:
            bar = np.ndarray(shape, float, np.zeros(shape[1]), 0, (0, 8))
        sums: dict[Sweeps, list[Any]] = {}
        whole = self._job(bar, bar, as_rows(states_bar), None)
        # Threads must not add to the same row.
        native = self._native and not (g_bar and np.may_share_memory(u_bar[0], g_bar[0]))
        for window in reversed(self._windows):
            end = (np.empty(window.start.shape), False) if window.first else u_bar
            keep = g_bar and (g_bar[0][:, window.first : window.last], g_bar[1])
            back = _Back(whole.window(window.first, window.last, bar, bar), end, keep, seed, native)
            sweeps = self._reverse(sweeps, window, back, sums, p_bar)
            bar = end[0]
        for used, totals in sums.items():
            if totals:
                self._host.add(p_bar, used.p_bar(totals))

    def _reverse(
        self, sweeps: Sweeps, window: _Window, back: _Back, sums: Any, p_bar: Data
    ) -> Sweeps:
        """One window. Returns the sweeps to go on with, which stay careful once that was needed."""
        ahead, tiles, used = partial(self._replayed, window), self._tiles, sweeps
        stacks = window.stacks if used is self._sweeps else [None] * len(tiles)
        used.ready(used.backward, self._lanes)
        if any(stack is None for stack in stacks):
            used.ready(used.forward, self._lanes)

        def reverse(i: int) -> list[Any] | None:
            stack = self._saved(used, ahead(tiles[i])) if stacks[i] is None else stacks[i]
            job, fillings = back.of(tiles[i])
            found = self._pulled(used, stack, job, back.seed)
            for filling in () if found is None else fillings:
                filling.close()
            return found

        native = back.native and used.is_native(self._lanes)
        results = self._host.each(reverse, range(len(tiles)), native=native)
        for tile, found in zip(tiles, results, strict=True):
            if found is not None:
                _add(sums, used, found)
                continue
            sweeps, (job, fillings) = used.carefully, back.of(tile)
            self._mend_back(sweeps, ahead(tile), job, back.seed, sums, p_bar)
            for filling in fillings:
                filling.close()
        return sweeps

    def _mend_back(
        self, sweeps: Sweeps, ahead: Job, back: Job, seed: float, sums: Any, p_bar: Data
    ) -> None:
        pending, strict = [(ahead, back)], False
        while pending:
            ahead, back = pending.pop()
            found = self._pulled(sweeps, self._saved(sweeps, ahead), back, seed, strict)
            strict = True
            if found is not None:
                _add(sums, sweeps, found)
            elif halves := _halves(ahead):
                if len(ahead.indices) == 1:
                    self._surely(halves[0])
                pending += zip(halves, reversed(_halves(back, backwards=True)), strict=True)
            else:
                bar = back.start.copy()
                _arrive(back, bar)
                self._host.step_back(ahead.start, back._replace(start=bar), seed, p_bar)

    def _saved(self, sweeps: Sweeps, ahead: Job) -> Any:
        """What the adjoint needs, by stepping again; None if that fails."""
        done = sweeps.advance(sweeps.forward, self._lanes, ahead, save=True)
        return done and done.stack

    def _pulled(
        self, sweeps: Sweeps, stack: Any, back: Job, seed: float, strict: bool = False
    ) -> list[Any] | None:
        """The sums of a backward run; None if it fails."""
        if stack is None:
            return None
        done = sweeps.run(sweeps.backward, self._lanes, back, seed, stack)
        # In sequential stepping, an infinite slope is no error until it reaches p.
        sequential = len(self._span[0]) == 1 and self._span[2] == 1 and sweeps.setting.is_step
        passes = sweeps.careful and sequential and not strict
        return done.sums if done is not None and (done.finite or passes) else None

    # Tangents

    def tangent(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        sweeps, n, (indices, steps, _) = self._sweeps, self._out_size, self._span
        body, k = sweeps.tangent(), len(indices)
        lanes = sweeps.lanes(k, body)
        sweeps.ready(body, lanes, self._host.leaves(dp))
        g = None
        if self._g is not None or dg is not None:
            parts = [np.zeros((k, steps, n)) if x is None else x for x in (self._g, as_rows(dg))]
            g = np.concatenate(parts, axis=-1)
        start = np.concatenate([self._windows[0].start, as_rows(du)], axis=-1)
        keep = None if dstates is None else np.empty((k, steps, 2 * n))
        whole = self._job(start, np.empty((k, 2 * n)), g, keep)

        def surely(job: Job) -> float:
            if done := sweeps.advance(body, lanes, job):
                return float(done.sums[0])
            if parts := _halves(job):
                return sum(map(surely, parts))
            total = self._host.step_tangent(job, dp)
            _arrive(job, job.end)
            return total

        total = sum(
            surely(job.chains(t)) for _, job in self._in_windows(whole) for t in self._tiles
        )
        for block, rows in ((dstates, keep), (dends, whole.end)):
            if block is not None and rows is not None:
                block += as_block(rows[..., n:], block.dtype)
        return total


def _add(sums: dict[Sweeps, list[Any]], sweeps: Sweeps, found: list[Any]) -> None:
    sums[sweeps] = list(map(operator.add, sums[sweeps], found)) if sweeps in sums else found


def _halves(job: Job, *, backwards: bool = False) -> list[Job]:
    """Two jobs that do the same, in the order in which to run them; none for a single step."""
    k, m = len(job.indices), job.steps
    if k > 1:
        return [job.chains(slice(k // 2)), job.chains(slice(k // 2, k))][:: -1 if backwards else 1]
    if m == 1:
        return []
    (first, second), middle = (
        ((0, m // 2), (m // 2, m))[:: -1 if backwards else 1],
        np.empty_like(job.end),
    )
    return [job.window(*first, job.start, middle), job.window(*second, middle, job.end)]


def _arrive(job: Job, row: Data) -> None:
    if job.add is not None:
        row += job.add[:, 0]
    if job.keep is not None and job.kept_steps:
        job.keep[:, 0] = row
