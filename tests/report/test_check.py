"""tb.check passes what is right, names what is wrong, and raises on neither."""

import itertools
import re
import subprocess
import sys

import autograd.numpy as anp
import numpy as np
import pytest
from test_guards_adjoints import (
    AWKWARD,
    FAULTS,
    U0,
    A,
    Box,
    Boxes,
    P,
    T,
    boxed,
    by_hand,
    energy,
    flow,
    flow_adjoint,
    implicit,
    spoiled,
)

import tapebraid as tb
from tapebraid import models

pytestmark = pytest.mark.slow


def text(report):
    return " ".join(str(report).split())


def failures(report):
    return re.findall(r"FAIL  +(\S+(?: \S+)*)", str(report))


def doubts(report):
    return re.findall(r"unsure  (\S+(?: \S+)*)", str(report))


def flow_tangent(u, p, at, du, dp):
    return du + at.dt * (A @ du - 3 * p["rate"] * u**2 * du - dp["rate"] * u**3 + dp["force"])


def test_a_right_problem_passes_every_test():
    problem = tb.Problem(
        flow,
        lambda p: p["rate"] * U0,
        T,
        energy,
        terminal=lambda u, p, at: u[0] * p["rate"],
        postprocess=lambda total, p: total**2 + anp.sum(p["force"] ** 2),
    )
    report = tb.check(problem, P)
    assert report.ok and report
    assert "unsure" not in text(report)
    for part in ("step flow", "u0 function", "postprocess function", "Taylor test in u0"):
        assert part in text(report)
    assert re.search(r"Taylor test in p remainder of order (2\.0|1\.9)", text(report))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_adjoint_fails_by_itself_and_in_the_taylor_test(fault):
    argument, change = FAULTS[fault]
    report = tb.check(tb.Problem(spoiled(change), U0, T, energy), P)
    assert not report.ok and not report
    assert re.search(f"step flow is wrong with respect to {argument}", text(report))
    taylor = [name for name in failures(report) if name.startswith("Taylor test")]
    assert taylor == ["Taylor test in p", "Taylor test in u0"][: 2 if argument == "u" else 1]


@pytest.mark.parametrize("fault", ["small term", "late", "one percent"])
def test_the_taylor_test_sees_a_slight_fault_in_single_precision(fault):
    report = tb.check(tb.Problem(spoiled(FAULTS[fault][1]), U0.astype(np.float32), T, energy), P)
    assert "Taylor test in p" in failures(report)


def test_chaos_is_a_doubt_and_no_failure():
    def logistic(u, p, at):
        return p * u * (1 - u)

    report = tb.check(tb.Problem(logistic, 0.3, range(200), terminal=lambda u, p, at: u * u), 3.9)
    assert report.ok and doubts(report) == ["Taylor test in p", "Taylor test in u0"]


def test_it_is_stricter_than_a_solve():
    step = spoiled(lambda u, p, at, bar, x, q: (x, {**q, "rate": (1 + 3e-5) * q["rate"]}))
    problem = tb.Problem(step, U0, T, energy)
    assert tb.solve(problem, P).converged
    assert not tb.check(problem, P).ok


def test_it_says_when_the_tangent_is_a_finite_difference():
    step = by_hand(flow, flow_adjoint)
    report = tb.check(tb.Problem(step, U0, T, energy), P)
    assert report.ok and "only a finite difference" in text(report)
    step.def_tangent(flow_tangent)
    report = tb.check(tb.Problem(step, U0, T, energy), P)
    assert report.ok and "only a finite difference" not in text(report)


def test_a_wrong_tangent_is_blamed_and_not_the_adjoint():
    step = by_hand(flow, flow_adjoint)
    step.def_tangent(lambda u, p, at, du, dp: flow_tangent(u, p, at, du, {**dp, "rate": 0.0}))
    report = tb.check(tb.Problem(step, U0, T, energy), P)
    assert failures(report) == ["tangent", "adjoint identity"]
    assert "tangent of the step flow is wrong with respect to p['rate']" in text(report)


DOUBTS = {
    **{
        case: ["dependence on p"]
        for case in ("maximum", "where", "kink in p", "odd kink", "plateaus")
    },
    "oscillation": ["adjoint", "adjoint", "Taylor test in p", "Taylor test in u0"],
    "whole number": ["adjoint", "dependence on p"],
}


