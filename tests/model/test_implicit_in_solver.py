"""Inner solves as part of a whole integration, against complex steps through a plain loop."""

import autograd.numpy as anp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from test_implicit import RATES, robertson, robertson_step
from test_implicit_derivatives import complex_step

import tapebraid as tb

FORMS = {
    "points": (anp, {}),
    "batches": (anp, {"vectorized": True}),
    "jax": (jnp, {"backend": "jax"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_robertson(form):
    xp, options = FORMS[form]
    t, u0 = np.concatenate([[0], np.logspace(-4, 3, 24)]), np.array([1.0, 0, 0])

    @tb.step(**options)
    def step(u, p, at):
        return tb.root(lambda x: robertson(x, u, RATES * p, at.dt, xp), u)

    def loop(p):
        u = u0
        for dt in np.diff(t):
            u = robertson_step(u, RATES * p, dt)
        return u[2]

    problem = tb.Problem(step, u0, t, terminal=lambda u, p, at: u[2])
    result = tb.solve(problem, np.ones(3), tb.MGRIT(levels=2), rtol=1e-10)
    np.testing.assert_allclose(result.grad, complex_step(loop, np.ones(3)), rtol=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_linear_solves(form):
    xp, options = FORMS[form]
    n, t = 220, np.linspace(0, 1, 17)
    A = sparse.diags([-1.0, 2.0, -0.5], [-1, 0, 1], (n, n))
    bands, identity = np.outer([-0.5, 2, -1], np.ones(n)), np.outer([0, 1, 0], np.ones(n))
    mass = tb.linalg.factorize(sparse.eye(n) + 0.1 * A)

    @tb.step(**options)
    def step(u, p, at):
        u = u - at.dt * mass(tb.linalg.matvec(A, u))
        return tb.linalg.solve_banded((1, 1), identity + at.dt * p[0] * bands, u)

    def loop(p):
        explicit = np.eye(n) - np.linalg.solve(np.eye(n) + 0.1 * A, A.toarray()) / 16
        propagator = np.linalg.solve(np.eye(n) + p[0] * A.toarray() / 16, explicit)
        u = np.ones(n)
        for _ in range(16):
            u = propagator @ u
        return np.sum(u**2)

    problem = tb.Problem(step, np.ones(n), t, terminal=lambda u, p, at: xp.sum(u**2))
    result = tb.solve(problem, np.ones(1), tb.MGRIT(levels=2), rtol=1e-10)
    np.testing.assert_allclose(result.grad, complex_step(loop, np.ones(1)), rtol=1e-8)
