"""Grids for states in any units, and implicit steps at the edge of the domain of a rate."""

import numpy as np
import pytest
from engines import ENGINES, engine
from scipy.integrate import quad, solve_ivp
from stiff_problems import STIFF

import tapebraid as tb


def states_at(step, u0, times, p):
    t = tb.adaptive_grid(step, u0, times, p)
    result = tb.solve(tb.Problem(step, u0, t), p, tb.Sequential())
    return result.states()[np.isin(t, times)], len(t)


ROBERTSON, U0, TIMES = STIFF["robertson"]
RESCALED = tb.ode(lambda t, y, units: units * np.array(ROBERTSON(t, y / units, None)), "radau5")


@pytest.mark.parametrize(
    "units", [[1e-9] * 3, [1e9] * 3, [1e9, 1e-9, 1], [1e-9, 1, 1e9], [1, 1e-9, 1e-9]], ids=str
)
def test_a_stiff_problem_in_any_units(units):
    units, span = np.array(units, float), (0, TIMES[-1])
    exact = solve_ivp(ROBERTSON, span, U0, "LSODA", TIMES, args=(0,), rtol=1e-12, atol=1e-18).y.T
    found, count = states_at(RESCALED, units * U0, TIMES, units)
    np.testing.assert_allclose(found / units, exact, rtol=1e-6)
    assert count < 1000


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_state_that_starts_at_zero(unit):
    found, _ = states_at(tb.ode(lambda t, y, p: p * t**7 - 9 * y), 0.0, [0, 2], unit)
    exact = quad(lambda t: t**7 * np.exp(9 * (t - 2)), 0, 2, epsrel=1e-12)[0]
    assert found[-1] / unit == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_entry_of_mere_round_off_costs_few_steps(unit):
    step = tb.ode(lambda t, y, p: [-y[0], (0.1 * y[0] + 0.2 * y[0]) - 0.3 * y[0]])
    found, count = states_at(step, [unit, 0], [0, 3], None)
    assert found[-1, 0] / unit == pytest.approx(np.exp(-3), rel=1e-6) and count < 100


def test_a_given_atol_is_kept():
    step = tb.ode(lambda t, y, p: np.cos(20 * t) * y)
    loose, automatic = (
        tb.adaptive_grid(step, 1e-9, [0, 5], None, **x) for x in ({"atol": 1e-9}, {})
    )
    assert len(loose) < len(automatic) / 3


def fractional(t, y, p):
    return [-3 * y[0], y[0] ** p]


FRACTIONAL = tb.ode(fractional, "radau5")


@pytest.mark.parametrize("name", ENGINES)
def test_a_stage_outside_the_domain_is_no_solution_however_small(name):
    """With 3 dt = 6, the second stage of the first entry is negative."""
    with engine(name) as compile:
        step = FRACTIONAL if compile else tb.ode(fractional, "radau5", compile=False)
        with pytest.raises(tb.ConvergenceError):
            tb.solve(tb.Problem(step, [1e-23, 1.0], [0, 2]), 0.7, tb.Sequential())


@pytest.mark.parametrize("power", [0.4, 0.7, 1.5])
def test_a_power_of_a_species_that_decays_over_eighty_decades(power):
    t = tb.adaptive_grid(FRACTIONAL, [1, 0], [0, 60], power)
    problem = tb.Problem(FRACTIONAL, [1, 0], t, terminal=lambda u, p, at: u[1])
    result = tb.solve(problem, power, tb.Sequential())
    assert result.objective == pytest.approx(1 / (3 * power), rel=1e-6)
    assert result.grad == pytest.approx(-1 / (3 * power**2), rel=1e-5)
    assert len(t) < 1000


@pytest.mark.parametrize("scheme", ["implicit-euler", "radau5"])
def test_tiny_entries_keep_their_digits(scheme):
    t, step = np.arange(61.0), FRACTIONAL if scheme == "radau5" else tb.ode(fractional, scheme)
    final = tb.solve(tb.Problem(step, [1, 0], t), 0.4, tb.Sequential()).final
    z = -3  # Each step multiplies the first entry by the scheme's stability function.
    radau = (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60)
    assert final[0] / (radau if scheme == "radau5" else 1 / 4) ** 60 == pytest.approx(1, rel=1e-11)


def test_a_fit_retreats_from_a_trial_that_has_no_derivative():
    """The first trial is p = 2, where the slope of the root is 0 / 0."""
    step = tb.ode(lambda t, y, p: -(p**2) * y * (1 + 0 * np.sqrt(np.maximum(1.9 - p, 0) * y)))
    times = np.array([0.1, 0.2])
    best = tb.fit(step, tb.Experiment(1.0, times, np.exp(-(1.8**2) * times)), 1.0)
    assert best.converged and best.p == pytest.approx(1.8, rel=1e-5)
