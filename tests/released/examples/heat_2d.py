"""The heat equation on the unit square, by sparse backward Euler: which source, and which initial
state, would bring the temperature closer to a target?

    u_t = ν Δu + source,  u = 0 on the boundary,  J = ∫∫ (u - target)² dx dt

One solve gives the gradient for all 128 × 128 entries of both fields. Run it alone, or as:
mpiexec -n 2 python examples/heat_2d.py
"""

import argparse
from functools import cache

import autograd.numpy as np
from scipy import sparse

import tapebraid as tb

NU = 0.05


def bump(n, x0, y0):
    """A Gaussian on the n × n interior points, flattened."""
    x = np.arange(1, n + 1) / (n + 1)
    return np.exp(-40 * ((x[:, None] - x0) ** 2 + (x - y0) ** 2)).ravel()


def heat_problem(n, steps):
    """The problem, and the cache of its factorisations."""
    dx, target = 1 / (n + 1), bump(n, 0.7, 0.6)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) / dx**2
    laplacian = sparse.kronsum(second, second)

    @cache  # on a uniform grid, all steps of a level get the very same dt
    def solver(dt):
        return tb.linalg.factorize(sparse.identity(n * n) - dt * NU * laplacian)

    @tb.step(vectorized=True)
    def backward_euler(u, source, at):  # u has shape (n², k), for k time points
        return solver(at.dt)(u + at.dt * source[:, None])

    @tb.objective(vectorized=True)
    def misfit(u, source, at):
        return at.dt * dx**2 * np.sum((u - target[:, None]) ** 2, axis=0)

    t = np.linspace(0, 1, steps + 1)
    return tb.Problem(backward_euler, bump(n, 0.3, 0.3), t, misfit), solver


def main(n, steps):
    comm = tb.world()
    problem, solver = heat_problem(n, steps)
    source = bump(n, 0.5, 0.5)
    result = tb.solve(problem, source, comm=comm)
    if comm.rank > 0:
        return 0

    print(f"{n} x {n} points, {steps} steps: {result}")
    print(f"{solver.cache_info().misses} factorisations for {result.method.levels} levels")
    for name, grad in (("source", result.grad), ("initial state", result.grad_u0)):
        x, y = (np.array(np.unravel_index(np.argmin(grad), (n, n))) + 1) / (n + 1)
        print(f"{name}: |grad| = {np.linalg.norm(grad):.6e}; add heat at ({x:.2f}, {y:.2f})")
    report = tb.check(problem, source)
    print(report)
    return 0 if report.ok else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split(":")[0])
    parser.add_argument("--quick", action="store_true", help="16 x 16 points and 64 steps")
    raise SystemExit(main(16, 64) if parser.parse_args().quick else main(128, 256))
