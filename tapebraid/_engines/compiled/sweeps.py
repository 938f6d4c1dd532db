"""The bodies of a sweep, ready to run on one level at one value of p."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.llvm import jit
from tapebraid._compiler.schedule.cost import operations_run
from tapebraid._compiler.transforms.loops import UserLoop
from tapebraid._compiler.transforms.noise import noisy_run
from tapebraid._engines.compiled import bodies
from tapebraid._engines.compiled.bodies import Adjoint, Body, Setting
from tapebraid._engines.compiled.grid_jobs import GridLowering
from tapebraid._engines.compiled.grid_plan import grid_plan
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job, Lowering
from tapebraid._engines.compiled.native import Compiled, NativePlan
from tapebraid._engines.compiled.on_grid import GridBinding, OnGrid
from tapebraid._engines.compiled.on_numpy import Batched
from tapebraid._engines.kernel import Prices

# A body holds its own machine code. So an equal trace finds that code again through these caches,
# and the code is freed when its body drops out of them.
_adjoint = lru_cache(maxsize=64)(bodies.adjoint)
_tangent = lru_cache(maxsize=16)(bodies.tangent)
_tangent_by_leaf = lru_cache(maxsize=16)(bodies.tangent_by_leaf)

_CYCLE, _NUMPY_CALL, _ENTRY = 3.3e-10, 1.5e-6, 1.5e-9
"""Seconds, for the model of cost. The last is for one pass of NumPy's over one entry."""
GRID_ENTRY = 4e-11
"""Seconds for one operation on one entry, in a loop nest."""
LEAST_ON_GRID = 2**14
"""A step on a smaller state is so short that the calls of loop nests would cost more than it."""
_FEWEST_IN_LANES = 3
_MOST_WITH_CALLS = 32
"""If a step calls back into a library, then from so many chains on it runs on NumPy.

One call of the library for all chains is then quicker than one for each group of lanes.
"""


@dataclass
class CompileReport:
    """What a kernel has to tell of how it ran."""

    seconds: float = 0.0
    """Spent on tracing and compiling."""
    engine: str = "numpy"
    has_compiled: bool = False
    obstacle: str | None = None
    """Why a body was not compiled."""
    steps_left_to_function: int = 0
    refusals: dict[str, int] = field(default_factory=dict)
    """Why the function was not traced, with the first level on which that was so."""

    def timing(self) -> AbstractContextManager[None]:
        """A context whose time counts as compiling. Such contexts may nest."""
        return _Timing(self)


class _Timing:
    def __init__(self, report: CompileReport) -> None:
        self._report = report

    def __enter__(self) -> None:
        self._origin = time.perf_counter() - self._report.seconds

    def __exit__(self, *exception: object) -> None:
        self._report.seconds = time.perf_counter() - self._origin


class _LaneChoice(NamedTuple):
    """How some bodies can be run."""

    lanes: int
    """How many chains machine code takes at once, if there are many; 0 if it is not used."""
    calls_back: bool = False
    obstacle: str | None = None


def _plan(body: Body) -> NativePlan:
    plan: NativePlan = body.lowered.get("plan") or body.lowered.setdefault("plan", NativePlan(body))
    return plan


def _suit_grid(group: Sequence[Body]) -> bool:
    """Whether these bodies are to run as loop nests. If so, each is given their common plan."""
    if "grid" not in group[0].lowered:
        plan = grid_plan(group)
        for body in group:
            body.lowered["grid"] = plan
    return group[0].lowered["grid"] is not None


def _is_large_step(setting: Setting) -> bool:
    is_step = setting.is_step and setting.space == setting.target
    has_grid = any(is_large(shape) for shape, _ in setting.space)
    if any(isinstance(line.op, UserLoop) for line in setting.function.body):
        return False
    return (
        is_step and has_grid and bodies.row_size(setting.space) >= LEAST_ON_GRID and jit.available()
    )


def _choose_lanes(bodies: Sequence[Body]) -> _LaneChoice:
    if bodies[0].leaves:
        return _LaneChoice(1)
    plans = list(map(_plan, bodies))
    if obstacle := next((plan.obstacle for plan in plans if plan.obstacle), None):
        return _LaneChoice(0, obstacle=obstacle)
    return _LaneChoice(min(plan.lanes for plan in plans), any(plan.calls_back for plan in plans))


def _lowered(body: Body, lanes: int) -> Any:
    if body.leaves:
        return GridLowering(OnGrid(body.lowered["grid"], body))
    return Compiled(_plan(body), lanes) if lanes else Batched(body)


