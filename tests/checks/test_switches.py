"""A parameter that only decides a branch is named in the notes, and no other is."""

import re

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._checks import switches

T = np.linspace(0, 1, 101)


def named(result):
    return [name for note in result.notes for name in re.findall(r"gradient by (.*) is 0", note)]


def first(u, p, at):
    return u[0]


def by_hand(function):
    step = tb.step(function)
    step.def_adjoint(
        lambda u, p, at, bar: (bar, {"off": 0.0, "rate": at.dt * (at.t < p["off"]) * bar.sum()})
    )
    return step


def with_jax(function):
    pytest.importorskip("jax")
    return tb.step(backend="jax")(function)


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()])
@pytest.mark.parametrize(
    "declare", [tb.step, tb.step(compile=False), tb.step(vectorized=True), by_hand, with_jax]
)
def test_a_switching_time(declare, method):
    step = declare(lambda u, p, at: u + at.dt * (at.t < p["off"]) * p["rate"])
    problem = tb.Problem(step, np.zeros(1), T, terminal=first)
    assert named(tb.solve(problem, {"off": 0.455, "rate": 2.0}, method)) == ["p['off']"]


@pytest.mark.parametrize(
    ("rate", "p1", "expected"),
    [
        (lambda u, p, at: p[0] * (u[0] < p[1]), 0.7, ["p[1]"]),
        (lambda u, p, at: p[0] * (u[0] - 0.5 < p[1]), 0.0, ["p[1]"]),
        (lambda u, p, at: p[0] * (at.t <= p[1] < at.t_next), 0.333, ["p[1]"]),
        (lambda u, p, at: p[0] * np.floor(p[1]), 2.5, ["p[1]"]),
        (lambda u, p, at: p[0] * (at.t >= p[1]), 0.99, ["p[1]"]),
        (lambda u, p, at: p[0], 0.7, []),  # nothing reads it
        (lambda u, p, at: p[0] + p[1] ** 2, 0.0, []),  # at its optimum
        (lambda u, p, at: p[:2], 0.7, []),  # J does not see what it drives
    ],
)
def test_entries_of_an_array(rate, p1, expected):
    step = tb.step(compile=False)(lambda u, p, at: u + at.dt * rate(u, p, at))
    problem = tb.Problem(step, np.zeros(2), T, terminal=first)
    assert named(tb.solve(problem, np.array([2.0, p1, 5.0]), tb.Sequential())) == expected


def test_a_threshold_in_the_objective_is_seldom_looked_for(monkeypatch):
    trials, original = [], switches._Trials
    monkeypatch.setattr(switches, "_Trials", lambda *args: trials.append(1) or original(*args))
    problem = tb.Problem(lambda u, p, at: u + at.dt * p[0], 0.0, T, lambda u, p, at: u * (u > p[1]))
    for rate in np.linspace(1, 2, 40):
        assert named(tb.solve(problem, [rate, 0.5], tb.Sequential())) == ["p[1]"]
    assert len(trials) == 2


@pytest.mark.parametrize("compile", [None, False])
def test_a_parameter_that_a_cache_hides_is_named(compile):
    cache = {}

    @tb.step(compile=compile)
    def step(u, p, at):
        if at.dt not in cache:
            cache[at.dt] = 1 / (1 + at.dt * p["decay"])
        return cache[at.dt] * u + at.dt * p["source"]

    problem = tb.Problem(step, np.ones(1), T, terminal=first)
    result = tb.solve(problem, {"decay": 0.5, "source": 2.0}, tb.Sequential())
    [note] = [note for note in result.notes if "cache that keeps" in note]
    assert "p['decay']" in note
    assert "source" not in note
