"""An infinite slope that the derivative asked for does not pass through is no error."""

import numpy as np
import pytest
from engines import ENGINES, solve

import tapebraid as tb

pytestmark = pytest.mark.slow

T = np.linspace(0, 1, 33)


def tank(u, p, at):
    return u + at.dt * (p - np.sqrt(u))


def cascade(u, p, at):
    out = 0.5 * np.sqrt(u)
    return u + at.dt * (np.concatenate([[p], out[:-1]]) - out)


def torricelli(u, p, at):
    return u + at.dt * (1 - 0.1 * np.sqrt(2 * p * u))


def late_inflow(u, p, at):
    return u + at.dt * (np.where(at.t > 0.3, p, 0) - 0.3 * np.sqrt(u))


def clamped(u, p, at):
    return np.array([u[0], u[1] - at.dt * p * u[1] * (1 + np.maximum(u[0], 0.0) ** 0.8)])


def clamped_exponent(u, p, at):
    return u + at.dt * (1 - np.maximum(u - 0.51, 0) ** (p / 1.1))


def drag(u, p, at):
    return u + at.dt * (np.array([1.0, 0.5]) - p * np.sqrt(np.sum(u * u)) * u)


def drag_by_norm(u, p, at):
    return u + at.dt * (p - np.linalg.norm(u) * u)


def guarded_quotient(u, p, at):
    return u + at.dt * np.where(u != 0, (1 - np.exp(-p * u)) / u, p)


def guarded_logarithm(u, p, at):
    return u + at.dt * (p - np.where(u > 0, u * np.log(u), 0))


CASES = {
    tank: 0.0,
    cascade: [0.0, 0.0, 0.0],
    torricelli: 0.0,
    late_inflow: 0.0,
    clamped: [-1e-9, 1.0],
    clamped_exponent: 0.0,
    drag: [0.0, 0.0],
    drag_by_norm: [0.0, 0.0],
    guarded_quotient: 0.0,
    guarded_logarithm: 0.0,
}


def weighted(u, p, at):
    return np.sum(np.arange(1, np.size(u) + 1) * u)


def by_loop(step, p):
    u = np.array(CASES[step])
    with np.errstate(all="ignore"):
        for i, t in enumerate(T[:-1]):
            u = step(u, p, tb.TimePoint(t, T[1], i, 0))
    return weighted(u, p, None)


@pytest.mark.parametrize("step", CASES)
@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()], ids=["sequential", "mgrit"])
@pytest.mark.parametrize("name", ENGINES)
def test_the_gradient_is_right(name, method, step):
    result = solve(name, step, np.array(CASES[step]), T, 2.0, method, terminal=weighted)
    slope = (by_loop(step, 2 + 1e-6) - by_loop(step, 2 - 1e-6)) / 2e-6
    assert result.grad == pytest.approx(slope, rel=1e-6)


# Each has slope 1 to the right of 0.
IDENTITIES = [
    lambda x: np.sqrt(x) ** 2,
    lambda x: np.sqrt(x) * np.sin(np.sqrt(x)),
    lambda x: np.cbrt(x) ** 3,
    lambda x: (x**0.1) ** 10,
    lambda x: 2 - 2 * np.cos(np.sqrt(x)),
    lambda x: np.cbrt(x**3),
    lambda x: np.sqrt(x * np.sin(x)),
]


@pytest.mark.parametrize("identity", IDENTITIES)
@pytest.mark.parametrize("of_state", [False, True])
@pytest.mark.parametrize("name", ENGINES)
def test_a_square_of_a_root_is_refused_and_not_taken_for_flat(name, of_state, identity):
    def step(u, p, at):
        return np.array([p, u[1] + at.dt * identity(u[0] if of_state else p)])

    with pytest.raises(tb.NonFiniteError, match="root at zero"):
        solve(name, step, np.zeros(2), T, 0.0, terminal=lambda u, p, at: u[1])


@pytest.mark.parametrize("identity", IDENTITIES[:-2])
def test_nor_is_its_tangent(identity):
    """Forwards, the last two look like a root of something that does not move."""
    step = tb.step(lambda u, p, at: identity(p))
    assert not np.isfinite(step.tangent(0.0, 0.0, tb.TimePoint(0.0, 0.1), 0.0, 1.0))