@pytest.mark.parametrize("case", AWKWARD)
def test_an_awkward_but_correct_step_passes(case):
    step, u0, p = AWKWARD[case]
    report = tb.check(tb.Problem(step, u0, T, lambda u, p, at: anp.sum(anp.abs(u) ** 2)), p)
    assert report.ok and doubts(report) == DOUBTS.get(case, []), report


def test_a_loose_inner_iteration_is_a_doubt():
    report = tb.check(tb.Problem(implicit("picard", 1e-4), U0, T, energy), 0.7)
    assert report.ok and "tolerance of an inner iteration" in text(report)


@pytest.mark.parametrize(
    "terminal",
    [lambda u, p, at: u, lambda u, p, at: (u - 1.5) ** 2, lambda u, p, at: 3.0],
    ids=["linear", "at its minimum", "constant"],
)
def test_the_taylor_test_of_a_degenerate_objective(terminal):
    report = tb.check(tb.Problem(lambda u, p, at: u + at.dt * p, 1.0, T, terminal=terminal), 0.5)
    assert report.ok and "unsure" not in text(report), report


def test_a_gradient_that_is_wrongly_zero():
    step = by_hand(lambda u, p, at: u + at.dt * p, lambda u, p, at, bar: (bar, None))
    report = tb.check(tb.Problem(step, 1.0, T, terminal=lambda u, p, at: u), 0.5)
    assert "Taylor test in p" in failures(report)


@pytest.mark.parametrize("measured", [5, 290], ids=["in the window", "after it"])
def test_a_parameter_that_a_cache_has_frozen_is_named(measured):
    solvers, t = {}, np.linspace(0, 1, 301)

    def step(u, p, at):
        if at.dt not in solvers:
            solvers[at.dt] = tb.linalg.factorize(np.eye(3) - at.dt * p["rate"] * A)
        return solvers[at.dt](u + at.dt * p["force"])

    report = tb.check(tb.Problem(step, U0, t, tb.least_squares(t, [t[measured]], [U0])), P)
    assert report.ok
    assert "unsure dependence on p the gradient is exactly zero for p['rate']. If" in text(report)


def test_an_error_above_the_limit_is_put_down_to_the_differences():
    report = tb.check(tb.Problem(lambda u, p, at: u + 1e-6 * at.dt * p, 1.0, T, energy), 0.5)
    [error] = re.findall(r"ok adjoint matches finite differences to (\S+), within", text(report))
    assert float(error) > 1e-6


def test_a_periodic_problem():
    def forced(u, p, at):
        return u + at.dt * (np.sin(2 * np.pi * at.t) - p * u)

    report = tb.check(tb.Problem(forced, 0.0, T, energy, periodic=True), 3.0)
    assert report.ok and "ok Taylor test in p" in text(report), report
    wrong = by_hand(forced, lambda u, p, at, bar: (bar * (1 - at.dt * p), None))
    assert not tb.check(tb.Problem(wrong, 0.0, T, energy, periodic=True), 3.0).ok


def test_a_long_problem_is_cheap_and_tried_at_late_times():
    steps, calls = 200_000, []

    def forced(u, p, at):
        calls.append(at.index)
        return u + at.dt * (p["c"] - u)

    def check(until):
        step = by_hand(
            forced,
            lambda u, p, at, bar: (bar * (1 - at.dt), {"c": at.dt * bar * (at.index < until)}),
        )
        t = 0.01 * np.arange(steps + 1)
        problem = tb.Problem(step, lambda p: p["c"][-1], t, energy, per_step="c")
        return tb.check(problem, {"c": np.linspace(1.5, 2.5, steps)})

    assert check(steps).ok
    assert len(calls) < steps / 20
    assert failures(check(0.9 * steps)) == ["adjoint"]


NOISE = itertools.cycle([0.3, -0.8, 1.1])
"""Unlike random numbers, these never lie close together by chance."""


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda u, p, at: None, "NoneType"),
        (lambda u, p, at: u[1:], "shape (2,)"),
        (lambda u, p, at: u * at.time, "AttributeError"),
        (lambda u, p, at: u * (np.nan if at.index == 7 else 1), "at index 7"),
        (lambda u, p, at: u + next(NOISE), "consecutive calls"),
        (tb.step(vectorized=True)(lambda u, p, at: u + p * anp.mean(u)), "mixes time points"),
        (by_hand(lambda u, p, at: u, lambda u, p, at, bar: (bar[1:], None)), "shape (2,)"),
    ],
)
def test_faults_are_reported_and_not_raised(step, message):
    report = tb.check(tb.Problem(step, U0, T, energy), 0.1)
    assert not report.ok and message in text(report)


