"""Parallel in space and in time at once: Fisher's equation u_t = ν u_xx + r u (1 - u) on a ring.

    mpiexec -n 4 python -m mpi4py examples/space_time.py --space 2

Two ranks share each state, and two such pairs share the time axis. It also runs on one process.
`-m mpi4py` ends the whole job if a rank fails alone while its partner waits for a halo.
"""

import argparse

import numpy as np
from mpi4py import MPI

import tapebraid as tb


class Ring(tb.VectorSpace):
    """A state is this rank's arc of the ring, as an array. Only `dot` needs the other arcs."""

    def __init__(self, comm, points):
        self.comm, self.dx = comm, 1 / points
        self.x = np.array_split(np.arange(points) / points, comm.size)[comm.rank]

    def clone(self, u):
        return u.copy()

    def sum(self, a, x, b, y):
        return a * x + b * y

    def dot(self, x, y):
        return self.total(x @ y)

    def pack(self, u):
        return u

    def unpack(self, buffer):
        return buffer

    def total(self, part):
        return self.comm.allreduce(part)

    def laplacian(self, u):
        """It is symmetric, so the adjoint needs the same exchange of halos."""
        comm = self.comm
        left, right = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        before = comm.sendrecv(u[-1], dest=right, source=left)
        after = comm.sendrecv(u[0], dest=left, source=right)
        return np.diff(u, 2, prepend=before, append=after) / self.dx**2


def fisher(ring, steps):
    """Explicit Euler, with p = (ν, r) the same on all ranks. J is the time integral of ‖u‖²."""

    @tb.step
    def step(u, p, at):
        return u + at.dt * (p[0] * ring.laplacian(u) + p[1] * u * (1 - u))

    @step.def_adjoint
    def step_adjoint(u, p, at, bar):
        diffused = ring.laplacian(bar)
        u_bar = bar + at.dt * (p[0] * diffused + p[1] * (1 - 2 * u) * bar)
        p_bar = at.dt * np.array([u @ diffused, (u * (1 - u)) @ bar])
        return u_bar, ring.total(p_bar)  # summed over space here, and over time by tapebraid

    @tb.objective
    def energy(u, p, at):
        return at.dt * ring.dx * ring.dot(u, u)  # likewise

    @energy.def_adjoint
    def energy_adjoint(u, p, at, bar):
        return 2 * bar * at.dt * ring.dx * u, None

    u0 = 0.5 * np.exp(-40 * (ring.x - 0.4) ** 2)
    return tb.Problem(step, u0, np.linspace(0, 1, steps + 1), energy, space=ring)


def split(world, parts):
    """Ranks that hold the same times form `space`; those that hold the same arc form `time`."""
    space = world.Split(color=world.rank // parts, key=world.rank)
    time = world.Split(color=world.rank % parts, key=world.rank)
    return space, time


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--space", type=int, default=1, help="how many ranks share a state")
    parser.add_argument("--quick", action="store_true", help="a small grid")
    options = parser.parse_args()
    points, steps = (15, 16) if options.quick else (63, 1024)

    world = MPI.COMM_WORLD
    if not 1 <= options.space <= points or world.size % options.space:
        parser.error(f"--space must divide the {world.size} ranks, and be at most {points}")
    space, time = split(world, options.space)
    p = np.array([0.002, 2.0])
    result = tb.solve(fisher(Ring(space, points), steps), p, comm=time, progress=False)

    if world.rank == 0:
        serial = tb.solve(fisher(Ring(MPI.COMM_SELF, points), steps), p, tb.Sequential())
        print(f"{space.size} x {time.size} ranks: J = {result.objective:.10f}, grad {result.grad}")
        print(f"one process: J = {serial.objective:.10f}, grad {serial.grad}")
