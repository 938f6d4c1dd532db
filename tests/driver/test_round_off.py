"""A solve may stop when its residuals are round-off, but not when they only look like it."""

import numpy as np
import pytest
from long_runs import assert_agree, ode, van_der_pol

import tapebraid as tb


def test_round_off_spares_the_second_tape():
    problem = ode(van_der_pol, [1.0, 1.0], 6, 2**20)
    result = tb.solve(problem, 0.8, tb.Parareal(2**13))
    assert (result.stats.forward_cycles, result.stats.reverse_cycles) == (1, 2)
    assert_agree(result, tb.solve(problem, 0.8, tb.Sequential()), 1e-10)


@pytest.mark.parametrize(("end", "method"), [(20, tb.Parareal(4229)), (200, None)])
def test_residuals_that_a_separatrix_magnifies(end, method):
    problem = ode(lambda u, p, at: np.array([u[1], -p * np.sin(u[0])]), [3.1, 0.0], end, 2**20)
    result, expected = (tb.solve(problem, 1.0, m, threads=2) for m in (method, tb.Sequential()))
    assert result.grad == pytest.approx(expected.grad, rel=1e-8)
    assert result.grad_u0 == pytest.approx(expected.grad_u0, rel=1e-8)


@pytest.mark.parametrize(("periods", "slices"), [(4, 4229), (8, 8739)])
def test_a_drift_of_phase_in_the_adjoint_of_a_state_at_rest(periods, slices):
    end, options = 2 * np.pi * periods + 0.02, {"terminal": lambda u, p, at: u[0]}
    problem = ode(lambda u, p, at: np.array([u[1], p - u[0]]), [0, 0], end, 2**20, None, **options)
    result = tb.solve(problem, 0.0, tb.Parareal(slices))
    assert result.grad == pytest.approx(1 - np.cos(end), rel=1e-8, abs=0)


@pytest.mark.parametrize("end", [1, 3])
def test_single_precision(end):
    def problem(dtype):
        u0, t = np.array([1, 0], dtype), np.linspace(0, end, 2**16 + 1)
        return tb.Problem(euler, u0, t, terminal=lambda u, p, at: u[0])

    def euler(u, p, at):
        return u + at.dt * np.array([u[1], -p * u[0]])

    result = tb.solve(problem("f4"), np.float32(1), tb.Parareal(2000))
    assert result.grad == pytest.approx(tb.solve(problem("f8"), 1.0).grad, rel=1e-4)


def test_a_tight_tolerance_is_kept():
    problem = ode(van_der_pol, [2.0, 0.0], 20)
    result = tb.solve(problem, 1.0, tb.Parareal(20000), rtol=1e-12)
    assert result.grad == pytest.approx(tb.solve(problem, 1.0, tb.Sequential()).grad, rel=1e-12)
