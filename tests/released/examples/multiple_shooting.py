"""A method of one's own: multiple shooting with a truncated coarse correction.

Nothing in an iteration is sequential. The adjoint, batching and messages come from the solver.
Run it alone, or as: mpiexec -n 3 python examples/multiple_shooting.py
"""

import sys
from dataclasses import dataclass

import tapebraid as tb
from tapebraid import models


@dataclass
class Shooting(tb.Method):
    """Shoot across windows of `window` steps; pass each correction `reach` windows on."""

    window: int = 16
    reach: int = 4

    def spacing(self, steps):
        return self.window

    def iterate(self, grid, u):
        coarse = grid.coarsen(self.window)
        arrivals = grid.measure(u)  # the fine steps, across all windows at once
        defect = arrivals - coarse.step(u)  # what one coarse step misses of them
        v = u[:1].merge(arrivals)
        for _ in range(self.reach):
            v = u[:1].merge(coarse.step(v, defect))
        return v


if __name__ == "__main__":
    comm = tb.world()
    problem, p = models.fisher(steps=256 if "--quick" in sys.argv else 2048), 3.0
    for method in (Shooting(window=(len(problem.t) - 1) // 32), tb.Sequential()):
        result = tb.solve(problem, p, method, comm=comm, rtol=1e-10)
        if comm.rank == 0:
            print(f"{method}: {result.iterations} iterations, dJ/dp = {result.grad:.12f}")
