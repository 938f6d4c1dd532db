"""Columns of data, of sigma and of weights go by their names, and covariances are refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import tapebraid as tb

pytestmark = pytest.mark.slow

TIMES = np.array([0.3, 0.8, 1.5, 2.5, 4])
Pair = namedtuple("Pair", ["parent", "child"])


def closed_form(t, k):
    return np.r_[np.exp(-k * t), 1 - np.exp(-k * t)]


# The two columns disagree about k, so that the fit shows which has which weight.
PARENT, CHILD = np.exp(-0.6 * TIMES), 1 - np.exp(-0.9 * TIMES)
[BEST], _ = curve_fit(
    closed_form, TIMES, np.r_[PARENT, CHILD], 1, np.repeat([0.1, 0.3], 5), xtol=1e-13, ftol=1e-13
)
STEP = tb.ode(lambda t, y, k: {"parent": -k * y["parent"], "child": k * y["parent"]})
BACKWARDS = {"child": CHILD, "parent": PARENT}
SIGMA = {"parent": 0.1, "child": 0.3}


def fit(data, sigma, observe=("parent", "child")):
    observe = list(observe) if isinstance(observe, tuple) else observe
    run = tb.Experiment({"parent": 1.0, "child": 0.0}, TIMES, data, observe=observe, sigma=sigma)
    return tb.fit(STEP, run, 1.0)


def records(table):
    return pd.DataFrame(table).to_records(index=False)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, records])
def test_data(form):
    best = fit(form(BACKWARDS), [0.3, 0.1])  # An array goes with the columns as they stand.
    assert best.p == pytest.approx(BEST, rel=1e-5)
    curves = closed_form(TIMES, BEST).reshape(2, 5).T[:, ::-1]
    assert best.predict(TIMES) == pytest.approx(curves, rel=1e-4)
    assert best.residuals[0] == pytest.approx(
        (curves - np.c_[CHILD, PARENT]) / [0.3, 0.1], abs=1e-4
    )


@pytest.mark.parametrize(
    "observe", [None, lambda u, k: dict(u), lambda u, k: Pair(**u)], ids=["all", "dict", "tuple"]
)
def test_other_ways_to_observe(observe):
    assert fit(BACKWARDS, SIGMA, observe).p == pytest.approx(BEST, rel=1e-5)


def test_indices_into_a_named_tuple():
    step = tb.ode(lambda t, y, k: Pair(-k * y.parent, k * y.parent))
    run = tb.Experiment(Pair(1.0, 0.0), TIMES, BACKWARDS, observe=[0, 1], sigma=SIGMA)
    assert tb.fit(step, run, 1.0).p == pytest.approx(BEST, rel=1e-5)


TABLE = {name: np.full(5, x) for name, x in SIGMA.items()}
SIGMAS = {
    "dict": SIGMA,
    "mixed": {"parent": TABLE["parent"], "child": 0.3},
    "series": pd.Series(SIGMA),
    "frame": pd.DataFrame(TABLE),
    "records": records(TABLE),
    "function": lambda k: {"parent": 0.1 + 0 * k, "child": 0.3},
}


@pytest.mark.parametrize("form", SIGMAS)
def test_sigma(form):
    assert fit(BACKWARDS, SIGMAS[form]).p == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize("names", [[0, 1], ["A", "B"]])
def test_without_common_names_positions_count(names):
    data = pd.DataFrame(np.c_[CHILD, PARENT], columns=names)
    for sigma in (pd.DataFrame(TABLE), pd.DataFrame({"x": TABLE["child"], "y": TABLE["parent"]})):
        assert fit(data, sigma, ("child", "parent")).p == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "sigma", "message"),
    [
        ({"child": CHILD, "mother": PARENT}, None, "only in part"),
        (BACKWARDS, {"parent": 0.1, "kid": 0.3}, "only in part"),
        (BACKWARDS, {"a": 0.1, "b": 0.3}, "Use the same names"),
        ({"child": CHILD, "parent": PARENT[1:]}, None, "of one shape"),
        (BACKWARDS, np.eye(2), "covariance"),
        (BACKWARDS, np.eye(5), "covariance"),
        (BACKWARDS, lambda k: k * np.eye(10), "covariance"),
    ],
)
def test_refusals(data, sigma, message):
    with pytest.raises(ValueError, match=f"experiment 0: .*{message}"):
        fit(data, sigma)


def misfit(weights):
    data = pd.DataFrame({"x": [1.0, 2, 3], "y": [4.0, 5, 6]})
    objective = tb.least_squares(range(3), range(3), data, weights=weights)
    return tb.solve(tb.Problem(lambda u, p, at: u, np.zeros(2), range(3), objective), 1.0).objective


@pytest.mark.parametrize("form", [dict, pd.Series, lambda x: pd.DataFrame([x] * 3)])
def test_the_weights_of_least_squares(form):
    assert misfit(form({"y": 1, "x": 10})) == pytest.approx(10 * 14 + 77)


def test_least_squares_refuses_an_inverse_covariance():
    with pytest.raises(ValueError, match="covariance"):
        misfit(np.eye(3))
