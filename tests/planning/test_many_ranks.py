"""What method=None chooses on many ranks, and the trials that it goes by."""

import math
from dataclasses import replace

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.kernel import Prices
from tapebraid._model.bound import bind
from tapebraid._planning import pilot
from tapebraid._planning.fastest import cost_model, propose, winners
from tapebraid._planning.pilot import Pilot

BUMP = 1 + np.exp(-(np.linspace(-4, 4, 200) ** 2))
DECAY = 4 * np.sin(np.pi * np.arange(101) / 200) ** 2
"""The rate at which each Fourier mode diffuses."""


def laplacian(u):
    return np.roll(u, 1) + np.roll(u, -1) - 2 * u


def explicit(u, p, at):
    return u + at.dt * p * laplacian(u)


def without_dt(u, p, at):
    return u + p * laplacian(u)


def implicit(u, p, at):
    return np.fft.irfft(np.fft.rfft(u) / (1 + at.dt * p * DECAY))


def leapfrog(state, p, at):
    v = state[1] + at.dt * p * laplacian(state[0])
    return np.array([state[0] + at.dt * v, v])


def by_hand(function):
    """A linear and symmetric step that is not compiled, and whose adjoint is that by u alone."""
    step = tb.step(lambda u, p, at: function(u, 0.4, at) + 1e-5 * at.dt * p, compile=False)
    step.def_adjoint(lambda u, p, at, bar: (function(bar, 0.4, at), 1e-5 * at.dt * bar.sum()))
    return step


def problem_of(step, steps=2**13):
    u0 = np.array([BUMP, 0 * BUMP]) if step.__name__ == "leapfrog" else BUMP
    return tb.Problem(step, u0, np.arange(steps + 1), terminal=lambda u, p, at: np.sum(u**3))


def on_ranks(problem, ranks=64, **options):
    return run_ranks(ranks, lambda comm: tb.solve(problem, 0.4, comm=comm, rtol=1e-6, **options))


def trial(step, coarse, stride):
    with connect(None) as alone, np.errstate(all="ignore"):
        return Pilot(bind(problem_of(step), 0.4, alone)).convergence(coarse, stride, 1e-6)


@pytest.mark.parametrize(("step", "coarse"), [(implicit, None), (explicit, "chebyshev")])
def test_the_trial_foresees_the_rate_of_convergence(step, coarse):
    history = tb.solve(
        problem_of(step), 0.4, tb.Parareal(64, coarse=coarse), gradient=False
    ).history
    rate = (history.state[4] / history.state[0]) ** (1 / 4)
    assert rate / 3 < trial(step, coarse, 128).rate < 3 * rate


@pytest.mark.parametrize(
    ("step", "coarse"),
    [(explicit, None), (without_dt, None), (leapfrog, None), (leapfrog, "chebyshev")],
)
def test_the_trial_refuses_a_coarse_step_that_would_not_converge(step, coarse):
    assert trial(step, coarse, 128).rate == math.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "coarse", "words"),
    [
        (implicit, None, "the step itself with a longer dt"),
        (explicit, "chebyshev", "a Chebyshev recurrence"),
        (without_dt, "chebyshev", "a Chebyshev recurrence"),
    ],
)
def test_the_default_finds_the_coarse_step_at_its_first_attempt(function, coarse, words):
    problem = problem_of(by_hand(function), 2**14)
    result, expected = on_ranks(problem)[0], tb.solve(problem, 0.4, tb.Sequential())
    assert (type(result.method), result.method.coarse) == (tb.Parareal, coarse)
    assert words in result.notes[-1]
    assert result.grad == pytest.approx(expected.grad, rel=1e-6)
    assert result.stats.forward_cycles + result.stats.reverse_cycles < 24


def test_waves_are_stepped_sequentially_and_the_note_says_why():
    result = on_ranks(problem_of(tb.step(leapfrog, compile=False), 2**13), gradient=False)[0]
    assert result.method == tb.Sequential()
    assert "no coarse step converges" in result.notes[-1]
    assert result.stats.forward_cycles == 1


def test_ranks_share_the_trials_and_a_warm_start_makes_none(monkeypatch):
    made, convergence_with = [], pilot.convergence_with

    def noted(bound, coarse, stride, *others):
        made.append((bound.channel.rank, (coarse, stride)))
        return convergence_with(bound, coarse, stride, *others)

    monkeypatch.setattr(pilot, "convergence_with", noted)
    problem = problem_of(by_hand(explicit))
    first = on_ranks(problem, gradient=False)
    ranks, kinds = zip(*made, strict=True)
    assert len(set(kinds)) == len(kinds) > 2
    assert max(map(ranks.count, ranks)) <= 2  # one with each kind of coarse step

    made.clear()
    options = {"gradient": False, "rtol": 1e-6}
    [again, *_] = run_ranks(
        64, lambda comm: tb.solve(problem, 0.400001, comm=comm, guess=first[comm.rank], **options)
    )
    assert (made, again.method) == ([], first[0].method)
    assert again.iterations < first[0].iterations


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
@pytest.mark.parametrize("stride", [8, 1000])
def test_the_order_of_a_scheme_is_measured(scheme, order, stride):
    def step(u, p, at):
        def rate(x):
            return np.array([x[1], p * (1 - x[0] ** 2) * x[1] - x[0]])

        a = rate(u)
        b = rate(u + at.dt / 2 * a)
        c = rate(u + at.dt / 2 * b)
        slopes = {"euler": a, "midpoint": b, "rk4": (a + 2 * b + 2 * c + rate(u + at.dt * c)) / 6}
        return u + at.dt * slopes[scheme]

    problem = tb.Problem(step, np.array([2.0, 0.5]), np.linspace(0, 10, 2**18 + 1))
    with connect(None) as alone:
        assert Pilot(bind(problem, 1.0, alone)).order(stride) == order


def test_a_third_level_is_proposed_where_two_would_leave_ranks_idle():
    """A step takes a second here, so that the library's own time counts for nothing."""
    with connect(None) as alone:
        bound = bind(problem_of(implicit, 2**20), 0.4, alone)
        costs = replace(cost_model(bound, True), prices=Prices((1.0, 1.0), (1.0, 1.0)))
        trials = Pilot(bound)
        chosen = [
            winners(there, propose(trials, there, 1e-6, alone))[0].method
            for there in (replace(costs, ranks=ranks) for ranks in (1024, 2**17))
        ]
    assert [method.levels for method in chosen] == [2, 3]
    assert chosen[0].slices in (1024, 2048)
