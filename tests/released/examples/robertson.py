"""Sensitivities of Robertson's stiff kinetics, stepped implicitly with tb.root.

    y1' = -k1 y1 + k2 y2 y3,    y2' = k1 y1 - k2 y2 y3 - k3 y2²,    y3' = k3 y2²

The rates span nine orders of magnitude and the time steps seven. Newton's method solves each
backward Euler step, and is differentiated at its solution, not through its iterations.
"""

import argparse

import autograd.numpy as np

import tapebraid as tb

RATES = np.array([0.04, 1e4, 3e7])


def kinetics(y, rates):
    decay, reverse, pairing = rates[0] * y[0], rates[1] * y[1] * y[2], rates[2] * y[1] ** 2
    return np.array([reverse - decay, decay - reverse - pairing, pairing])


@tb.step(vectorized=True)
def backward_euler(u, rates, at):
    return tb.root(lambda y: y - u - at.dt * kinetics(y, rates), u)


@tb.objective(vectorized=True)
def product(u, rates, at):
    return u[2]


def robertson(steps):
    t = np.concatenate([[0.0], np.logspace(-5, 2, steps)])
    return tb.Problem(backward_euler, np.array([1.0, 0.0, 0.0]), t, terminal=product)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="take 64 steps in place of 1024")
    problem = robertson(64 if parser.parse_args().quick else 1024)

    result = tb.solve(problem, RATES, tb.MGRIT(levels=2))
    sequential = tb.solve(problem, RATES, tb.Sequential())

    print(f"y3(100) = {result.objective:.8f}")
    for i, sensitivity in enumerate(RATES * result.grad / result.objective, 1):
        print(f"d log y3 / d log k{i} = {sensitivity:+.6f}")
    gap = np.max(np.abs(result.grad / sequential.grad - 1))
    print(f"largest relative difference from sequential stepping: {gap:.1e}")


if __name__ == "__main__":
    main()
