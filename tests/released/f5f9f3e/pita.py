"""PITA on a chain of masses and springs, where Parareal stalls, as a method of one's own.

One coarse step gets the phase of an oscillation wrong, so Parareal gains only one slice in each
iteration. But the fine steps have just shown what becomes of every state of the iterate. For a
linear equation with constant coefficients, that tells what becomes of any combination of those
states. PITA uses this on their span, and the coarse step only on the rest. The span here is
that of one iterate, so it needs about as many slices as the motion has dimensions.
Run it alone, or as: mpiexec -n 3 python examples/pita.py
"""

import sys
from dataclasses import dataclass

import numpy as np

import tapebraid as tb

MASSES = 3
SPRINGS = 2 * np.eye(MASSES) - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1)


@dataclass
class PITA(tb.Method):
    """Parareal, with a coarse step that is exact on the span of the iterate's states."""

    slices: int

    def spacing(self, steps):
        return -(-steps // self.slices)

    def iterate(self, grid, u):
        coarse = grid.coarsen(u.points.step)
        arrivals = grid.measure(u)
        misses = (arrivals - coarse.step(u)).values()  # a row for each state of u[:-1]
        coordinates = np.linalg.pinv(u[:-1].values(), 1e-6)
        better = coarse.using(lambda v, p, at: midpoint(v, p, at) + v @ coordinates @ misses)
        return better.sweep(u, arrivals - better.step(u))


def midpoint(u, stiffness, at):
    """The implicit midpoint rule, for the positions followed by the velocities."""
    x, v, k = u[:MASSES], u[MASSES:], stiffness * SPRINGS
    mean = np.linalg.solve(np.eye(MASSES) + at.dt**2 / 4 * k, v - at.dt / 2 * (k @ x))
    return np.concatenate([x + at.dt * mean, 2 * mean - v])


def chain(steps, end):
    """The first mass starts out of place, and J is the mean square of the last one's position."""
    u0, t = np.eye(2 * MASSES)[0], np.linspace(0, end, steps + 1)
    return tb.Problem(midpoint, u0, t, lambda u, p, at: at.dt / end * u[MASSES - 1] ** 2)


if __name__ == "__main__":
    comm = tb.world()
    slices = 12 if "--quick" in sys.argv else 32
    problem = chain(8 * slices, end=1.5 * slices)
    for method in (PITA(slices), tb.Parareal(slices), tb.Sequential()):
        result = tb.solve(problem, 1.3, method, comm=comm, rtol=1e-10, strict=False)
        outcome = f"dJ/dp = {result.grad:.12f}" if result.converged else "not converged"
        if comm.rank == 0:
            print(f"{method}: {result.iterations} iterations, {outcome}")
