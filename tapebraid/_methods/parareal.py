"""Parareal: fine steps on all slices at once, corrected by one coarse step per slice."""

import math
from dataclasses import dataclass, field

from tapebraid._arguments import whole_number
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method, Outline
from tapebraid._model.coarse import Coarse, check_coarse


@dataclass(frozen=True)
class Parareal(Method):
    """The Parareal iteration, u_{i+1} ← G(u_i new) + F(u_i old) - G(u_i old).

    Parameters
    ----------
    slices : int
        The most time slices, best a multiple of the number of ranks. Each has ⌈N / slices⌉ steps,
        and the last what is left.
    coarse : None, "chebyshev" or callable ``(u, p, at) -> u``
        G, which crosses a slice. None is the problem's step with a longer ``at.dt`` and with
        ``at.level == 1``, and a function is called in its place. "chebyshev" is made of about
        √(3.5 M) calls of the fine step for M steps, and suits diffusion.
    """

    slices: int
    levels = 2
    coarse: Coarse = field(default=None, kw_only=True)
    _finer: int = field(default=0, repr=False, compare=False, kw_only=True)
    """If G is known to be close to F: the coarse steps for each slice in the first guess."""

    def __post_init__(self) -> None:
        whole_number(self.slices, "slices", 1)
        check_coarse(self.coarse)

    def spacing(self, steps: int) -> int:
        return -(-steps // self.slices)

    def iterate(self, grid: Grid, u: Block) -> Block:
        coarse = grid._coarsen(u.points.step, None, self.coarse)
        return coarse.sweep(u, grid.measure(u) - coarse.step(u))

    def start(self, grid: Grid, u0: Block) -> Block:
        spacing = self.spacing(len(grid.points) - 1)
        if self._finer < 2:
            return grid._coarsen(spacing, None, self.coarse).sweep(u0)
        swept = grid.coarsen(math.gcd(spacing, spacing // self._finer)).sweep(u0)
        return 1 * swept.at(grid.points[::spacing])  # a copy, without the states between

    def _outline(self, steps: int) -> Outline:
        has_half_steps = self.spacing(steps) > 1 and not callable(self.coarse)
        known = super()._outline(steps)._replace(smooth=self._finer > 0, coarse=self.coarse)
        return known._replace(has_half_steps=has_half_steps)

    def __repr__(self) -> str:
        coarse = "" if self.coarse is None else f", coarse={self.coarse!r}"
        return f"{type(self).__name__}(slices={self.slices}{coarse})"
