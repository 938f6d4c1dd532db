"""A solve starts again for an integer only if holding it cures the very call that failed."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

T, P = np.linspace(0, 1, 41), {"a": 1, "b": 2, "n": 3}


def last(u, p, at):
    return u


def test_an_error_in_on_state_is_raised_at_once():
    seen = []

    def on_state(u, at):
        seen.append(at.index)
        if at.index == 40:
            range(0.5)

    problem = tb.Problem(lambda u, p, at: u + p["a"] * p["b"] * p["n"], 0.0, T, terminal=last)
    with pytest.raises(TypeError, match="integer"):
        tb.solve(problem, P, on_state=on_state)
    assert seen == list(range(41))


def test_a_fault_of_the_step_that_speaks_of_integers_is_not_retried():
    calls = []

    @tb.step(compile=False)
    def step(u, p, at):
        calls.append(at.index)
        if at.index == 33:
            range(0.5)
        return u + p["a"] * p["b"] * p["n"]

    with pytest.raises(TypeError, match="integer"):
        tb.solve(tb.Problem(step, 0.0, T, terminal=last), P, tb.Sequential(), check=False)
    # One call is the solve's, and one finds the point of the batch that failed.
    assert calls.count(32) == 2 and calls.count(33) <= 2 + 2**3


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_count_is_found_whatever_the_error_says(compile, ranks):
    @tb.step(compile=compile)
    def step(u, p, at):
        if at.index == 33 and not isinstance(p["n"], int):
            raise TypeError("that will not do")
        return u + p["a"] * p["b"] * p["n"]

    problem = tb.Problem(step, 0.0, T, terminal=last)
    for result in run_ranks(ranks, lambda comm: tb.solve(problem, P, tb.Sequential(), comm=comm)):
        assert result.grad == {"a": 240.0, "b": 120.0, "n": None}
        assert "p['n']" in result.notes[0]


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("in_step", [True, False])
def test_an_exponent_in_a_term_that_is_zero_at_either_end(in_step, compile):
    def term(p, at):
        return at.t * (1 - at.t) * p["a"] ** p["n"]

    step = tb.step(lambda u, p, at: u + term(p, at) if in_step else u, compile=compile)
    objective = None if in_step else lambda u, p, at: term(p, at)
    result = tb.solve(tb.Problem(step, 0.0, T, objective, terminal=last), {"a": -2.0, "n": 3})
    assert result.grad == {"a": pytest.approx(12 * np.sum(T * (1 - T))), "n": None}


def test_a_count_that_only_the_adjoint_uses():
    step = tb.step(lambda u, p, at: 2 * u)
    step.def_adjoint(lambda u, p, at, bar: (sum(bar for _ in range(p["n"])), None))
    result = tb.solve(tb.Problem(step, 1.0, T[:4], terminal=last), {"n": 2})
    assert (result.grad, result.grad_u0) == ({"n": None}, 8.0)


def test_rows_of_integers_are_not_blamed_for_another_fault():
    problem = tb.Problem(lambda u, p, at: u + u[7] * p["k"], np.ones(2), T, per_step="k")
    with pytest.raises(IndexError, match="out of bounds") as failure:
        tb.solve(problem, {"k": np.arange(40)})
    assert "per_step" not in str(failure.value)
