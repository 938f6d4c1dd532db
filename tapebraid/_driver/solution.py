"""The states of a bound problem, and their derivatives in either mode."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Gradient, Seeds
from tapebraid._engines.chains import Indices
from tapebraid._engines.sensitivities import sensitivities
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory
from tapebraid._planning.plan import Plan
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data


class Solution(ABC):
    """What `forward` returns.

    A block of states holds only those that this rank owns. Numbers are the same on all ranks.
    """

    states: Trajectory
    final: Data
    """The last state; empty on the ranks that do not own it."""
    total: float
    """The sum of the objectives over time."""
    objective: float
    """The number that the goal's seeds define: by default J."""
    iterate: Data
    """The states at the C-points, from which another solve may go on."""
    adjoint: Data | None = None
    """The cotangents of `iterate`."""
    gradient: Gradient | None = None
    """The gradient of `objective`, if the goal asked for it."""
    plan: Plan | None = None
    """If it was iterated: its method, and those that were not needed."""
    operations: Sequence[tuple[int, int, int]] = ()
    """Likewise, the `BoundProblem.passes` of one iteration."""
    failure: str | None = None
    """Why it has not converged, and what to try."""

    def __init__(self, scheme: Scheme, goal: Goal) -> None:
        self.scheme, self.bound, self.goal = scheme, scheme.bound, goal

    @abstractmethod
    def vjp(self, seeds: Seeds) -> Gradient:
        """The gradient of the number that `seeds` define. Collective.

        The goal must have been `reversible`. It may be called any number of times.
        """

    def all_states(self) -> Data:
        """The state at every time point, as one block on every rank. Collective.

        It may take all steps again, unless the goal `keeps_states`. It must not be written to.
        """
        bound, count = self.bound, self.bound.timeline.steps + 1
        if bound.channel.size == 1 and len(piece := next(self.states.pieces())[1]) == count:
            return piece
        u = self.states.gather(bound.channel, bound.space, np.arange(count))
        assert u is not None
        return u

    def jvp(self, dp: Data, indices: Indices) -> Data:
        """The tangents of the states at `indices`, along each row of `dp`. Collective.

        The indices may repeat and be in any order. The result has shape (len(dp), len(indices), n).
        The states must be arrays, and the problem not periodic. Every rank steps all the tangents
        sequentially.
        """
        bound, steps = self.bound, int(indices.max(initial=0))
        assert not bound.periodic
        du, zero = bound.space.zeros(len(dp)), SCALARS.zeros(1)
        if bound.initial is not None:
            for j in range(len(dp)):
                bound.initial.jvp(zero, bound.once, bound.p, zero, dp[j : j + 1], du[j : j + 1])
        if not steps:
            return np.repeat(du[:, None], len(indices), axis=1)
        u, times = self.all_states()[: steps + 1], bound.timeline.for_steps(range(steps), 1, 0)
        return sensitivities(bound.step, u, times, bound.p, du, dp, indices)

    def snapshot(self) -> Snapshot:
        """What another solve needs to start from this one."""
        bound, scheme, adjoint = self.bound, self.scheme, self.adjoint
        if (
            adjoint is not None
            and bound.space.first_non_finite(adjoint[: scheme.fixed]) is not None
        ):
            # The derivative of J by u0 is not finite. A guess has to be finite, and no solve reads
            # this row of it, so it is set to zero.
            adjoint = bound.space.combine((1, adjoint))
            adjoint[: scheme.fixed] = bound.space.zeros(scheme.fixed)
        return Snapshot(
            bound.timeline.t,
            bound.space,
            bound.p_space,
            scheme.points.step,
            scheme.outline.depth,
            Trajectory((scheme.own, self.iterate)),
            Trajectory() if adjoint is None else Trajectory((scheme.own, adjoint)),
            self.states,
        )
