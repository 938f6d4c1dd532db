"""Cheap problems for the tests of the optimisers, with hand-written adjoints."""

import numpy as np

import tapebraid as tb
from tapebraid._vectors.tree import flatten


def landscape(function, gradient, seen=None):
    """J = function(p), as one step of a problem. `seen` collects each p that is tried."""

    @tb.step
    def leap(u, p, at):
        if seen is not None:
            seen.append(np.concatenate([np.ravel(leaf) for leaf in flatten(p)[0]]))
        return function(p)

    leap.def_adjoint(lambda u, p, at, bar: (0.0, _times(bar, gradient(p))))

    @tb.objective
    def last(u, p, at):
        return u

    last.def_adjoint(lambda u, p, at, bar: (bar, None))
    return tb.Problem(leap, 0.0, [0.0, 1.0], terminal=last)


def _times(number, tree):
    leaves, structure = flatten(tree)
    return structure.build(number * leaf for leaf in leaves)


def rosenbrock(units=(1.0, 1.0), height=1.0, offset=0.0, seen=None):
    """Its minimum is at p = units."""

    def function(p):
        x, y = p / units
        return offset + height * ((1 - x) ** 2 + 100 * (y - x * x) ** 2)

    def gradient(p):
        x, y = p / units
        return height * np.array([2 * (x - 1) - 400 * x * (y - x * x), 200 * (y - x * x)]) / units

    return landscape(function, gradient, seen)


def steering(steps, hook=lambda p, at: None):
    """The control model, written without a backend. `hook` is called in each step."""

    @tb.step(vectorized=True)
    def euler(u, p, at):
        hook(p, at)
        return u + at.dt * np.array([u[1], p["c"] - u[1]])

    @euler.def_adjoint
    def _(u, p, at, bar):
        return np.array([bar[0], bar[1] + at.dt * (bar[0] - bar[1])]), {"c": at.dt * bar[1]}

    @tb.objective(vectorized=True)
    def cost(u, p, at):
        return at.dt * (np.sum(u * u, axis=0) + 0.005 * p["c"] ** 2)

    cost.def_adjoint(lambda u, p, at, bar: (2 * at.dt * u * bar, {"c": at.dt * p["c"] * bar / 100}))
    t = np.linspace(0, 1, steps + 1)
    return tb.Problem(euler, np.array([0.0, -1.0]), t, cost, per_step="c")


def steering_matrix(steps):
    """A and b, such that the J of `steering` is |A c - b|²."""
    dt = 1 / steps
    states, rows = np.zeros((2, steps + 1)), []  # by each control, and then the free motion
    states[1, -1] = -1.0
    for i in range(steps):
        states = np.array([[1, dt], [0, 1 - dt]]) @ states
        states[1, i] += dt
        rows.append(states)
    whole = np.sqrt(dt) * np.vstack([*rows, np.sqrt(0.005) * np.eye(steps, steps + 1)])
    return whole[:, :-1], -whole[:, -1]


def best_steering(steps):
    a, b = steering_matrix(steps)
    c = np.linalg.lstsq(a, b, rcond=None)[0]
    return c, np.sum((a @ c - b) ** 2)
