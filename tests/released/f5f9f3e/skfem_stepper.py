"""Recover the conductivities of a plate of two materials, around a stepper from scikit-fem.

    u_t = div(k grad u) + 1 on an L-shaped plate,  u = 0 on its edge,  k = p[0] left, p[1] right

The mesh, the matrices and the solves are scikit-fem's own, and tapebraid never looks inside them.
All that is added to the stepper is its adjoint. Run it alone, or as:
mpiexec -n 2 python examples/skfem_stepper.py
"""

import argparse

import numpy as np
import skfem
from skfem.models import laplace, mass, unit_load

import tapebraid as tb

TRUE = np.array([0.4, 1.5])
SENSORS = np.array([[-0.5, -0.5, 0.5], [0.5, -0.5, -0.5]])


class Plate:
    """Backward Euler with linear triangles, as one writes it with no thought of gradients."""

    def __init__(self, refinements):
        mesh = skfem.MeshTri.init_lshaped().refined(refinements)
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.edge = self.basis.get_dofs()
        self.mass, self.load = mass.assemble(self.basis), unit_load.assemble(self.basis)
        materials = (lambda x: x[0] < 0, lambda x: x[0] > 0)
        self.stiffness = [laplace.assemble(self.basis.with_elements(part)) for part in materials]

    def solve(self, k, dt, b):
        matrix = self.mass + dt * (k[0] * self.stiffness[0] + k[1] * self.stiffness[1])
        return skfem.solve(*skfem.condense(matrix, b, D=self.edge))

    def advance(self, u, k, dt):
        return self.solve(k, dt, self.mass @ u + dt * self.load)


def wrap(plate):
    @tb.step
    def step(u, k, at):
        return plate.advance(u, k, at.dt)

    @step.def_adjoint
    def adjoint(u, k, at, bar):
        v = plate.advance(u, k, at.dt)
        w = plate.solve(k, at.dt, bar)  # the matrix is symmetric, so it is its own transpose
        return plate.mass @ w, np.array([-at.dt * w @ (part @ v) for part in plate.stiffness])

    return step


def inverse_problem(refinements, steps):
    """The misfit to what the sensors read in a plain run with the true conductivities."""
    plate, t = Plate(refinements), np.linspace(0, 0.5, steps + 1)
    sensors = plate.basis.probes(SENSORS).toarray().argmax(axis=1)  # the nodes that they lie on
    u, readings = plate.basis.zeros(), []
    for dt in np.diff(t):
        u = plate.advance(u, TRUE, dt)
        readings.append(u[sensors])
    misfit = tb.least_squares(t, t[1:], readings, observe=sensors, weights=100.0)
    return tb.Problem(wrap(plate), plate.basis.zeros(), t, misfit)


def main(refinements, steps):
    comm, start = tb.world(), np.array([0.9, 0.7])
    problem = inverse_problem(refinements, steps)
    report = tb.check(problem, start)
    options = {"method": tb.MGRIT(levels=2)}
    best = tb.minimize(problem, start, bounds=(0.1, 10), comm=comm, solve_options=options)
    if comm.rank == 0:
        print(report)
        print(f"recovered {best.p[0]:.6f} {best.p[1]:.6f}; the truth is {TRUE}")
    return 0 if report.ok and best.converged else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and 8 steps")
    raise SystemExit(main(2, 8) if parser.parse_args().quick else main(3, 16))
