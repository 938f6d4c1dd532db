"""Chains of a traced function, forwards and backwards.

The chains are cut into tiles, which threads share. The steps are cut into windows, of which only
the first states are stored. To reverse a window, it is first recomputed.

Compiled code does not say what went wrong where. So a job that fails is halved until one step is
left, and that goes to the function itself, which raises the error or gives the answer.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tapebraid._engines.budget import Costs
from tapebraid._engines.chains import Bars, Chains, Destination, Indices, Keep
from tapebraid._engines.compiled.fallback import Fallback
from tapebraid._engines.compiled.jobs import Job, OutputBuffer, as_block, as_rows
from tapebraid._engines.compiled.sweeps import Sweeps
from tapebraid._engines.compiled.tiling import tiling
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import kept_landmarks, landmarks, shifted
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.threads import spread

T = TypeVar("T")
R = TypeVar("R")

_PIECE_BYTES = 2**23
"""The most states that are recomputed at once, to be read."""
_ARRAY_BYTES = 128
"""What NumPy needs for an array besides its entries."""


Sums = dict[Sweeps, list[Data]]
"""The sums of the reverse runs so far, by the sweeps that gave them."""


def leaves_of(space: ArraySpace, p: Data) -> list[Data]:
    """The leaves of p or of its tangent, each in its own dtype."""
    pairs = zip(space.leaves, space.views(p), strict=True)
    return [view[0, ...].astype(leaf.dtype, copy=False) for leaf, view in pairs]


class _StoredWindow(NamedTuple):
    first: int
    last: int
    start: Data
    stacks: list[Any]
    """For each tile, what the forward run saved; or None."""


class _Reversal(NamedTuple):
    """The reversal of one window: its job, and where the cotangents of u and of g go."""

    job: Job
    end: Destination
    keep: Destination | None
    seed: float
    native: bool

    def of(self, tile: slice) -> tuple[Job, list[OutputBuffer]]:
        """The job of one tile. It writes to buffers, so that a failure changes no cotangent."""
        buffers = [OutputBuffer(x[0][tile], x[1]) for x in (self.end, self.keep) if x]
        keep = buffers[1].rows if self.keep else None
        indices, steps, stride, start, _, add, _, _ = self.job.chains(tile)
        return Job(indices, steps, stride, start, buffers[0].rows, add, keep), buffers


class TracedChains(Chains):
    """`sweeps` run the steps. `without_objective` gives sweeps that leave the objective out.

    On the finest level, a long chain keeps a few states on its way, at which to audit the solve.
    """

    steps_in_place = True
    _is_stretch = False

    def __init__(
        self,
        kernel: Kernel,
        fallback: Fallback,
        sweeps: Sweeps,
        without_objective: Callable[[], Sweeps | None],
        steps: int,
        threads: int,
    ) -> None:
        self._kernel, self._fallback, self._threads = kernel, fallback, threads
        self._sweeps, self._without_objective = sweeps, without_objective
        self.counts_index_zero = fallback.counts_index_zero
        times = self._times = fallback.times
        self._span = times.index, steps, times.stride
        self._windows: list[_StoredWindow] = []
        self._g: Data | None = None
        self._marked = range(0)
        """The steps after which a landmark is kept."""
        self._marks: Sequence[Data] | Data = ()
        self._left: dict[int, tuple[Data, float]] = {}
        """By index, the results of the steps that were left to the function itself.

        They are kept for when the states are recomputed, since its data may have changed by then.
        """
        k, forward, backward = len(times.index), sweeps.forward, sweeps.backward
        self._size, self._out_size = forward.row_sizes
        self._lanes = sweeps.lanes(k)
        self._native = sweeps.is_native(self._lanes)
        self._is_scan = k == 1 and times.stride > 0
        sizes = self._size, forward.saved_size, forward.cost + backward.cost, sum(backward.tables)
        cut = tiling(k, steps, self._lanes, *sizes, kernel.channel.size)
        self._window, self._tiles, self._kept, self._long = cut
        row, saved = 8 * self._size, 8 * forward.saved_size
        saved += 0 if self._lanes else _ARRAY_BYTES * (1 + forward.saved)
        self.footprint = k * ((steps - 1) // self._window) * row
        self.cached = k * min(max(self._kept, self._window), steps) * saved
        self.costs = Costs(kernel.space.nbytes, saved + -(-row // self._long))

    def store_all(self) -> None:
        self._window, self._kept, self._is_stretch = self._long, self._span[1], True

    def _each(self, work: Callable[[T], R], tiles: Sequence[T], native: bool) -> list[R]:
        """`work` on each tile. Threads help only if it is `native`, and so releases the GIL."""
        return spread(work, tiles, self._threads if native else 1, self._kernel.channel.watch)

    def _running(self, operation: str) -> AbstractContextManager[None]:
        return self._kernel.running(operation, self._starts, self._times, self._span[1])

    def _job(
        self, start: Data, end: Data | None, add: Any, keep: Any, only: range | None = None
    ) -> Job:
        end = np.empty((len(start), self._out_size)) if end is None else end
        return Job(*self._span, start, end, add, keep, only)

    # Forwards

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        self._starts = u
        with self._running("scan" if self._is_scan else "apply"):
            marked = self._steps_to_mark(keep) if keep and states is None else range(0)
            return self._forward(u, g, states, ends, keep, marked)

    def _forward(
        self,
        u: Data,
        g: Data | None,
        states: Data | None,
        ends: Data | None,
        keep: Keep,
        marked: range,
    ) -> float:
        sweeps, lanes, total = self._sweeps, self._lanes, 0.0
        sweeps.ready(sweeps.forward, lanes)
        self._g = as_rows(g)
        path, end = OutputBuffer(states), OutputBuffer(ends)
        rows, only = path.rows, None
        if marked:
            self._marked, self._marks = marked, np.empty((len(u), len(marked), self._size))
            rows, only = self._marks, marked
        whole = self._job(as_rows(u), end.rows, self._g, rows, only)
        for first, job in self._in_windows(whole):
            save = keep is Keep.DERIVATIVES and self._span[1] - first <= self._kept
            advance = partial(sweeps.advance, sweeps.forward, lanes, save=save)
            jobs = list(map(job.chains, self._tiles))
            results = self._each(advance, jobs, self._native)
            for tile, done in zip(jobs, results, strict=True):
                total += self._bisect_failure(tile) if done is None else float(done.sums[0])
            stacks = [done.stack if done and save else None for done in results]
            if keep >= Keep.STATES:
                self._windows.append(_StoredWindow(first, first + job.steps, job.start, stacks))
        path.close()
        end.close()
        return total

    def _steps_to_mark(self, keep: Keep) -> range:
        """The steps by which the first chain arrives at a landmark.

        There are none if the chains are so short that their first states will do, unless they are
        part of a longer one.
        """
        indices, steps, stride = self._span
        if stride != 1 or steps == 1:
            return range(0)
        grid_steps = len(self._times.grid) - 1
        is_part = self._is_stretch or keep is Keep.LANDMARKS
        if not is_part and steps <= landmarks(grid_steps).step:
            return range(0)
        marks = kept_landmarks(grid_steps, self._kernel.space)
        return range((marks[-1] - indices[0] - 1) % marks.step, steps, marks.step)

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        indices, marked = self._span[0], self._marked
        few = slice(None, None, 1 + len(indices) // 256)
        yield indices[few], self._starts[few]
        for i in range(len(self._marks)):
            yield shifted(marked, indices[i] + 1), as_block(self._marks[i], self._starts.dtype)

    def resume(self, u: Data) -> None:
        self._starts, steps = u, self._span[1]
        if steps > self._window:
            self._forward(u, None, None, None, Keep.DERIVATIVES, range(0))
        else:
            self._windows = [_StoredWindow(0, steps, as_rows(u), [None] * len(self._tiles))]

    def _in_windows(self, whole: Job) -> Iterator[tuple[int, Job]]:
        if whole.steps <= self._window:
            yield 0, whole
            return
        start = whole.start
        for first in range(0, whole.steps, self._window):
            last = min(first + self._window, whole.steps)
            end = whole.end if last == whole.steps else np.empty_like(whole.end)
            yield first, whole.window(first, last, start, end)
            start = end

    def _run_or_bisect(self, job: Job) -> float:
        """Run a job forwards, and return the sum of its objective."""
        done = self._sweeps.advance(self._sweeps.forward, self._lanes, job)
        return self._bisect_failure(job) if done is None else float(done.sums[0])

    def _bisect_failure(self, job: Job) -> float:
        if parts := _halves(job):
            return sum(map(self._run_or_bisect, parts))
        [index] = job.indices
        if index not in self._left:
            total = self._fallback.step(job)
            self._left[index] = job.end.copy(), total
        job.end[...], total = self._left[index]
        _add_and_keep(job, job.end)
        return total

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        indices, steps, stride = self._span
        most = max(_PIECE_BYTES // (8 * self._size), 1)
        tiles: Sequence[slice] = self._tiles
        if len(self._windows) > 1 or (steps > 1 and len(indices[tiles[0]]) * steps > most):
            count = max(most // steps, 1) if len(self._windows) == 1 else 1
            tiles = [slice(i, i + count) for i in range(0, len(indices), count)]
        for tile in tiles:
            for window in self._windows:
                job = self._replayed(window, tile)
                span = [job.indices[0], job.indices[-1] + job.steps * stride]
                if wanted is None or np.ptp(np.searchsorted(wanted, span)):
                    yield from self._in_pieces(job, most)

    def _in_pieces(self, job: Job, most: int) -> Iterator[tuple[range, Data]]:
        """The states that a forward job steps from, for at `most` so many steps at a time."""
        start, stride = job.start, job.stride
        for first in range(0, job.steps, most):
            count = min(most, job.steps - first)
            taken = count - (first + count == job.steps)  # The job's last step is not needed.
            rows = np.empty((len(start), taken + 1, self._size))
            rows[:, 0] = start
            if taken:
                part = job.window(first, first + taken, start, np.empty_like(job.end))
                self._run_or_bisect(part._replace(keep=rows[:, 1:]))
                start = part.end
            indices = shifted(job.indices, first * stride)
            points = range(indices[0], indices[-1] + count * stride, stride)
            yield points, as_block(rows[:, :count].reshape(-1, self._size), self._starts.dtype)

    def for_reading(self) -> Chains:
        twin = object.__new__(TracedChains)  # `copy.copy` takes several times as long.
        windows = [_StoredWindow(first, last, start, []) for first, last, start, _ in self._windows]
        vars(twin).update(vars(self), _windows=windows)
        return twin

    def _replayed(self, window: _StoredWindow, tile: slice) -> Job:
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

    def vjp(self, bars: Bars) -> None:
        with self._running("scan_adjoint" if self._is_scan else "adjoint"):
            found = [sweeps.p_bar(totals) for sweeps, totals in self._vjp(bars).items() if totals]
            for leaves in found:  # Nothing is added unless all of it can be.
                self._fallback.require_finite(leaves)
            for leaves in found:
                views = self._kernel.parameters.space.views(bars.p)
                for view, bar in zip(views, leaves, strict=True):
                    view += bar

    def _sweeps_to_reverse(self, seed: float) -> Sweeps:
        """With a seed of zero, sweeps without the objective may need much less of the states.

        But other machine code may round the states differently. So it is not used if a decision
        depends on them, or if the forward run has saved values that only its own adjoint can read.
        """
        own = self._sweeps
        if seed or self._kept or self._size <= 16 or own.setting.function.has_exact_operations:
            return own
        other = self._without_objective()
        return other if other and other.lanes(len(self._span[0])) == self._lanes else own

    def _vjp(self, bars: Bars) -> Sums:
        sweeps = self._sweeps_to_reverse(bars.total)
        shape = (len(self._span[0]), self._out_size)
        bar = as_rows(bars.ends)
        if bar is None:
            bar = np.ndarray(shape, float, np.zeros(shape[1]), 0, (0, 8))
        sums: Sums = {}
        whole = self._job(bar, bar, as_rows(bars.states), None)
        # Threads must not add to the same row.
        native = self._native and not (bars.g and np.may_share_memory(bars.u[0], bars.g[0]))
        for window in reversed(self._windows):
            end = (np.empty(window.start.shape), False) if window.first else bars.u
            keep = bars.g and (bars.g[0][:, window.first : window.last], bars.g[1])
            back = _Reversal(
                whole.window(window.first, window.last, bar, bar), end, keep, bars.total, native
            )
            sweeps = self._reverse(sweeps, window, back, sums, bars.p)
            bar = end[0]
        return sums

    def _reverse(
        self, sweeps: Sweeps, window: _StoredWindow, back: _Reversal, sums: Sums, p_bar: Data
    ) -> Sweeps:
        """Reverse one window, and return the sweeps to go on with.

        After a failure those are the slower ones in which 0 · ∞ is 0, as it would likely recur.
        """
        ahead, tiles, used = partial(self._replayed, window), self._tiles, sweeps
        stacks = window.stacks if used is self._sweeps else [None] * len(tiles)
        used.ready(used.backward, self._lanes)
        if any(stack is None for stack in stacks):
            used.ready(used.forward, self._lanes)

        def reverse(i: int) -> list[Any] | None:
            stack = self._saved(used, ahead(tiles[i])) if stacks[i] is None else stacks[i]
            job, buffers = back.of(tiles[i])
            found = self._reversed(used, stack, job, back.seed)
            for buffer in () if found is None else buffers:
                buffer.close()
            return found

        native = back.native and used.is_native(self._lanes)
        results = self._each(reverse, range(len(tiles)), native)
        for tile, found in zip(tiles, results, strict=True):
            if found is not None:
                _add(sums, used, found)
                continue
            sweeps, (job, buffers) = used.guarded, back.of(tile)
            self._bisect_reversal(sweeps, ahead(tile), job, back.seed, sums, p_bar)
            for buffer in buffers:
                buffer.close()
        return sweeps

    def _bisect_reversal(
        self, sweeps: Sweeps, ahead: Job, back: Job, seed: float, sums: Sums, p_bar: Data
    ) -> None:
        """Reverse a tile that has failed. `ahead` is its forward job, and `back` its reversal."""
        pending, strict = [(ahead, back)], False
        while pending:
            ahead, back = pending.pop()
            found = self._reversed(sweeps, self._saved(sweeps, ahead), back, seed, strict)
            strict = True
            if found is not None:
                _add(sums, sweeps, found)
            elif halves := _halves(ahead):
                if len(ahead.indices) == 1:
                    self._run_or_bisect(halves[0])
                pending += zip(halves, reversed(_halves(back, backwards=True)), strict=True)
            else:
                bar = back.start.copy()
                _add_and_keep(back, bar)
                self._fallback.vjp(ahead.start, back._replace(start=bar), seed, p_bar)

    def _saved(self, sweeps: Sweeps, ahead: Job) -> Any:
        """What the adjoint needs, by stepping again; None if that fails."""
        done = sweeps.advance(sweeps.forward, self._lanes, ahead, save=True)
        return done and done.stack

    def _reversed(
        self, sweeps: Sweeps, stack: Any, back: Job, seed: float, strict: bool = False
    ) -> list[Any] | None:
        """The sums of a backward run; None if it fails."""
        if stack is None:
            return None
        done = sweeps.run(sweeps.backward, self._lanes, back, seed, stack)
        # In sequential stepping, an infinite slope is no error until it reaches p.
        sequential = len(self._span[0]) == 1 and self._span[2] == 1 and sweeps.setting.is_step
        passes = sweeps.zero_times_inf_is_zero and sequential and not strict
        return done.sums if done is not None and (done.finite or passes) else None

    # Tangents

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        """Each row holds a state and then its tangent, and the two are stepped together."""
        sweeps, n, (indices, steps, _) = self._sweeps, self._out_size, self._span
        body, k = sweeps.tangent(), len(indices)
        lanes = sweeps.lanes(k, body)
        sweeps.ready(body, lanes, leaves_of(self._kernel.parameters.space, dp))
        g = None
        if self._g is not None or dg is not None:
            parts = [np.zeros((k, steps, n)) if x is None else x for x in (self._g, as_rows(dg))]
            g = np.concatenate(parts, axis=-1)
        start = np.concatenate([self._windows[0].start, as_rows(du)], axis=-1)
        keep = None if dstates is None else np.empty((k, steps, 2 * n))
        whole = self._job(start, np.empty((k, 2 * n)), g, keep)

        def run_or_bisect(job: Job) -> float:
            if done := sweeps.advance(body, lanes, job):
                return float(done.sums[0])
            if parts := _halves(job):
                return sum(map(run_or_bisect, parts))
            total = self._fallback.jvp(job, dp)
            _add_and_keep(job, job.end)
            return total

        total = sum(
            run_or_bisect(job.chains(t)) for _, job in self._in_windows(whole) for t in self._tiles
        )
        for block, rows in ((dstates, keep), (dends, whole.end)):
            if block is not None and rows is not None:
                block += as_block(rows[..., n:], block.dtype)
        return total


def _add(sums: Sums, sweeps: Sweeps, found: list[Any]) -> None:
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


def _add_and_keep(job: Job, row: Data) -> None:
    """Do for a single step what a lowering does with ``job.add`` and ``job.keep``."""
    if job.add is not None:
        row += job.add[:, 0]
    if job.keep is not None and job.kept_steps:
        job.keep[:, 0] = row
