"""A multistep scheme as a nested state: BDF2 for a stiff decay with a source.

The state is a pair of neighbouring values, and one step of the pair is two steps of BDF2. The
values of a pair lie one fine step h apart on every level, so a coarse step uses the variable-step
form of BDF2: first a long step, then a short one.
"""

import argparse

import autograd.numpy as np

import tapebraid as tb

RATES = np.array([1.0, 10.0, 100.0])
END = 4.0


def bdf2(older, old, before, h, t, p):
    """The value a step h after `old`, at time t, which came a step `before` after `older`."""
    w = h / before
    known = ((1 + w) ** 2 * old - w**2 * older) / (1 + 2 * w)
    gamma = h * (1 + w) / (1 + 2 * w)
    return (known + gamma * p["source"] * np.sin(t)) / (1 + gamma * p["damping"] * RATES)


def problem(pairs):
    h = END / (2 * pairs)

    @tb.step
    def two_steps(u, p, at):
        older, old = u
        long = at.dt - h  # h itself on the finest level
        first = bdf2(older, old, h, long, at.t + long, p)
        return first, bdf2(old, first, long, h, at.t_next, p)

    @tb.objective
    def energy(u, p, at):
        return at.dt / 2 * np.sum(u[0] ** 2 + u[1] ** 2)

    at_rest = (np.zeros(3), np.zeros(3))
    return tb.Problem(two_steps, at_rest, np.linspace(0, END, pairs + 1), energy)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small case")
    model, p = problem(64 if parser.parse_args().quick else 1024), {"damping": 1.0, "source": 2.0}
    for method in (tb.MGRIT(levels=3), tb.Sequential()):
        result = tb.solve(model, p, method)
        print(f"{type(method).__name__:10} J = {result.objective:.9f}, gradient {result.grad}")
