"""Multiple shooting by Newton's method."""

import autograd.numpy as anp
import forced
import loops
import numpy as np
import pytest
from long_runs import NOISE, assert_agree, damped, lorenz, ode, van_der_pol

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid.testing import assert_method

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("adjoint", ["frozen", "piggyback"])
@pytest.mark.parametrize(("steps", "slices"), [(1, None), (7, 1), (41, 5), (41, 100), (128, 2)])
def test_it_gives_the_gradient_of_a_plain_loop(steps, slices, adjoint):
    problem, p = forced.build(steps)
    result = tb.solve(problem, p, tb.Shooting(slices), adjoint=adjoint)
    forced.assert_matches(result, loops.sequential(problem, p))
    assert len(result.stats.steps) == result.method.levels == 1


def test_it_is_a_sound_method():
    def step(u, p, at):
        return u + at.dt * anp.array([u[1], -p * anp.sin(u[0])])

    t = np.linspace(0, 2, 24)
    problem = tb.Problem(step, np.array([1.0, 0.0]), t, lambda u, p, at: at.dt * u[0] ** 2)
    assert_method(tb.Shooting(5), problem, 1.3)


@pytest.mark.parametrize(
    ("rate", "u0", "end", "p"),
    [
        (van_der_pol, [2.0, 0.0], 10, 1.0),
        (damped(NOISE), [1.0, 0.0], 30, 0.1),
        (lorenz, [1.0, 1.0, 1.0], 3, 28.0),
        (lambda u, p, at: u * np.array([p - u[1], u[0] - 1]), [3.0, 1.0], 15, 1.5),
    ],
    ids=["Van der Pol", "a forced spring", "Lorenz", "predator and prey"],
)
def test_nonlinear_problems_take_fewer_iterations_than_slices(rate, u0, end, p):
    problem = ode(rate, u0, end, 4000)
    result = tb.solve(problem, p, tb.Shooting())
    assert_agree(result, tb.solve(problem, p, tb.Sequential()))
    assert len(result.history.state) < 50


@pytest.mark.parametrize("ranks", [1, 3])
def test_two_corrections_solve_a_linear_problem_even_with_conjugates(ranks):
    def rate(u, p, at):
        return 1j * p * u + 0.2 * np.conj(u[::-1]) + NOISE[at.index]

    problem = ode(rate, [1 + 0j, 2j], 5, 1000, lambda u, p, at: at.dt * np.sum(u.real**2))
    result = run_ranks(ranks, lambda comm: tb.solve(problem, 1.0, tb.Shooting(10), comm=comm))[-1]
    assert result.history.state[2] < 1e-13 * result.history.state[0]
    assert_agree(result, tb.solve(problem, 1.0, tb.Sequential()))


def test_more_ranks_than_slices():
    problem, p = forced.build(9)
    result = run_ranks(5, lambda comm: tb.solve(problem, p, tb.Shooting(2), comm=comm))[-1]
    forced.assert_matches(result, loops.sequential(problem, p))


def test_a_periodic_problem():
    problem, p = forced.build(24, rate=4.0, periodic=True)
    result = tb.solve(problem, p, tb.Shooting(4))
    forced.assert_matches(result, forced.after_many_periods(problem, p, 8))


def test_a_large_state_is_refused():
    problem = tb.Problem(lambda u, p, at: p * u, np.ones(257), range(9))
    with pytest.raises(ValueError, match="at most 256 numbers.* Use tb.MGRIT"):
        tb.solve(problem, 0.5, tb.Shooting(4))


@pytest.mark.parametrize(("slices", "error"), [(0, ValueError), (2.5, TypeError)])
def test_bad_slices(slices, error):
    with pytest.raises(error, match="slices"):
        tb.Shooting(slices)
