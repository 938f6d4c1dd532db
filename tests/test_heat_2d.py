"""The claims of examples/heat_2d.py, against the closed form in the Laplacian's eigenvectors."""

import launches
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dstn

import tapebraid as tb

heat = launches.example("heat_2d")


def by_sine_modes(n, steps):
    """J and its gradients. Each mode obeys u_i = q^i u_0 + dt (q + ... + q^i) source."""

    def transform(field):  # orthogonal, and its own inverse
        return dstn(field.reshape(n, n), type=1, norm="ortho").ravel()

    u0, source, target = (transform(heat.bump(n, *x)) for x in [(0.3, 0.3), (0.5, 0.5), (0.7, 0.6)])
    dx, dt = 1 / (n + 1), 1 / steps
    rates = (2 * np.sin(np.pi * dx * np.arange(1, n + 1) / 2) / dx) ** 2
    q = 1 / (1 + dt * heat.NU * np.add.outer(rates, rates).ravel())
    by_u0 = q ** np.arange(1, steps + 1)[:, None]
    by_source = dt * np.cumsum(by_u0, axis=0)
    misfit, weight = by_u0 * u0 + by_source * source - target, dt * dx**2
    gradients = (transform(2 * weight * (misfit * d).sum(axis=0)) for d in (by_source, by_u0))
    return weight * (misfit**2).sum(), *gradients


@pytest.mark.parametrize("method", [tb.MGRIT(), tb.MGRIT(3), tb.Sequential()], ids=repr)
def test_both_gradients_with_one_factorisation_a_level(method, monkeypatch):
    factorised, factorize = [], tb.linalg.factorize
    monkeypatch.setattr(tb.linalg, "factorize", lambda A: factorised.append(A) or factorize(A))
    problem, _ = heat.heat_problem(12, 256)
    result = tb.solve(problem, heat.bump(12, 0.5, 0.5), method)
    objective, grad, grad_u0 = by_sine_modes(12, 256)
    assert_allclose(result.objective, objective, rtol=1e-8)
    assert np.linalg.norm(result.grad - grad) < 1e-8 * np.linalg.norm(grad)
    assert np.linalg.norm(result.grad_u0 - grad_u0) < 1e-8 * np.linalg.norm(grad_u0)
    assert len(factorised) == len(result.stats.steps) == getattr(result.method, "levels", 1)


def test_it_passes_the_check():
    assert tb.check(heat.heat_problem(12, 32)[0], heat.bump(12, 0.5, 0.5)).ok
