"""Explicit Euler for the heat equation, at 90% of its stability limit.

Four times the step is unstable on the same mesh, so the default solve ends up stepping
sequentially. On a mesh of twice the spacing it is as stable as the fine step, and a tb.Transfer
lets MGRIT use several levels. The transfer is differentiated like the step.
"""

import argparse

import autograd.numpy as np

import tapebraid as tb


def with_ends(u):
    zero = np.zeros_like(u[:1])
    return np.concatenate([zero, u, zero])


@tb.step(vectorized=True)
def euler(u, conductivity, at):
    dx, v = 1 / (len(u) + 1), with_ends(u)  # the state's size tells the mesh
    return u + at.dt * conductivity * (v[2:] - 2 * u + v[:-2]) / dx**2


@tb.objective(vectorized=True)
def energy(u, conductivity, at):
    return at.dt * np.mean(u**2, axis=0)


def restrict(u, level):
    """Full weighting, from 2n + 1 interior points to n."""
    return (u[:-2:2] + 2 * u[1::2] + u[2::2]) / 4


def prolong(u, level):
    """Linear interpolation, from n interior points to 2n + 1."""
    v = with_ends(u)
    return np.ravel(np.stack([(v[:-1] + v[1:]) / 2, v[1:]], axis=1))[:-1]


def problem(cells, steps):
    x = np.arange(1, cells) / cells
    dt = 0.9 / (2 * cells**2)
    return tb.Problem(euler, x * (1 - x) ** 2, dt * np.arange(steps + 1), energy)


COARSE_IN_SPACE = tb.MGRIT(levels=3, transfer=tb.Transfer(restrict, prolong))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small case")
    heat = problem(32, 256) if parser.parse_args().quick else problem(64, 4096)
    for method in (tb.MGRIT(), COARSE_IN_SPACE):
        result = tb.solve(heat, 1.0, method)
        print(f"levels: {result.method.levels}", result, *result.notes, sep="\n  ")
