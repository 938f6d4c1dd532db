"""An equation that is recorded by the short cuts gives its root the right derivative."""

import numpy as np
import pytest

import tapebraid as tb

A = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 2]])
U0, T = np.array([1.0, 0.5, 0.2]), np.linspace(0, 0.1, 5)
RATES = {
    "entries": lambda v, p: np.array([v[0] * v[1], -p * v[2] ** 2, np.sin(v[0])]),
    "reductions": lambda v, p: p * np.roll(v, 1) ** 2 + np.sum(v) + np.mean(v * v),
    "products": lambda v, p: A @ v * p + np.dot(v, v),
    "selections": lambda v, p: np.concatenate([v[1:] * p, v[:1] ** 2]) + v[np.array([0, 0, 2])],
}


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_against_a_complex_step(rate):
    @tb.step(compile=False)
    def step(u, p, at):
        return tb.root(lambda v: v - u + at.dt * rate(v, p), u)

    u = v = U0
    for dt in np.diff(T):
        for _ in range(100):
            v = u - dt * rate(v, 0.7 + 1e-30j)
        u = v
    problem = tb.Problem(step, U0, T, terminal=lambda u, p, at: np.sum(u**3))
    result = tb.solve(problem, 0.7, tb.Sequential())
    assert result.grad == pytest.approx(np.sum(u**3).imag / 1e-30, rel=1e-11, abs=0)
