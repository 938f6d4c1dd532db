"""Two-level PFASST on the heat equation, as a method of one's own.

A state holds the values at all collocation nodes of the step that led to it, one in each row.
The problem's step solves the collocation equations U = u + dt Q f(U) outright, which defines the
answer. PFASST gets there by cheap sweeps of spectral deferred correction (SDC): on all steps at
once on the fine level, and in order on a level with fewer nodes and half the mesh. The solver
still takes the outright step once in each iteration, to measure the residual and J.
Run it alone, or as: mpiexec -n 3 python examples/pfasst.py
"""

import sys
from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import Legendre

import tapebraid as tb

FINE_NODES, COARSE_NODES = 3, 2


class PFASST(tb.Method):
    def __init__(self, transfer):
        self.transfer = transfer

    def spacing(self, steps):
        return 1

    def start(self, grid, u0):
        return grid.using(lambda u, p, at: u).sweep(u0)  # the initial value at every node

    def iterate(self, grid, u):
        coarse = grid.coarsen(1, self.transfer)
        v = coarse.restrict(u)
        # With tau, the coarse equations have the same residual at v as the fine ones at u.
        tau = coarse.restrict(grid.using(residual, u).step(u)) - coarse.using(residual, v).step(v)
        u = u + coarse.prolong(coarse.using(sdc_sweep, v, tau).sweep(v) - v)
        return u[:1].merge(grid.using(sdc_sweep, u).step(u))


def residual(before, nu, at, nodes):
    """Of the collocation equations of one step, which starts at the last node of `before`."""
    _, q, _ = radau(len(nodes))
    return before[-1] + at.dt * nu * (q @ nodes @ laplacian(nodes.shape[1])) - nodes


def sdc_sweep(before, nu, at, nodes, tau=0.0):
    """Correct one node after another, with a lower triangle in place of Q."""
    (count, n), defect = nodes.shape, residual(before, nu, at, nodes) + tau
    lower, operator, corrections = radau(count)[2], at.dt * nu * laplacian(n), []
    for m in range(count):
        known = sum(lower[m, j] * (operator @ corrections[j]) for j in range(m))
        corrections.append(np.linalg.solve(np.eye(n) - lower[m, m] * operator, defect[m] + known))
    return nodes + np.stack(corrections)


@tb.step
def collocation(before, nu, at):
    count, n = before.shape
    matrix = np.eye(count * n) - at.dt * nu * np.kron(radau(count)[1], laplacian(n))
    return np.reshape(np.linalg.solve(matrix, np.tile(before[-1], count)), (count, n))


@cache
def radau(count):
    """Radau nodes in (0, 1]; Q, which integrates from 0 to each; and its triangular stand-in."""
    nodes = (Legendre.basis(count, [0, 1]) - Legendre.basis(count - 1, [0, 1])).roots()
    powers = np.arange(1, count + 1)
    q = nodes[:, None] ** powers / powers @ np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, q, scipy.linalg.lu(q.T)[2].T


@cache
def laplacian(n):
    return (n + 1) ** 2 * (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1))


def transfer(n):
    """Polynomial interpolation between the sets of nodes, and linear between the meshes."""

    def between(old, new):
        return np.vander(radau(new)[0], old) @ np.linalg.inv(np.vander(radau(old)[0]))

    down, up = between(FINE_NODES, COARSE_NODES), between(COARSE_NODES, FINE_NODES)
    hats = np.maximum(0, 1 - abs(np.arange(n) - np.arange(1, n, 2)[:, None]) / 2)
    return tb.Transfer(lambda u, level: down @ u @ hats.T / 2, lambda u, level: up @ u @ hats)


def heat(n, steps):
    """u_t = nu u_xx on n interior points, and J = ∫∫ u² dx dt."""
    u0 = np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    return tb.Problem(
        collocation,
        np.tile(u0, (FINE_NODES, 1)),
        np.linspace(0, 1, steps + 1),
        lambda u, nu, at: at.dt * np.mean(u[-1] ** 2),
    )


if __name__ == "__main__":
    comm = tb.world()
    n, steps = (15, 6) if "--quick" in sys.argv else (63, 16)
    for method in (PFASST(transfer(n)), tb.Sequential()):
        result = tb.solve(heat(n, steps), 0.1, method, comm=comm, rtol=1e-10)
        if comm.rank == 0:
            print(f"{method}: {result.iterations} iterations, dJ/dp = {result.grad:.12f}")
