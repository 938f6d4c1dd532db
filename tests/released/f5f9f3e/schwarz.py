"""Overlapping Schwarz in time, as a method of one's own.

Time is cut into overlapping windows, which are all solved at once, each from the iterate's state
at its start. An equation that forgets its past also forgets the error of that state while it
crosses the overlap. So each window keeps only what comes after: restricted additive Schwarz.
Run it alone, or as: mpiexec -n 3 python examples/schwarz.py
"""

import sys
from dataclasses import dataclass

import numpy as np

import tapebraid as tb


@dataclass
class Schwarz(tb.Method):
    """A window starts every `length` steps, and takes `overlap` steps more than that."""

    length: int
    overlap: int

    def spacing(self, steps):
        return 1

    def start(self, grid, u0):
        return grid.fill(grid.coarsen(self.length).sweep(u0))

    def iterate(self, grid, u):
        windows = [u[:: self.length]]  # windows[k] holds the state of each after k steps
        for _ in range(self.overlap + self.length):
            windows.append(grid.step(windows[-1]))
        # The first window starts from the true state, so it keeps its overlap too.
        first = grid.sweep(u, steps=self.overlap)
        return first.merge(*windows[self.overlap + 1 :])


@tb.step
def cooling(u, loss, at):
    """A body that is heated in waves, and loses heat by conduction and by radiation."""
    return (u + at.dt * (2 + np.sin(3 * at.t))) / (1 + at.dt * loss * (1 + 0.1 * u**3))


@tb.objective
def heat(u, loss, at):
    return at.dt * u


def body(steps):
    return tb.Problem(cooling, 0.0, 0.05 * np.arange(steps + 1), heat)


if __name__ == "__main__":
    comm = tb.world()
    problem = body(400 if "--quick" in sys.argv else 8000)
    for method in (Schwarz(20, 0), Schwarz(20, 20), Schwarz(20, 60), tb.Sequential()):
        result = tb.solve(problem, 1.5, method, comm=comm, rtol=1e-10)
        if comm.rank == 0:
            print(f"{method}: {result.iterations} iterations, dJ/dp = {result.grad:.12f}")
