"""A user's function run on blocks: point by point, or in batches of a bounded size."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._engines.backend import PointAdjoint
from tapebraid._engines.chains import Chains
from tapebraid._engines.kernel import Kernel, Prices
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.chains import batched_chains
from tapebraid._engines.python.finite import check_adjoints, check_values
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._errors import BareFormError
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError


class TracingAdjoint(ABC):
    """An adjoint that traces the function in every call."""

    @abstractmethod
    def keeping(self) -> PointAdjoint:
        """One that may keep its traces, for callers that have one u and one p for each index."""


class PythonKernel(Kernel):
    """Calls the function itself, and its adjoint and tangent.

    The function is given copies, and what it returns is checked and copied, so it may work in
    place and reuse buffers. A subclass may replace the methods that handle one batch.
    """

    def __init__(
        self, rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
    ) -> None:
        super().__init__(rules, space, target, parameters, channel)
        self.reasons_not_traced: list[str] = []
        self.tracing_seconds = 0.0
        """Spent on an attempt to trace the function."""
        self._ops = (_ops_of(space), _ops_of(target))

    @cached_property
    def _adjoint(self) -> Callable[..., Any]:
        return self.rules.adjoint(opaque=self._ops != (None, None))

    def point_adjoint(self, u: Any, p: Any, at: TimePoint, bar: Any) -> tuple[Any, Any]:
        """One call of the adjoint, on the user's values."""
        return _pair(self._adjoint(u, p, at, bar))

    def for_many_reversals(self) -> Kernel:
        if not isinstance(self._adjoint, TracingAdjoint):
            return self
        twin = copy(self)
        twin._adjoint = self._adjoint.keeping()
        return twin

    @property
    def notes(self) -> list[str]:
        return self.reasons_not_traced

    @property
    def compile_seconds(self) -> float:
        return self.tracing_seconds

    def prices(self, times: Times, p: Data, objective: Kernel | None) -> Prices:
        """Those of a typical function of NumPy, as nothing is known of this one."""
        entries, call = 1e-9 * self.space.planned_bytes, 1.5e-5
        ratio = 1.5 if self.rules.hand_adjoint else 10.0  # tracing each call is slow
        alone = (call + entries, ratio * call + 2 * entries)
        if not self.batched:
            return Prices(alone, alone)
        if self.rules.hand_adjoint:
            return Prices(alone, (2.5 * entries + 2e-8, 4 * entries + 5e-8), 2 * sum(alone))
        # An iteration keeps its traces, and so pays for little more than the reverse passes.
        wide, again = (1.25 * entries + 2e-8, 2 * entries + 5e-8), 0.4
        return Prices(alone, wide, alone[0] + again * alone[1], again=again)

    def chains(self, times: Times, steps: int, p: Data, objective: Kernel | None = None) -> Chains:
        return batched_chains(self, times, steps, p, objective)

    # Independent points

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        for part in self._parts(len(u)):
            states, when, results = u[part], times[part], out[part]
            with self.running("apply", states, when):
                self.apply_batch(states, when, p, results)
                check_values(self, states, when, results)

    def vjp(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        for part in self._parts(len(u)):
            arguments = (u[part], times[part], p, bar[part], u_bar[part], p_bar)
            with self.running("adjoint", *arguments[:2]):
                self._vjp_batch(*arguments, add)
                check_adjoints(self, self._vjp_batch, arguments)

    def jvp(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        for part in self._parts(len(u)):
            with self.running("tangent", u[part], times[part]):
                self._jvp_batch(u[part], times[part], p, du[part], dp, out[part])

    # Points in sequence

    def scan(self, u: Data, times: Times, p: Data) -> None:
        for part in self._parts(len(times)):
            states = u[part.start : part.stop + 1]
            with self.running("scan", states[:-1], times[part]):
                try:
                    self._scan(states, times[part], p)
                except Exception:  # The real cause may be that an earlier step gave NaN.
                    check_values(self, states[:-1], times[part], states[1:])
                    raise
                check_values(self, states[:-1], times[part], states[1:])

    def scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        for part in self._parts(len(times), backwards=True):
            bars = u_bar[part.start : part.stop + 1]
            with self.running("scan_adjoint", u[part], times[part]):
                self._scan_vjp(u[part], times[part], p, bars, p_bar)
                arguments = (u[part], times[part], p, bars[1:], bars[:-1], p_bar)
                check_adjoints(self, self._vjp_batch, arguments, sequential=times.stride == 1)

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
            return function(self.array_spaces()[0].batch(u), q, times.batch())

    def apply_batch(self, u: Data, times: Times, p: Data, out: Data) -> None:
        """`apply` on one batch, without counting the work or looking for NaN."""
        call = self.rules.call
        if self._in_batch(len(u)):
            space, target = self.array_spaces()
            with batch_of(len(u)):
                result = call(space.batch(u), self.parameters.batch(p, times.rows), times.batch())
            target.put_batch(out, result)
            return
        put = self.target.cursor(out).put
        with self._bare_form(lambda: self.apply_batch(u, times, p, out)):
            for i, x, q, at in self._points(u, p, times):
                put(i, call(x, q, at))

    def _vjp_batch(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        if not self._in_batch(len(u)):
            # One addition of blocks at the end is quicker than one for each point.
            found = self.space.empty(len(u)) if add else u_bar
            bars, put = self.target.copies(bar[::-1]), self.space.cursor(found[::-1]).put
            self._vjp_points(u, times, p, bar, bars, put, p_bar)
            if add:
                self.space.accumulate(u_bar, 1, found)
            return
        space, target = self.array_spaces()
        with batch_of(len(u)):
            q = self.parameters.batch(p, times.rows)
            result = self._adjoint(space.batch(u), q, times.batch(), target.batch(bar))
        x_bar, q_bar = _pair(result)
        space.put_batch(u_bar, x_bar, add=add)
        self.parameters.add_batch(p_bar, times.rows, q_bar)

    def _vjp_points(
        self,
        u: Data,
        times: Times,
        p: Data,
        bar: Data,
        bars: Iterator[Any],
        store: Callable[[int, Any], None],
        p_bar: Data,
    ) -> None:
        """Reverse the points one by one, the last first.

        `bars` yields the points of the block `bar` in that order, and ``store(i, u_bar)`` is given
        each result with its position in that order.
        """
        adjoint, back, rows, i = self._adjoint, times[::-1], times.rows[::-1], 0
        add_p = self.parameters.adder(p_bar)

        def as_batch() -> None:
            one = slice(len(u) - 1 - i, len(u) - i)
            self._vjp_batch(u[one], times[one], p, bar[one], self.space.zeros(1), p_bar)

        with self._bare_form(as_batch):
            for i, x, q, at in self._points(u[::-1], p, back):
                pair = adjoint(x, q, at, next(bars))
                x_bar, q_bar = pair if type(pair) is tuple and len(pair) == 2 else _pair(pair)
                store(i, x_bar)
                if q_bar is not None:
                    add_p(rows[i], q_bar)

    def _jvp_batch(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        tangent, rows = self.rules.tangent, times.rows
        if self.batched:
            space, target = self.array_spaces()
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
                self.apply_batch(u[i : i + 1], times[i : i + 1], p, out)
                self.space.accumulate(u[i + 1 : i + 2], 1, out)
            return
        call, i = self.rules.call, 0

        def as_batch() -> None:
            self.apply_batch(u[i : i + 1], times[i : i + 1], p, self.space.empty(1))

        with self._bare_form(as_batch), _by_rows(u) as rows:
            get, _, add = self.space.cursor(rows)
            for i, _, q, at in self._points(None, p, times):
                add(i + 1, call(get(i), q, at))

    def _scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        if not self._in_batch(1):
            with _by_rows(u_bar) as rows:
                # Each bar is read only after the point behind it has added to it.
                bars = map(self.space.cursor(rows).get, range(len(times), 0, -1))
                add = self.space.cursor(rows[-2::-1]).add
                self._vjp_points(u, times, p, rows[1:], bars, add, p_bar)
            return
        for i in self.channel.watch(reversed(range(len(times)))):
            one = slice(i, i + 1)
            self._vjp_batch(u[one], times[one], p, u_bar[i + 1 : i + 2], u_bar[one], p_bar)

    # Bookkeeping

    @contextmanager
    def _bare_form(self, as_batch: Callable[[], None]) -> Iterator[None]:
        """Find out whether a vectorized function has failed only for want of a time axis.

        A single point is passed without that axis, which is quicker, once a check has shown that
        the function takes it. If it fails now and `as_batch` does not, that check was mistaken.
        """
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
