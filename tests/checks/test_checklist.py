"""One list of checks serves a solve and tb.check, and any bound problem."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._checks import checklist, suite
from tapebraid._checks.checklist import Check, When
from tapebraid._checks.subjects import Found, subjects
from tapebraid._comm.channel import connect
from tapebraid._driver.forward import forward
from tapebraid._driver.options import Goal
from tapebraid._model.bound import bind
from tapebraid._model.timeline import Timeline

T = np.linspace(0, 1, 11)


def decay(u, p, at):
    return u - at.dt * p * u


@pytest.mark.parametrize("when", [When.START, When.SOLUTION])
def test_a_new_check_is_raised_by_a_solve_and_reported_by_check(monkeypatch, when):
    def refuse(exam):
        raise ValueError(f"no to {exam.probe.name}")

    monkeypatch.setattr(checklist, "CHECKS", (*checklist.CHECKS, Check("new", refuse, when, when)))
    problem = tb.Problem(tb.step(compile=False)(decay), 1.0, T, terminal=lambda u, p, at: u)
    with pytest.raises(ValueError, match="no to the step decay"):
        tb.solve(problem, 0.5)
    report = " ".join(str(tb.check(problem, 0.5)).split())
    assert "FAIL new ValueError: no to the step decay" in report


def check_moved(step, p, t):
    """Check a problem without an objective where it was bound, and then at `p` on the times `t`."""
    tests = suite.Tests(gradient=True)
    with connect(None) as channel:
        first = bind(tb.Problem(step, lambda p: 2 * p, T), 0.5, channel)
        moved = first.at(first.p if p is None else first.p_space.block([p]), Timeline(t))
        for bound in (first, moved):
            suite.before(bound, tests)
            solution = forward(bound, Goal())
            suite.after(bound, Found(solution.states, solution.final, solution.total), tests)
        assert subjects(moved)[1].reach == len(t) - 1


@pytest.mark.parametrize("step", [decay, tb.step(compile=False, vectorized=True)(decay)])
@pytest.mark.parametrize("p", [None, 0.8], ids=["same p", "new p"])
def test_a_moved_problem_without_an_objective_passes(step, p):
    check_moved(step, p, np.linspace(0, 2, 41))


def test_a_fault_that_shows_only_on_the_new_grid_is_refused():
    step = tb.step(decay)
    step.def_adjoint(lambda u, p, at, bar: (bar * (1 - at.dt * p), -at.dt * u * bar * (at.t < 1.5)))
    with pytest.raises(tb.AdjointError, match="with respect to p at index 39"):
        check_moved(step, 0.8, np.linspace(0, 2, 41))
