"""A user's function run on blocks: point by point, or in batches that fit the cache."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, cast

import numpy as np

from tapebraid._backends.batch import batch_of
from tapebraid._comm.channel import Channel
from tapebraid._comm.failure import mark_level
from tapebraid._errors import BareFormError, NonFiniteError
from tapebraid._functions.misfit import misfit
from tapebraid._functions.parameters import Parameters
from tapebraid._functions.rules import Rules
from tapebraid._functions.timepoint import TimePoint
from tapebraid._functions.times import Times
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError

BATCH_BYTES = 2**19
"""A batch and a few temporaries of its size should stay in a core's own cache."""
BATCH_POINTS = 8192


class Work:
    """Calls made, points processed and seconds spent, by (operation, level)."""

    def __init__(self) -> None:
        self.calls: Counter[tuple[str, int]] = Counter()
        self.points: Counter[tuple[str, int]] = Counter()
        self.seconds: dict[tuple[str, int], float] = {}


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
        self._ops = (_ops_of(space), _ops_of(target))
        point = max(space.planned_bytes, target.planned_bytes, 1)
        self._size = min(max(BATCH_BYTES // point, 1), BATCH_POINTS)

    @property
    def batch_points(self) -> int:
        """The most points in one batch."""
        return self._size

    @cached_property
    def _adjoint(self) -> Callable[..., Any]:
        return self.rules.adjoint(opaque=self._ops != (None, None))

    def recall(self, on: bool) -> None:
        """Say whether the same points will now be differentiated again and again, at one p."""
        generated = self.rules.hand_adjoint is None and self.rules.backend == "autograd"
        if generated and (on or "_adjoint" in vars(self)):
            cast(Any, self._adjoint).recall(on)

    # Independent points

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        """out_i = f(u_i)"""
        for part in self._parts(len(u)):
            states, when, results = u[part], times[part], out[part]
            with self._running("apply", when):
                self._apply(states, when, p, results)
                self._check_values(states, when, results)

    def adjoint(self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data) -> None:
        """u_bar_i += (∂f/∂u)ᵀ bar_i and p_bar += Σ (∂f/∂p)ᵀ bar_i"""
        for part in self._parts(len(u)):
            arguments = (u[part], times[part], p, bar[part], u_bar[part], p_bar)
            with self._running("adjoint", arguments[1]):
                self._pull(*arguments)
                self._check_adjoints(*arguments)

    def tangent(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        """out_i += ∂f/∂u du_i + ∂f/∂p dp"""
        for part in self._parts(len(u)):
            with self._running("tangent", times[part]):
                self._push(u[part], times[part], p, du[part], dp, out[part])

    # Points in sequence: `u` and its derivatives have one more row than `times`

    def scan(self, u: Data, times: Times, p: Data) -> None:
        """u_{i+1} += f(u_i), for i = 0, 1, ..."""
        for part in self._parts(len(times)):
            states = u[part.start : part.stop + 1]
            with self._running("scan", times[part]):
                try:
                    self._scan(states, times[part], p)
                except Exception:  # perhaps only because an earlier step gave NaN
                    self._check_values(states[:-1], times[part], states[1:])
                    raise
                self._check_values(states[:-1], times[part], states[1:])

    def scan_adjoint(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        """u_bar_i += (∂f/∂u)ᵀ u_bar_{i+1}, for i = ..., 1, 0; and likewise p_bar."""
        for part in self._parts(len(times), backwards=True):
            bars = u_bar[part.start : part.stop + 1]
            with self._running("scan_adjoint", times[part]):
                self._scan_adjoint(u[part], times[part], p, bars, p_bar)
                self._check_adjoints(u[part], times[part], p, bars[1:], bars[:-1], p_bar)

    def scan_tangent(self, u: Data, times: Times, p: Data, du: Data, dp: Data) -> None:
        """du_{i+1} += ∂f/∂u du_i + ∂f/∂p dp, for i = 0, 1, ..."""
        for i in range(len(times)):
            self.tangent(u[i : i + 1], times[i : i + 1], p, du[i : i + 1], dp, du[i + 1 : i + 2])

    # One batch

    def _in_batch(self, count: int) -> bool:
        return self.batched and not (self.bare and count == 1)

    def _apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        call = self.rules.call
        if self._in_batch(len(u)):
            space, target = self._arrays()
            with batch_of(len(u)):
                result = call(space.batch(u), self.parameters.batch(p, times.rows), times.batch())
            target.put_batch(out, result)
            return
        get, put = self.space.cursor(u).get, self.target.cursor(out).put
        with self._bare_form(lambda: self._apply(u, times, p, out)):
            for i, (q, at) in enumerate(self._points(p, times)):
                put(i, call(get(i), q, at))

    def _pull(self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data) -> None:
        if not self._in_batch(len(u)):
            self._pull_points(u, times, p, bar, u_bar, p_bar)
            return
        space, target = self._arrays()
        q = self.parameters.batch(p, times.rows)
        with batch_of(len(u)):
            result = self._adjoint(space.batch(u), q, times.batch(), target.batch(bar))
        x_bar, q_bar = _pair(result)
        space.put_batch(u_bar, x_bar, add=True)
        self.parameters.add_batch(p_bar, times.rows, q_bar)

    def _pull_points(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data
    ) -> None:
        """Last point first, so that `bar` may be `u_bar` shifted by one."""
        adjoint, back, rows, i = self._adjoint, times[::-1], times.rows[::-1], 0
        get, get_bar = self.space.cursor(u[::-1]).get, self.target.cursor(bar[::-1]).get
        add, add_p = self.space.cursor(u_bar[::-1]).add, self.parameters.adder(p_bar)

        def as_batch() -> None:
            one = slice(len(u) - 1 - i, len(u) - i)
            self._pull(u[one], times[one], p, bar[one], u_bar[one], p_bar)

        with self._bare_form(as_batch):
            for i, (q, at) in enumerate(self._points(p, back)):
                pair = adjoint(get(i), q, at, get_bar(i))
                x_bar, q_bar = pair if type(pair) is tuple and len(pair) == 2 else _pair(pair)
                add(i, x_bar)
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
        get, get_du = self.space.cursor(u).get, self.space.cursor(du).get
        add, dqs = self.target.cursor(out).add, self.parameters.points(dp, rows)
        for i, (dq, (q, at)) in enumerate(zip(dqs, self._points(p, times), strict=True)):
            add(i, tangent(get(i), q, at, get_du(i), dq, self._ops))

    def _scan(self, u: Data, times: Times, p: Data) -> None:
        if self._in_batch(1):
            out = self.space.empty(1)
            for i in self.channel.watch(range(len(times))):
                self._apply(u[i : i + 1], times[i : i + 1], p, out)
                self.space.accumulate(u[i + 1 : i + 2], 1, out)
            return
        call, (get, _, add) = self.rules.call, self.space.cursor(u)
        i = 0

        def as_batch() -> None:
            self._apply(u[i : i + 1], times[i : i + 1], p, self.space.empty(1))

        with self._bare_form(as_batch):
            for i, (q, at) in enumerate(self._points(p, times)):
                add(i + 1, call(get(i), q, at))

    def _scan_adjoint(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        if not self._in_batch(1):
            self._pull_points(u, times, p, u_bar[1:], u_bar[:-1], p_bar)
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

    def _points(self, p: Data, times: Times) -> Iterable[tuple[Any, TimePoint]]:
        pairs = zip(self.parameters.points(p, times.rows), times.points(), strict=True)
        return self.channel.watch(pairs)

    def _parts(self, count: int, *, backwards: bool = False) -> Iterable[slice]:
        return self.channel.watch(cut(count, self._size, backwards=backwards))

    @contextmanager
    def _running(self, operation: str, times: Times) -> Iterator[None]:
        """Count the work, and say of a failure where it happened."""
        start = time.perf_counter()
        try:
            yield
        except StructureError as error:
            raise misfit(self.rules, operation, error, self.target) from None
        except Exception as error:
            mark_level(error, times.level)
            raise
        finally:
            key = (operation, times.level)
            seconds = time.perf_counter() - start
            self.work.calls[key] += 1
            self.work.points[key] += len(times)
            self.work.seconds[key] = self.work.seconds.get(key, 0.0) + seconds
        if not (self.bare and len(times) == 1):
            quickest = self.rules.quickest
            quickest[operation] = min(seconds, quickest.get(operation, seconds))

    def _place(self, times: Times, i: int) -> str:
        return (
            f"at index {times.index[i]} (t = {times.t[i]:.6g}) on level {times.level}, "
            f"rank {self.channel.rank}"
        )

    def _check_values(self, u: Data, times: Times, out: Data) -> None:
        i = self.target.first_non_finite(out)
        if i is not None:
            size = np.sqrt(self.space.dot(u[i : i + 1], u[i : i + 1]))
            raise NonFiniteError(
                f"NaN or infinity came from {self.rules.name} {self._place(times, i)}, given a "
                f"state of norm {size:.3g}. Look for an unstable step size, a division by zero, "
                "or a root or logarithm of a negative number."
            )

    def _check_adjoints(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data
    ) -> None:
        def finite(x_bar: Data, q_bar: Data, rows: range) -> bool:
            return self.space.first_non_finite(x_bar) is None and self.parameters.finite(
                q_bar, rows
            )

        if finite(u_bar, p_bar, times.rows):
            return
        # p_bar is a sum over the batch, so find the culprit by going through it again.
        x_bar, q_bar = self.space.zeros(1), self.parameters.space.zeros(1)
        for i in reversed(range(len(u))):
            one = slice(i, i + 1)
            self._pull(u[one], times[one], p, bar[one], x_bar, q_bar)
            if not finite(x_bar, q_bar, times[one].rows):
                break
        size = np.sqrt(self.target.dot(bar[one], bar[one]))
        raise NonFiniteError(
            f"NaN or infinity came from the adjoint of {self.rules.name} {self._place(times, i)}, "
            f"given a bar of norm {size:.3g}. If that norm is moderate, the function has no "
            "derivative there, like a norm or a root at zero: write np.sum(r**2) for "
            "np.linalg.norm(r)**2, and guard the argument of a function inside np.where."
        )


def cut(count: int, most: int, *, backwards: bool = False) -> Iterator[slice]:
    """Cut `count` points into parts of at most `most`, whose sizes differ by at most one."""
    n = -(-count // most)
    order = reversed(range(n)) if backwards else range(n)
    return (slice(count * j // n, count * (j + 1) // n) for j in order)


def _ops_of(space: Space) -> VectorSpace | None:
    return space.ops if isinstance(space, OpaqueSpace) else None


def _pair(result: Any) -> tuple[Any, Any]:
    if not isinstance(result, (tuple, list)) or len(result) != 2:
        raise StructureError(f"a {type(result).__name__} in place of a pair")
    return result[0], result[1]
