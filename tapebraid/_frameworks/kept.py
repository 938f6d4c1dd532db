"""A solve that waits to be reversed, and the test that its functions still mean the same.

The reverse pass calls the user's functions at the stored states. If data that they read have
changed since the forward pass, it would give the gradient of neither the old problem nor the new.
"""

from collections.abc import Iterator
from typing import Any

from tapebraid._comm.channel import connect, digest
from tapebraid._driver.result import Result
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._frameworks.captured import CapturedData
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data


class KeptSolve:
    """A `reversible` result, with a fingerprint of the data that its functions read."""

    def __init__(self, result: Result) -> None:
        assert result._solution is not None
        self.result, self._solution, self._bound = result, result._solution, result._solution.bound
        # A call may write to a buffer or a counter, so none may come between the two hashes.
        self._values = self._sampled_values()
        self._captured = self._captured_data()

    def is_current(self, comm: Any) -> bool:
        """Whether the data are known to be unchanged, on all ranks. Collective."""
        space, before = self._bound.space, self._captured.digest
        with connect(comm, "a reverse solve") as channel, channel.together():
            is_stale = before is None or self._captured_data().digest != before
            # Ranks that share an opaque state must make the same calls, whatever each has found.
            is_stale |= self._sampled_values() != self._values or self._values is None
            if isinstance(space, OpaqueSpace):
                is_stale = space.anywhere(is_stale)
            return not channel.allreduce(is_stale, max)

    def _captured_data(self) -> CapturedData:
        bound, problem = self._bound, self._bound.problem
        functions = problem.step, problem.objective, problem.terminal, problem.postprocess
        roots = functions, problem.u0, problem.space, bound.p_space.structure.statics()
        # Beyond this, hashing may take longer than the solve that it is meant to save.
        return CapturedData(roots, 2**23 + bound.timeline.steps * (1024 + bound.space.nbytes))

    def _sampled_values(self) -> bytes | None:
        """A hash of a few calls of the functions, for data outside Python; None if one fails."""
        values = []
        try:
            for kernel, u, times in self._samples():
                if kernel is not None and len(u):
                    kernel.direct.apply(u, times, self._bound.p, out := kernel.target.zeros(len(u)))
                    values += list(kernel.target.pack(out))
        except Exception:  # If the fault matters, the solve that replaces this one reports it.
            return None
        return digest(*values)

    def _samples(self) -> Iterator[tuple[Kernel | None, Data, Times]]:
        bound, states, timeline = self._bound, self._solution.states, self._bound.timeline
        steps = timeline.steps
        points, u = states.nearest(bound.space, range((steps - 1) // 2, steps, steps // 2 or 1))
        if points:
            yield bound.step, u, timeline.for_steps(points, 1, 0)
            yield from (
                (bound.objective, u[rows], at) for rows, at in timeline.for_objective(points)
            )
        yield bound.terminal, self._solution.final, timeline.for_objective_at(steps)
        yield bound.initial, SCALARS.zeros(1), bound.once
        yield bound.postprocess, SCALARS.block([self._solution.total]), bound.once
