"""The model behind predict_speedup, on made-up costs, and the counts that a solve feeds it."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from long_runs import ode, van_der_pol

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.kernel import Prices, Spent
from tapebraid._planning.costs import CostModel
from tapebraid._planning.measured import Measured, Usage
from tapebraid._planning.speedup import SolveCosts

N, SLICES, CYCLES = 10_000, 100, 3
LENGTH = N // SLICES
PLAIN = Prices((1e-5, 1e-5), (1e-5, 1e-5))


def costs_of(spent, *, replays=0, fixed=None, nbytes=8, modelled=PLAIN, may_pipeline=False):
    """Three cycles of Parareal. The model's own prices must not matter, but for their ratios."""
    model = CostModel(N, nbytes, modelled, 1, 1, gradient=bool(replays), gathers=False)
    passes = [(0, SLICES, N), (1, SLICES, SLICES), (1, 1, SLICES)]
    measured = Measured(Usage(spent, fixed or {}), Usage(), 0.0, 0.0)
    return SolveCosts(model, measured, True, passes, (CYCLES, replays), may_pipeline)


def parareal(*, coarse=1, batch=0, replays=0, **options):
    """A fine step takes a second, a coarse one `coarse`, and an adjoint twice as long."""
    spent = {}
    for wide, scan, n, times in (
        ("apply", "scan", CYCLES, 1),
        ("adjoint", "scan_adjoint", replays, 2),
    ):
        if n:
            spent[wide, 0] = Spent(n * LENGTH, n * N, n * (times * N + LENGTH * batch))
            spent[wide, 1] = Spent(n, n * SLICES, n * (SLICES * times * coarse + batch))
            spent[scan, 1] = Spent(n, n * SLICES, n * SLICES * times * coarse)
    return costs_of(spent, replays=replays, fixed=batch and {"apply": batch + 1}, **options)


def seconds(costs, ranks, latency=0.0, bandwidth=np.inf):
    """The time that is predicted, given that of sequential stepping."""
    return N * (1 + 2 * costs.costs.gradient) / costs.speedup(ranks, latency, bandwidth)


@pytest.mark.parametrize("ranks", [1, 2, 10, 100])
@pytest.mark.parametrize("replays", [0, 5])
@pytest.mark.parametrize("coarse", [1, 30])
def test_parareal_has_its_textbook_time_with_each_level_at_its_own_price(ranks, replays, coarse):
    sweep = coarse * SLICES
    expected = sweep + (CYCLES + 2 * replays) * ((N + sweep) / ranks + sweep)
    assert seconds(parareal(coarse=coarse, replays=replays), ranks) == pytest.approx(expected, 1e-3)


def test_a_pipeline_waits_for_one_sweep_each_way():
    # The sweep is as long as 18 iterations, so a burst takes three more than it is likely to need.
    # The guess at the adjoint spares one of its five.
    costs, sweep, iteration = parareal(coarse=30, replays=5, may_pipeline=True), 3000, 160
    forward, backward = sweep + (CYCLES + 3) * iteration, 2 * (sweep - 30 + (4 + 3) * iteration)
    assert seconds(costs, 100) == pytest.approx(forward + backward, 1e-3)


def test_the_busiest_rank_sets_the_time_and_spare_ranks_do_not_help():
    assert seconds(parareal(), 99) == pytest.approx(seconds(parareal(), 50), rel=1e-3)
    assert seconds(parareal(), 1000) == pytest.approx(seconds(parareal(), 100), rel=1e-3)


def test_a_batch_keeps_its_fixed_cost():
    """A step alone costs 51 s, and ten in a batch 51 + 10."""
    cycle = (LENGTH + 1) * (51 + 10) + SLICES
    assert parareal(batch=50).speedup(10, 0, np.inf) == pytest.approx(
        51 * N / (SLICES + CYCLES * cycle), 1e-3
    )


def test_steps_in_lanes_tell_the_price_of_a_step_alone():
    spent = {
        ("apply", 0): Spent(CYCLES, CYCLES * N, CYCLES * N / 4),
        ("scan", 1): Spent(CYCLES, CYCLES * SLICES, CYCLES * SLICES),
    }
    costs = costs_of(spent, modelled=Prices((4e-9, 4e-9), (1e-9, 1e-9), 0, 4, False, True))
    cycle = (LENGTH + 1) * 12 / 4 + SLICES  # Ten chains on a rank fill twelve lanes.
    assert seconds(costs, 10) == pytest.approx(SLICES + CYCLES * cycle, 1e-3)


def test_messages_and_other_functions_add_their_time():
    def added(costs, **network):
        return seconds(costs, 4, **network) - seconds(
            replace(costs, measured=parareal().measured), 4
        )

    # Each of the four sweeps has three hops, and a sum over the ranks has four.
    assert added(parareal(), latency=1.0) > 4 * 3 + CYCLES * 4
    assert added(parareal(nbytes=200), bandwidth=100) > 2 * (4 * 3 + CYCLES * 4)
    with_transfers = replace(parareal(), measured=replace(parareal().measured, others=400.0))
    assert added(with_transfers) == pytest.approx(100, rel=1e-3)
    compiling = replace(parareal(), measured=replace(parareal().measured, compiling=1e9))
    assert compiling.speedup(100, 0, np.inf) == pytest.approx(1, rel=1e-3)


class Jacobi(tb.Method):
    def spacing(self, steps):
        return 32

    def iterate(self, grid, u):
        return u[:1].merge(grid.measure(u))


