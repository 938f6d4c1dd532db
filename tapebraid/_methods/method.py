"""The base class of methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._model.coarse import Coarse, calls_of


class Outline(NamedTuple):
    """Facts about a method on one grid, for notes, errors, restart files and first guesses."""

    name: str
    stride: int
    """The fine steps in one step of its coarsest level."""
    depth: int = 0
    """How many levels it has, if that is a choice."""
    remedy: str = "shorter coarse steps"
    """What to try if the coarsest level is at fault."""
    reason: str = "it is the first candidate"
    """Why its first candidate comes first."""
    reach: float = math.inf
    """See `Plan`."""
    smooth: bool = False
    """Whether a coarse step over half an interval is known to be accurate."""
    memory: int = 0
    """The steps after which the system has forgotten a state, if it is known to."""
    coarse: Coarse = None
    """The step of its coarse levels."""
    has_half_steps: bool = False
    """Whether that step is known to work across half an interval too, on the finest mesh."""


class Operation(NamedTuple):
    """One operation of a grid in an iteration, for the model of cost."""

    level: int
    stride: int
    """The fine steps in one of its steps."""
    calls: int
    """How often one of its steps calls the user's."""
    length: int
    """The steps in each of its independent chains."""
    steps: int
    """The steps in all of them."""

    @property
    def is_sweep(self) -> bool:
        return self.level > 0 and self.length >= self.steps


class _Unstated:
    """An attribute that is None on instances, and that the class itself does not have.

    A subclass that is a dataclass would otherwise take None as the default of its field.
    """

    def __get__(self, instance: object, owner: type) -> None:
        if instance is None:
            raise AttributeError("levels")


class Method(ABC):
    """One iteration u ← H(u) whose fixed point is the sequential solution.

    The iterate is the states at the C-points, which are every `spacing`-th point from index 0.
    The driver supplies the adjoint, batching, messages and stopping tests. Every rank runs the
    same code, and it must not keep blocks from one iteration to the next.

    Attributes
    ----------
    levels : int or None
        The number of time grids that it uses; None unless a subclass says.
    """

    levels: Any = _Unstated()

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

    def candidates(self, steps: int) -> Sequence["Method"]:
        """The methods to try on a grid of `steps` steps, in order; by default only this one.

        The solver moves on from one that fails or is slow, so the last should be the safest.
        """
        return [self]

    def cost(self, steps: int, width: int = 1) -> float:
        """The time of one iteration, counted in steps, if `width` steps can be taken at once.

        By default that of Parareal: a fine and a coarse pass over the intervals, and a sweep.
        """
        total = 0
        for _, _, calls, length, count in self._operations(steps):
            total += calls * min(math.ceil(count / (max(length, 1) * width)) * length, count)
        return total

    def _operations(self, steps: int) -> list[Operation]:
        spacing = self.spacing(steps)
        count, calls = steps // spacing, calls_of(self._outline(steps).coarse, spacing)
        return [
            Operation(0, 1, 1, spacing, steps),
            Operation(1, spacing, calls, 1, count),
            Operation(1, spacing, calls, count, count),
        ]

    def _outline(self, steps: int) -> Outline:
        return Outline(repr(self), self.spacing(steps))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
