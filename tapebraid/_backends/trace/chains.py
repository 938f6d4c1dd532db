"""k chains of m steps of a traced function, forwards and backwards.

The chains are cut into tiles, which threads share, and the steps into windows, of which only the
first states are kept. The adjoint recomputes a window, then reverses it.

Compiled code does not say what went wrong where. So a job that fails is halved until one step is
left, and that goes to the function itself, which raises the error or gives the answer.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from tapebraid._backends.trace.jobs import Job
from tapebraid._backends.trace.sweeps import Sweeps
from tapebraid._vectors.space import Data
from tapebraid._vectors.threads import by_rows

_STACK_BYTES = 2**22
"""What one call saves for the adjoint: this much stays in the cache."""
_KEPT_BYTES = 2**26
"""A lone chain that saves no more than this is not recomputed, nor are long ones of small steps."""
_SMALL_BYTES = 64
_TILE_COST, _WINDOW_COST = 10**8, 10**9
"""In operations. A call must not run for long, as it does not look for interrupts."""
_BATCH_BYTES, _BATCH_CHAINS, _BATCH_STEPS = 2**20, 8192, 256

_UNTRIED: Any = object()


class Host(Protocol):
    """What chains need of their kernel. Single steps take and give rows of float64."""

    threads: int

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


def _wide(block: Data) -> Any:
    return complex if block.dtype.kind == "c" else float


def _is_rows(block: Data) -> bool:
    contiguous = block.shape[-1] == 1 or block.strides[-1] == block.itemsize
    return block.dtype == _wide(block) and contiguous


def as_rows(block: Any) -> Any:
    """A block's points as contiguous rows of float64."""
    if block is None:
        return None
    return (block if _is_rows(block) else np.array(block, _wide(block), order="C")).view(float)


@contextmanager
def _filling(block: Data | None, add: bool = False, threads: int = 1) -> Iterator[Any]:
    """Rows to write to, which then are, or are added to, `block`."""
    if block is None or (_is_rows(block) and not add):
        yield as_rows(block)
        return
    rows = np.empty(block.shape, _wide(block))
    yield rows.view(float)
    if add:
        by_rows(np.ndarray.__iadd__, threads, block, rows)
    else:
        block[...] = rows


