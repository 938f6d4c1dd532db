"""A solve holds each trace to its function, and so survives faults that nobody has thought of.

The rules of the trace are broken here on purpose, each only for arguments that the second half of
the run has. So the comparison near u0, when the trace is made, cannot see it.
"""

from pathlib import Path

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.llvm import arithmetic
from tapebraid._compiler.numpy import operators, ufuncs
from tapebraid._compiler.primitives.gather import Gather
from tapebraid._engines.compiled import audit, sweeps

STEPS = 200
T = np.linspace(0, 2, STEPS + 1)
TABLE = np.cos(T)


def problem_with(term, t=T):
    """u[0] is a clock, and passes 1 halfway."""

    def step(u, p, at):
        rate = term(u[0], at)
        return u + at.dt * np.array([1, p * rate - u[1]])

    return tb.Problem(step, np.zeros(2), t, terminal=lambda u, p, at: u[1])


def by_loop(problem, p=1.0):
    u, t = problem.u0, problem.t.tolist()
    for i in range(len(t) - 1):
        u = problem.step(u, p, tb.TimePoint(t[i], t[1], i))
    return u[1]


@pytest.fixture(autouse=True)
def no_broken_code_is_kept():
    yield
    sweeps._adjoint.cache_clear()
    ufuncs._loop.cache_clear()


def break_machine_code(monkeypatch):
    """The sign of numbers above 1 comes out as 2."""
    sweeps._adjoint.cache_clear()
    right = arithmetic._FORMS["sign"]
    monkeypatch.setitem(
        arithmetic._FORMS,
        "sign",
        lambda v, x: v.select(v.binary("fcmp ogt", x, 1.0), 2.0, right(v, x)),
    )
    return lambda x, at: np.sign(x)


def break_a_function(monkeypatch):
    """np.clip forgets its upper bound."""
    monkeypatch.setitem(FUNCTIONS, np.clip, lambda a, low, high: np.maximum(a, low))
    return lambda x, at: np.clip(x, 0, 1)


def break_a_ufunc(monkeypatch):
    """Above 1, np.deg2rad is off by one part in a thousand."""
    ufuncs._loop.cache_clear()
    wrong = lambda x: x * np.where(x > 1, 1.001, 1) * np.pi / 180  # noqa: E731
    monkeypatch.setitem(ufuncs._IN_OTHER_TERMS, "deg2rad", wrong)
    return lambda x, at: np.deg2rad(x)


