"""The bodies of a sweep, ready to run on one level at one value of p."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tapebraid._compiler.llvm import jit
from tapebraid._compiler.transforms.noise import noisy_run
from tapebraid._engines.compiled import bodies
from tapebraid._engines.compiled.batched import Batched
from tapebraid._engines.compiled.bodies import Adjoint, Body, Setting
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job, Lowering
from tapebraid._engines.compiled.native.runner import Compiled, Plan
from tapebraid._engines.kernel import Prices

# Machine code hangs on the bodies, and so is found again by the trace, and freed in the end.
_adjoint = lru_cache(maxsize=64)(bodies.adjoint)
_tangent = lru_cache(maxsize=16)(bodies.tangent)

_CYCLE, _NUMPY_CALL, _ENTRY = 3.3e-10, 1.5e-6, 1.5e-9
"""Seconds, for the model of cost. The last is for one pass of NumPy's over one entry."""
_FEWEST_IN_LANES = 3
_MOST_WITH_CALLS = 32
"""From so many chains on, a library does better with one call for all than one for each group."""


@dataclass
class Report:
    """What a kernel has to tell of how it ran."""

    seconds: float = 0.0
    """Spent on tracing and compiling."""
    engine: str = "numpy"
    has_compiled: bool = False
    obstacle: str | None = None
    """Why a body was not compiled."""
    left: int = 0
    """Steps that were left to the function itself."""
    refusals: dict[str, int] = field(default_factory=dict)
    """Why the function was not traced, with the first level on which that was so."""

    @contextmanager
    def timing(self) -> Iterator[None]:
        start, before = time.perf_counter(), self.seconds
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - start


def _plan(body: Body) -> Plan:
    plan: Plan = body.lowered.get("plan") or body.lowered.setdefault("plan", Plan(body))
    return plan


