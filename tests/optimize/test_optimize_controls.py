"""Controls through per_step: point by point and batched, in every backend."""

import autograd.numpy as anp
import numpy as np
import pytest
from toys import steering, steering_matrix

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

STEPS = 67
CONTROLS = np.random.default_rng(0).normal(size=STEPS)


def generated(**options):
    @tb.step(**options)
    def euler(u, p, at):
        x, y = u
        return x + at.dt * y, y + at.dt * (p["c"] - y)

    @tb.objective(**options)
    def cost(u, p, at):
        return at.dt * (u[0] ** 2 + u[1] ** 2 + 0.005 * p["c"] ** 2)

    return tb.Problem(euler, (0.0, -1.0), np.linspace(0, 1, STEPS + 1), cost, per_step="c")


def by_hand_for_points():
    problem = steering(STEPS)
    for role in ("step", "objective"):
        batched = getattr(problem, role)
        single = getattr(tb, role)(batched.__wrapped__)
        single.def_adjoint(batched.adjoint)
        setattr(problem, role, single)
    return problem


FORMS = {
    "autograd, points": generated,
    "autograd, batches": lambda: generated(vectorized=True),
    "jax": lambda: generated(backend="jax"),
    "by hand, points": by_hand_for_points,
    "by hand, batches": lambda: steering(STEPS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [tb.MGRIT(levels=3), tb.Sequential()], ids=["MGRIT", "loop"])
def test_the_gradient_is_that_of_the_matrix_form(form, method):
    a, b = steering_matrix(STEPS)
    misfit = a @ CONTROLS - b
    result = tb.solve(FORMS[form](), {"c": CONTROLS}, method)
    assert result.objective == pytest.approx(misfit @ misfit, rel=1e-8)
    np.testing.assert_allclose(result.grad["c"], 2 * a.T @ misfit, atol=1e-9)


@pytest.mark.parametrize("vectorized", [False, True])
def test_rows_of_controls_beside_a_shared_parameter(vectorized):
    """u_N = gain · Σ dt c, so the gradient of |u_N|² is known."""

    @tb.step(vectorized=vectorized)
    def push(u, p, at):
        return u + at.dt * p["gain"] * p["c"]

    t = np.linspace(0, 1, STEPS + 1) ** 2
    c = np.stack([CONTROLS, CONTROLS**2], axis=1)
    problem = tb.Problem(
        push, np.zeros(2), t, terminal=lambda u, p, at: anp.sum(u * u), per_step="c"
    )
    total = np.diff(t) @ c
    for result in run_ranks(
        3, lambda comm: tb.solve(problem, {"gain": 3.0, "c": c}, tb.MGRIT(), comm=comm)
    ):
        assert result.grad["gain"] == pytest.approx(6 * total @ total)
        np.testing.assert_allclose(result.grad["c"], 18 * np.outer(np.diff(t), total))


def test_the_work_for_controls_is_linear_in_their_number():
    def work(steps):
        entries = []
        problem = steering(steps, lambda p, at: entries.append(np.size(p["c"])))
        stats = tb.solve(problem, {"c": np.zeros(steps)}, tb.MGRIT()).stats
        return np.array([sum(entries), sum(stats.adjoints), stats.tape_bytes])

    assert (work(40_000) <= 14 * work(4_000)).all()
