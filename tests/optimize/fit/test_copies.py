"""Steps, problems and fits can be pickled and copied, also once they have been used."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._optimize import fit as _fit

pytestmark = pytest.mark.slow

T = np.linspace(0, 1, 41)


@pytest.fixture(params=["pickle", "deepcopy"])
def clone(request):
    return copy.deepcopy if request.param == "deepcopy" else lambda x: pickle.loads(pickle.dumps(x))


def decay(t, y, p):
    return -p["k"] * y


def start(p):
    return [p["k"]]


def square(u):
    return u[0] ** 2


def square_adjoint(u, bar):
    return 2 * bar * u


@tb.ode
def decorated_rate(t, y, p):
    return -p["k"] * y


@tb.step
def exact(u, p, at):
    return u * np.exp(-p["k"] * at.dt)


@tb.step(vectorized=True)
def by_hand(u, p, at):
    return u * np.exp(-p["k"] * at.dt)


@by_hand.def_adjoint
def by_hand_adjoint(u, p, at, bar):
    factor = np.exp(-p["k"] * at.dt)
    return bar * factor, {"k": -np.sum(at.dt * bar * u * factor)}


@tb.objective
def last(u, p, at):
    return u[0]


STEPS = {"ode": tb.ode(decay, "rk4"), "rate": decorated_rate, "step": exact, "by hand": by_hand}


@pytest.mark.parametrize("name", STEPS)
def test_a_solved_problem(name, clone):
    step = STEPS[name]
    problem = tb.Problem(step, np.ones(1), T, terminal=last)
    tb.solve(problem, {"k": 0.5})
    twin = clone(clone(problem))
    rules = twin._rules("step")
    assert not (rules.traces or rules.verdicts or rules.quickest)
    assert (repr(twin.step), twin.step.vectorized) == (repr(step), step.vectorized)
    assert rules.hand_adjoint is step._rules.hand_adjoint
    assert tb.solve(twin, {"k": 0.7}).grad["k"] == pytest.approx(-np.exp(-0.7))


@pytest.mark.parametrize("observe", [0, square, (square, square_adjoint)])
def test_measurements_and_a_u0_function(observe, clone):
    misfit = tb.least_squares(T, [1.0], [0.1], observe)
    problem = tb.Problem(STEPS["ode"], start, T, misfit)
    tb.solve(problem, {"k": 0.5})
    k = 0.7 + 1e-20j
    expected = ((k * np.exp(-k)) ** (2 if observe else 1) - 0.1) ** 2
    assert tb.solve(clone(problem), {"k": 0.7}).grad["k"] == pytest.approx(1e20 * expected.imag)


class Model:
    def __init__(self):
        self.pace, self.step = 1.0, tb.ode(self.rate, compile=True)

    def rate(self, t, y, p):
        return -self.pace * p * y


def test_a_copy_of_a_model_that_holds_its_step_is_independent(clone):
    model = Model()
    twin = clone(model)
    twin.pace = 2.0
    for each in (model, twin):
        final = tb.solve(tb.Problem(each.step, 1.0, T), 1.0).final
        assert final == pytest.approx(np.exp(-each.pace))


def fitted():
    times = np.array([0.5, 1, 2])
    run = tb.Experiment(start, times, 0.8 * np.exp(-0.8 * times), sigma=0.1, fixed={"idle": 1})
    best = tb.fit(decorated_rate, run, {"k": 0.7})
    run.times = None  # What the user does to an experiment afterwards does not count.
    return best, 0.1 / np.linalg.norm((1 - 0.8 * times) * np.exp(-0.8 * times))


@pytest.mark.parametrize("few", [100, 0], ids=["tangents", "adjoint"])
def test_a_fit(few, clone, monkeypatch):
    monkeypatch.setattr(_fit, "_FEW", few)
    best, error = fitted()
    twin = clone(best)
    assert twin.p == best.p and twin.stderr["k"] == pytest.approx(error, rel=1e-4)
    assert twin.predict([3.0]) == pytest.approx([0.8 * np.exp(-2.4)], rel=1e-5)
    assert str(twin) == str(best)


def test_another_process_reads_them():
    script = """
import pickle, sys, tapebraid as tb
best, problem = pickle.load(sys.stdin.buffer)
print(best.predict(3.0), tb.solve(problem, best.p).objective)
"""
    given = pickle.dumps((fitted()[0], tb.Problem(exact, np.ones(1), T, terminal=last)))
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    options = {"capture_output": True, "check": True, "env": os.environ | {"PYTHONPATH": paths}}
    out = subprocess.run([sys.executable, "-c", script], input=given, **options).stdout
    assert list(map(float, out.split())) == pytest.approx([0.8 * np.exp(-2.4), np.exp(-0.8)], 1e-5)