class TracedChains:
    """See `Chains`. `without_objective` gives the sweeps to reverse with where its seed is zero."""

    def __init__(
        self,
        host: Host,
        sweeps: Sweeps,
        without_objective: Callable[[], Sweeps],
        indices: range,
        steps: int,
        stride: int,
    ) -> None:
        self._host, self._sweeps, self._without_objective = host, sweeps, without_objective
        self._span = indices, steps, stride
        self._windows: list[_Window] = []
        self._left: dict[int, tuple[Data, float]] = {}
        """What the function itself gave. When states are recomputed, its data may have changed."""
        k, forward = len(indices), sweeps.forward
        self._size, self._out_size = (
            x[0][0][0] for x in (forward.program.inputs, forward.program.results)
        )
        self._lanes = lanes = sweeps.lanes(k)
        saved, cost = 8 * max(forward.saved_size, 1), forward.cost + sweeps.backward.cost
        if lanes:
            window = min(_STACK_BYTES // saved, _WINDOW_COST // cost) // lanes
            self._window = min(max(window, 1), steps)
            tile = min(_STACK_BYTES // saved, _TILE_COST // cost) // self._window
        else:
            tile = min(max(_BATCH_BYTES // (8 * self._size), 1), _BATCH_CHAINS, k)
            self._window = min(max(8 * _STACK_BYTES // (tile * saved), 1), _BATCH_STEPS, steps)
        unit = max(lanes, 1)
        groups, count = -(-k // unit), -(-k // max(tile, unit))
        cuts = [unit * (groups * i // count) for i in range(count + 1)]
        self._tiles = [slice(a, b) for a, b in pairwise(cuts) if a < b]
        is_long = k == 1 or (steps >= 16 and saved <= _SMALL_BYTES)
        fits = bool(lanes) and is_long and k * steps * saved <= _KEPT_BYTES
        self._keeps = fits or steps * saved <= 4 * self._size

    def _job(self, start: Data, end: Data | None, add: Any, keep: Any) -> Job:
        end = np.empty((len(start), self._out_size)) if end is None else end
        return Job(*self._span, start, end, add, keep)

    # Forwards

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, *, recording: bool
    ) -> float:
        sweeps, lanes, total = self._sweeps, self._lanes, 0.0
        sweeps.ready(sweeps.forward, lanes)
        self._g, self._dtype, save = as_rows(g), u.dtype, recording and self._keeps
        with _filling(states) as keep, _filling(ends) as end:
            whole = self._job(as_rows(u), end, self._g, keep)
            for first, job in self._in_windows(whole):
                jobs = list(map(job.chains, self._tiles))
                advance = partial(sweeps.advance, sweeps.forward, lanes, save=save)
                results = self._host.each(advance, jobs, native=sweeps.is_native(lanes))
                for tile, done in zip(jobs, results, strict=True):
                    total += self._mend(tile) if done is None else float(done.sums[0])
                stacks = [done.stack if done and save else None for done in results]
                self._windows.append(_Window(first, first + job.steps, job.start, stacks))
        return total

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
                job = self._replayed(window).chains(tile)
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
                wide = rows.reshape(-1, self._size).view(np.result_type(self._dtype, float))
                yield points, wide.astype(self._dtype, copy=False)

    def bare(self) -> "TracedChains":
        twin = copy(self)
        twin._windows = [window._replace(stacks=[]) for window in self._windows]
        return twin

    def _replayed(self, window: _Window) -> Job:
        job = self._job(window.start, None, self._g, None)
        return job.window(window.first, window.last, job.start, job.end)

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
        if not (seed or self._keeps) and self._size > 16:
            sweeps = self._without_objective()  # which may need much less of the states
            sweeps = sweeps if sweeps.lanes(len(self._span[0])) == self._lanes else self._sweeps
        shape = (len(self._span[0]), self._out_size)
        bar = np.broadcast_to(np.zeros(shape[1]), shape) if ends_bar is None else as_rows(ends_bar)
        sums: dict[Sweeps, list[Any]] = {}
        filling = partial(_filling, threads=self._host.threads)
        with filling(*u_bar) as end, filling(*(g_bar or (None,))) as keep:
            whole = self._job(bar, end, as_rows(states_bar), keep)
            for window in reversed(self._windows):
                earlier = np.empty_like(end) if window.first else end
                back = whole.window(window.first, window.last, bar, earlier)
                sweeps = self._reverse(sweeps, window, back, seed, sums, p_bar)
                bar = earlier
        for used, totals in sums.items():
            self._host.add(p_bar, used.p_bar(totals))

    def _reverse(
        self, sweeps: Sweeps, window: _Window, back: Job, seed: float, sums: Any, p_bar: Data
    ) -> Sweeps:
        """One window. Returns the sweeps to go on with, which stay careful once that was needed."""
        ahead, lanes = self._replayed(window), self._lanes
        jobs = [(ahead.chains(tile), back.chains(tile)) for tile in self._tiles]
        stacks = window.stacks if sweeps is self._sweeps else [None] * len(jobs)
        sweeps.ready(sweeps.backward, lanes)
        if any(stack is None for stack in stacks):
            sweeps.ready(sweeps.forward, lanes)

        def reverse(i: int, sweeps: Sweeps = sweeps) -> list[Any] | None:
            stack = self._saved(sweeps, jobs[i][0]) if stacks[i] is None else stacks[i]
            return self._pulled(sweeps, stack, jobs[i][1], seed)

        results = self._host.each(reverse, range(len(jobs)), native=sweeps.is_native(lanes))
        pending = [(sweeps, found, *pair) for found, pair in zip(results, jobs, strict=True)][::-1]
        while pending:
            used, found, ahead, back = pending.pop()
            if found is _UNTRIED:
                found = self._pulled(used, self._saved(used, ahead), back, seed, strict=True)
            if found is None and not used.careful:
                used = sweeps = sweeps.carefully
                found = self._pulled(used, self._saved(used, ahead), back, seed)
            if found is not None:
                old = sums.get(used)
                sums[used] = found if old is None else list(map(np.add, old, found))
            elif halves := _halves(ahead):
                if len(ahead.indices) == 1:
                    self._surely(halves[0])
                pairs = zip(halves, reversed(_halves(back, backwards=True)), strict=True)
                pending += [(used, _UNTRIED, *pair) for pair in pairs]
            else:
                bar = back.start.copy()
                _arrive(back, bar)
                self._host.step_back(ahead.start, back._replace(start=bar), seed, p_bar)
        return sweeps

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
        with ExitStack() as stack:
            for block, rows in ((dstates, keep), (dends, whole.end)):
                if block is not None and rows is not None:
                    stack.enter_context(_filling(block, add=True))[...] = rows[..., n:]
        return total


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
    if job.keep is not None:
        job.keep[:, 0] = row
