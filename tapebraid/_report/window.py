"""J as one function, to be probed like any other."""

import copy
from collections.abc import Iterator

from tapebraid._checks.probe import Probe, Sample
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

_MOST_STEPS = 256
_MOST_BYTES = 2**27


class Window(Probe):
    """(a shift of u0, p) -> J, over the first steps. The terminal objective gets the last state."""

    def __init__(self, setup: BoundProblem) -> None:
        self.setup, timeline, self._step = setup, setup.timeline, setup.step
        super().__init__(self._step, setup.p)
        self.target, self.start = SCALARS, Sample(setup.space.zeros(1), setup.once)
        fit = max(_MOST_BYTES // max(setup.space.planned_bytes, 1), 4)
        self.steps = min(timeline.steps, _MOST_STEPS, fit)
        self.whole = self.steps == timeline.steps
        self.name = "gradient" if self.whole else f"gradient over the first {self.steps} steps"
        self._times = timeline.for_steps(range(self.steps), 1, 0)

    def march(self, shift: Data, p: Data | None = None) -> tuple[BoundProblem, Data]:
        """A copy of the setup that holds `p`, and the states."""
        setup, u = copy.copy(self.setup), self.space.zeros(self.steps + 1)
        setup.p, u[:1] = self.p if p is None else p, setup.u0
        if setup.initial is not None and not setup.problem.periodic:
            setup.initial.apply(SCALARS.zeros(1), setup.once, setup.p, u[:1])
        self.space.accumulate(u[:1], 1, shift)
        self._step.scan(u, self._times, setup.p)
        return setup, u

    def _terms(self) -> Iterator[tuple[Kernel, slice, Times]]:
        model, timeline = self.setup, self.setup.timeline
        if model.objective is not None:
            for _, times in timeline.for_objective(range(int(model.periodic), self.steps + 1)):
                yield model.objective, slice(times.index.start, times.index.stop), times
        if model.terminal is not None:
            [(_, times)] = timeline.for_objective(range(timeline.steps, timeline.steps + 1))
            yield model.terminal, slice(self.steps, None), times

    def total(self, u: Data, p: Data) -> float:
        terms = (Probe(f, p).value(Sample(u[rows], times)) for f, rows, times in self._terms())
        return sum(float(values.sum()) for values in terms)

    def value(self, sample: Sample, p: Data | None = None) -> Data:
        setup, u = self.march(sample.u, p)
        return SCALARS.block([setup.postprocessed(self.total(u, setup.p))])

    def adjoint(self, sample: Sample, bar: Data, p: Data | None = None) -> tuple[Data, Data]:
        setup, u = self.march(sample.u, p)
        p_bar = setup.p_space.zeros(1)
        seed = SCALARS.block([setup.postprocess_vjp(self.total(u, setup.p), 1.0, p_bar)])
        u_bar = self.space.zeros(len(u))
        for kernel, rows, times in self._terms():
            kernel.vjp(u[rows], times, setup.p, seed.repeat(len(times), 0), u_bar[rows], p_bar)
        self._step.direct.scan_vjp(u, self._times, setup.p, u_bar, p_bar)
        setup.initial_vjp(u_bar[:1], p_bar)
        return self.space.combine((bar.item(), u_bar[:1])), bar.item() * p_bar


class Periodic(Window):
    """A periodic J takes an iteration, so it comes from `solve`, and is less precise."""

    def __init__(self, setup: BoundProblem) -> None:
        super().__init__(setup)
        self.eps, self._problem = self.eps**0.7, copy.copy(setup.problem)
        self._last: Result | None = None

    def _solve(self, p: Data | None, *, gradient: bool) -> Result:
        given = self.parameters.space.value(self.p if p is None else p)
        self._last = solve(
            self._problem, given, gradient=gradient, guess=self._last, rtol=self.eps, progress=False
        )
        return self._last

    def value(self, sample: Sample, p: Data | None = None) -> Data:
        return SCALARS.block([self._solve(p, gradient=False).objective])

    def adjoint(self, sample: Sample, bar: Data, p: Data | None = None) -> tuple[Data, Data]:
        grad = self.parameters.space.block([self._solve(p, gradient=True).grad])
        return self.space.zeros(1), bar.item() * grad


class Tiled(Trajectory):
    """The states of a window, repeated over the whole grid: real states, at all the times."""

    def __init__(self, u: Data, steps: int) -> None:
        pieces = (range(steps + 1)[start : start + len(u)] for start in range(0, steps + 1, len(u)))
        super().__init__(*((points, u[: len(points)]) for points in pieces))
