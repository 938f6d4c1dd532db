"""Small ODEs on grids long enough for parallel-in-time to pay, once they are compiled."""

import numpy as np
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._vectors.tree import flatten

STEPS = 2**19
NOISE = np.random.default_rng(0).normal(size=STEPS + 1)


def rk4(rate):
    @tb.step(compile=True)
    def step(u, p, at):
        a = rate(u, p, at)
        b = rate(u + at.dt / 2 * a, p, at)
        c = rate(u + at.dt / 2 * b, p, at)
        return u + at.dt / 6 * (a + 2 * b + 2 * c + rate(u + at.dt * c, p, at))

    return step


def energy(u, p, at):
    return at.dt * np.sum(u * u)


def ode(rate, u0, end, steps=STEPS, objective=energy, **options):
    t = np.linspace(0, end, steps + 1) if np.ndim(end) == 0 else end
    return tb.Problem(rk4(rate), np.asarray(u0), t, objective, **options)


def van_der_pol(u, p, at):
    return np.array([u[1], p * (1 - u[0] * u[0]) * u[1] - u[0]])


def lorenz(u, p, at):
    return np.array([10 * (u[1] - u[0]), u[0] * (p - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])


def damped(data):
    """A stiffening spring that soon forgets its past, pushed by `data`."""

    def rate(u, p, at):
        return np.array([u[1], data[at.index] - p * u[1] - u[0] - u[0] * u[0] * u[0]])

    return rate


def ringing(data):
    """A linear spring that hardly forgets, pushed by `data`."""
    return lambda u, p, at: np.array([u[1], data[at.index] - 1e-3 * u[1] - p * u[0]])


def assert_agree(found, expected, rtol=1e-8):
    """J, and each entry of the gradient and the final state."""
    for name in ("objective", "grad", "final"):
        trees = (flatten(getattr(result, name))[0] for result in (found, expected))
        for a, b in zip(*trees, strict=True):
            if a is not None:
                assert_allclose(a, b, rtol=rtol, atol=0, err_msg=f"{name}; {found.notes}")
