"""Multigrid reduction in time, with the full approximation scheme (FAS)."""

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.mgrit_options import Options, on_level


class MGRIT(Options):
    """Multigrid reduction in time.

    Parameters
    ----------
    levels : int, optional
        The most levels to use; 1 is sequential stepping. None chooses, and backs off when the
        iteration fails or is slow: see ``result.method`` and ``result.notes``.
    coarsening : int or sequence of int
        The factor between one level and the next, or one for each coarsening.
    relaxation : str or sequence of str
        "F", "FCF", "FCFCF", ...; or one for each level, of which the last holds on all further.
    cycle : {"V", "F"}
    weight : float or sequence of float
        The weight of C-relaxation, or likewise one for each level.
    transfer : Transfer, optional
        Coarsen in space as well as in time.
    nested : bool
        Improve the default guess by nested iteration: one cycle on each coarse level in turn.
    coarsest : str, optional
        A relaxation, such as "FCF", to take the place of the sweep of the coarsest level.
    coarse : None, "chebyshev" or callable ``(u, p, at) -> u``
        The step of the coarse levels. None is the problem's own with a longer ``at.dt``; if that
        fails and `levels` is None, "chebyshev" is tried next. See `Parareal`.
    """

    def spacing(self, steps: int) -> int:
        factors = self._factors(steps)
        return factors[0] if factors else steps + 1

    def iterate(self, grid: Grid, u: Block) -> Block:
        grids = self._hierarchy(grid)
        return self._cycle(grids, u, None, self.cycle) if len(grids) > 1 else u

    def start(self, grid: Grid, u0: Block) -> Block:
        """Sweep the coarsest grid, and carry the states up by F-relaxation."""
        grids = self._hierarchy(grid)
        starts = [u0]
        for coarse in grids[1:]:
            starts.append(coarse.restrict(starts[-1]))
        u = grids[-1].sweep(starts[-1])
        for level in reversed(range(len(grids) - 1)):
            u = starts[level].merge(grids[level + 1].prolong(u[1:]))
            if level > 0:
                if self.nested:
                    u = self._cycle(grids[level:], u, None, "V")
                u = grids[level].fill(u)
        return u

    def _hierarchy(self, grid: Grid) -> list[Grid]:
        grids = [grid]
        for factor in self._factors(len(grid.points) - 1):
            grids.append(grids[-1]._coarsen(factor, self.transfer, self.coarse))
        return grids

    def _cycle(self, grids: list[Grid], u: Block, g: Block | None, shape: str) -> Block:
        """One cycle for u_i = Φ(u_{i-1}) + g_i on grids[0], from and to its C-points."""
        fine, coarse = grids[:2]
        u = self._relax(fine, u, g, on_level(self.relaxation, fine.level))
        arrived = fine.advance(u, g) if fine.level else fine.measure(u)

        # FAS: the coarse equation is forced so that it has the fine one's residual at u.
        v, target = coarse.restrict(u), coarse.restrict(arrived)
        solved = self._solve(grids[1:], v, target - coarse.step(v), shape)
        if self.transfer is None:
            return solved
        # Correcting the arrivals, and not u, also relaxes what the coarse mesh cannot hold.
        return u[:1].merge(arrived + coarse.prolong(solved[1:] - target))

    def _solve(self, grids: list[Grid], u: Block, g: Block, shape: str) -> Block:
        """Solve the equation of a coarse level approximately, from and to all of its points."""
        grid = grids[0]
        c_points = u[:: on_level(self.coarsening, grid.level)]
        if len(grids) > 1:
            c_points = self._cycle(grids, c_points, g, shape)
            if shape == "F":
                c_points = self._cycle(grids, c_points, g, "V")
        elif self.coarsest:
            c_points = self._relax(grid, c_points, g, self.coarsest)
        else:
            return grid.sweep(u, g)
        return grid.fill(c_points, g)

    def _relax(self, grid: Grid, u: Block, g: Block | None, relaxation: str) -> Block:
        """Each "FC" of `relaxation`, from and to the C-points. The caller does the last "F"."""
        weight = on_level(self.weight, grid.level)
        for _ in range(relaxation.count("C")):
            relaxed = grid.advance(u, g)
            if weight != 1:
                relaxed = weight * relaxed + (1 - weight) * u[1:]
            u = u[:1].merge(relaxed)
        return u
