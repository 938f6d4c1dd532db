"""The base class of methods."""

from abc import ABC, abstractmethod

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid


class Method(ABC):
    """One iteration u ← H(u) whose fixed point is the sequential solution.

    The iterate is the states at the C-points, which are every `spacing`-th point from index 0.
    The driver supplies the adjoint, batching, messages and stopping tests. Every rank runs the
    same code, and it must not keep blocks from one iteration to the next.
    """

    @abstractmethod
    def spacing(self, steps: int) -> int:
        """The number of fine steps between C-points, on a grid of `steps` steps."""

    @abstractmethod
    def iterate(self, grid: Grid, u: Block) -> Block:
        """Improve the C-point states `u`, given the finest `grid`. ``u[:1]`` is the initial state.

        Call ``grid.measure`` in place of one ``grid.advance``: the objective, the residual and
        the returned solution all come from that call. Without it, the result is measured, at the
        cost of one more pass over the grid.
        """

    def start(self, grid: Grid, u0: Block) -> Block:
        """The default guess at the C-points: one sweep over them from the initial state."""
        return grid.coarsen(self.spacing(len(grid.points) - 1)).sweep(u0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
