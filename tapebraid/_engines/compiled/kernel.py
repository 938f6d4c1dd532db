"""A kernel that runs the trace of a function, and not the function."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.frontend.refusals import DIFFERS, Variable
from tapebraid._compiler.ir.locations import definition_of, shown
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._engines.chains import Bars, Chains, Keep
from tapebraid._engines.compiled import directions
from tapebraid._engines.compiled.audit import Audited, audit, points_to_audit
from tapebraid._engines.compiled.bodies import Setting
from tapebraid._engines.compiled.caught_warnings import with_warnings_if_caught
from tapebraid._engines.compiled.chains import TracedChains, leaves_of
from tapebraid._engines.compiled.fallback import Fallback, StageFallback
from tapebraid._engines.compiled.grid_chain import GridChain
from tapebraid._engines.compiled.python_numbers import with_python_numbers
from tapebraid._engines.compiled.stale_entries import guarded
from tapebraid._engines.compiled.sweeps import CompileReport, Sweeps
from tapebraid._engines.compiled.tracer import Tracer
from tapebraid._engines.kernel import Kernel, Prices
from tapebraid._engines.python.chains import batched_chains
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.recurrence import Recurrence
from tapebraid._engines.times import Times
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data

_NO_GRID = np.zeros(1)
_TRACING = 2e-5
"""Seconds for each value of a trace, for the model of cost."""


class TracedKernel(Kernel):
    """Traces the function, for each level and dt if it must. If that fails, `direct` runs it."""

    space: ArraySpace
    target: ArraySpace

    def __init__(
        self, direct: PythonKernel, example: Data, times: Times, p: Data, threads: int
    ) -> None:
        """The function is tried at `times`, one point, near the state `example`."""
        super().__init__(
            direct.rules, direct.space, direct.target, direct.parameters, direct.channel
        )
        self._direct, self._first, self.threads = direct, times, threads
        self.report, self.work, self.batched = CompileReport(), direct.work, True
        self.tracer = Tracer(direct, example, self.report)
        self._sweeps: dict[tuple[int, int, float | None, Kernel | None], Sweeps] = {}
        """By level, stride, dt and objective. They hold for one p and one grid."""
        self._stages: dict[Recurrence, Sweeps] = {}
        """Likewise, the step fused with a stage of each recurrence."""
        self._p, self._grid = p, times.grid
        self._has_run_alone = False
        """Whether `value_and_gradient` has run the trace."""
        self._is_covered = False
        """Whether, as an objective, it has been audited along with the step."""
        made = self.tracer.trace(times, p)
        self._is_traced = made is not None
        if made is not None:
            self._audited = Audited(direct, made)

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
    def _suspect(self) -> Variable | None:
        return next((x.suspect for x in self.tracer.traces.values() if x and x.suspect), None)

    def among(self, others: Sequence[Kernel]) -> Kernel:
        for other in (x for x in others if x is not self):
            reads = other._audited.trace.reads if isinstance(other, TracedKernel) else None
            for key, (name, place) in self._audited.trace.left_out.items():
                if reads is None or key in reads:
                    verb = "may read" if reads is None else "reads"
                    reason = f"it changes {name}, which {other.rules.name} {verb}{shown(place)}"
                    self.tracer.refuse(reason, 0, Untraceable(reason))
                    return self.given_up()
        return self

    def given_up(self) -> PythonKernel:
        """The kernel that calls the function, with the notes of why it is not traced."""
        direct = self._direct
        direct.reasons_not_traced, direct.tracing_seconds = self.notes, self.compile_seconds
        if self.tracer.has_differed:
            direct.rules = direct.rules.for_one_solve(doubted=True)
        return direct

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
        defined = definition_of(self.rules.source or self.rules.call)
        if report.obstacle:
            notes.append(
                f"{name} runs on NumPy, and not as machine code, because {report.obstacle}"
                + shown(defined)
            )
        if count := report.steps_left_to_function:
            effects = (x.side_effect for x in self.tracer.traces.values() if x and x.side_effect)
            notes.append(
                f"{name} was called itself for {count} steps that its trace could not take"
                + shown(next(effects, defined))
            )
        return notes

    def sweeps(
        self, times: Times, p: Data, objective: "TracedKernel | None" = None
    ) -> Sweeps | None:
        """The trace that holds at `times`, fused with `objective`; None if either has no trace."""
        uniform = isinstance(times.dt, float)
        key = times.level, times.stride, times.dt if uniform else None, objective
        self._move_to(times, p)
        if key not in self._sweeps and (prepared := self._prepared(times, p, objective)):
            self._sweeps[key] = Sweeps(*prepared, self.report, self.threads, self.budget)
        return self._sweeps.get(key)

    def _move_to(self, times: Times, p: Data) -> None:
        if p is not self._p or times.grid is not self._grid:
            self._p, self._grid, self._sweeps, self._stages = p, times.grid, {}, {}

    def _prepared(
        self, times: Times, p: Data, objective: "TracedKernel | None"
    ) -> tuple[Setting, list[Any]] | None:
        """What the programs depend on, and the values that are the same at all points."""
        uniform = isinstance(times.dt, float)
        own = self.tracer.trace(times, p)
        other = objective.tracer.trace(objective._first_on(times), p) if objective else None
        if own is None or (objective and other is None):
            return None
        setting = Setting(
            own.program,
            other.program if other else None,
            self.space.types,
            self.target.types,
            self.parameters.space.types,
            tuple(self.parameters.by_row),
            uniform,
            bool(times.stride),
            objective is not None and objective.counts_index_zero and objective.tracer.takes_any_dt,
        )
        grid = _NO_GRID if times.grid is None else times.grid
        shared = [*leaves_of(self.parameters.space, p), times.dt if uniform else 0.0]
        shared += [times.stride, grid, *own.constants, *(other.constants if other else ())]
        return setting, shared

    def _first_on(self, steps: Times) -> Times:
        """The point at which this objective is tried, on the grid of the finest `steps`."""
        return self._first if steps.grid is self._first.grid else steps.for_objective(range(1, 2))

    def _fused(self, times: Times, p: Data, objective: Kernel | None) -> Sweeps | None:
        """`sweeps`, for an objective that runs on any engine."""
        if objective is None or isinstance(objective, TracedKernel):
            return self.sweeps(times, p, objective)
        return None

    # The audit

    def _as_run(self, objective: Kernel | None) -> tuple[Sweeps, int, Kernel | None] | None:
        """What has run on the finest level: the sweeps, their lanes, and the objective in them."""
        for along in (objective, None):
            for (level, *_, other), sweeps in self._sweeps.items():
                if not level and other is along and (lanes := sweeps.lanes_used) is not None:
                    return sweeps, lanes, along
        alone = self.sweeps(self._first, self._p) if self._has_run_alone else None
        return None if alone is None else (alone, 0, None)

    def points_to_audit(self, steps: int, objective: Kernel | None) -> int:
        if self._is_covered or (ran := self._as_run(objective)) is None:
            return 0
        kernels = [x for x in (self, ran[2]) if isinstance(x, TracedKernel)]
        is_first = not all(x.tracer.is_audited(x._audited.trace) for x in kernels)
        return points_to_audit(
            self._audited,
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
        fused = self._fused(times, p, objective)
        sweeps = fused or self.sweeps(times, p)
        assert sweeps is not None
        own, made = sweeps.prices(), self.tracer.trace(times, p)
        if made is not None and (None, None, None) not in self.tracer.traces:
            own = own._replace(retrace=_TRACING * made.effort)
        if fused or objective is None:
            return own
        # An objective that runs by itself takes its points in batches, even in sequential stepping.
        other = objective.prices(times, p, None).wide
        alone, wide = ((a + other[0], b + other[1]) for a, b in (own.alone, own.wide))
        return Prices(alone, wide, own.call, own.width)

    def trial(self, u: Data, times: Times, steps: int, p: Data, every: bool) -> Data | None:
        sweeps = self.sweeps(times, p)
        return None if sweeps is None else directions.trial(sweeps, u, times, steps, every)

    def chains(self, times: Times, steps: int, p: Data, objective: Kernel | None = None) -> Chains:
        if (sweeps := self._fused(times, p, objective)) is None:
            stepper = self if self.sweeps(times, p) else self._direct
            return batched_chains(stepper, times, steps, p, objective)
        functions = self._direct, objective and objective.direct, sweeps.setting.counts_index_zero
        fallback = Fallback(*functions, times, p, self.report, self.tracer.near)
        along = objective._suspect if isinstance(objective, TracedKernel) else None
        fallback = guarded(fallback, self._suspect or along)
        return TracedChains(
            self, fallback, sweeps, partial(self.sweeps, times, p), steps, self.threads
        )

    def bounded_chain(
        self, times: Times, steps: int, p: Data, objective: Kernel | None, memory: int | None
    ) -> Chains:
        sweeps = self._fused(times, p, objective)
        if sweeps is None or not sweeps.is_on_grid:
            return super().bounded_chain(times, steps, p, objective, memory)
        costs = self.chains(times, steps, p, objective).costs
        general = self._within_budget(times, steps, p, objective, memory, costs)
        return GridChain(self, sweeps, memory, *general)

    def _staged(self, times: Times, stages: Recurrence, p: Data) -> Sweeps | None:
        self._move_to(times, p)
        if stages not in self._stages and (prepared := self._prepared(times, p, None)):
            (setting, shared), pair = prepared, 2 * self.space.types
            setting = setting._replace(space=pair, target=pair, is_stage=True)
            shared += [len(stages), stages.offsets, stages.weights]
            self._stages[stages] = Sweeps(setting, shared, self.report, self.threads, self.budget)
        return self._stages.get(stages)

    def stages(self, times: Times, stages: Recurrence, p: Data) -> Chains | None:
        if (sweeps := self._staged(times, stages, p)) is None:
            return None
        index, count = times.index, len(stages)
        times = replace(
            times, index=range(count * index.start, count * index.stop, count * index.step)
        )
        fallback = StageFallback(self._direct, None, False, times, p, self.report, self.tracer.near)
        return TracedChains(self, fallback, sweeps, lambda: sweeps, count, self.threads)

    def prepare(
        self,
        times: Times,
        p: Data,
        objective: Kernel | None,
        backwards: bool,
        stages: Recurrence | None = None,
    ) -> None:
        sweeps = self._staged(times, stages, p) if stages else self._fused(times, p, objective)
        if sweeps := sweeps or self.sweeps(times, p):
            for body in (sweeps.forward, sweeps.backward)[: 1 + backwards]:
                sweeps.ready(body, sweeps.lanes(1))

    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        self.chains(times, 1, p).forward(u, None, None, out, Keep.NOTHING)

    def vjp(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        chains = self.chains(times, 1, p)
        chains.resume(u)
        chains.vjp(Bars(0.0, None, bar, (u_bar, add), None, p_bar))

    def jvp(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        chains = self.chains(times, 1, p)
        chains.resume(u)
        chains.jvp(du, None, dp, None, out)

    def value_and_gradient(self, u: Data, times: Times, p: Data) -> tuple[float, Data, Data] | None:
        if (prepared := self._prepared(times, p, None)) is None:
            return None
        self._has_run_alone = True
        return directions.value_and_gradient(*prepared, u, times.index[0], self.parameters.space)

    # These two serve only chains whose objective has no trace. Such chains have no forcing.

    def scan(self, u: Data, times: Times, p: Data) -> None:
        self.chains(times[:1], len(times), p).forward(u[:1], None, u[None, 1:], None, Keep.NOTHING)

    def scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        chain = self.chains(times[:1], len(times), p)
        chain.resume(u[:1])
        chain.vjp(Bars(0.0, u_bar[None, 1:], None, (u_bar[:1], True), None, p_bar))

    def jvps_in_lanes(
        self, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Data, cheap_only: bool
    ) -> Data | None:
        sweeps = self.sweeps(times, p)
        if sweeps is None or (cheap_only and directions.is_costly(sweeps)):
            return None
        return directions.jvps_in_lanes(sweeps, u, times, du, dp, wanted)

    def jacobians(self, u: Data, times: Times, p: Data) -> Data:
        sweeps = self.sweeps(times, p)
        found = directions.jacobians(sweeps, u, times, u.shape[1] + p.size) if sweeps else None
        return super().jacobians(u, times, p) if found is None else found

    def tries(self, u: Data, times: Times, p: Data, out: Data) -> bool:
        if (sweeps := self.sweeps(times, p)) is None:
            return self._direct.tries(u, times, p, out)
        return directions.tries(sweeps, u, times, out)


def compiled(kernel: PythonKernel, example: Data, times: Times, p: Data, threads: int) -> Kernel:
    """A `TracedKernel`, or `kernel` with a note of why the function has no trace."""
    rules, spaces = kernel.rules, (kernel.space, kernel.target)
    if not all(isinstance(space, ArraySpace) and space.size for space in spaces):
        return kernel
    kernel.rules = with_warnings_if_caught(rules)
    kernel.rules = with_python_numbers(kernel, example, times, p)
    if rules.compile is False:
        return kernel
    traced = TracedKernel(kernel, example, times, p, threads)
    return traced if traced.is_traced else traced.given_up()
