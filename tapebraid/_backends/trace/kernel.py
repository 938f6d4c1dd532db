"""A kernel that runs the trace of a function, and not the function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import product
from typing import Any
from weakref import WeakSet

import numpy as np

from tapebraid._backends.kernel import Chains, Kernel, Prices
from tapebraid._backends.places import origin, shown
from tapebraid._backends.times import Times, on_grid
from tapebraid._backends.trace import directions
from tapebraid._backends.trace.bodies import Setting, types_of
from tapebraid._backends.trace.calls import DIFFERS, reason_of
from tapebraid._backends.trace.chains import TracedChains, as_rows
from tapebraid._backends.trace.graph import Untraceable
from tapebraid._backends.trace.jobs import Job
from tapebraid._backends.trace.program import Program
from tapebraid._backends.trace.sweeps import Report, Sweeps
from tapebraid._backends.trace.tracing import Signature, Trace, agree, trace
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.threads import spread

_NO_GRID = np.zeros(1)
_TRACING = 2e-5
"""Seconds for each value of a trace, for the model of cost."""
_need_dt: WeakSet[Any] = WeakSet()
"""Functions that have needed dt as a number, and are spared another attempt without."""


class TracedKernel(Kernel):
    """Traces the function, for each level and dt if it must. If that fails, `direct` runs it."""

    space: ArraySpace
    target: ArraySpace

    def __init__(self, direct: Kernel, example: Data, times: Times, p: Data, threads: int) -> None:
        """The function is tried at `times`, one point, near the state `example`."""
        super().__init__(
            direct.rules, direct.space, direct.target, direct.parameters, direct.channel
        )
        self._direct, self._example, self._first, self.threads = direct, example, times, threads
        self.report, self.work, self.batched = Report(), direct.work, True
        self._traces: dict[tuple[Any, Any], Trace | None] = {}
        self._sweeps: dict[Any, Sweeps] = {}
        self._p, self._grid = p, times.grid
        self._proved = self.trace(times) is not None

    @property
    def direct(self) -> Kernel:
        return self._direct

    @property
    def proved(self) -> bool:
        return self._proved

    @property
    def stateless(self) -> bool:
        return all(made is not None and not made.writes for made in self._traces.values())

    @property
    def engine(self) -> str:
        return self.report.engine if self._proved else self._direct.engine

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

    # Tracing

    def trace(self, times: Times) -> Trace | None:
        """The trace that holds at `times`. It keeps dt a symbol, unless the function needs it."""
        dt = times.dt if isinstance(times.dt, float) else None
        for key in product((None, times.level), (None, dt)):
            if key in self._traces:
                return self._traces[key]
        with self.report.timing(), np.errstate(all="ignore"):
            key, self._traces[key] = found = self._traced(times[:1], dt)
        return found[1]

    def _traced(self, times: Times, dt: float | None) -> tuple[tuple[Any, Any], Trace | None]:
        # The function is called first, so that it has filled its caches when it is traced.
        state = self._near()
        expected = self._called(state, times)
        signature = Signature(
            self.rules, self.space, self.target, self.parameters, times.level, dt is not None
        )
        function = self.rules.source or self.rules.call
        for fixed in (dt,) if dt is None or function in _need_dt else (None, dt):
            try:
                made = trace(signature, fixed)
                if expected is not None and not self._agrees(made, state, times, expected):
                    raise Untraceable(DIFFERS)
                if fixed is not None:
                    with suppress(TypeError):  # not every callable has weak references
                        _need_dt.add(function)
                return (None if made.any_level else times.level, fixed), made
            except Exception as error:
                place = origin(error, function)
                reason = reason_of(error) + shown(place)
                cause = error
        if self.rules.compile and expected is not None:
            raise AdjointError(
                f"Cannot trace {self.rules.name}, as compile=True asks: {reason}"
            ) from cause
        self.report.refusals.setdefault(reason, times.level)
        return (times.level, dt), None

    def _near(self) -> Data:
        """A state beside the example, at which no term vanishes by chance."""
        moved = self.space.jitter(self._example, np.zeros(1), 0.01)
        moved += (moved == 0) * 1e-3 * (2 + np.cos(np.arange(moved.size)))
        return moved

    def _called(self, state: Data, times: Times) -> Data | None:
        out = self.target.zeros(1)
        with suppress(Exception):
            self._direct._apply(state.astype(self.space.dtype), times, self._p, out)
            return out
        return None

    def _agrees(self, made: Trace, state: Data, times: Times, expected: Data) -> bool:
        known = _verified(made.program)
        if known and all(map(np.array_equal, known[0], made.constants)):
            return True
        pairs = zip(self.space.leaves, self.space.views(state), strict=True)
        u = [x[0].astype(leaf.dtype) for leaf, x in pairs]
        p = self.parameters.space.structure.leaves(
            next(self.parameters.points(self._p, times.rows))
        )
        clock = times.t[0], np.ravel(times.dt)[0], times.index[0], times.t_next[0]
        *found, fault = made.program.run(
            [np.asarray(x)[..., None] for x in (*u, *p, *clock, *made.constants)]
        )
        if fault.any():
            return True
        if not agree(
            found,
            self.target.structure.leaves(self.target.export(expected), zeros=True),
            [*u, *p],
            self.space is self.target,
        ):
            return False
        known[:] = [made.constants] if sum(x.nbytes for x in made.constants) < 2**20 else []
        return True

    def sweeps(self, times: Times, p: Data, objective: Any = None) -> Sweeps | None:
        uniform = isinstance(times.dt, float)
        key = times.level, times.stride, times.dt if uniform else None, objective
        if p is not self._p or times.grid is not self._grid:
            self._p, self._grid, self._sweeps = p, times.grid, {}
        if key not in self._sweeps:
            own = self.trace(times)
            other = objective and objective.trace(objective._first)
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
            shared = [*_leaves(self, p), times.dt if uniform else 0.0, times.stride, grid]
            shared += [*own.constants, *(other.constants if other else ())]
            self._sweeps[key] = Sweeps(setting, shared, self.report)
        return self._sweeps[key]

    # The interface of kernels

    def prices(self, times: Times, p: Data, objective: Kernel | None) -> Prices:
        fused = self.takes_chains(times, p, objective)
        sweeps = self.sweeps(times, p, objective if fused else None)
        assert sweeps is not None
        own, made = sweeps.prices(), self.trace(times)
        if made is not None and (None, None) not in self._traces:
            own = own._replace(retrace=_TRACING * made.effort)
        if fused or objective is None:
            return own
        other = objective.prices(times, p, None).wide  # it then decides, and is the same either way
        alone, wide = ((a + other[0], b + other[1]) for a, b in (own.alone, own.wide))
        return Prices(alone, wide, own.call, own.width)

    def trial(self, u: Data, times: Times, steps: int, p: Data) -> Data | None:
        if (sweeps := self.sweeps(times, p)) is None:
            return None
        job = Job(times.index, steps, times.stride, as_rows(u), np.empty_like(as_rows(u)))
        if sweeps.advance(sweeps.forward, sweeps.lanes(1), job) is None:
            return None
        return _block(self.space, job.end)

    def takes_chains(self, times: Times, p: Data, objective: Kernel | None = None) -> bool:
        fits = objective is None or isinstance(objective, TracedKernel)
        return fits and self.sweeps(times, p, objective) is not None

    def chains(self, times: Times, steps: int, p: Data, objective: Any = None) -> Chains | None:
        sweeps = self.sweeps(times, p, objective)
        if sweeps is None:
            return None
        host, alone = _Host(self, objective, times, p), lambda: self.sweeps(times, p) or sweeps
        return TracedChains(host, sweeps, alone, times.index, steps, times.stride)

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


@lru_cache(maxsize=64)
def _verified(program: Program) -> list[Sequence[Any]]:
    """The constants with which `program` last gave the function's own result."""
    return []