def break_lookups(monkeypatch):
    """A lookup at a traced index ends at the middle of its table."""
    right = Gather.make

    def make(self, args, shape, dtype):
        table, index = args
        if table.shape == TABLE.shape:
            index = node_of(np.minimum(traced(index), STEPS // 2))
        return right(self, [table, index], shape, dtype)

    monkeypatch.setattr(Gather, "make", make)
    return lambda x, at: TABLE[at.index]


def break_errors(monkeypatch):
    """A division by zero raises nothing."""
    monkeypatch.setattr(operators, "require", lambda condition: None)

    def term(x, at):
        try:
            return min(1 / max(1 - at.t, 0.0), 3)
        except ZeroDivisionError:
            return -1

    return term


@pytest.mark.parametrize("breaking", [break_machine_code, break_lookups, break_errors])
def test_a_fault_of_the_trace_leads_to_the_function_itself(breaking, monkeypatch):
    problem = problem_with(breaking(monkeypatch))
    expected = by_loop(problem)
    for _ in range(2):  # the second time, the verdict is known
        result = tb.solve(problem, 1.0)
        assert (result.objective, result.grad) == pytest.approx((expected, expected), rel=1e-12)
        assert result.stats.engine == "autograd"
        assert "not the one on plain values, at index 1" in "".join(result.notes)


@pytest.mark.parametrize("breaking", [break_a_function, break_a_ufunc])
def test_a_fault_that_the_slow_path_shares_is_refused_with_the_line(breaking, monkeypatch):
    problem = problem_with(breaking(monkeypatch))
    with pytest.raises(tb.AdjointError, match=r"not the one on plain values(.|\n)*return lambda x"):
        tb.solve(problem, 1.0)
    assert tb.solve(problem, 1.0, gradient=False).objective == pytest.approx(by_loop(problem))


@pytest.mark.parametrize(
    "method",
    [tb.Sequential(), tb.Sequential(checkpoints=9), tb.Parareal(2), tb.Parareal(25), tb.MGRIT()],
    ids=repr,
)
def test_every_method_is_audited(method, monkeypatch):
    problem = problem_with(break_machine_code(monkeypatch), T[::2])
    result = tb.solve(problem, 1.0, method, gradient=False)
    assert result.objective == pytest.approx(by_loop(problem), rel=1e-7)


def test_an_objective_that_ran_with_the_step_is_audited(monkeypatch):
    term = break_machine_code(monkeypatch)
    problem = tb.Problem(lambda u, p, at: u + p * at.dt, 0.0, T, lambda u, p, at: term(u, at))
    result = tb.solve(problem, 1.0)
    assert (result.objective, result.stats.engine) == (STEPS, "llvm")
    assert "the objective <lambda> is called at every point" in "".join(result.notes)


def test_a_terminal_objective_is_audited(monkeypatch):
    term = break_a_function(monkeypatch)
    problem = tb.Problem(
        lambda u, p, at: u + p * at.dt, 0.0, T, terminal=lambda u, p, at: term(u, at)
    )
    assert tb.solve(problem, 1.0, gradient=False).objective == 1


def test_a_later_solve_is_audited_at_its_own_states(monkeypatch):
    term = break_machine_code(monkeypatch)
    problem = tb.Problem(
        lambda u, p, at: u + at.dt * p * term(u, at), 0.1, T, terminal=lambda u, p, at: u
    )
    assert tb.solve(problem, 0.1).stats.engine == "llvm"
    assert tb.solve(problem, 1.0).objective == pytest.approx(2.1)


def test_compile_true_makes_a_mismatch_an_error(monkeypatch):
    problem = problem_with(break_machine_code(monkeypatch))
    problem.step = tb.step(compile=True)(problem.step)
    with pytest.raises(tb.AdjointError, match="as compile=True asks.*at index 1"):
        tb.solve(problem, 1.0)


def test_a_fit_is_audited(monkeypatch):
    term = break_machine_code(monkeypatch)
    data = tb.Experiment([0.1], [1.0, 2.0], [1.1, 2.1], observe=0)

    def rate(t, y, p):
        return [p * term(y[0], None)]

    best = tb.fit(tb.ode(rate, "euler"), data, 0.8, dt=0.1)
    assert best.p == pytest.approx(1) and "not the one on plain values" in best.message
    with pytest.raises(tb.AdjointError, match="as compile=True asks.*not the one on plain values"):
        tb.fit(tb.ode(rate, "euler", compile=True), data, 0.8, dt=0.1)
    assert tb.fit(tb.ode(rate, "euler", compile=False), data, 0.8, dt=0.25).p == pytest.approx(1)


def test_the_other_functions_of_a_fit_are_audited(monkeypatch):
    term, step = break_a_function(monkeypatch), tb.ode(lambda t, y, p: p["k"], "euler")
    start = tb.Experiment(lambda p: p["k"] * term(p["k"], None), [1.0], [4.0], fixed={"idle": 1})
    # Its trace is withdrawn, and then tracing call by call meets the same broken rule.
    with pytest.raises(tb.AdjointError, match="Cannot differentiate.*not the one on plain values"):
        tb.fit(step, start, {"k": 0.8}, dt=0.5)
    seen = tb.Experiment(0.0, [1.0], [4.0], observe=lambda u, p: u * term(u, None))
    with pytest.raises(tb.AdjointError, match="not the one on plain values.*compile=False"):
        tb.fit(step, seen, {"k": 0.8}, dt=0.5)


def test_a_verdict_belongs_to_a_function():
    """Both have the same trace, as a traced array is not of that type."""

    def honest(u, p, at):
        return u + at.dt * p

    def prying(u, p, at):
        return u + at.dt * p * (2 if type(u) is np.ndarray else 1)

    def solved(step):
        return tb.solve(
            tb.Problem(step, np.zeros(1), T, terminal=lambda u, p, at: u[0]), 1.0, gradient=False
        )

    assert [solved(x).objective for x in (honest, prying, honest)] == pytest.approx([2, 4, 2])
    assert solved(honest).stats.engine == "llvm"


def test_the_points_are_few_and_are_states_of_the_solution(monkeypatch):
    seen, right = [], audit._called

    def spy(function, u, times, p):
        seen.extend(zip(times.index, u[:, 0], strict=True) if times.stride else ())
        return right(function, u, times, p)

    monkeypatch.setattr(audit, "_called", spy)
    problem = problem_with(lambda x, at: np.cos(x), np.linspace(0, 2, 10_001))
    tried = []
    for p in (1.0, 1.0, 1.0, 1.5):
        seen.clear()
        tb.solve(problem, p, tb.Sequential())
        indices, clocks = np.transpose(seen)
        np.testing.assert_allclose(clocks, problem.t[indices.astype(int)], rtol=1e-10)
        assert indices[0] < 5000 <= indices[-1]
        tried.append(indices.tolist())
    assert 8 <= len(tried[0]) <= 32 and len(tried[1]) == 2
    assert tried[1] == tried[2] != tried[3]


def test_round_off_is_no_mismatch():
    """A misfit that is all cancellation, at the steady state of an ill-conditioned solve."""
    matrix = np.vander(np.linspace(1, 2, 8))
    b = matrix @ np.full(8, 0.3)

    @tb.step(compile=True)
    def step(u, p, at):
        return np.linalg.solve(matrix + 1e-9 * np.diag(u), p * b + 1e-9 * u * u)

    problem = tb.Problem(step, np.ones(8), T, lambda u, p, at: np.sum((u * 10 / 3 - p) ** 2))
    assert tb.solve(problem, 1.0).notes[0].startswith("started with")


@pytest.mark.parametrize(
    "step, objective",
    [
        (lambda u, p, at: u - at.dt * p * 1e-7 * ((288.15 + u) ** 4 - 288.15**4), None),
        (lambda u, p, at: u + at.dt * (p * 6.3 - p * 9 * (0.7 + u)), None),
        (
            lambda u, p, at: u * (1 - at.dt * p * 9),
            lambda u, p, at: np.sum(np.log(np.cosh(u / 1e6))),
        ),
        (lambda u, p, at: u * (1 - at.dt * p), lambda u, p, at: np.sum(1 - np.exp(-u * u / 1e12))),
    ],
)
def test_round_off_of_large_terms_that_cancel_is_no_mismatch(step, objective):
    step, objective = tb.step(step, compile=True), objective or (lambda u, p, at: u[0])
    problem = tb.Problem(step, np.linspace(1, 2, 40), np.linspace(0, 4, 1001), objective)
    for p in (1.0, 1.0, 1.1, 0.9):
        assert tb.solve(problem, p).stats.engine == "llvm"


def test_a_part_in_single_precision_does_not_blind_the_audit(monkeypatch):
    problem = problem_with(break_machine_code(monkeypatch), np.linspace(0, 2, 20_001))
    inner, problem.step = problem.step, lambda u, p, at: inner(u, p[0], at)
    result = tb.solve(problem, (1.0, np.ones(2, np.float32)), gradient=False)
    assert result.stats.engine == "autograd"


def test_ranks_start_again_together(mpirun):
    mpirun(
        2,
        """
        import sys, numpy as np, pytest, tapebraid as tb
        sys.path.insert(0, FOLDER)
        from test_audit import break_machine_code, by_loop, problem_with

        problem = problem_with(break_machine_code(pytest.MonkeyPatch()))
        result = tb.solve(problem, 1.0, tb.Parareal(4), comm=tb.world())
        assert result.stats.engine == "autograd"
        assert result.grad == pytest.approx(by_loop(problem), rel=1e-7)
        """.replace("FOLDER", repr(str(Path(__file__).parent))),
    )
