"""The model behind predict_speedup, on made-up costs, and the counts that a solve feeds it."""

from dataclasses import replace

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.kernel import Spent
from tapebraid._planning.measured import MeasuredCosts, Usage
from tapebraid._planning.speedup import speedup

N, SLICES, CYCLES = 10_000, 100, 3


def parareal(*, replays=0, fixed=None, nbytes=8):
    """Three cycles. A step takes a second, its adjoint two, and a batch `fixed` more."""
    rounds, spent = N // SLICES, {}
    for batch, scan, cycles, price in (
        ("apply", "scan", CYCLES, 1),
        ("adjoint", "scan_adjoint", replays, 2),
    ):
        if cycles:
            seconds = cycles * (price * N + rounds * (fixed or 0))
            spent[batch, 0] = Spent(cycles * rounds, cycles * N, seconds)
            spent[scan, 1] = Spent(cycles, cycles * SLICES, cycles * SLICES * price)
    step = Usage(spent) if fixed is None else Usage(spent, {"apply": fixed + 1}, 512)
    passes = {(0, SLICES, N): CYCLES, (1, 1, SLICES): CYCLES}
    return MeasuredCosts(N, rounds, nbytes, passes, step, Usage(), CYCLES, 0.0, 0.0)


def predict(costs, ranks, latency=0.0, bandwidth=np.inf):
    return speedup(costs, ranks, latency, bandwidth)


@pytest.mark.parametrize("ranks", [1, 2, 10, 100])
@pytest.mark.parametrize("replays", [0, 5])
def test_parareal_has_its_textbook_speedup(ranks, replays):
    cycle = N / ranks + SLICES + (ranks > 1)  # one step waits for the neighbour's message
    expected = N * (1 + 2 * bool(replays)) / ((CYCLES + 2 * replays) * cycle)
    assert predict(parareal(replays=replays), ranks) == pytest.approx(expected, rel=1e-3)


def test_the_busiest_rank_sets_the_time_and_spare_ranks_do_not_help():
    assert predict(parareal(), 99) == pytest.approx(predict(parareal(), 50), rel=1e-3)
    assert predict(parareal(), 1000) == pytest.approx(predict(parareal(), 100), rel=1e-2)


def test_a_batch_keeps_its_fixed_cost():
    cycle = 100 * (50 + 10) + SLICES + 1
    assert predict(parareal(fixed=50), 10) == pytest.approx(N / (CYCLES * cycle), rel=1e-3)


def test_the_time_of_a_long_compiled_call_is_shared_out():
    spent = {
        ("apply", 0): Spent(CYCLES, CYCLES * N, CYCLES * N / 8),  # eight lanes
        ("scan", 1): Spent(CYCLES, CYCLES * SLICES, CYCLES * SLICES),
    }
    step = Usage(spent, {"apply": N / 8, "scan": SLICES}, 512, chained=True)
    cycle = N / 8 / 10 + SLICES + 1
    assert predict(replace(parareal(), step=step), 10) == pytest.approx(N / (CYCLES * cycle), 1e-3)


def test_messages_and_serial_work_add_their_time():
    def added(costs, **network):
        return N / predict(costs, 4, **network) - N / predict(parareal(), 4)

    # In a cycle, the relaxation sends once and the sweep thrice; a reduction takes four hops.
    assert added(parareal(), latency=1.0) == pytest.approx(CYCLES * (1 + 3 + 4), rel=1e-3)
    assert added(parareal(nbytes=200), bandwidth=100) == pytest.approx(CYCLES * 4 * 2, rel=1e-3)
    assert added(replace(parareal(), rest=400.0)) == pytest.approx(100, rel=1e-3)
    assert predict(replace(parareal(), serial=1e9), 100) == pytest.approx(1, rel=1e-3)


def test_a_gathered_sweep_has_fewer_hops():
    costs = parareal()
    scattered, gathered = (N / predict(replace(costs, gathers=g), 100, 1.0) for g in (False, True))
    assert scattered - gathered == pytest.approx(CYCLES * (99 - 2 * np.log2(100)), rel=1e-3)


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
    passes = alone._costs.passes
    assert passes == results[0]._costs.passes
    for level, taken in enumerate(alone.stats.steps):
        mine = [(chains, steps, n) for (at, chains, steps), n in passes.items() if at == level]
        counted = sum(steps * n for _, steps, n in mine)
        assert counted == taken
    first, *others = (result.predict_speedup([1, 4, 10**9]).tolist() for result in results)
    assert others == [first, first]
    assert all(0 < value < np.inf for value in first)


@pytest.mark.parametrize("method", [tb.Sequential(), tb.Sequential(checkpoints=4), tb.MGRIT(1)])
def test_sequential_stepping_gains_nothing(method):
    one, two, many = solve(method).predict_speedup(np.array([1, 2, 64]))
    assert one == 1 > two > many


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
        predict(parareal(), **options)