class Sweeps:
    """The forward and backward bodies of one `setting`, with the values that their preludes take.

    Only a step is compiled. Any other function runs on NumPy, unless it is fused with a step. On a
    large grid, so many `threads` share each step. `memory` is the budget of the solve.
    """

    def __init__(
        self,
        setting: Setting,
        shared: Sequence[Any],
        report: CompileReport,
        threads: int = 1,
        memory: int | None = None,
        *,
        zero_times_inf_is_zero: bool = False,
    ) -> None:
        self.setting, self.zero_times_inf_is_zero, self._report = (
            setting,
            zero_times_inf_is_zero,
            report,
        )
        self._shared = [np.asarray(x)[..., None] for x in shared]
        self._given, self._threads, self._memory = shared, threads, memory
        self._on_grid: GridBinding | None = None
        self._ready: dict[tuple[Body, int], tuple[Lowering, Any]] = {}
        with report.timing():
            derived = partial(_adjoint, setting, zero_times_inf_is_zero=zero_times_inf_is_zero)
            self.is_on_grid = _is_large_step(setting) and _suit_grid(derived(by_leaf=True)[:2])
            self.adjoint: Adjoint = derived(by_leaf=self.is_on_grid)
        self.forward, self.backward = self.adjoint[:2]
        self._own_choice = self._choose_lanes((self.forward, self.backward))

    @cached_property
    def guarded(self) -> "Sweeps":
        """The same, but with a slower adjoint in which a zero cotangent times infinity is zero."""
        return (
            self
            if self.zero_times_inf_is_zero
            else Sweeps(
                self.setting,
                self._given,
                self._report,
                self._threads,
                self._memory,
                zero_times_inf_is_zero=True,
            )
        )

    def tangent(self, *, carried: bool = False) -> Body:
        with self._report.timing():
            if self.is_on_grid and not carried and _suit_grid([_tangent_by_leaf(self.setting)]):
                return _tangent_by_leaf(self.setting)
            return _tangent(self.setting, carried=carried)

    def lanes(self, chains: int, body: Body | None = None) -> int:
        """In how many lanes to run so many chains of `body`; 0 is on NumPy.

        By default it is for the forward and the backward body, which must use the same.
        """
        most, calls_back, obstacle = (
            self._own_choice if body is None else self._choose_lanes([body])
        )
        self._report.obstacle = obstacle or self._report.obstacle
        lanes = most if chains >= _FEWEST_IN_LANES else min(most, 1)
        return 0 if calls_back and lanes > 1 and chains >= _MOST_WITH_CALLS else lanes

    def _choose_lanes(self, bodies: Sequence[Body]) -> _LaneChoice:
        if not self.setting.is_step:
            return _LaneChoice(0)
        if not jit.available():
            return _LaneChoice(0, obstacle="llvmlite is not installed (the extra llvm brings it)")
        known, key = bodies[0].lowered, ("lanes", len(bodies))
        if key not in known:
            with self._report.timing():
                known[key] = (
                    _LaneChoice(0)
                    if self.setting.space != self.setting.target
                    else _choose_lanes(bodies)
                )
        choice: _LaneChoice = known[key]
        return choice

    def prices(self) -> Prices:
        known, key = self.forward.lowered, ("prices", self._own_choice)
        prices: Prices = known.get(key) or known.setdefault(key, self._prices())
        return prices

    def _prices(self) -> Prices:
        bodies, width = (self.forward, self.backward), jit.register_width() if self.lanes(1) else 0
        moved = _ENTRY * self.forward.row_sizes[0] / 4
        if self.is_on_grid:
            # Threads share each step already, so that time has nothing left to give them.
            ahead, back = (GRID_ENTRY * body.cost / self._threads for body in bodies)
            return Prices((ahead, back), (ahead + 4 * moved, back + 4 * moved), 0, 1, False, True)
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
        calls = [_NUMPY_CALL * operations_run(body.program) for body in bodies]
        ahead, back = (_ENTRY * body.cost for body in bodies)
        alone = alone if width else (calls[0] + ahead, calls[1] + back)
        return Prices(alone, (ahead + moved, back + moved), sum(calls))

    @property
    def lanes_used(self) -> int | None:
        """The most lanes in which the forward body has run; None if it never has."""
        return max((lanes for body, lanes in self._ready if body is self.forward), default=None)

    def is_native(self, lanes: int) -> bool:
        """Whether a run never calls back into Python, so that threads can share its chains."""
        return bool(lanes) and not (self._own_choice.calls_back or self.is_on_grid)

    def ready(self, body: Body, lanes: int, dp: Sequence[Any] = ()) -> tuple[Lowering, Any]:
        """`body` in a form that runs, and the values that its prelude gives for this p."""
        if dp or (body, lanes) not in self._ready:
            # Guarded sweeps are asked for the plain ones' lanes, but may be too large for any.
            is_refused = self._own_choice.obstacle and body in (self.forward, self.backward)
            used = 0 if is_refused and self.zero_times_inf_is_zero else lanes
            if used not in body.lowered:
                with self._report.timing():
                    body.lowered[used] = _lowered(body, used)
                self._report.has_compiled |= bool(used)
            lowering = body.lowered[used]
            if used:
                self._report.engine = lowering.name
            self._ready[body, lanes] = lowering, self._bound(body, lowering, dp)
        return self._ready[body, lanes]

    def _bound(self, body: Body, lowering: Any, dp: Sequence[Any]) -> Any:
        is_shared = self.is_on_grid and body in (self.forward, self.backward)
        if is_shared and self._on_grid is not None:
            return self._on_grid
        with np.errstate(all="ignore"):
            invariants = body.prelude.run([x[..., None] for x in dp] + self._shared)
        if not body.leaves:
            return lowering.bind(invariants, self._memory)
        bound = GridBinding(body.lowered["grid"].bind(invariants, self._threads), self._threads)
        self._on_grid = bound if is_shared else self._on_grid
        return bound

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
        body = _adjoint(self.setting).forward if self.is_on_grid else self.forward
        rng = np.random.default_rng(0)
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
        pullbacks, bars = self.adjoint.pullbacks, []
        types = pullbacks[0].inputs[len(self._shared) :]
        for (shape, dtype), parts in zip(types, self.adjoint.parts, strict=True):
            terms = [np.zeros((*shape, 1), dtype)] * (not parts)
            for i in parts:
                is_complex_table = i >= self.backward.sums and dtype.kind == "c"
                part = sums[i].view(complex) if is_complex_table else sums[i]
                terms.append(np.asarray(part, dtype).reshape((*shape, 1)))
            bars.append(reduce(np.add, terms))
        with np.errstate(all="ignore"):
            for pullback in pullbacks:
                leaves = [x[..., 0] for x in pullback.run([*self._shared, *bars])]
                if pullback is pullbacks[-1] or all(np.isfinite(x).all() for x in leaves):
                    break
        return leaves
