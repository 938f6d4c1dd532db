"""The states of a bound problem, and their derivatives in either mode."""

from abc import ABC, abstractmethod

import numpy as np

from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Gradient, Seeds
from tapebraid._engines.chains import Indices
from tapebraid._engines.sensitivities import sensitivities
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data


class Solution(ABC):
    """What `forward` returns. Blocks are this rank's part, and numbers are global."""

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
    """Their cotangents."""
    gradient: Gradient | None = None
    """That of `objective`, if the goal asked for it."""
    failure: str | None = None
    """Why it has not converged, and what to try."""

    def __init__(self, scheme: Scheme, goal: Goal) -> None:
        self.scheme, self.bound, self.goal = scheme, scheme.bound, goal

    @abstractmethod
    def vjp(self, seeds: Seeds) -> Gradient:
        """The gradient of the number that `seeds` define. Collective.

        The goal must have been `reversible`. It may be called any number of times.
        """

    def jvp(self, dp: Data, indices: Indices) -> Data:
        """The tangents of the states at `indices`, along each row of `dp`. Collective.

        The result has shape (len(dp), len(indices), n). The states must be arrays, and the problem
        not periodic. The tangents are stepped sequentially, by every rank.
        """
        bound, steps = self.bound, self.bound.timeline.steps
        u = self.states.gather(bound.channel, bound.space, np.arange(steps + 1))
        assert u is not None and not bound.periodic
        du, zero = bound.space.zeros(len(dp)), SCALARS.zeros(1)
        for j in range(len(dp)):
            if bound.initial is not None:
                bound.initial.jvp(zero, bound.once, bound.p, zero, dp[j : j + 1], du[j : j + 1])
        times = bound.timeline.for_steps(range(steps), 1, 0)
        return sensitivities(bound.step, u, times, bound.p, du, dp, indices)

    def snapshot(self) -> Snapshot:
        bound, scheme, adjoint = self.bound, self.scheme, self.adjoint
        if (
            adjoint is not None
            and bound.space.first_non_finite(adjoint[: scheme.fixed]) is not None
        ):
            # J has no finite slope in u0. A guess must be finite, and this row is never used.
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