def test_bad_arguments_are_raised():
    with pytest.raises(TypeError, match=r"tb\.Problem"):
        tb.check(flow, P)
    with pytest.raises(ValueError, match="NaN"):
        tb.check(tb.Problem(flow, U0, T), np.nan)


def test_it_changes_nothing():
    u0, p = U0.copy(), {"rate": 0.7, "force": P["force"].copy()}
    step = tb.step(flow)
    problem = tb.Problem(step, u0, T, energy)
    attributes = set(vars(problem))
    assert str(tb.check(problem, p)) == str(tb.check(problem, p))
    assert set(vars(problem)) == attributes and not step._rules.verdicts
    assert (u0 == U0).all() and (p["force"] == P["force"]).all()
    assert (
        tb.solve(problem, p).grad["rate"]
        == tb.solve(tb.Problem(flow, U0, T, energy), P).grad["rate"]
    )


def in_x(self, a, x, b, y):
    x.x[:] = a * x.x + b * y.x
    return x


def in_part(self, a, x, b, y):
    y.x[:2] = a * x.x[:2] + b * y.x[:2]
    return y


SHARED = np.zeros(3)


def into_shared(self, buffer):
    SHARED[:] = buffer
    return Box(SHARED)


BROKEN = {
    "ignores b": ("sum", lambda self, a, x, b, y: Box(a * x.x + y.x), "a·x + b·y"),
    "swaps": ("sum", lambda self, a, x, b, y: Box(b * x.x + a * y.x), "a·x + b·y"),
    "does nothing": ("sum", lambda self, a, x, b, y: y, "a·x + b·y"),
    "no return": ("sum", lambda self, a, x, b, y: None, "returned a NoneType"),
    "overwrites x": ("sum", in_x, "leave x as it is"),
    "skips a part": ("sum", in_part, "entry 2"),
    "aliases": ("clone", lambda self, u: Box(u.x), "share no memory"),
    "zeroes": ("clone", lambda self, u: Box(0 * u.x), "must equal u"),
    "asymmetric": ("dot", lambda self, x, y: x.x @ (np.eye(3) + np.eye(3, k=1)) @ y.x, "symmetric"),
    "root": ("dot", lambda self, x, y: abs(x.x @ y.x) ** 0.5, "linear"),
    "negative": ("dot", lambda self, x, y: -x.x @ y.x, "negative"),
    "reverses": ("unpack", lambda self, buffer: Box(buffer[::-1]), "unpack(pack(u))"),
    "one buffer": ("unpack", into_shared, "new vector"),
    "a list": ("pack", lambda self, u: list(u.x), "array of numbers"),
}


@pytest.mark.parametrize("case", BROKEN)
def test_the_broken_law_of_a_space_is_named(case):
    method, faulty, message = BROKEN[case]
    problem = boxed()
    problem.space = type("Faulty", (Boxes,), {method: faulty})()
    report = tb.check(problem, P)
    [failed] = failures(report)
    assert method in failed and message in text(report)
    assert (problem.u0.x == U0).all()


def test_a_count_in_p_breaks_no_law():
    def halve(u, p, at):
        return Box(u.x / len(range(p["count"])))

    report = tb.check(tb.Problem(halve, Box(U0.copy()), T, space=Boxes()), {"count": 2})
    assert report.ok and "ok sum" in text(report), report


def test_a_sound_space_passes():
    report = tb.check(boxed(), P)
    assert report.ok and "ok sum" in text(report) and "ok Taylor test in u0" in text(report)


@pytest.mark.parametrize(
    ("problem", "p"),
    [
        (lambda: models.wake(backend="manual"), 2.0),
        (lambda: models.wake(backend="jax"), 2.0),
        (models.van_der_pol, 0.8),
        (models.fisher, 3.0),
        (models.control, {"c": np.zeros(256)}),
        (models.pinene, np.array([5.9, 3.0, 2.0, 27.4, 4.0]) * 1e-5),
    ],
)
def test_the_models_pass(problem, p):
    report = tb.check(problem(), p)
    assert report.ok and "ok Taylor test in p" in text(report), report


def test_it_needs_no_test_framework():
    script = (
        "import sys, tapebraid as tb; from tapebraid import models; "
        "assert tb.check(models.decay(), -1.0).ok; "
        "assert not {'pytest', 'hypothesis'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
