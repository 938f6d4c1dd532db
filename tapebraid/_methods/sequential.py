"""Plain time stepping, as a method whose only C-point is the initial state."""

from dataclasses import dataclass

from tapebraid._arguments import whole_number
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method, Outline


@dataclass(frozen=True)
class Sequential(Method):
    """One sweep forwards and one backwards. Ranks take turns, each storing its own stretch.

    Parameters
    ----------
    checkpoints : int, optional
        Store at most this many states on a rank, and recompute the others on a binomial
        schedule. A scratch of 256 KiB of states comes on top. By default the option `memory` of
        `solve` decides what is stored.
    """

    checkpoints: int | None = None
    levels = 1

    def __post_init__(self) -> None:
        if self.checkpoints is not None:
            whole_number(self.checkpoints, "checkpoints", 1)

    def spacing(self, steps: int) -> int:
        return steps + 1

    def iterate(self, grid: Grid, u: Block) -> Block:
        grid._measure(u, self.checkpoints)
        return u

    def _outline(self, steps: int) -> Outline:
        return Outline("sequential stepping", steps + 1)