def solve(method, vectorized=False, calls=None, **options):
    @tb.step(vectorized=vectorized)
    def step(u, p, at):
        if calls is not None:
            calls.append(at)
        return u / (1 - p * at.dt)

    problem = tb.Problem(step, 1.0, np.linspace(0, 2, 131), lambda u, p, at: at.dt * u**2)
    return tb.solve(problem, -1.0, method, **options)


@pytest.mark.parametrize("method", [tb.MGRIT(3, cycle="F"), tb.Parareal(slices=7), Jacobi()])
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_counted_passes_are_the_steps_taken_on_any_ranks(method, vectorized):
    def program(comm):
        return solve(method, vectorized, comm=comm)

    alone, results = program(None), run_ranks(3, program)
    passes = alone._run.passes
    assert passes == results[0]._run.passes
    # One more iteration takes the steps that were counted for one.
    fewer, more = (
        solve(method, vectorized, gradient=False, rtol=0, max_iter=n, strict=False).stats.steps
        for n in (1, 2)
    )
    for level, taken in enumerate(np.subtract(more, fewer)):
        assert sum(steps for at, _, steps in passes if at == level) == taken
    first, *others = (result.predict_speedup([1, 4, 10**9]).tolist() for result in results)
    assert others == [first, first]
    assert all(0 < value < np.inf for value in first)


@pytest.mark.parametrize("method", [tb.Sequential(), tb.Sequential(checkpoints=4), tb.MGRIT(1)])
def test_sequential_stepping_gains_nothing(method):
    one, two, many = solve(method).predict_speedup(np.array([1, 2, 64]))
    assert one == 1 > two > many


def test_a_solve_that_has_not_converged_promises_nothing():
    result = solve(tb.Parareal(7), max_iter=1, strict=False)
    assert (result.converged, result.predict_speedup(64)) == (False, 0)


def at_a_millisecond_a_step(step, u0, t):
    """A default solve on one rank, with that price in place of what the clock has measured."""
    result = tb.solve(tb.Problem(tb.step(step, compile=False), u0, t), 1.0, rtol=1e-6)
    assert result.method == tb.Sequential()
    steps = Usage({("scan", 0): Spent(1, len(t) - 1, 1e-3 * (len(t) - 1))})
    result._run = replace(result._run, measured=Measured(steps, Usage(), 0.0, 0.0))
    return result


def laplacian(u):
    return np.roll(u, 1) + np.roll(u, -1) - 2 * u


BUMP = 1 + np.exp(-(np.linspace(-4, 4, 64) ** 2))


@pytest.mark.parametrize(
    "step",
    [lambda u, p, at: u / (1 + 1e-4 * p * at.dt), lambda u, p, at: u + 0.4 * at.dt * laplacian(u)],
    ids=["implicit", "explicit"],
)
def test_a_sequential_choice_forecasts_the_method_for_more_ranks(step):
    chosen = at_a_millisecond_a_step(step, BUMP, np.arange(2**14 + 1))
    one, some = chosen.predict_speedup([1, 128])
    assert one == 1
    assert 2 < some < 128
    assert pickle.loads(pickle.dumps(chosen)).predict_speedup(128) == some


def test_a_copy_that_can_make_no_trials_answers_for_the_method_that_ran():
    chosen = tb.solve(ode(van_der_pol, [2.0, 0.0], 10), 1.0, threads=4)
    as_named = replace(chosen._run, forecast=None).speedup(1, 2e-6, 1e10)
    assert isinstance(chosen.method, tb.Parareal)
    assert copy.deepcopy(chosen._run).speedup(1, 2e-6, 1e10) == as_named
    assert copy.deepcopy(chosen._run).speedup(2, 2e-6, 1e10) == pytest.approx(
        replace(chosen._run, forecast=None).speedup(2, 2e-6, 1e10), rel=0.1
    )


def test_a_depth_that_was_given_up_does_not_hide_the_sweep():
    problem = tb.Problem(lambda u, p, at: u - at.dt * p * u, 1.0, np.linspace(0, 32, 1025))
    result = tb.solve(problem, 8.0, tb.MGRIT())
    assert result.method.levels == 2
    assert result._run.passes[-1] == (1, 1, 256)


def test_nothing_is_promised_for_waves():
    def leapfrog(state, p, at):
        v = state[1] + at.dt * laplacian(state[0])
        return np.array([state[0] + at.dt * v, v])

    chosen = at_a_millisecond_a_step(leapfrog, np.array([BUMP, 0 * BUMP]), 0.5 * np.arange(2**14))
    assert 0.9 < chosen.predict_speedup(128) < 1


def test_shapes_and_no_calls():
    calls = []
    result = solve(tb.MGRIT(2), True, calls, gradient=False)
    calls.clear()
    assert type(result.predict_speedup(np.int32(4))) is float
    assert result.predict_speedup([[2, 4]]).tolist() == [[*map(result.predict_speedup, (2, 4))]]
    assert result.predict_speedup(range(1, 1)).shape == (0,)
    assert result.predict_speedup(4, latency=1.0) < result.predict_speedup(4)
    assert not calls


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ranks": 0}, ValueError, "ranks must be at least 1"),
        ({"ranks": [2, -1]}, ValueError, "ranks must be at least 1"),
        ({"ranks": 2.5}, TypeError, "whole number"),
        ({"ranks": True}, TypeError, "whole number"),
        ({"ranks": 2, "latency": float("nan")}, ValueError, "latency must be"),
        ({"ranks": 2, "bandwidth": 0}, ValueError, "bandwidth must be"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        solve(tb.Sequential()).predict_speedup(**options)
