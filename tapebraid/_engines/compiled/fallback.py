"""Single steps by the user's function itself, for those that its trace could not take."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tapebraid._engines.compiled.float_errors import naming_the_line
from tapebraid._engines.compiled.jobs import Job, as_block, as_rows
from tapebraid._engines.compiled.sweeps import CompileReport
from tapebraid._engines.kernel import FailureSite, Kernel
from tapebraid._engines.recurrence import StageFailure
from tapebraid._engines.times import Times
from tapebraid._errors import NonFiniteError
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.finite import all_finite
from tapebraid._vectors.space import Data


class Fallback(NamedTuple):
    """Takes jobs of one step. The function then raises its own error, or gives the answer."""

    function: Kernel
    objective: Kernel | None
    counts_index_zero: bool
    times: Times
    p: Data
    report: CompileReport
    example: Callable[[], Data]
    """Gives a typical state."""

    def _calls(self, job: Job) -> list[tuple[Kernel, Times]]:
        """The objective, if it counts here, and the function, with what each is told."""
        here, times = job.indices, self.times
        self.report.steps_left_to_function += 1
        if not times.stride:
            row = times.index.index(here[0])
            return [(self.function, times[row : row + 1])]
        calls = [(self.function, times.moved_to(here))]
        if self.objective is not None and (here[0] or self.counts_index_zero):
            calls.insert(0, (self.objective, times.for_objective(here)))
        return calls

    def step(self, job: Job) -> float:
        """Fill ``job.end``, leaving out ``job.add``. Returns the objective."""
        function, total = self.function, SCALARS.zeros(1)
        u, out = as_block(job.start, function.array_spaces()[0].dtype), function.target.zeros(1)
        for kernel, times in self._calls(job):
            with naming_the_line():
                kernel.apply(u, times, self.p, out if kernel is function else total)
        job.end[...] = as_rows(out)
        return float(total[0, 0])

    def vjp(self, start: Data, job: Job, seed: float, p_bar: Data) -> None:
        """Reverse the step from the state `start`. The rows of `job` are cotangents."""
        space, target = self.function.array_spaces()
        u, u_bar = as_block(start, space.dtype), space.zeros(1)
        for kernel, times in reversed(self._calls(job)):
            if kernel is self.function:
                kernel.vjp(u, times, self.p, as_block(job.start, target.dtype), u_bar, p_bar)
            elif seed:
                kernel.vjp(u, times, self.p, SCALARS.block([seed]), u_bar, p_bar)
        job.end[...] = as_rows(u_bar)

    def jvp(self, job: Job, dp: Data) -> float:
        """Each row of `job` holds a state and then its tangent. Returns the objective's tangent."""
        (space, target), total = self.function.array_spaces(), SCALARS.zeros(1)
        (start, dot), (end, end_dot) = np.hsplit(job.start, 2), np.hsplit(job.end, 2)
        self.step(job._replace(start=start, end=end))
        u, du, out = as_block(start, space.dtype), as_block(dot, space.dtype), target.zeros(1)
        for kernel, times in self._calls(job):
            kernel.jvp(u, times, self.p, du, dp, out if kernel is self.function else total)
        end_dot[...] = as_rows(out)
        return float(total[0, 0])

    def require_finite(self, leaf_bars: Sequence[Data]) -> None:
        """Refuse a cotangent of p that the terms outside the loop have made NaN or infinite."""
        p_space = self.function.parameters.space
        for leaf, bar in zip(p_space.leaves, leaf_bars, strict=True):
            if all_finite(bar):
                continue
            # A function may have a better explanation, such as a call that has no derivative.
            u, first = self.example(), self.times[:1]
            error = NonFiniteError(
                f"NaN or infinity came from the adjoint of {self.function.rules.name}, in a "
                f"term that depends on p{leaf.path} and not on the state. It has no derivative "
                "there, like a root at zero."
            )
            for kernel in filter(None, (self.function, self.objective)):
                with suppress(NonFiniteError):
                    zero = kernel.target.zeros(1)
                    kernel.vjp(u, first, self.p, zero, np.zeros_like(u), p_space.zeros(1))
            FailureSite(self.function, "adjoint", u, first, leaf.path).mark(error)
            raise error


class StageFallback(Fallback):
    """A stage of a recurrence is not a call of the function alone, so its caller takes over."""

    def step(self, job: Job) -> float:
        raise StageFailure

    def vjp(self, start: Data, job: Job, seed: float, p_bar: Data) -> None:
        raise StageFailure

    def require_finite(self, leaf_bars: Sequence[Data]) -> None:
        if not all(map(all_finite, leaf_bars)):
            raise StageFailure
