"""One forward solve, and its derivatives from any seeds, against the complex step of a loop."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.forward import forward
from tapebraid._driver.options import Goal, Request
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solve import reverse, solve_for
from tapebraid._model.bound import bind

T, P = np.linspace(0, 1, 26), np.array([0.8, 1.3])
INDICES = np.array([0, 3, 4, 8, 13, 24, 25])
WEIGHTS = np.random.default_rng(0).normal(size=(len(INDICES), 2))


def advance(u, p, at):
    return u / (1 + at.dt * (p + u[::-1] * u[::-1]))


def cost(u, p, at):
    return at.dt * p[0] * u[0] * u[1]


def initial(p):
    return p * p


def postprocess(total, p):
    return total * total + p[1]


def loop(p):
    """J, the sum over time, and the states at INDICES."""
    states, total, at = [initial(p)], 0.0, tb.TimePoint(0.0, T[1])
    for _ in T[1:]:
        states.append(advance(states[-1], p, at))
        total += cost(states[-1], p, at)
    return postprocess(total, p), total, np.array(states)[INDICES]


def slopes(output):
    return np.array([output(*loop(P + 1e-30j * e)).imag * 1e30 for e in np.eye(2)])


def problem_on(compile):
    step = tb.step(advance, compile=compile)
    return tb.Problem(step, initial, T, cost, postprocess=postprocess)


SEEDS = [
    Seeds(),
    Seeds(0.0, 2.0),
    Seeds(0.0, 0.0, INDICES, WEIGHTS),
    Seeds(-3.0, 0.5, INDICES, WEIGHTS),
]
METHODS = [tb.Sequential(), tb.Sequential(checkpoints=2), tb.Parareal(5), tb.MGRIT(2, 4)]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(("compile", "ranks"), [(True, 1), (True, 3), (False, 2)])
def test_one_solve_is_reversed_from_any_seeds(method, compile, ranks):
    problem = problem_on(compile)

    def on_rank(comm):
        request = Request(method, comm, gradient=False, rtol=1e-11, reversible=True)
        result = solve_for(problem, P, request)
        return [reverse(problem, P, request, result, seeds) for seeds in SEEDS]

    for found in run_ranks(ranks, on_rank):
        for seeds, grad in zip(SEEDS, found, strict=True):
            weights = 0.0 if seeds.states is None else seeds.states

            def seeded(value, total, states, seeds=seeds, weights=weights):
                return seeds.objective * value + seeds.total * total + np.sum(weights * states)

            np.testing.assert_allclose(grad, slopes(seeded), rtol=1e-10)


@pytest.mark.parametrize("compile", [True, False])
def test_the_tangents_of_the_states(compile):
    with connect(None) as channel:
        solution = forward(bind(problem_on(compile), P, channel), Goal())
        found = solution.jvp(np.eye(2), INDICES)
    np.testing.assert_allclose(found, slopes(lambda value, total, states: states), 1e-12, 1e-15)


def test_reversing_sequential_steps_takes_none_of_them_again():
    calls = []
    step = tb.step(lambda u, p, at: calls.append("step") or u * p)
    step.def_adjoint(lambda u, p, at, bar: calls.append("adjoint") or (bar * p, bar * u))
    problem = tb.Problem(step, 2.0, T)
    request = Request(tb.Sequential(), gradient=False, reversible=True)
    seeds = Seeds(0.0, 0.0, np.array([25]), np.ones((1, 1)))
    for _ in range(2):  # The first solve also tests the functions.
        calls.clear()
        grad = reverse(problem, 1.1, request, solve_for(problem, 1.1, request), seeds)
    assert grad == pytest.approx(50 * 1.1**24, rel=1e-13)
    assert calls == ["step"] * 25 + ["adjoint"] * 25
