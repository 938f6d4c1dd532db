"""The outputs of one pass over the finest grid: its states, and the sum of the objective."""

import numpy as np

from tapebraid._engines.chains import Chains, Indices
from tapebraid._engines.kernel import Kernel
from tapebraid._grid.block import Block
from tapebraid._grid.chain import Chain
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.actions import Access
from tapebraid._model.bound import BoundProblem
from tapebraid._tape.recorder import Derivatives, Recorder, Ref, Slot, Var
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data


class Measurement:
    """What `Grid.measure` leaves for the driver. Each time point is taken in exactly once."""

    start: Block | None = None
    """The C-points that were measured."""
    arrivals: Block
    """Where the steps from each C-point arrive at the next."""
    keeps_states = False
    """Whether `states` is to be one stored block. That is for a pass with a single C-point."""

    def __init__(self, recorder: Recorder, bound: BoundProblem, p: Var, points: range) -> None:
        self._recorder, self._bound, self._p = recorder, bound, p
        self.points, self.objective = points, bound.objective
        self.total = recorder.variable(SCALARS, SCALARS.zeros(1))
        """This rank's part of the sum of the objective."""
        self.states = Trajectory()
        """This rank's part of the trajectory."""
        self.final: Var | None = None
        """The state at the last point, on the rank that owns it."""
        self._starts: list[tuple[range, Ref, int, Chain | None]] = []
        """Points with their states, and the length and action of the chains that begin there."""

    @property
    def final_state(self) -> Data:
        """A block that holds the last state, or is empty if another rank owns that."""
        return self._bound.space.empty(0) if self.final is None else self.final.data

    def visit(self, index: int, u: Var) -> None:
        """Take in a state that no measured chain steps from."""
        if index == self._bound.timeline.steps:
            self.final = u
            self._access(self._bound.terminal, index, u)
        if index or not self._bound.periodic:
            self._access(self.objective, index, u)
        self.states.add(range(index, index + 1), u.data)
        self._starts.append((range(index, index + 1), u.ref, 1, None))

    def access_initial(self, chains: Chains, u0: Var) -> None:
        """Take the objective at index 0, unless the `chains` that are about to start there do.

        It goes on the tape before them. Its slope may be infinite, and the adjoint of the first
        step would be blamed for that if it ran afterwards.
        """
        if not (chains.counts_index_zero or self._bound.periodic):
            self._access(self.objective, 0, u0)

    def add_chains(self, chains: Chains, action: Chain, starts: range, u: Var, steps: int) -> None:
        """Take in all states that `chains` step from. They have summed the objective there."""
        self.states.add_chains(chains)
        self._starts.append((starts, u.ref, steps, action))

    def seed(self, bars: Derivatives, indices: Indices, seeds: Data) -> None:
        """Add `seeds` to the cotangents of the states at `indices` that this rank holds."""
        space = self._bound.space
        for starts, u, steps, action in self._starts:
            spacing = starts.step if len(starts) > 1 else steps
            chain, step = np.divmod(indices - starts[0], spacing)
            for i in np.flatnonzero((chain >= 0) & (chain < len(starts)) & (step < steps)).tolist():
                ref, row = u, chain[i]
                if action is not None and step[i]:
                    count = len(starts) * steps
                    ref = action.states = action.states or Ref(Slot(space, count), range(count))
                    row = chain[i] * steps + step[i] - 1
                space.accumulate(bars.view(ref)[row : row + 1], 1, seeds[i : i + 1])

    def _access(self, kernel: Kernel | None, index: int, u: Var) -> None:
        if kernel is not None:
            times = self._bound.timeline.for_objective_at(index)
            recorder = self._recorder
            recorder.record(Access(kernel, self.total, u, self._p, times, recorder.recording))
