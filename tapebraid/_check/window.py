"""The first steps of a problem, as a plain loop forwards and backwards."""

from collections.abc import Iterator

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.times import Times
from tapebraid._driver.setup import Setup
from tapebraid._grid.trajectory import Trajectory
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

_MOST_STEPS = 256
_MOST_BYTES = 2**27


class Window:
    """J of the problem cut short: the terminal objective is given the window's last state."""

    def __init__(self, setup: Setup) -> None:
        self.setup, timeline = setup, setup.timeline
        fit = max(_MOST_BYTES // max(setup.space.planned_bytes, 1), 4)
        self.steps = min(timeline.steps, _MOST_STEPS, fit)
        self._step = setup.model.step(setup.space)
        self._times = timeline.for_steps(range(self.steps), 1, 0)

    def march(self, p: Data, shift: Data) -> Data:
        """The states, from the initial one plus `shift`."""
        setup = self.setup
        u = setup.space.zeros(self.steps + 1)
        u[:1] = setup.u0
        if self._initial is not None:
            self._initial.apply(SCALARS.zeros(1), setup.once, p, u[:1])
        setup.space.accumulate(u[:1], 1, shift)
        self._step.scan(u, self._times, p)
        return u

    @property
    def _initial(self) -> Kernel | None:
        return None if self.setup.problem.periodic else self.setup.initial

    def _terms(self) -> Iterator[tuple[Kernel, slice, Times]]:
        model, timeline = self.setup.model, self.setup.timeline
        if model.objective is not None:
            for _, times in timeline.for_objective(range(int(model.periodic), self.steps + 1)):
                yield model.objective, slice(times.index.start, times.index.stop), times
        if model.terminal is not None:
            [(_, times)] = timeline.for_objective(range(timeline.steps, timeline.steps + 1))
            yield model.terminal, slice(self.steps, None), times

    def total(self, u: Data, p: Data) -> Data:
        total = SCALARS.zeros(1)
        for kernel, rows, times in self._terms():
            values = SCALARS.empty(len(times))
            kernel.apply(u[rows], times, p, values)
            total += values.sum()
        return total

    def objective(self, p: Data, shift: Data) -> float:
        out = total = self.total(self.march(p, shift), p)
        if self.setup.postprocess is not None:
            out = SCALARS.empty(1)
            self.setup.postprocess.apply(total, self.setup.once, p, out)
        return float(out[0, 0])

    def gradient(self, p: Data, shift: Data) -> tuple[Data, Data]:
        """With respect to p and to the shift."""
        setup, u = self.setup, self.march(p, shift)
        u_bar, p_bar = setup.space.zeros(len(u)), setup.p_space.zeros(1)
        seed = SCALARS.block([1.0])
        if setup.postprocess is not None:
            one, seed = seed, SCALARS.zeros(1)
            setup.postprocess.adjoint(self.total(u, p), setup.once, p, one, seed, p_bar)
        for kernel, rows, times in self._terms():
            kernel.adjoint(u[rows], times, p, seed.repeat(len(times), 0), u_bar[rows], p_bar)
        self._step.scan_adjoint(u, self._times, p, u_bar, p_bar)
        if self._initial is not None:
            unused = SCALARS.zeros(1)
            self._initial.adjoint(unused, setup.once, p, u_bar[:1], SCALARS.zeros(1), p_bar)
        return p_bar, u_bar[:1]


class Tiled(Trajectory):
    """The states of a window, repeated over the whole grid: real states, at all the times."""

    def __init__(self, u: Data, steps: int) -> None:
        super().__init__()
        self._u, self._points = u, range(steps + 1)

    def pieces(self) -> Iterator[tuple[range, Data]]:
        for start in self._points[:: len(self._u)]:
            points = self._points[start : start + len(self._u)]
            yield points, self._u[: len(points)]
