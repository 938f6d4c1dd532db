"""tb.minimize says "converged" at a minimum, and only there."""

import dataclasses

import numpy as np
import pytest
from toys import landscape

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._driver.solve import solve_for
from tapebraid._optimize.design import Design
from tapebraid._optimize.minimize import run
from tapebraid._optimize.search import DesignPoint, Search

BOUNDED = ["L-BFGS-B", "one-shot", "TNC", "SLSQP", "trust-constr"]
every = pytest.mark.parametrize("optimizer", [*BOUNDED, "BFGS", "CG", "Newton-CG"])
SEQUENTIAL = {"method": tb.Sequential()}
T = np.linspace(0, 10, 11)


def growth(size):
    """The misfit of size(p) * exp(rate * t), with rate the last entry of p."""

    def parts(p):
        curve = np.exp(p[-1] * T)
        return size(p) * curve - np.exp(0.1 * T), np.array([curve, size(p) * T * curve])[-len(p) :]

    return landscape(lambda p: np.sum(parts(p)[0] ** 2), lambda p: 2 * parts(p)[1] @ parts(p)[0])


@every
def test_a_huge_first_gradient(optimizer):
    best = tb.minimize(growth(lambda p: 1), np.array([2.0]), optimizer, solve_options=SEQUENTIAL)
    assert best.converged
    assert best.p == pytest.approx([0.1], rel=1e-4)


@pytest.mark.parametrize("optimizer", BOUNDED[:2])
def test_a_huge_first_gradient_above_a_curved_valley(optimizer):
    best = tb.minimize(growth(lambda p: p[0]), np.ones(2), optimizer, solve_options=SEQUENTIAL)
    assert best.converged
    assert best.p == pytest.approx([1, 0.1], rel=1e-3)


@every
def test_a_steep_wall_at_a_start_of_zero(optimizer):
    problem = landscape(lambda p: np.cosh(p - 30), lambda p: np.sinh(p - 30))
    best = tb.minimize(problem, 0.0, optimizer, solve_options=SEQUENTIAL)
    assert best.converged
    assert best.p == pytest.approx(30, rel=1e-5)


def test_a_search_cut_short_on_the_wall_is_not_converged():
    best = tb.minimize(growth(lambda p: 1), np.array([2.0]), max_iter=2, solve_options=SEQUENTIAL)
    assert abs(best.p - 0.1) > 0.01 and not best.converged
    assert "not yet near a minimum" in best.message


@pytest.mark.parametrize("optimizer", BOUNDED[:2])
@pytest.mark.parametrize("power", [2, 4])
def test_an_optimum_at_zero(optimizer, power):
    weight = np.arange(1.0, 6)
    problem = landscape(lambda p: weight @ p**power, lambda p: power * weight * p ** (power - 1))
    best = tb.minimize(problem, np.ones(5), optimizer, solve_options=SEQUENTIAL)
    assert best.converged and best.iterations < 150
    assert best.p == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("optimizer", BOUNDED)
@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 0.5), (-0.3, 0.3)])
def test_an_optimum_on_a_bound(optimizer, bounds):
    target, weight = np.sin(np.arange(1.0, 13)), np.arange(1.0, 13) ** 2
    problem = landscape(lambda p: weight @ (p - target) ** 2, lambda p: 2 * weight * (p - target))
    best = tb.minimize(problem, np.ones(12), optimizer, bounds=bounds, solve_options=SEQUENTIAL)
    assert best.converged
    assert best.p == pytest.approx(np.clip(target, *bounds), abs=1e-3)


@dataclasses.dataclass(frozen=True)
class Model:
    push: float
    count: int = 2
    name: str = "cart"


@pytest.mark.parametrize("optimizer", BOUNDED[:2])
@pytest.mark.parametrize("bounds", [{"push": (0, 1.25)}, Model((0, 1.25)), (Model(0), 1.25)])
def test_static_parts_stay_as_they_are(optimizer, bounds, tmp_path):
    def step(u, p, at):
        return u + at.dt * sum(p.push for _ in range(p.count))

    problem = tb.Problem(step, 0.0, [0, 0.5, 1], terminal=lambda u, p, at: (u - 3) ** 2)
    for _ in "begin", "resume":
        best = tb.minimize(problem, Model(1), optimizer, bounds=bounds, checkpoint=tmp_path / "a")
        assert best.converged and "p.count" in best.message
        assert (best.p, best.grad) == (Model(1.25), Model(pytest.approx(-2), None, None))


def test_an_exponent_without_a_derivative_is_not_optimised(tmp_path):
    def terminal(u, p, at):
        return (u - 3) ** p["n"]

    problem = tb.Problem(lambda u, p, at: u + p["k"], 0.0, [0, 1], terminal=terminal)
    for _ in "begin", "resume":
        best = tb.minimize(problem, {"k": 1, "n": 2}, max_iter=1, checkpoint=tmp_path / "a")
        assert best.p["n"] == 2 and best.grad["n"] is None and best.objective < 4


@pytest.mark.parametrize("optimizer", BOUNDED[:2])
def test_each_solve_has_the_options_and_starts_from_an_earlier_one(optimizer, monkeypatch):
    calls = []

    def solve(problem, p, request):
        calls.append((vars(request), solve_for(problem, p, request)))
        return calls[-1][1]

    monkeypatch.setattr("tapebraid._optimize.search.solve_for", solve)
    problem = landscape(lambda p: np.cosh(p - 2), lambda p: np.sinh(p - 2))
    assert tb.minimize(problem, 1.0, optimizer, solve_options={"check": False}).converged
    assert len(calls) > 3 and all(options["check"] is False for options, _ in calls)
    for i, (options, _) in enumerate(calls[1:], 1):
        assert any(options["guess"] is result for _, result in calls[:i])


@pytest.mark.parametrize("optimizer", BOUNDED[:2])
def test_a_count_that_only_a_later_design_uses_is_held(optimizer):
    def step(u, p, at):
        return u + (p["k"] if p["k"] < 2 else sum(p["k"] / 3 for _ in range(p["n"])))

    problem = tb.Problem(step, 0.0, [0, 1], terminal=lambda u, p, at: (u - 5) ** 2)
    best = tb.minimize(problem, {"k": 1.0, "n": 3}, optimizer)
    assert best.converged and "p['n']" in best.message
    assert best.p == {"k": pytest.approx(5), "n": 3} and best.grad["n"] is None


def test_a_search_of_a_function():
    def evaluate(x, guess):
        return DesignPoint(x, float(np.sum((x - 3) ** 2)), 2 * (x - 3), guess, 1e-15)

    start = np.ones(2)
    with connect(None) as channel:
        best = run(Search(evaluate, Design(start, None), {}, channel, 1e-8, 100), start)
    assert best.converged and best.p == pytest.approx(3)
