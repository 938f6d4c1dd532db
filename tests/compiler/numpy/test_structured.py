"""Structured arrays that hold traced values, against NumPy itself and finite differences."""

import numpy as np
import pytest
from engines import ENGINES, check_step

import tapebraid as tb

FIELDS = [("rate", float), ("count", int), ("level", float)]
DEFAULTS = np.array([(0.5, 2, 3.0), (0.25, 1, 4.0)], FIELDS)


def from_defaults(u, p, at):
    params = DEFAULTS.copy()
    params["rate"] = p
    params["level"][1] *= u[0]
    first, (rate, count, level) = params[0], params[at.index % 2]
    return u * first["rate"] * rate + count * level + DEFAULTS[1]["level"] * len(DEFAULTS)


def views_and_copies(u, p, at):
    params = np.empty(3, FIELDS)
    params[:] = DEFAULTS[0]
    view, tail, copy = params[0], params[1:], params[0].copy()
    view["rate"], copy["level"] = p, u[1]
    tail[0] = (u[0], 2.7, p * p)
    params[2] = copy
    params["rate"] += 1
    return u * params["rate"] * params["count"] + params["level"] * view[0]


def from_tuples(u, p, at):
    params = np.array([(p, 3, u[0]), (1.0, 2, p * u[1])], dtype=FIELDS)
    single = np.array((p, 1, 2.0), FIELDS)
    return u * np.sum(params["rate"] * params["level"]) * single["rate"]


def in_a_loop(u, p, at):
    state = np.zeros(1, FIELDS)[0]
    for _ in range(100):
        state["level"] = 0.9 * state["level"] + p * u[0]
        if state["level"] > 2:
            state["rate"] += p
    return u * state["level"] + state["rate"]


def constants_as_a_whole(u, p, at):
    ordered = np.sort(DEFAULTS.copy(), order="rate")
    assert isinstance(DEFAULTS, np.ndarray)
    return p * u * ordered["level"][0] * np.copy(DEFAULTS).tolist()[0][1] * DEFAULTS.size


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "step", [from_defaults, views_and_copies, from_tuples, in_a_loop, constants_as_a_whole]
)
def test_against_differences(engine, step):
    check_step(engine, step, np.array([0.7, 0.2, 0.4]), 0.6, chains=2, tangent=engine != "llvm")


def test_fields_as_attributes_under_numba():
    @pytest.importorskip("numba").njit
    def decayed(u, params):
        return u * params.rate + params["level"]

    def step(u, p, at):
        params = DEFAULTS.copy()
        params["rate"] = p
        return decayed(u, params[0]) * decayed(1.0, DEFAULTS.copy()[1])

    check_step("numpy", step, 0.7, 0.6)


@pytest.mark.parametrize("use", [lambda x: np.sort(x, order="rate"), lambda x: x.ravel()])
def test_traced_records_as_a_whole_are_refused(use):
    def step(u, p, at):
        params = DEFAULTS.copy()
        params["rate"] = p
        return u * use(params)["rate"][0]

    with pytest.raises(tb.AdjointError, match="structured array"):
        _ = tb.solve(tb.Problem(step, 1.0, [0, 1], terminal=lambda u, p, at: u), 0.5).grad


def test_a_traced_value_in_a_lasting_array_is_refused():
    lasting = DEFAULTS.copy()

    def step(u, p, at):
        lasting["rate"] = p
        return u * lasting["rate"][0]

    with pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        _ = tb.solve(tb.Problem(step, 1.0, [0, 1], terminal=lambda u, p, at: u), 0.5).grad
