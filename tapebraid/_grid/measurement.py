"""The objective and the residual of one trajectory."""

from tapebraid._engines.kernel import Kernel
from tapebraid._grid.block import Block
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.actions import Access
from tapebraid._model.model import Model
from tapebraid._tape.recorder import Recorder, Var
from tapebraid._vectors.arrays import SCALARS


class Measurement:
    """What `Grid.measure` leaves for the driver: the states it saw, and their objective."""

    start: Block | None = None
    """The C-points that were measured."""
    arrivals: Block
    """Where the steps from each C-point arrive at the next."""
    final: Block
    """The state at the last point."""

    def __init__(self, recorder: Recorder, model: Model, p: Var, points: range) -> None:
        self._recorder, self._model, self._p = recorder, model, p
        self.points = points
        self.total = recorder.variable(SCALARS, SCALARS.zeros(1))
        """This rank's part of the sum of the objective."""
        self.states: Trajectory = Trajectory()
        """This rank's part of the trajectory."""

    def visit(self, u: Block) -> None:
        """Take in some points of the trajectory. Each must come once."""
        if self._model.timeline.steps in u.points:
            self.finish(u[-1:])
        self.access(u[1:] if self._model.periodic and 0 in u.points else u)
        if len(u._var):
            self.states.add(u._partition.own(u.points), u._var.data)

    def access(self, u: Block) -> None:
        self._access(self._model.objective, u)

    @property
    def objective(self) -> tuple[Kernel | None, Var | None]:
        """The objective, and the sum to add it to, for whoever takes it along with the steps."""
        return self._model.objective, self.total

    def finish(self, final: Block) -> None:
        self.final = final
        self._access(self._model.terminal, final)

    def _access(self, kernel: Kernel | None, u: Block) -> None:
        if kernel is not None:
            for rows, times in self._model.timeline.for_objective(u._partition.own(u.points)):
                self._recorder.record(Access(kernel, self.total, u._var[rows], self._p, times))
