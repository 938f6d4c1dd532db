"""A user's function run on blocks: point by point, or in batches of a bounded size."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._comm.failure import mark_level
from tapebraid._compiler.ir.fourier_calls import Transform
from tapebraid._engines.finite import check_adjoints, check_values
from tapebraid._engines.misfit import misfit
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._errors import BareFormError, TapebraidError
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import StructureError, flatten

BATCH_BYTES = 2**20
"""Smaller batches pay more for calls, and larger ones for memory traffic."""
BATCH_POINTS = 8192


class Work:
    """Calls made, points processed and seconds spent, by (operation, level)."""

    def __init__(self) -> None:
        self.calls: Counter[tuple[str, int]] = Counter()
        self.points: Counter[tuple[str, int]] = Counter()
        self.seconds: dict[tuple[str, int], float] = {}


class Prices(NamedTuple):
    """A model of the seconds for a step and for its adjoint. It never comes from a clock."""

    alone: tuple[float, float]
    """In sequential stepping."""
    wide: tuple[float, float]
    """For each of many independent steps."""
    call: float = 0.0
    """What a batch costs besides."""
    width: int = 1
    """The steps that are taken at once, and cost as much however few of them are wanted."""
    threaded: bool = False
    tried: bool = False
    """Whether `Kernel.trial` works."""
    retrace: float = 0.0
    """What each further length of step costs to prepare."""
    autonomous: bool = False
    """Whether the step and its objective read no data, nor the time."""
    tables: int = 0
    """The entries of p that steps look up, all of which each reversal has to go through."""


class Chains(Protocol):
    """k chains of m steps u ← Φ(u) + g, with the objective at each state that is stepped from.

    Blocks of steps have shape (k, m, ...), by the point at which a step arrives. None is zero, or
    not wanted. Index 0 takes no part in the objective.
    """

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, *, recording: bool
    ) -> float:
        """Fill `states` and `ends`, and return the objective."""

    def resume(self, u: Data) -> None:
        """In place of `forward`, for single steps that have been taken before."""

    def backward(
        self,
        seed: float,
        states_bar: Data | None,
        ends_bar: Data | None,
        u_bar: tuple[Data, bool],
        g_bar: tuple[Data, bool] | None,
        p_bar: Data,
    ) -> None:
        """Add to `p_bar`. The other two come with whether to add to them, or to fill them."""

    def tangent(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        """Add to `dstates` and `dends`, and return the objective's tangent."""

    def states(self, wanted: Any = None) -> Iterator[tuple[range, Data]]:
        """Recompute, in order, the states that were stepped from: at least those `wanted`."""

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        """States from all along the chains, which it has at hand without stepping again."""

    def bare(self) -> "Chains":
        """A copy that keeps only what `states` needs."""

    def stored(self) -> Iterator[Data]:
        """What it keeps."""


