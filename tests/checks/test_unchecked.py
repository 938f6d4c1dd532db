"""check=False lets a derivative be inexact on purpose, and changes nothing else."""

import numpy as np
import pytest

import tapebraid as tb

T = np.linspace(0, 1, 41)


def last(u, p, at):
    return u


def spike():
    step = tb.step(lambda u, p, at: u + at.dt * (p > 1))
    step.def_adjoint(lambda u, p, at, bar: (bar, at.dt * bar / (1 + abs(p - 1)) ** 2))
    return tb.Problem(step, 0.0, T, terminal=last)


def test_a_surrogate_gradient_is_given_on_request_only():
    problem = spike()
    assert tb.solve(problem, 2.0, check=False).grad == pytest.approx(0.25)
    with pytest.raises(tb.AdjointError, match="with respect to p"):
        tb.solve(problem, 2.0)


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(levels=2)], ids=str)
def test_a_vectorized_step_with_a_frozen_coefficient(method):
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * p * np.round(u))
    step.def_adjoint(lambda u, p, at, bar: (bar * (1 + at.dt * p), np.sum(at.dt * bar)))
    result = tb.solve(tb.Problem(step, 1.0, T, terminal=last), 0.2, method, check=False)
    assert (result.objective, result.grad) == pytest.approx((1.2, (1.005**40 - 1) / 0.2))


def test_a_search_follows_the_smoothed_slope_of_an_objective():
    miss = tb.objective(lambda u, p, at: abs(u - 3))
    miss.def_adjoint(lambda u, p, at, bar: (bar * np.tanh(u - 3), None))
    problem = tb.Problem(lambda u, p, at: u + at.dt * p, 1.0, T, terminal=miss)
    best = tb.minimize(problem, 1.5, solve_options={"check": False})
    assert best.p == pytest.approx(2.0, abs=1e-4)
    with pytest.raises(tb.AdjointError, match="is wrong"):
        tb.minimize(problem, 1.5)


def test_an_adjoint_may_clip_a_whole_batch():
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * p)
    step.def_adjoint(lambda u, p, at, bar: (bar / max(np.linalg.norm(bar), 1), np.sum(at.dt * bar)))
    problem = tb.Problem(step, 0.0, T, terminal=last)
    assert tb.solve(problem, 2.0, tb.Sequential(), check=False).grad == pytest.approx(1.0)
    with pytest.raises(tb.BatchError, match="The adjoint of"):
        tb.solve(problem, 2.0, tb.Sequential())


@pytest.mark.parametrize(
    ("adjoint", "error", "message"),
    [
        (lambda u, p, at, bar: (np.zeros(2), None), tb.AdjointError, "shape"),
        (lambda u, p, at, bar: (bar, np.nan), tb.NonFiniteError, "NaN"),
    ],
)
def test_shapes_and_nan_are_still_checked(adjoint, error, message):
    problem = spike()
    problem.step.def_adjoint(adjoint)
    with pytest.raises(error, match=message):
        tb.solve(problem, 2.0, check=False)


def test_the_function_itself_is_still_checked():
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * p * u.mean())
    with pytest.raises(tb.BatchError, match="mixes time points"):
        tb.solve(tb.Problem(step, 1.0, T, terminal=last), 0.3, check=False)
