"""Methods that need no coarse step: all slices are stepped at once, until their ends meet."""

from dataclasses import dataclass

from tapebraid._arguments import whole_number
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._grid.jacobians import newton_correction
from tapebraid._methods.method import Method, Operation, Outline

_SLICES = 64


@dataclass(frozen=True)
class _Sliced(Method):
    slices: int | None = None
    levels = 1

    def __post_init__(self) -> None:
        if self.slices is not None:
            whole_number(self.slices, "slices", 1)

    def spacing(self, steps: int) -> int:
        # Rounding down keeps the last, partial slice short. It cannot share SIMD lanes.
        length = max(steps // (self.slices or _SLICES), 1)
        # At a multiple of 64, the data that all slices read at once would share one cache set.
        return length - (length % 64 == 0)

    def start(self, grid: Grid, u0: Block) -> Block:
        steps = len(grid.points) - 1
        return grid._run_up(grid.points[:: self.spacing(steps)], self._outline(steps).memory)

    def _operations(self, steps: int) -> list[Operation]:
        return [Operation(0, 1, 1, self.spacing(steps), steps)]

    def _outline(self, steps: int) -> Outline:
        return Outline(repr(self), steps + 1)


@dataclass(frozen=True)
class Relaxation(_Sliced):
    """u_{i+1} ← F(u_i), for a system that forgets a state within `memory` steps.

    Its guess at each slice comes from that many steps, begun at the initial state. So the guess is
    already right, and one iteration only has to confirm it.
    """

    memory: int = 0

    def iterate(self, grid: Grid, u: Block) -> Block:
        return u[:1].merge(grid.measure(u))

    def _outline(self, steps: int) -> Outline:
        memory = min(self.memory, self.spacing(steps))
        return super()._outline(steps)._replace(memory=memory, reach=0.0)


class Shooting(_Sliced):
    """Multiple shooting by Newton's method, for small states. It needs no coarse step.

    With the Jacobian A_i of each slice, u_{i+1} ← F(u_i old) + A_i (u_i new - u_i old).

    Parameters
    ----------
    slices : int, optional
        About how many time slices; by default 64.
    """

    _linear = False

    def iterate(self, grid: Grid, u: Block) -> Block:
        residual = grid.measure(u) - u[1:]
        return u[:1].merge(u[1:] + newton_correction(grid, u, residual, linear=self._linear))


class LinearShooting(Shooting):
    """Takes Newton's step in full, which solves a linear system at once."""

    _linear = True
