"""A clock or a counter is left out of compiled code only if nothing depends on it."""

import types

import numpy as np
import pytest
from compiled_solves import U0, T, assert_compiled, energy, line_of, refusal, solved

import tapebraid as tb

CALLS = 0


class Solver:
    def __init__(self):
        self.t, self.calls, self.fastest = 0, 0, np.float64(0)

    def rate(self, u):
        self.calls += 1
        self.fastest = max(self.fastest, np.max(u))
        return -(u**2)

    def step(self, u, p, at):
        global CALLS
        if at.index > 3:
            CALLS += 1
        self.t += at.dt
        return u + at.dt * p * self.rate(u + at.dt / 2 * p * self.rate(u))


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()], ids=["sequential", "mgrit"])
def test_counters_that_nothing_reads_are_compiled(method):
    solver = Solver()
    assert_compiled(solver.step, method=method)
    assert isinstance(solver.t, float) and type(solver.calls) is type(CALLS) is int


def test_the_objective_may_advance_the_same_counter():
    solver = Solver()
    assert_compiled(solver.step, lambda u, p, at: np.sum(solver.rate(u)))


def test_without_compiling_every_call_counts():
    solver, t = Solver(), np.linspace(0, 1, 101)
    step = tb.step(compile=False)(lambda u, p, at: solver.step(u, p, at))
    tb.solve(tb.Problem(step, U0, t, terminal=energy), 0.7, tb.Sequential())
    assert solver.calls >= 2 * 100


def late(model):
    if model.t > 1e6:
        raise ValueError("too late")
    return 0.0


def through_another(model):
    old, model.old = model.old, model.t
    return 1e-300 * old


def printed(model):
    print(f"{model.t:.1f}")
    return 0.0


@pytest.mark.parametrize(
    ("use", "name"),
    [
        (lambda model: 1e-300 * model.t, "model.t"),
        (lambda model: 1.0 if model.t > 1e6 else 0.0, "model.t"),
        (lambda model: len(range(int(model.t / 1e6))), "model.t"),
        (late, "model.t"),
        (through_another, "model.old"),
        (printed, "model.t"),
    ],
)
def test_a_clock_that_is_used_is_refused(use, name):
    model = types.SimpleNamespace(t=0.0, old=0.0)

    def step(u, p, at):
        model.t += at.dt
        return u + p + (use(model) if at.index > 4 else 0)

    assert f"it changes {name}" in refusal(step)


def test_the_note_names_the_variable_and_the_line():
    model = types.SimpleNamespace(calls=0, t=0.0)

    def step(u, p, at):
        u = u + p * (model.t > -1)
        model.calls += 1
        model.t += at.dt
        return u

    [note] = solved(step).notes
    assert "it changes model.t" in note and line_of(step, "model.t +=") in note


def test_a_variable_that_stops_being_a_number_is_refused():
    model = types.SimpleNamespace(due=3)

    def step(u, p, at):
        if model.due is not None and at.index == 5:
            model.due = None
        return u + p

    assert "it changes model.due" in refusal(step)


@pytest.mark.parametrize("compile", [None, False])
def test_a_clock_that_the_objective_reads_is_kept(compile):
    solver = Solver()

    @tb.objective(compile=compile)
    def objective(u, p, at):
        return u[0] * (solver.t > -1)

    result = solved(solver.step, objective)
    assert result.stats.engine == "autograd"
    if compile is None:
        assert "it changes t, which the objective reads" in result.notes[0]
        assert line_of(Solver.step, "self.t +=") in result.notes[0]


def test_an_objective_that_needs_the_clock_is_an_error():
    solver = Solver()
    problem = tb.Problem(solver.step, U0, T, lambda u, p, at: u[0] * solver.t)
    with pytest.raises(ValueError, match="that the step leaves behind"):
        tb.solve(problem, 0.7)
