"""A kernel that runs the trace of a function, and not the function."""

from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._compiler.frontend.refusals import DIFFERS
from tapebraid._engines.compiled import directions
from tapebraid._engines.compiled.audit import Audited, audit, points_to_audit
from tapebraid._engines.compiled.bodies import Setting, types_of
from tapebraid._engines.compiled.caught_warnings import with_warnings_if_caught
from tapebraid._engines.compiled.chains import TracedChains
from tapebraid._engines.compiled.host import DirectHost, leaves_of
from tapebraid._engines.compiled.python_numbers import with_python_numbers
from tapebraid._engines.compiled.sweeps import Report, Sweeps
from tapebraid._engines.compiled.tracer import Tracer
from tapebraid._engines.kernel import Chains, Kernel, Prices
from tapebraid._engines.times import Times, landmarks
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data

_NO_GRID = np.zeros(1)
_TRACING = 2e-5
"""Seconds for each value of a trace, for the model of cost."""


class TracedKernel(Kernel):
    """Traces the function, for each level and dt if it must. If that fails, `direct` runs it."""

    space: ArraySpace
    target: ArraySpace

    def __init__(self, direct: Kernel, example: Data, times: Times, p: Data, threads: int) -> None:
        """The function is tried at `times`, one point, near the state `example`."""
        super().__init__(
            direct.rules, direct.space, direct.target, direct.parameters, direct.channel
        )
        self._direct, self._first, self.threads = direct, times, threads
        self.report, self.work, self.batched = Report(), direct.work, True
        self.tracer = Tracer(direct, example, self.report)
        self._sweeps: dict[Any, Sweeps] = {}
        self._p, self._grid = p, times.grid
        self._is_covered = False
        """Whether, as an objective, it has been audited along with the step."""
        self._is_traced = self.tracer.trace(times, p) is not None

    @property
    def direct(self) -> Kernel:
        return self._direct

    @property
    def is_traced(self) -> bool:
        return self._is_traced

    @property
    def stateless(self) -> bool:
        return all(made is not None and not made.writes for made in self.tracer.traces.values())

    @property
    def engine(self) -> str:
        return self.report.engine if self._is_traced else self._direct.engine

    @property
    def pays_per_batch(self) -> bool:
        return True

    @property
    def compile_seconds(self) -> float:
        return self.report.seconds

    @property
    def notes(self) -> list[str]:
        report, name = self.report, self.rules.name
        notes = [
            f"{name} is called at every point{f' of level {level}' * (level > 0)}, and not "
            f"compiled, because {reason}"
            for reason, level in report.refusals.items()
        ]
        if report.obstacle:
            notes.append(
                f"{name} runs on NumPy, and not as machine code, because {report.obstacle}"
            )
        if report.left:
            notes.append(
                f"{name} was called itself for {report.left} steps that its trace could not take"
            )
        return notes

    def sweeps(self, times: Times, p: Data, objective: Any = None) -> Sweeps | None:
        uniform = isinstance(times.dt, float)
        key = times.level, times.stride, times.dt if uniform else None, objective
        if p is not self._p or times.grid is not self._grid:
            self._p, self._grid, self._sweeps = p, times.grid, {}
        if key not in self._sweeps:
            own = self.tracer.trace(times, p)
            other = objective and objective.tracer.trace(objective._first, p)
            if own is None or (objective and other is None):
                return None
            setting = Setting(
                own.program,
                other and other.program,
                types_of(self.space),
                types_of(self.target),
                types_of(self.parameters.space),
                tuple(self.parameters.by_row),
                uniform,
                is_step=bool(times.stride),
            )
            grid = _NO_GRID if times.grid is None else times.grid
            shared = [
                *leaves_of(self.parameters.space, p),
                times.dt if uniform else 0.0,
                times.stride,
                grid,
            ]
            shared += [*own.constants, *(other.constants if other else ())]
            self._sweeps[key] = Sweeps(setting, shared, self.report)
        return self._sweeps[key]

    # The audit

    def _as_run(self, objective: Kernel | None) -> tuple[Sweeps, int, Kernel | None] | None:
        """What has run on the finest level: the sweeps, their lanes, and the objective in them."""
        for along in (objective, None):
            for (level, *_, other), sweeps in self._sweeps.items():
                if not level and other is along and (lanes := sweeps.lanes_used) is not None:
                    return sweeps, lanes, along
        return None

    @cached_property
    def _audited(self) -> Audited:
        made = self.tracer.trace(self._first, self._p)
        assert made is not None
        return Audited(self._direct, made)

    def points_to_audit(self, steps: int, objective: Kernel | None) -> int:
        if self._is_covered or (ran := self._as_run(objective)) is None:
            return 0
        kernels = [x for x in (self, ran[2]) if isinstance(x, TracedKernel)]
        is_first = not all(x.tracer.is_audited(x._audited.trace) for x in kernels)
        return points_to_audit(
            self._audited.trace,
            ran[0],
            steps,
            is_first=is_first,
            has_compiled=self.report.has_compiled,
        )

    def audit(
        self, u: Data, times: Times, p: Data, objective: Kernel | None
    ) -> tuple[Kernel, str] | None:
        is_current = times.grid is self._grid and (p is self._p or np.array_equal(p, self._p))
        if is_current and times.stride and (ran := self._as_run(objective)):
            sweeps, lanes, along = ran
        elif (alone := self.sweeps(times, self._p if is_current else p)) is not None:
            sweeps, lanes, along = alone, alone.lanes(1), None
        else:
            return None
        own, other = self._audited, along._audited if isinstance(along, TracedKernel) else None
        if (wrong := audit(own, other, sweeps, lanes, u, times, p)) is not None:
            first, last = wrong.times.index[0], wrong.times.index[-1]
            place = f"index {first}" if first == last else f"an index from {first} to {last}"
            return self if wrong.function is own or not along else along, f"{DIFFERS}, at {place}"
        self.tracer.note_audit(own.trace, "")
        if isinstance(along, TracedKernel) and other is not None:
            along.tracer.note_audit(other.trace, "")
            along._is_covered = True
        return None

    def withdraw(self, reason: str) -> None:
        self.tracer.note_audit(self._audited.trace, reason)

    # The interface of kernels

    def prices(self, times: Times, p: Data, objective: Kernel | None) -> Prices:
        fused = self.takes_chains(times, p, objective)
        sweeps = self.sweeps(times, p, objective if fused else None)
        assert sweeps is not None
        own, made = sweeps.prices(), self.tracer.trace(times, p)
        if made is not None and (None, None) not in self.tracer.traces:
            own = own._replace(retrace=_TRACING * made.effort)
        if fused or objective is None:
            return own
        other = objective.prices(times, p, None).wide  # it then decides, and is the same either way
        alone, wide = ((a + other[0], b + other[1]) for a, b in (own.alone, own.wide))
        return Prices(alone, wide, own.call, own.width)

    def trial(self, u: Data, times: Times, steps: int, p: Data, every: bool) -> Data | None:
        sweeps = self.sweeps(times, p)
        return None if sweeps is None else directions.trial(sweeps, u, times, steps, every)

    def takes_chains(self, times: Times, p: Data, objective: Kernel | None = None) -> bool:
        fits = objective is None or isinstance(objective, TracedKernel)
        return fits and self.sweeps(times, p, objective) is not None

    def chains(self, times: Times, steps: int, p: Data, objective: Any = None) -> Chains | None:
        sweeps = self.sweeps(times, p, objective)
        if sweeps is None:
            return None
        host, alone = DirectHost(self, objective, times, p), lambda: self.sweeps(times, p) or sweeps
        is_fine = times.stride == 1 and times.grid is not None
        marks = landmarks(len(times.grid) - 1) if is_fine else range(0)
        return TracedChains(host, sweeps, alone, times.index, steps, times.stride, marks)

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        if (chains := self.chains(times, 1, p)) is None:
            return self._direct.apply(u, times, p, out)
        with self.running("apply", times):
            chains.forward(u, None, None, out, recording=False)

    def adjoint(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        if (chains := self.chains(times, 1, p)) is None:
            return self._direct.adjoint(u, times, p, bar, u_bar, p_bar, add)
        with self.running("adjoint", times):
            chains.resume(u)
            chains.backward(0.0, None, bar, (u_bar, add), None, p_bar)

    def tangent(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        if (chains := self.chains(times, 1, p)) is None:
            return self._direct.tangent(u, times, p, du, dp, out)
        with self.running("tangent", times):
            chains.resume(u)
            chains.tangent(du, None, dp, None, out)

    def scan(self, u: Data, times: Times, p: Data) -> None:
        if (chains := self.chains(times[:1], len(times), p)) is None:
            return self._direct.scan(u, times, p)
        with self.running("scan", times):
            chains.forward(u[:1], u[None, 1:].copy(), u[None, 1:], None, recording=False)

    def scan_adjoint(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        self._direct.scan_adjoint(u, times, p, u_bar, p_bar)  # a traced sweep is a chain

    def scan_tangents(
        self, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Data
    ) -> Data:
        sweeps, found = self.sweeps(times, p), None
        if sweeps and not (directions.is_costly(sweeps) and self._suits_jacobians(u, p)):
            found = directions.scan_tangents(sweeps, u, times, du, dp, wanted)
        return super().scan_tangents(u, times, p, du, dp, wanted) if found is None else found

    def _jacobians(self, u: Data, times: Times, p: Data) -> Data:
        sweeps = self.sweeps(times, p)
        found = directions.jacobians(sweeps, u, times, u.shape[1] + p.size) if sweeps else None
        return super()._jacobians(u, times, p) if found is None else found

    def tries(self, u: Data, times: Times, p: Data, out: Data) -> bool:
        if (sweeps := self.sweeps(times, p)) is None:
            return self._direct.tries(u, times, p, out)
        return directions.tries(sweeps, u, times, out)


def compiled(kernel: Kernel, example: Data, times: Times, p: Data, threads: int) -> Kernel:
    rules, spaces = kernel.rules, (kernel.space, kernel.target)
    if not all(isinstance(space, ArraySpace) and space.size for space in spaces):
        return kernel
    kernel.rules = with_warnings_if_caught(rules)
    kernel.rules = with_python_numbers(kernel, example, times, p)
    if rules.compile is False:
        return kernel
    traced = TracedKernel(kernel, example, times, p, threads)
    if traced.is_traced:
        return traced
    kernel.remarks, kernel.seconds_before = traced.notes, traced.compile_seconds
    if traced.tracer.has_differed:
        kernel.rules = kernel.rules.for_one_solve(doubted=True)
    return kernel