class Sweeps:
    """`shared` is what the preludes take. Only a step is worth compiling."""

    def __init__(
        self, setting: Setting, shared: Sequence[Any], report: Report, *, careful: bool = False
    ) -> None:
        self.setting, self.careful, self._report = setting, careful, report
        self._shared = [np.asarray(x)[..., None] for x in shared]
        self._given = shared
        self._ready: dict[tuple[Body, int], tuple[Lowering, Any]] = {}
        self._fits: dict[tuple[Body, ...], tuple[int, bool]] = {}
        with report.timing():
            self.adjoint: Adjoint = _adjoint(setting, zero_times_inf_is_zero=careful)
        self.forward, self.backward = self.adjoint[:2]

    @cached_property
    def carefully(self) -> "Sweeps":
        return (
            self if self.careful else Sweeps(self.setting, self._given, self._report, careful=True)
        )

    def tangent(self, *, carried: bool = False) -> Body:
        with self._report.timing():
            return _tangent(self.setting, carried=carried)

    def lanes(self, chains: int, *bodies: Body) -> int:
        """How to run so many chains of `bodies`, by default this sweep's own; 0 is on NumPy."""
        if bodies not in self._fits:
            with self._report.timing():
                self._fits[bodies] = self._fit(bodies or (self.forward, self.backward))
        most, calls_back = self._fits[bodies]
        lanes = most if chains >= _FEWEST_IN_LANES else min(most, 1)
        return 0 if calls_back and lanes > 1 and chains >= _MOST_WITH_CALLS else lanes

    def _fit(self, bodies: Sequence[Body]) -> tuple[int, bool]:
        """The lanes for many chains, and whether the code would call back."""
        if not self.setting.is_step or self.setting.space != self.setting.target:
            return 0, False
        if not jit.available():
            self._report.obstacle = "llvmlite is not installed (the extra llvm brings it)"
            return 0, False
        plans = list(map(_plan, bodies))
        if obstacle := next((plan.obstacle for plan in plans if plan.obstacle), None):
            self._report.obstacle = obstacle
            return 0, False
        return min(plan.lanes for plan in plans), any(plan.calls_back for plan in plans)

    def prices(self) -> Prices:
        bodies, width = (self.forward, self.backward), jit.register_width() if self.lanes(1) else 0
        moved = _ENTRY * self.forward.program.inputs[0][0][0] / 4
        if width:
            paces, lanes = [_plan(body).pace for body in bodies], self.lanes(_MOST_WITH_CALLS)
            ahead, back = (_CYCLE * pace.alone(width) for pace in paces)
            alone = ahead, back
            if lanes > 1:
                ahead, back = (_CYCLE * pace.in_lanes(width) for pace in paces)
            if lanes:
                native = self.is_native(lanes)
                prices = Prices(alone, (ahead + moved, back + moved), 0, lanes, native, True)
                tables, autonomous = sum(self.backward.tables), self.setting.is_autonomous
                return prices._replace(tables=tables, autonomous=autonomous)
        calls = [_NUMPY_CALL * len(body.program.body) for body in bodies]
        ahead, back = (_ENTRY * body.cost for body in bodies)
        alone = alone if width else (calls[0] + ahead, calls[1] + back)
        return Prices(alone, (ahead + moved, back + moved), sum(calls))

    @property
    def lanes_used(self) -> int | None:
        """The most in which the forward body has been made ready; None if it never was."""
        return max((lanes for body, lanes in self._ready if body is self.forward), default=None)

    def is_native(self, lanes: int) -> bool:
        """Whether a run holds no lock of Python's."""
        return bool(lanes) and not (
            _plan(self.forward).calls_back or _plan(self.backward).calls_back
        )

    def ready(self, body: Body, lanes: int, dp: Sequence[Any] = ()) -> tuple[Lowering, Any]:
        """`body` lowered, and its invariants."""
        if dp or (body, lanes) not in self._ready:
            if lanes not in body.lowered:
                with self._report.timing():
                    body.lowered[lanes] = Compiled(_plan(body), lanes) if lanes else Batched(body)
                self._report.has_compiled |= bool(lanes)
            lowering = body.lowered[lanes]
            if lanes:
                self._report.engine = lowering.name
            with np.errstate(all="ignore"):
                invariants = body.prelude.run([*(x[..., None] for x in dp), *self._shared])
            self._ready[body, lanes] = lowering, lowering.bind(invariants)
        return self._ready[body, lanes]

    def run(
        self, body: Body, lanes: int, job: Job, seed: float = 0.0, stack: Any = None
    ) -> Done | None:
        """See `Lowering.run`."""
        lowering, bound = self._ready.get((body, lanes)) or self.ready(body, lanes)
        return lowering.run(bound, job, seed, stack)

    def advance(self, body: Body, lanes: int, job: Job, save: bool = False) -> Done | None:
        """Run forwards. None if the function itself has to be asked about some step."""
        done = self.run(body, lanes, job, stack=save)
        return done if done is not None and done.finite and not done.sums[1] else None

    def round_off(self, rows: Any, indices: range) -> tuple[Any, Any]:
        """How far round-off may move the result of one step from each row, and the objective."""
        body, rng = self.forward, np.random.default_rng(0)
        own, largest = [rows.T, np.array(indices), np.zeros(1)], [np.zeros(1), np.zeros(1)]
        for _ in range(3):
            with np.errstate(all="ignore"), suppress(*NUMERICAL):
                clean, noisy = noisy_run(body.prelude, self._shared, self._shared, rng)
                clean, noisy = noisy_run(body.program, own + clean, own + noisy, rng)
                for n, i in enumerate((0, 1 + body.saved)):
                    largest[n] = np.fmax(largest[n], abs(noisy[i] - clean[i]))
        shape = body.row_sizes[1], len(rows)
        return np.broadcast_to(largest[0], shape).T, np.broadcast_to(largest[1], len(rows))

    def p_bar(self, sums: Sequence[Any]) -> list[Any]:
        """The bar of each leaf of p, from the backward body's sums and tables."""
        pullback, bars = self.adjoint.pullback, []
        types = pullback.inputs[len(self._shared) :]
        for (shape, dtype), parts in zip(types, self.adjoint.parts, strict=True):
            bar = np.zeros(shape, dtype)
            for i in parts:
                is_table = i >= self.backward.sums and dtype.kind == "c"
                bar += np.reshape(sums[i].view(complex) if is_table else sums[i], shape)
            bars.append(bar[..., None])
        with np.errstate(all="ignore"):
            return [x[..., 0] for x in pullback.run([*self._shared, *bars])]