class Kernel:
    """The map (u, p) -> f(u, p, at) from `space` to `target`, and its derivatives.

    The function is given copies, and what it returns is checked and copied, so it may work in
    place and reuse buffers. A subclass may replace the methods that handle one batch.
    """

    def __init__(
        self, rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
    ) -> None:
        self.rules, self.space, self.target = rules, space, target
        self.parameters, self.channel = parameters, channel
        self.batched = rules.vectorized
        self.bare = False
        """Whether the vectorized function is known to take a point without a time axis too."""
        self.work = Work()
        self.remarks: list[str] = []
        self.seconds_before = 0.0
        """Spent on tracing and compiling."""
        self._ops = (_ops_of(space), _ops_of(target))
        point = max(space.planned_bytes, target.planned_bytes, 1)
        self._size = min(max(BATCH_BYTES // point, 1), BATCH_POINTS)

    @property
    def batch_points(self) -> int:
        """The most points in one batch."""
        return self._size

    @property
    def pays_per_batch(self) -> bool:
        """Whether a batch has a cost of its own, however few its points."""
        return self.batched

    def batches(self, count: int, *, backwards: bool = False) -> Iterable[slice]:
        """Cut `count` points into batches, whose sizes differ by at most one."""
        n = -(-count // self._size)
        order = reversed(range(n)) if backwards else range(n)
        return (slice(count * j // n, count * (j + 1) // n) for j in order)

    @cached_property
    def _adjoint(self) -> Callable[..., Any]:
        return self.rules.adjoint(opaque=self._ops != (None, None))

    @property
    def engine(self) -> str:
        """What runs the function, as `result.stats` names it."""
        return self.rules.derivatives.name

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the function ran."""
        return self.remarks

    @property
    def compile_seconds(self) -> float:
        return self.seconds_before

    def prices(self, times: Times, p: Data, objective: "Kernel | None") -> Prices:
        """Those of a typical function of NumPy, as nothing is known of this one."""
        entries, call = 1e-9 * self.space.planned_bytes, 1.5e-5
        ratio = 1.5 if self.rules.hand_adjoint else 10.0  # tracing each call is slow
        alone = (call + entries, ratio * call + 2 * entries)
        if self.batched:
            return Prices(alone, (2.5 * entries + 2e-8, 4 * entries + 5e-8), 2 * sum(alone))
        return Prices(alone, alone)

    def trial(self, u: Data, times: Times, steps: int, p: Data, every: bool) -> Data | None:
        """Where each state of `u` gets to, or after `every` step. `times` may be one for all.

        None if that fails, or if the user's function would notice.
        """
        return None

    def takes_chains(self, times: Times, p: Data, objective: "Kernel | None" = None) -> bool:
        """Whether `chains` gives any, on the level of `times`."""
        return False

    def chains(
        self, times: Times, steps: int, p: Data, objective: "Kernel | None" = None
    ) -> Chains | None:
        """A chain of `steps` steps from each of `times`, if this kernel can take it as a whole."""
        return None

    # What the guards ask

    @property
    def direct(self) -> "Kernel":
        """A kernel that calls the user's own function, and not a trace of it."""
        return self

    @property
    def is_traced(self) -> bool:
        """Whether the function was traced, so that its shapes and derivatives need no test."""
        return False

    @property
    def stateless(self) -> bool:
        """Whether a call is known to leave nothing behind."""
        return False

    def points_to_audit(self, steps: int, objective: "Kernel | None") -> int:
        """At how many points to `audit` a solve of so many `steps`; 0 if there is no need."""
        return 0

    def audit(
        self, u: Data, times: Times, p: Data, objective: "Kernel | None"
    ) -> "tuple[Kernel, str] | None":
        """Compare what ran in the solve with the user's function, on the states `u`.

        An `objective` that ran along with this step is compared too. Returns the kernel that
        differs, and how.
        """
        return None

    def withdraw(self, reason: str) -> None:
        """After a failed `audit`: see that the function's next kernel calls it."""

    def transforms(self, u: Data, times: Times, p: Data) -> list[Transform]:
        """The Fourier transforms that a vectorized function takes of the batch `u`, in order.

        `times` is one point, which all states share. The list is empty if they cannot be seen.
        """
        leaves, structure = flatten(self.parameters.batch(p, times.rows), is_fixed)
        pairs = zip(leaves, self.parameters.by_row, strict=True)
        q = structure.build(x.repeat(len(u), -1) if by_row else x for x, by_row in pairs)
        fields: list[Any] = [np.repeat(x, len(u)) if np.ndim(x) else x for x in times.batch()]
        at = TimePoint(*fields, t_next=times.t_next.repeat(len(u)))
        with batch_of(len(u)), np.errstate(all="ignore"):
            args = self._arrays()[0].batch(u), q
            return self.rules.derivatives.transforms(self.rules.call, args, (at,))

    # Independent points

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        """out_i = f(u_i)"""
        for part in self._parts(len(u)):
            states, when, results = u[part], times[part], out[part]
            with self.running("apply", when):
                self._apply(states, when, p, results)
                check_values(self, states, when, results)

    def adjoint(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        """u_bar_i += (∂f/∂u)ᵀ bar_i, or = without `add`; and p_bar += Σ (∂f/∂p)ᵀ bar_i"""
        for part in self._parts(len(u)):
            arguments = (u[part], times[part], p, bar[part], u_bar[part], p_bar)
            with self.running("adjoint", arguments[1]):
                self._pull(*arguments, add)
                check_adjoints(self, self._pull, arguments)

    def tangent(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        """out_i += ∂f/∂u du_i + ∂f/∂p dp"""
        for part in self._parts(len(u)):
            with self.running("tangent", times[part]):
                self._push(u[part], times[part], p, du[part], dp, out[part])

    # Points in sequence: `u` and its derivatives have one more row than `times`

    def scan(self, u: Data, times: Times, p: Data) -> None:
        """u_{i+1} += f(u_i), for i = 0, 1, ..."""
        for part in self._parts(len(times)):
            states = u[part.start : part.stop + 1]
            with self.running("scan", times[part]):
                try:
                    self._scan(states, times[part], p)
                except Exception:  # perhaps only because an earlier step gave NaN
                    check_values(self, states[:-1], times[part], states[1:])
                    raise
                check_values(self, states[:-1], times[part], states[1:])

    def scan_adjoint(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        """u_bar_i += (∂f/∂u)ᵀ u_bar_{i+1}, for i = ..., 1, 0; and likewise p_bar."""
        for part in self._parts(len(times), backwards=True):
            bars = u_bar[part.start : part.stop + 1]
            with self.running("scan_adjoint", times[part]):
                self._scan_adjoint(u[part], times[part], p, bars, p_bar)
                arguments = (u[part], times[part], p, bars[1:], bars[:-1], p_bar)
                check_adjoints(self, self._pull, arguments, sequential=times.stride == 1)

    def scan_tangent(self, u: Data, times: Times, p: Data, du: Data, dp: Data) -> None:
        """du_{i+1} += ∂f/∂u du_i + ∂f/∂p dp, for i = 0, 1, ..."""
        for i in range(len(times)):
            self.tangent(u[i : i + 1], times[i : i + 1], p, du[i : i + 1], dp, du[i + 1 : i + 2])

    def scan_tangents(
        self, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Data
    ) -> Data:
        """`scan_tangent` from each row of `du` and `dp`: shape (k, len(wanted), n), by index."""
        if self._suits_jacobians(u, p):
            n, found, dots = du.shape[1], np.repeat(du[:, None], len(wanted), axis=1), du
            marks = set(wanted.tolist())
            for first in range(0, len(times), 512):
                part = slice(first, min(first + 512, len(times)))
                both = self._jacobians(u[part], times[part], p)
                for i, (by_u, by_p) in enumerate(zip(both[:, :n], dp @ both[:, n:], strict=True)):
                    dots = dots @ by_u + by_p
                    if first + i + 1 in marks:
                        found[:, wanted == first + i + 1] = dots[:, None]
            if np.isfinite(found).all():  # An infinite slope may belong to what does not move.
                return found
        found = np.empty((len(du), len(wanted), du.shape[1]), du.dtype)
        for j in range(len(du)):
            dots = np.zeros_like(u)
            dots[0] = du[j]
            self.scan_tangent(u, times, p, dots, dp[j : j + 1])
            found[j] = dots[wanted]
        return found

    def _suits_jacobians(self, u: Data, p: Data) -> bool:
        """Whether it is quicker to find the Jacobians of all steps at once, and multiply them."""
        n, is_real = u.shape[1], np.result_type(u, p).kind == "f"
        return self.pays_per_batch and is_real and n <= 32 and n * (n + p.size) <= 2000

    def _jacobians(self, u: Data, times: Times, p: Data) -> Data:
        """For each point, a row for each entry of u and then of p: the tangent along it."""
        n = u.shape[1]
        found = np.zeros((n + p.size, len(u), n), u.dtype)
        for unit, out in zip(np.eye(len(found))[:, None], found, strict=True):
            du = unit[:, :n].repeat(len(u), axis=0).astype(u.dtype)
            self.tangent(u, times, p, du, unit[:, n:], out)
        return found.swapaxes(0, 1)

    def tries(self, u: Data, times: Times, p: Data, out: Data) -> bool:
        """`apply`, or from a single state all steps in turn. False if any fails, for any reason."""
        try:
            if len(u) > 1:
                self.apply(u, times, p, out)
            else:
                states = self.space.zeros(len(times) + 1)
                states[:1] = u
                self.scan(states, times, p)
                out[...] = states[1:]
        except Exception:
            return False
        return True

    # One batch

    def _in_batch(self, count: int) -> bool:
        return self.batched and not (self.bare and count == 1)

    def call_once(self, function: Callable[..., Any], u: Data, times: Times, p: Data) -> Any:
        """`function` on the arguments that the user's own would get for the one point `u`."""
        if not self._in_batch(1):
            [(_, x, q, at)] = self._points(u, p, times)
            return function(x, q, at)
        with batch_of(1):
            q = self.parameters.batch(p, times.rows)
            return function(self._arrays()[0].batch(u), q, times.batch())

    def _apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        call = self.rules.call
        if self._in_batch(len(u)):
            space, target = self._arrays()
            with batch_of(len(u)):
                result = call(space.batch(u), self.parameters.batch(p, times.rows), times.batch())
            target.put_batch(out, result)
            return
        put = self.target.cursor(out).put
        with self._bare_form(lambda: self._apply(u, times, p, out)):
            for i, x, q, at in self._points(u, p, times):
                put(i, call(x, q, at))

    def _pull(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        if not self._in_batch(len(u)):
            # Adding up at the end is quicker than point by point.
            found = self.space.empty(len(u)) if add else u_bar
            bars, put = self.target.copies(bar[::-1]), self.space.cursor(found[::-1]).put
            self._pull_points(u, times, p, bar, bars, put, p_bar)
            if add:
                self.space.accumulate(u_bar, 1, found)
            return
        space, target = self._arrays()
        with batch_of(len(u)):
            q = self.parameters.batch(p, times.rows)
            result = self._adjoint(space.batch(u), q, times.batch(), target.batch(bar))
        x_bar, q_bar = _pair(result)
        space.put_batch(u_bar, x_bar, add=add)
        self.parameters.add_batch(p_bar, times.rows, q_bar)

    def _pull_points(
        self,
        u: Data,
        times: Times,
        p: Data,
        bar: Data,
        bars: Iterator[Any],
        store: Callable[[int, Any], None],
        p_bar: Data,
    ) -> None:
        """Last point first: take its bar from `bars`, the points of `bar`, and `store` u_bar."""
        adjoint, back, rows, i = self._adjoint, times[::-1], times.rows[::-1], 0
        add_p = self.parameters.adder(p_bar)

        def as_batch() -> None:
            one = slice(len(u) - 1 - i, len(u) - i)
            self._pull(u[one], times[one], p, bar[one], self.space.zeros(1), p_bar)

        with self._bare_form(as_batch):
            for i, x, q, at in self._points(u[::-1], p, back):
                pair = adjoint(x, q, at, next(bars))
                x_bar, q_bar = pair if type(pair) is tuple and len(pair) == 2 else _pair(pair)
                store(i, x_bar)
                if q_bar is not None:
                    add_p(rows[i], q_bar)

    def _push(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        tangent, rows = self.rules.tangent, times.rows
        if self.batched:
            space, target = self._arrays()
            q, dq = self.parameters.batch(p, rows), self.parameters.batch(dp, rows)
            with batch_of(len(u)):
                result = tangent(space.batch(u), q, times.batch(), space.batch(du), dq)
            target.put_batch(out, result, add=True)
            return
        dus = self.space.copies(du)
        add, dqs = self.target.cursor(out).add, self.parameters.points(dp, rows)
        for i, x, q, at in self._points(u, p, times):
            add(i, tangent(x, q, at, next(dus), next(dqs), self._ops))

    def _scan(self, u: Data, times: Times, p: Data) -> None:
        if self._in_batch(1):
            out = self.space.empty(1)
            for i in self.channel.watch(range(len(times))):
                self._apply(u[i : i + 1], times[i : i + 1], p, out)
                self.space.accumulate(u[i + 1 : i + 2], 1, out)
            return
        call, i = self.rules.call, 0

        def as_batch() -> None:
            self._apply(u[i : i + 1], times[i : i + 1], p, self.space.empty(1))

        with self._bare_form(as_batch), _by_rows(u) as rows:
            get, _, add = self.space.cursor(rows)
            for i, _, q, at in self._points(None, p, times):
                add(i + 1, call(get(i), q, at))

    def _scan_adjoint(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        if not self._in_batch(1):
            with _by_rows(u_bar) as rows:
                # Each bar is read only after the point behind it has added to it.
                bars = map(self.space.cursor(rows).get, range(len(times), 0, -1))
                add = self.space.cursor(rows[-2::-1]).add
                self._pull_points(u, times, p, rows[1:], bars, add, p_bar)
            return
        for i in self.channel.watch(reversed(range(len(times)))):
            one = slice(i, i + 1)
            self._pull(u[one], times[one], p, u_bar[i + 1 : i + 2], u_bar[one], p_bar)

    # Bookkeeping

    @contextmanager
    def _bare_form(self, as_batch: Callable[[], None]) -> Iterator[None]:
        """Tell a function's own failure from one that comes of leaving out its time axis."""
        try:
            yield
        except Exception as error:
            if self.batched:
                self.bare = False
                with suppress(Exception):
                    as_batch()
                    error = BareFormError(f"{self.rules.name} needs a time axis: {error}")
                self.bare = not isinstance(error, BareFormError)
            raise error

    def _arrays(self) -> tuple[ArraySpace, ArraySpace]:
        if isinstance(self.space, ArraySpace) and isinstance(self.target, ArraySpace):
            return self.space, self.target
        raise ValueError(
            f"vectorized=True needs states made of arrays, but {self.rules.name} is given an "
            "opaque one. Remove vectorized=True."
        )

    def _points(
        self, u: Data | None, p: Data, times: Times
    ) -> Iterable[tuple[int, Any, Any, TimePoint]]:
        """For each point, its position and the arguments (u, p, at)."""
        states = repeat(None) if u is None else self.space.copies(u)
        qs = self.parameters.points(p, times.rows)
        return self.channel.watch(zip(range(len(times)), states, qs, times.points(), strict=False))

    def _parts(self, count: int, *, backwards: bool = False) -> Iterable[slice]:
        return self.channel.watch(self.batches(count, backwards=backwards))

    @contextmanager
    def running(self, operation: str, times: Times, steps: int = 1) -> Iterator[None]:
        """Count the work of `steps` steps from each point, and say of a failure where it was."""
        start = time.perf_counter() - self.compile_seconds
        try:
            yield
        except StructureError as error:
            raise misfit(self.rules, operation, error, self.target) from None
        except Exception as error:
            mark_level(error, times.level)
            if hasattr(error, "add_note") and not (
                isinstance(error, TapebraidError) or self.is_traced
            ):
                first, last = times.index[0], times.index[-1]
                span = f"index {first}" if first == last else f"an index from {first} to {last}"
                error.add_note(f"In {self.rules.name}, on level {times.level}, at {span}.")
            raise
        finally:
            key = (operation, times.level)
            seconds = time.perf_counter() - self.compile_seconds - start
            self.work.calls[key] += 1
            self.work.points[key] += len(times) * steps
            self.work.seconds[key] = self.work.seconds.get(key, 0.0) + seconds
        if not (self.bare and len(times) == 1):
            quickest = self.rules.quickest
            quickest[operation] = min(seconds, quickest.get(operation, seconds))


@contextmanager
def _by_rows(block: Data) -> Iterator[Data]:
    """`block` with each point contiguous, as a sweep wants it. Changes are written back."""
    rows = np.ascontiguousarray(block)
    try:
        yield rows
    finally:
        if rows is not block:
            block[...] = rows


def _ops_of(space: Space) -> VectorSpace | None:
    return space.ops if isinstance(space, OpaqueSpace) else None


def _pair(result: Any) -> tuple[Any, Any]:
    if not isinstance(result, (tuple, list)) or len(result) != 2:
        raise StructureError(f"a {type(result).__name__} in place of a pair")
    return result[0], result[1]
