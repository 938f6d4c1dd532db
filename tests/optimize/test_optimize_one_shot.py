"""optimizer="one-shot": fewer cycles than full solves, and no claim that it cannot back."""

import subprocess
import sys
from pathlib import Path

import loops
import numpy as np
import pytest
from toys import best_steering, steering

import tapebraid as tb
from tapebraid import models
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solve import solve_for

pytestmark = pytest.mark.slow

ITERATING = {"method": tb.MGRIT()}


def test_control_in_at_most_half_the_cycles():
    full, one_shot = (
        tb.minimize(models.control(256), {"c": np.zeros(256)}, optimizer, solve_options=ITERATING)
        for optimizer in ("L-BFGS-B", "one-shot")
    )
    for best in (full, one_shot):
        assert best.converged
        assert best.objective == pytest.approx(0.0675005052, abs=1e-9)  # exact least squares
    assert one_shot.cycles <= full.cycles / 2


def test_a_target_through_postprocess_in_at_most_half_the_cycles():
    problem = models.van_der_pol(256)
    target = loops.objective(problem, 0.8)
    problem.postprocess = lambda total, p: (total - target) ** 2
    full, one_shot = (
        tb.minimize(problem, 0.5, name, solve_options=ITERATING)
        for name in ("L-BFGS-B", "one-shot")
    )
    for best in (full, one_shot):
        assert best.converged
        assert best.p == pytest.approx(0.8, abs=1e-6)
    assert one_shot.cycles <= full.cycles / 2


def test_a_postprocess_that_sees_p():
    problem = models.decay(64)
    problem.postprocess = lambda total, p: total**2 + 1e-3 * (p + 0.5) ** 2
    best = tb.minimize(problem, -1.0, "one-shot")
    value, grad, _ = loops.sequential(problem, best.p)
    assert best.converged
    assert best.objective == pytest.approx(value, rel=1e-8)
    assert abs(grad) <= 1e-6 * abs(loops.sequential(problem, -1.0)[1])


def test_a_postprocess_that_magnifies_the_error_of_the_sum():
    """Solved to its own rtol, the sum has no correct digit left once the target is taken off."""
    problem = models.van_der_pol(64)
    target = loops.objective(problem, 0.8)
    problem.postprocess = lambda total, p: (total - target) ** 2
    options = {"method": tb.MGRIT(2, 2, "F"), "rtol": 1e-3}
    best = tb.minimize(problem, 0.8001, "one-shot", gtol=1e-3, solve_options=options)
    assert best.converged
    assert abs(loops.sequential(problem, best.p)[1]) <= 1e-3 * loops.sequential(problem, 0.8001)[1]


@pytest.mark.parametrize(
    "method", [tb.Parareal(slices=4), tb.MGRIT(5, 2, "F"), tb.Sequential(checkpoints=4)], ids=str
)
def test_any_method(method):
    c, least = best_steering(32)
    problem, p0 = steering(32), {"c": np.zeros(32)}
    best = tb.minimize(problem, p0, "one-shot", solve_options={"method": method})
    assert best.converged
    assert best.objective == pytest.approx(least, rel=1e-8)
    np.testing.assert_allclose(best.p["c"], c, atol=1e-3)


def test_a_depth_that_fails_further_on_is_given_up():
    """Coarse Euler steps are stable at the first rate, and unstable at the true one."""
    step = tb.step(lambda u, p, at: u + at.dt * p * (np.sin(at.t) - u), vectorized=True)
    t = np.linspace(0, 32, 1025)
    data = np.array(loops.states(tb.Problem(step, 0.0, t), 30.0))
    problem = tb.Problem(step, 0.0, t, tb.least_squares(t, t, data))
    assert [tb.solve(problem, p, tb.MGRIT()).method.coarse for p in (1.0, 29.0)] == [
        None,
        "chebyshev",
    ]
    best = tb.minimize(problem, 1.0, "one-shot", gtol=1e-9)
    assert best.converged
    assert best.p == pytest.approx(30, rel=1e-4)


def test_a_periodic_problem():
    """u' = p - u has the periodic solution u = p."""
    step = tb.step(lambda u, p, at: u + at.dt * (p - u), vectorized=True)
    t = np.linspace(0, 1, 17)
    problem = tb.Problem(step, 0.0, t, tb.least_squares(t, [0.5, 1], [2, 4]), periodic=True)
    best = tb.minimize(problem, 1.0, "one-shot")
    assert best.converged
    assert (best.p, best.objective) == pytest.approx((3, 2), rel=1e-5)


def test_the_last_word_is_a_converged_solve(monkeypatch):
    results = []

    def solve(problem, p, request):
        results.append((p, solve_for(problem, p, request)))
        return results[-1][1]

    monkeypatch.setattr("tapebraid._optimize.search.solve_for", solve)
    best = tb.minimize(steering(64), {"c": np.zeros(64)}, "one-shot", gtol=1e-2)
    *between, (p, last) = results[1:]
    assert all(result.iterations == 1 and not result.converged for _, result in between)
    assert best.converged
    assert last.converged
    np.testing.assert_array_equal(p["c"], best.p["c"])
    np.testing.assert_array_equal(last.grad["c"], best.grad["c"])


@pytest.mark.parametrize("max_iter", [8, 1000])
def test_estimates_that_lead_uphill_are_abandoned(monkeypatch, max_iter):
    """Gradients taken without waiting for the adjoint stand in for any misjudged ones."""

    def at_once(self, x, guess, scale):
        options = {"adjoint": "piggyback", "max_iter": 1, "strict": False}
        return self._point(x, self._search.solve(x, guess, seeds=Seeds(0, 1), **options))

    monkeypatch.setattr("tapebraid._optimize.piggyback.Piggyback._follow", at_once)
    problem, p0 = steering(32), {"c": np.zeros(32)}
    best = tb.minimize(problem, p0, "one-shot", max_iter=max_iter)
    assert best.objective <= best.history[0]
    if max_iter == 1000:
        assert best.converged
        assert best.objective == pytest.approx(best_steering(32)[1], rel=1e-8)


def test_the_benchmark_runs():
    command = [sys.executable, "-m", "benchmarks.one_shot", "--quick", "--only", "control"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "| control, N = 20 |" in run.stdout
