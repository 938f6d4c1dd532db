"""Parareal: fine steps on all slices at once, corrected by one coarse step per slice."""

import math
from dataclasses import dataclass, field

from tapebraid._arguments import whole_number
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method, Outline


@dataclass(frozen=True)
class Parareal(Method):
    """The Parareal iteration, u_{i+1} ← G(u_i new) + F(u_i old) - G(u_i old).

    Parameters
    ----------
    slices : int
        The most time slices, best a multiple of the number of ranks. Each has ⌈N / slices⌉ steps,
        and the last what is left. G is one step over a slice, with ``at.level == 1``.
    """

    slices: int
    levels = 2
    _finer: int = field(default=0, repr=False, compare=False, kw_only=True)
    """If G is known to be close to F: the coarse steps for each slice in the first guess."""

    def __post_init__(self) -> None:
        whole_number(self.slices, "slices", 1)

    def spacing(self, steps: int) -> int:
        return -(-steps // self.slices)

    def iterate(self, grid: Grid, u: Block) -> Block:
        coarse = grid.coarsen(u.points.step)
        return coarse.sweep(u, grid.measure(u) - coarse.step(u))

    def start(self, grid: Grid, u0: Block) -> Block:
        if self._finer < 2:
            return super().start(grid, u0)
        spacing = self.spacing(len(grid.points) - 1)
        swept = grid.coarsen(math.gcd(spacing, spacing // self._finer)).sweep(u0)
        return 1 * swept.at(grid.points[::spacing])  # a copy, without the states between

    def _outline(self, steps: int) -> Outline:
        return super()._outline(steps)._replace(smooth=self._finer > 0)