def _leaves(kernel: Kernel, p: Data) -> list[Data]:
    space = kernel.parameters.space
    pairs = zip(space.leaves, space.views(p), strict=True)
    return [view[0, ...].astype(leaf.dtype, copy=False) for leaf, view in pairs]


def _block(space: ArraySpace, rows: Data) -> Data:
    """The inverse of `as_rows`."""
    wide = np.ascontiguousarray(rows).view(np.result_type(space.dtype, float))
    return wide.astype(space.dtype)


class _Host:
    """See `Host`."""

    def __init__(self, kernel: TracedKernel, objective: Kernel | None, times: Times, p: Data):
        self._kernel, self._times, self._p = kernel, times, p
        self._objective, self.threads = objective and objective.direct, kernel.threads

    def each(self, work: Callable[[Any], Any], tiles: Sequence[Any], *, native: bool) -> list[Any]:
        kernel = self._kernel
        return list(kernel.channel.watch(spread(work, tiles, kernel.threads if native else 1)))

    def leaves(self, p: Data) -> list[Data]:
        return _leaves(self._kernel, p)

    def add(self, p_bar: Data, bars: Sequence[Data]) -> None:
        space = self._kernel.parameters.space
        for leaf, view, bar in zip(space.leaves, space.views(p_bar), bars, strict=True):
            if not np.isfinite(bar).all():
                self._ask()
                raise NonFiniteError(
                    f"NaN or infinity came from the adjoint of {self._kernel.rules.name}, in a "
                    f"term that depends on p{leaf.path} and not on the state. It has no derivative "
                    "there, like a root at zero."
                )
            view += bar

    def _ask(self) -> None:
        """Let the functions themselves say why they have no adjoint, where they can."""
        kernel, p_bar = self._kernel, self._kernel.parameters.space.zeros(1)
        for function in filter(None, (kernel.direct, self._objective)):
            u, bar = kernel._near().astype(kernel.space.dtype), function.target.zeros(1)
            with suppress(NonFiniteError):
                function.adjoint(u, self._times[:1], self._p, bar, np.zeros_like(u), p_bar)

    def _calls(self, job: Job) -> list[tuple[Kernel, Times]]:
        """The function, and the objective if it counts, with what each is told."""
        [index], times = job.indices, self._times
        self._kernel.report.left += 1
        if not times.stride:
            at = times.index.index(index)
            return [(self._kernel.direct, times[at : at + 1])]
        dt, here = times.dt if isinstance(times.dt, float) else None, range(index, index + 1)
        calls = [(self._kernel.direct, on_grid(times.grid, dt, here, times.stride, times.level))]
        if self._objective is not None and index:
            calls.insert(0, (self._objective, on_grid(times.grid, dt, here, 0, 0)))
        return calls

    def step(self, job: Job) -> float:
        kernel, total = self._kernel, SCALARS.zeros(1)
        u, out = _block(kernel.space, job.start), kernel.target.zeros(1)
        for function, times in self._calls(job):
            function.apply(u, times, self._p, out if function is kernel.direct else total)
        job.end[...] = as_rows(out)
        return float(total[0, 0])

    def step_back(self, start: Data, job: Job, seed: float, p_bar: Data) -> None:
        kernel = self._kernel
        u, u_bar = _block(kernel.space, start), kernel.space.zeros(1)
        for function, times in reversed(self._calls(job)):
            if function is kernel.direct:
                function.adjoint(u, times, self._p, _block(kernel.target, job.start), u_bar, p_bar)
            elif seed:
                function.adjoint(u, times, self._p, SCALARS.block([seed]), u_bar, p_bar)
        job.end[...] = as_rows(u_bar)

    def step_tangent(self, job: Job, dp: Data) -> float:
        kernel, total = self._kernel, SCALARS.zeros(1)
        (start, dot), (end, end_dot) = np.hsplit(job.start, 2), np.hsplit(job.end, 2)
        self.step(job._replace(start=start, end=end))
        u, du, out = (
            _block(kernel.space, start),
            _block(kernel.space, dot),
            kernel.target.zeros(1),
        )
        for function, times in self._calls(job):
            function.tangent(u, times, self._p, du, dp, out if function is kernel.direct else total)
        end_dot[...] = as_rows(out)
        return float(total[0, 0])


def compiled(kernel: Kernel, example: Data, times: Times, p: Data, threads: int) -> Kernel:
    rules, spaces = kernel.rules, (kernel.space, kernel.target)
    if rules.compile is False:
        return kernel
    if not all(isinstance(space, ArraySpace) and space.size for space in spaces):
        return kernel
    traced = TracedKernel(kernel, example, times, p, threads)
    if traced.proved:
        return traced
    kernel.remarks, kernel.seconds_before = traced.notes, traced.compile_seconds
    return kernel
