"""A fit gives the same result in any units of the state, the parameters, time and the data."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import tapebraid as tb
from tapebraid._optimize import fit as _fit

pytestmark = pytest.mark.slow

TIMES = np.array([0.7, 3, 8, 15, 30])
NOISE = np.array([1.02, 0.97, 1.01, 1.04, 0.95])


def rate(t, y, p):
    """The second species has a unit of its own, and a source that starts the search at 0."""
    return [-p["k"] * y[0], p["ratio"] * p["k"] * y[0] - p["m"] * y[1] + p["source"]]


def closed_form(t, k, m, source):
    return 4 * k / (k - m) * (np.exp(-m * t) - np.exp(-k * t)) - source / m * np.expm1(-m * t)


STEPS = {scheme: tb.ode(rate, scheme) for scheme in ("dopri5", "radau5")}
DATA = closed_form(TIMES, 0.9, 0.25, 0.05) * NOISE
BEST, COVARIANCE = curve_fit(closed_form, TIMES, DATA, [0.9, 0.25, 0.05], xtol=1e-14, ftol=1e-14)
UNITS = {
    "molar": (1e-9, 1e-9, 1, 1),
    "counts": (1e9, 1e9, 1, 1),
    "large into small": (1e9, 1e-9, 1, 1),
    "small into large": (1e-9, 1e9, 1, 1),
    "short times": (1, 1, 1e-9, 1),
    "long times": (1, 1, 1e9, 1),
    "small data": (1, 1, 1, 1e-9),
    "large data": (1, 1, 1, 1e9),
    "all at once": (1e9, 1e-9, 1e9, 1e-9),
}


def fitted(units, scheme="dopri5", noise=False):
    """The fit, and the factors by which its parameters are those in the original units."""
    first, second, time, data = units
    run = tb.Experiment(
        [4 * first, 0],
        time * TIMES,
        second * data * DATA,
        observe=lambda u, p: p["gain"] * u[1],
        sigma=(lambda p: p["noise"]) if noise else None,
        fixed={"ratio": second / first, "gain": float(data)},
    )
    p0 = {"k": 1.5 / time, "m": 0.1 / time, "source": 0.0} | (
        {"noise": 0.1 * second * data} if noise else {}
    )
    best = tb.fit(STEPS[scheme], run, p0, log=[key for key in p0 if key != "source"])
    assert best.converged, best.message
    return best, np.array([time, time, time / second])


@pytest.mark.parametrize("scheme", STEPS)
@pytest.mark.parametrize("name", UNITS)
def test_values_errors_and_predictions(name, scheme):
    best, factors = fitted(UNITS[name], scheme)
    assert factors * list(best.p.values()) == pytest.approx(BEST, rel=3e-5)
    assert np.outer(factors, factors) * best.covariance == pytest.approx(COVARIANCE, rel=1e-3)
    _, second, time, data = UNITS[name]
    expected = closed_form(np.array([1, 40]), *factors * list(best.p.values()))
    assert best.predict([time, 40 * time]) / second / data == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("few", [100, 0], ids=["tangents", "adjoint"])
@pytest.mark.parametrize("name", ["counts", "all at once"])
def test_a_fitted_noise_level(name, few, monkeypatch):
    monkeypatch.setattr(_fit, "_FEW", few)
    best, factors = fitted(UNITS[name], noise=True)
    *p, noise = best.p.values()
    assert factors * p == pytest.approx(BEST, rel=1e-4)
    scatter = np.sqrt(np.mean((closed_form(TIMES, *BEST) - DATA) ** 2))
    assert noise / UNITS[name][1] / UNITS[name][3] == pytest.approx(scatter, rel=1e-4)
    assert np.isfinite(best.covariance).all()


@pytest.mark.parametrize("start", [1e-9, 1.0, 1e9])
def test_a_logarithm_that_is_observed_over_twelve_decades(start):
    run = tb.Experiment(start, TIMES, np.log(start) - 0.9 * TIMES, observe=lambda u, p: np.log(u))
    assert tb.fit(tb.ode(lambda t, y, p: -p * y), run, 0.5).p == pytest.approx(0.9, rel=2e-6)


def test_a_small_seed_beside_a_large_pool():
    """Of 1e9 individuals one is infected, and the number of those is logistic."""
    step = tb.ode(lambda t, y, p: p * y[0] * y[1] / 1e9 * np.array([-1, 1]))
    times = np.array([19.0, 21, 23])
    run = tb.Experiment([1e9 - 1, 1], times, 1e9 / (1 + (1e9 - 1) * np.exp(-times)), observe=1)
    assert tb.fit(step, run, 0.95).p == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("units", "start"), [([1e-9], 0), ([1e9], 0), ([1e-9, 1, 1e9], 1)], ids=str
)
def test_many_parameters_in_one_array(units, start):
    units, truth, times = np.resize(units, 102), np.linspace(0.5, 2, 102), np.array([0.5, 1])
    step = tb.ode(lambda t, y, p: -p / units * y)
    run = tb.Experiment(np.ones(102), times, np.exp(-np.outer(times, truth)))
    best = tb.fit(step, run, start * units)
    assert best.converged and best.p / units == pytest.approx(truth, rel=1e-4)


def test_a_slope_of_mere_round_off_is_not_taken_for_a_small_unit():
    step = tb.ode(lambda t, y, p: -p["k"] * y * (1 + np.sin(np.pi) * np.sin(p["idle"])))
    best = tb.fit(
        step, tb.Experiment(1.0, TIMES, np.exp(-0.2 * TIMES) * NOISE), {"k": 1, "idle": 0}
    )
    [k], _ = curve_fit(lambda t, k: np.exp(-k * t), TIMES, np.exp(-0.2 * TIMES) * NOISE, 0.2)
    assert best.converged and best.p["k"] == pytest.approx(k, rel=1e-5)
    assert abs(best.p["idle"]) < 10 and "Not determined by the data: idle." in best.message
