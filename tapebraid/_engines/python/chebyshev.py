"""A coarse step that is made of calls of the fine one, by the Chebyshev `Recurrence`.

An engine that compiles the step takes all stages in one call. For any other, `Stages` takes them
one by one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy

import numpy as np

from tapebraid._engines.chains import Bars, Chains, Keep
from tapebraid._engines.kernel import Kernel, Prices
from tapebraid._engines.python.chains import batched_chains
from tapebraid._engines.python.finite import check_values
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.python.stages import Stages, StagesOfOne
from tapebraid._engines.recurrence import Recurrence, StageFailure, recurrence
from tapebraid._engines.times import Times
from tapebraid._errors import NonFiniteError
from tapebraid._vectors.space import Data

_PATH_BYTES = 2**22
"""The most that the stages of several points may take at once."""
_HELD_BYTES = 2**24
"""The most that is held of the stages of a sweep, unless it is a single step."""
_FUSED, _APART = 1.3, 1.4
"""The cost of a stage over that of a step: if the two are compiled together, and if not."""

StageReversal = Callable[[Data, Data], Data]
"""``(bar, p_bar) -> u_bar`` for coarse steps whose stages are at hand. It adds to `p_bar`."""


class ChebyshevKernel(Kernel):
    """Crosses the `stride` of the times that it is given. `first` is the first fine step's."""

    def __init__(self, fine: Kernel, first: Times) -> None:
        rules = fine.rules.for_one_solve(name=f"the Chebyshev recurrence on {fine.rules.name}")
        super().__init__(rules, fine.space, fine.space, fine.parameters, fine.channel)
        self._fine, self._first, self.batched = fine, first, True
        self._held: dict[int, StageReversal] = {}
        """By the index of a step of one sweep, if this is the result of `holding` for it."""

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def compile_seconds(self) -> float:
        return self._fine.compile_seconds

    @property
    def pays_per_batch(self) -> bool:
        return self._fine.pays_per_batch

    def prices(self, times: Times, p: Data, objective: Kernel | None) -> Prices:
        return chebyshev_prices(self._fine.prices(self._first, p, None), times.stride)

    def chains(self, times: Times, steps: int, p: Data, objective: Kernel | None = None) -> Chains:
        return batched_chains(self, times, steps, p, objective)

    # Independent points

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        with self.running("apply", u, times), self._fine.uncounted():
            self._apply(u, times, p, out)

    def vjp(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        with self.running("adjoint", u, times), self._fine.uncounted():
            self._vjp(u, times, p, bar, u_bar, p_bar, add)

    def jvp(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        with self.running("tangent", u, times), self._fine.uncounted():
            for rows, stages in self._apart(u, times, p):
                self.space.accumulate(out[rows], 1, stages.jvp(du[rows], dp))

    def trial(self, u: Data, times: Times, steps: int, p: Data, every: bool) -> Data | None:
        if steps > 1 or every or not self._fine.is_traced:
            return super().trial(u, times, steps, p, every)
        with self._fine.uncounted():
            return self._in_one_call(u, times, p)

    # Points in sequence

    def scan(self, u: Data, times: Times, p: Data) -> None:
        out = self.space.empty(1)
        with self.running("scan", u[:-1], times), self._fine.uncounted():
            for i in range(len(times)):
                self._apply(u[i : i + 1], times[i : i + 1], p, out)
                self.space.accumulate(u[i + 1 : i + 2], 1, out)

    def scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        with self.running("scan_adjoint", u, times), self._fine.uncounted():
            for i in reversed(range(len(times))):
                one = slice(i, i + 1)
                self._vjp(u[one], times[one], p, u_bar[i + 1 : i + 2], u_bar[one], p_bar, True)

    # Compiled stages if there are any, and else one call after another

    def _fused(self, times: Times, p: Data) -> Chains | None:
        return self._fine.stages(self._first.moved_to(times.index), recurrence(times.stride), p)

    def _apart(
        self, u: Data, times: Times, p: Data, keep: bool = True
    ) -> Iterator[tuple[slice, Stages]]:
        fine, stages = self._fine, recurrence(times.stride)
        by_points = type(fine) is PythonKernel and not fine.batched
        each = (len(stages) + 1) * max(self.space.planned_bytes, 1)
        kind, count = (StagesOfOne, 1) if by_points else (Stages, max(_PATH_BYTES // each, 1))
        for rows in (slice(i, i + count) for i in range(0, len(u), count)):
            yield (
                rows,
                kind(fine, stages, self._first.moved_to(times.index[rows]), u[rows], p, keep),
            )

    def _in_one_call(self, u: Data, times: Times, p: Data) -> Data | None:
        if (fused := self._fused(times, p)) is not None:
            with suppress(StageFailure):
                pairs = np.concatenate([u, u], axis=1)
                fused.forward(pairs, None, None, ends := np.empty_like(pairs), Keep.NOTHING)
                return ends[:, : u.shape[1]]
        return None

    def _apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        if (ends := self._in_one_call(u, times, p)) is not None:
            out[...] = ends
            return
        try:
            for rows, stages in self._apart(u, times, p, keep=False):
                self.space.assign(out[rows], 1, stages.end)
        except NonFiniteError as error:
            error.args = (f"In a stage of {self.rules.name}: {error}",)
            raise
        check_values(self, u, times, out)

    def _vjp(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool
    ) -> None:
        deliver = self.space.accumulate if add else self.space.assign
        held = self._held.get(times.index[0])
        with suppress(StageFailure):
            if (reversal := held or self._in_one_call_backwards(u, times, p)) is not None:
                return deliver(u_bar, 1, reversal(bar, p_bar))
        for rows, stages in self._apart(u, times, p):
            deliver(u_bar[rows], 1, stages.vjp(bar[rows], p_bar))

    def _in_one_call_backwards(self, u: Data, times: Times, p: Data) -> StageReversal | None:
        if (fused := self._fused(times, p)) is None:
            return None
        if len(u) == 1:
            fused.store_all()
            fused.forward(np.concatenate([u, u], axis=1), None, None, None, Keep.DERIVATIVES)
        else:
            fused.resume(np.concatenate([u, u], axis=1))

        def reversal(bar: Data, p_bar: Data) -> Data:
            ends = np.concatenate([bar, np.zeros_like(bar)], axis=1)
            fused.vjp(Bars(0.0, None, ends, (pairs := np.empty_like(ends), False), None, p_bar))
            return pairs[:, : bar.shape[1]]  # The first stage gives y_{-1} no weight.

        return reversal

    # While a rank waits

    def prepare(
        self,
        times: Times,
        p: Data,
        objective: Kernel | None,
        backwards: bool,
        stages: Recurrence | None = None,
    ) -> None:
        self._fine.prepare(self._first, p, None, backwards, recurrence(times.stride))

    def holding(self, u: Data, times: Times, p: Data) -> Kernel:
        each = len(recurrence(times.stride)) * self.space.planned_bytes
        if self._held or len(u) > max(_HELD_BYTES // max(each, 1), 1):
            return self
        twin = copy(self)
        twin._held = {}
        with self._fine.uncounted(), suppress(StageFailure):
            for i, index in enumerate(times.index):
                one = u[i : i + 1], times[i : i + 1], p
                twin._held[index] = (
                    self._in_one_call_backwards(*one) or next(self._apart(*one))[1].vjp
                )
        return twin


def chebyshev_prices(fine: Prices, span: int, *, held: bool = False) -> Prices:
    """Those of a recurrence across `span` steps. Unless `held`, its adjoint repeats the stages."""
    count = len(recurrence(span)) * (_FUSED if fine.allows_trials else _APART)
    alone, wide = ((count * a, count * (b + a * (not held))) for a, b in (fine.alone, fine.wide))
    return fine._replace(alone=alone, wide=wide, call=count * fine.call, retrace=0.0)
