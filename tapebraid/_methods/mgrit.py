"""Multigrid reduction in time, with the full approximation scheme (FAS)."""

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit_options import Options


class MGRIT(Options, Method):
    """Multigrid reduction in time.

    Parameters
    ----------
    levels : int, optional
        The most levels to use; 1 is sequential stepping. None chooses, and backs off when the
        iteration fails or is slow: see ``result.method`` and ``result.notes``.
    coarsening : int or sequence of int
        The factor between one level and the next, or one for each coarsening.
    relaxation : str
        "F", "FCF", "FCFCF", ...
    cycle : {"V", "F"}
    weight : float
        The weight of C-relaxation.
    transfer : Transfer, optional
        Coarsen in space as well as in time.
    nested : bool
        Improve the default guess by nested iteration: one cycle on each coarse level in turn.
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
            grids.append(grids[-1].coarsen(factor, self.transfer))
        return grids

    def _cycle(self, grids: list[Grid], u: Block, g: Block | None, shape: str) -> Block:
        """One cycle for u_i = Φ(u_{i-1}) + g_i on grids[0], from and to its C-points."""
        fine, coarse = grids[:2]
        for _ in range(self.relaxation.count("C")):
            relaxed = fine.advance(u, g)
            if self.weight != 1:
                relaxed = self.weight * relaxed + (1 - self.weight) * u[1:]
            u = u[:1].merge(relaxed)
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
        if len(grids) == 1:
            return grids[0].sweep(u, g)
        c_points = self._cycle(grids, u.at(grids[1].points), g, shape)
        if shape == "F":
            c_points = self._cycle(grids, c_points, g, "V")
        return grids[0].fill(c_points, g)
