"""What chains ask of a kernel: threads, the leaves of p, and steps by the function itself."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._engines.compiled.jobs import Job, as_block, as_rows
from tapebraid._engines.compiled.sweeps import Report
from tapebraid._engines.compiled.tracer import Tracer
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times, on_grid
from tapebraid._errors import NonFiniteError
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.threads import spread


def leaves_of(space: ArraySpace, p: Data) -> list[Data]:
    pairs = zip(space.leaves, space.views(p), strict=True)
    return [view[0, ...].astype(leaf.dtype, copy=False) for leaf, view in pairs]


class Owner(Protocol):
    """What a host needs of a traced kernel."""

    rules: Rules
    space: ArraySpace
    target: ArraySpace
    parameters: Parameters
    channel: Channel
    threads: int
    report: Report
    tracer: Tracer

    @property
    def direct(self) -> Kernel: ...


class DirectHost:
    """See `Host`."""

    def __init__(self, kernel: Owner, objective: Kernel | None, times: Times, p: Data):
        self._kernel, self._times, self._p = kernel, times, p
        self._objective = objective and objective.direct

    def each(self, work: Callable[[Any], Any], tiles: Sequence[Any], *, native: bool) -> list[Any]:
        kernel = self._kernel
        return spread(work, tiles, kernel.threads if native else 1, kernel.channel.watch)

    def leaves(self, p: Data) -> list[Data]:
        return leaves_of(self._kernel.parameters.space, p)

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
            u, bar = kernel.tracer.near(), function.target.zeros(1)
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
        u, out = as_block(job.start, kernel.space.dtype), kernel.target.zeros(1)
        for function, times in self._calls(job):
            function.apply(u, times, self._p, out if function is kernel.direct else total)
        job.end[...] = as_rows(out)
        return float(total[0, 0])

    def step_back(self, start: Data, job: Job, seed: float, p_bar: Data) -> None:
        kernel = self._kernel
        u, u_bar = as_block(start, kernel.space.dtype), kernel.space.zeros(1)
        for function, times in reversed(self._calls(job)):
            if function is kernel.direct:
                function.adjoint(
                    u, times, self._p, as_block(job.start, kernel.target.dtype), u_bar, p_bar
                )
            elif seed:
                function.adjoint(u, times, self._p, SCALARS.block([seed]), u_bar, p_bar)
        job.end[...] = as_rows(u_bar)

    def step_tangent(self, job: Job, dp: Data) -> float:
        kernel, total = self._kernel, SCALARS.zeros(1)
        (start, dot), (end, end_dot) = np.hsplit(job.start, 2), np.hsplit(job.end, 2)
        self.step(job._replace(start=start, end=end))
        u, du, out = (
            as_block(start, kernel.space.dtype),
            as_block(dot, kernel.space.dtype),
            kernel.target.zeros(1),
        )
        for function, times in self._calls(job):
            function.tangent(u, times, self._p, du, dp, out if function is kernel.direct else total)
        end_dot[...] = as_rows(out)
        return float(total[0, 0])
