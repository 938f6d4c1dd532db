"""Recover a diffusivity around a stepper from PETSc, whose vectors are the states.

    u_t + 2 u_x = p Δu on the unit square,  u = 0 on its edge

Vectors, matrices and solves are PETSc's own, on one rank each; tapebraid spreads time over the
ranks. It needs petsc4py, which conda-forge has. Run it alone, or as:
mpiexec -n 2 python examples/petsc_stepper.py
"""

import argparse
from functools import lru_cache

import numpy as np
from petsc4py import PETSc

import tapebraid as tb

TRUE = 0.07


def stencil_matrix(n, weights):
    """The matrix of a stencil ``{(di, dj): weight}`` on n × n interior points."""
    matrix = PETSc.Mat().createAIJ([n * n, n * n], nnz=len(weights), comm=PETSc.COMM_SELF)
    for i, j in np.ndindex(n, n):
        for (di, dj), weight in weights.items():
            if 0 <= i + di < n and 0 <= j + dj < n:
                matrix[i * n + j, (i + di) * n + j + dj] = weight
    matrix.assemble()
    return matrix


class Transport:
    """Backward Euler with upwind differences, as one writes it with no thought of gradients."""

    def __init__(self, n):
        h = 1 / (n + 1)
        neighbours = dict.fromkeys([(-1, 0), (1, 0), (0, -1), (0, 1)], -1 / h**2)
        self.diffusion = stencil_matrix(n, {(0, 0): 4 / h**2, **neighbours})
        self.advection = stencil_matrix(n, {(0, 0): 2 / h, (-1, 0): -2 / h})
        self.solver = lru_cache(8)(self.factorize)
        x = h * np.arange(1, n + 1)
        self.u0 = self.diffusion.createVecRight()
        self.u0.array = np.exp(-30 * ((x[:, None] - 0.3) ** 2 + (x - 0.5) ** 2)).ravel()

    def factorize(self, diffusivity, dt):
        matrix = self.diffusion * (dt * diffusivity) + self.advection * dt
        matrix.shift(1.0)
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        return ksp

    def advance(self, u, diffusivity, dt):
        v = u.duplicate()
        self.solver(diffusivity, dt).solve(u, v)
        return v


class Vectors(tb.VectorSpace):
    def clone(self, u):
        return u.copy()

    def sum(self, a, x, b, y):
        y.axpby(a, b, x)
        return y

    def dot(self, x, y):
        return x.dot(y)

    def pack(self, u):
        return u.array_r

    def unpack(self, buffer):
        return PETSc.Vec().createWithArray(buffer.copy(), comm=PETSc.COMM_SELF)


def inverse_problem(n, steps):
    """The misfit to the end of a plain run with the true diffusivity."""
    code, t = Transport(n), np.linspace(0, 0.2, steps + 1)
    measured = code.u0
    for _ in range(steps):
        measured = code.advance(measured, TRUE, t[1])

    @tb.step
    def step(u, p, at):
        return code.advance(u, float(p), at.dt)

    @step.def_adjoint
    def step_adjoint(u, p, at, bar):
        v, w = code.advance(u, float(p), at.dt), bar.duplicate()
        code.solver(float(p), at.dt).solveTranspose(bar, w)
        return w, -at.dt * w.dot(code.diffusion @ v)

    @tb.objective
    def misfit(u, p, at):
        return (u - measured).norm() ** 2

    @misfit.def_adjoint
    def misfit_adjoint(u, p, at, bar):
        return (u - measured) * (2 * bar), None

    return tb.Problem(step, code.u0, t, terminal=misfit, space=Vectors())


def main(n, steps):
    comm, start = tb.world(), 0.2
    problem = inverse_problem(n, steps)
    report = tb.check(problem, start)
    options = {"method": tb.MGRIT(levels=2)}
    best = tb.minimize(problem, start, bounds=(0.01, 1), comm=comm, solve_options=options)
    if comm.rank == 0:
        print(report)
        print(f"recovered {best.p:.6f}; the truth is {TRUE}")
    return 0 if report.ok and best.converged else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="12 x 12 points and 16 steps")
    raise SystemExit(main(12, 16) if parser.parse_args().quick else main(64, 64))
