"""The option `memory` and its default: the same answers, from fewer stored states."""

import math
import subprocess
import sys
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from engines import ENGINES, engine

import tapebraid as tb
from tapebraid._comm import headroom
from tapebraid._comm.threads import run_ranks
from tapebraid._planning.pilot import Pilot

P = 0.7


def decay(u, p, at):
    return u - at.dt * p * u * u


def energy(u, p, at):
    return (u * u).sum()


def by_hand(function=decay):
    step = tb.step(compile=False)(function)
    step.def_adjoint(
        lambda u, p, at, bar: (bar * (1 - 2 * at.dt * p * u), -at.dt * np.sum(bar * u * u))
    )
    return step


def problem_of(step, size, steps, objective=None, dtype=float):
    t = np.linspace(0, 1, steps + 1)
    return tb.Problem(step, np.ones(size, dtype), t, objective, terminal=energy)


def loop(steps, *, summed=False):
    """For one entry of the state: its path, J, and by the complex step dJ/dp."""
    path = [1.0]
    for _ in range(steps):
        path.append(decay(path[-1], P + 1e-30j, tb.TimePoint(0.0, 1 / steps)))
    total = path[-1] ** 2 + summed * sum(u * u for u in path)
    return np.real(path), total.real, total.imag * 1e30


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_right(result, size, steps, *, summed=True, rel=1e-12):
    path, total, slope = loop(steps, summed=summed)
    assert (result.objective, result.grad) == pytest.approx((size * total, size * slope), rel)
    np.testing.assert_allclose(result.states()[:, -1], path, rel)
    np.testing.assert_allclose(result.states([steps - 2, 3])[:, 0], path[[steps - 2, 3]], rel)


@pytest.mark.parametrize("states", [1, 2, 3.5, 12, 40, math.inf])
@pytest.mark.parametrize("name", ENGINES)
def test_any_budget_gives_the_loop(name, states):
    seen = []
    with engine(name) as compile:
        problem = problem_of(tb.step(compile=compile)(decay), 50, 45, energy)
        result = tb.solve(problem, P, memory=states * 400, on_state=lambda u, at: seen.append(u[0]))
        assert_right(result, 50, 45)
    assert result.stats.engine == name
    np.testing.assert_allclose(seen, loop(45)[0], 1e-12)


@pytest.mark.parametrize("states", [2, 12])
def test_any_budget_gives_the_loop_in_jax(states):
    pytest.importorskip("jax")
    problem = problem_of(tb.step(backend="jax")(decay), 50, 45, energy)
    assert_right(tb.solve(problem, P, memory=states * 400), 50, 45)


def test_single_precision_is_rounded_alike_wherever_the_checkpoints_are():
    problem = problem_of(decay, 50, 45, energy, np.float32)
    whole, result = (tb.solve(problem, P, memory=memory) for memory in (None, 1000))
    np.testing.assert_array_equal(result.states(), whole.states())
    assert result.grad == pytest.approx(whole.grad, rel=1e-6)


@pytest.mark.parametrize(("states", "times"), [(100, 1), (14, 2), (8, 3)])
def test_a_step_is_taken_as_seldom_as_the_budget_allows(states, times):
    """With m states, taking each step r times reverses about C(m + r - 1, r) steps."""
    calls = Counter()

    def counted(u, p, at):
        calls[at.index] += 1
        return decay(u, p, at)

    problem = problem_of(by_hand(counted), 50, 100)
    for _ in range(8):  # The first solves test the adjoint, and so call the step too.
        calls.clear()
        tb.solve(problem, P, memory=states * 400)
    assert max(calls.values()) == times


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("step", [decay, by_hand()], ids=["compiled", "by hand"])
def test_by_default_a_large_trajectory_is_not_stored(step, gradient):
    size, peaks = 200_000, []
    tb.solve(problem_of(step, size, 2), P)
    for steps in (60, 600):
        problem = problem_of(step, size, steps)
        result, peak = peak_of(lambda: tb.solve(problem, P, gradient=gradient))  # noqa: B023
        _, total, slope = loop(steps)
        assert result.objective == pytest.approx(size * total, rel=1e-10)
        assert not gradient or result.grad == pytest.approx(size * slope, rel=1e-10)
        peaks.append(peak / (8 * size))
    assert peaks[1] < min(4 * peaks[0], 40 + gradient * 2 * math.sqrt(600))


@pytest.mark.parametrize("method", [tb.Sequential(), tb.Parareal(3), tb.MGRIT(2, 100)], ids=repr)
@pytest.mark.parametrize("step", [decay, by_hand()], ids=["compiled", "by hand"])
def test_a_budget_bounds_the_peak_of_any_method(step, method):
    size, steps, states = 20_000, 300, 80
    problem = problem_of(step, size, steps)
    tb.solve(problem, P, method, memory=states * 8 * size)
    result, peak = peak_of(lambda: tb.solve(problem, P, method, memory=states * 8 * size))
    assert result.grad == pytest.approx(size * loop(steps)[2], rel=1e-8)
    assert peak < (states + 15) * 8 * size + 6 * 2**20  # The rest is for the work itself.


@pytest.mark.parametrize("states", [125, 170, 400])
@pytest.mark.parametrize("method", [tb.Parareal(8), tb.MGRIT(2, 50), tb.Shooting(8)], ids=repr)
@pytest.mark.parametrize("name", ["llvm", "autograd"])
def test_chains_side_by_side_step_again_for_want_of_room(name, method, states):
    seen = []
    with engine(name) as compile:
        problem = problem_of(tb.step(compile=compile)(decay), 2, 390, energy)
        options = {"rtol": 1e-11, "on_state": lambda u, at: seen.append(u[0])}
        assert_right(tb.solve(problem, P, method, memory=16 * states, **options), 2, 390, rel=1e-10)
    np.testing.assert_allclose(seen, loop(390)[0], 1e-10)


@pytest.mark.parametrize("method", [None, tb.Parareal(3)], ids=repr)
def test_ranks_keep_to_a_budget_and_a_saved_result_starts_another_solve(method, tmp_path):
    problem = problem_of(decay, 50, 200, energy)

    def on_rank(comm):
        result = tb.solve(problem, P, method, comm=comm, memory=30 * 400, rtol=1e-11)
        assert_right(result, 50, 200, rel=1e-10)
        result.save(tmp_path / "run")
        for guess in (result, tb.load(tmp_path / "run")):
            again = tb.solve(problem, P, tb.Parareal(5), comm=comm, guess=guess, rtol=1e-11)
            assert_right(again, 50, 200, rel=1e-10)

    run_ranks(3, on_rank)


def test_a_periodic_problem_keeps_to_a_budget():
    def forced(u, p, at):
        return u + at.dt * (p * np.sin(2 * np.pi * at.t) - 5 * u)

    problem = tb.Problem(forced, np.zeros(2), np.linspace(0, 1, 201), energy, periodic=True)
    whole, result = (tb.solve(problem, P, memory=m, rtol=1e-11) for m in (None, 16 * 10))
    assert result.grad == pytest.approx(whole.grad, rel=1e-9)


def test_an_iteration_does_not_hoard_the_memory_of_stretches_of_every_length():
    step = tb.step(compile=False)(lambda u, p, at: 0.9 * u + p)
    step.def_adjoint(lambda u, p, at, bar: (0.9 * bar, bar.sum()))
    size, t = 20_000, np.linspace(0, 1, 801)
    problem = tb.Problem(step, np.zeros(size), t, terminal=energy, periodic=True)
    result, peak = peak_of(lambda: tb.solve(problem, P, tb.Sequential(), memory=40 * 8 * size))
    assert result.grad == pytest.approx(200 * P * size, rel=1e-8)  # Each entry settles at 10 p.
    assert peak < (40 + 40) * 8 * size + 6 * 2**20


def test_every_entry_point_passes_the_budget_on():
    problem, (_, total, slope) = problem_of(decay, 50, 45), loop(45)
    assert tb.value_and_grad(problem, memory=2000)(P) == pytest.approx((50 * total, 50 * slope))
    whole, bounded = (tb.hessian_vector(problem, P, 1.0, memory=m) for m in (None, 4000))
    assert bounded == pytest.approx(whole, rel=1e-12)
    for call in (
        lambda: tb.value_and_grad(problem, memory=8)(P),
        lambda: tb.hessian_vector(problem, P, 1.0, memory=8),
        lambda: tb.minimize(problem, P, solve_options={"memory": 8}),
    ):
        with pytest.raises(MemoryError, match="memory=8 is too little"):
            call()


def test_jax_reverses_a_bounded_solve_more_than_once():
    jax = pytest.importorskip("jax")
    with jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        solution = tb.as_jax(problem_of(decay, 50, 45), memory=4000)
        _, back = jax.vjp(lambda p: solution(p)[0], P)
        assert [back(1.0)[0], back(2.0)[0] / 2] == pytest.approx([50 * loop(45)[2]] * 2, rel=1e-12)


def test_states_that_come_out_differently_are_an_error():
    data = {"rate": 1.0}
    problem = problem_of(by_hand(lambda u, p, at: decay(u, p * data["rate"], at)), 50, 45)
    result = tb.solve(problem, P, memory=4000)
    data["rate"] = 2.0
    with pytest.raises(tb.TapebraidError, match="came out differently"):
        result.states(20)


# What is refused


@pytest.mark.parametrize(
    ("memory", "error"),
    [(-1, ValueError), (math.nan, ValueError), (True, TypeError), ("2 GB", TypeError)],
)
def test_a_budget_is_a_number_of_bytes(memory, error):
    with pytest.raises(error, match="number of bytes, such as 2e9"):
        tb.solve(problem_of(decay, 50, 45), P, memory=memory)


def never_called(u, p, at):
    raise AssertionError("The solve should have been refused before.")


@pytest.mark.parametrize(
    ("method", "memory", "words"),
    [
        (None, 399, "one state takes 400 bytes. Give at least memory=400,"),
        (tb.Parareal(9), 20_000, r"at least memory=48400 .* 120 states .* tb.Sequential\(\)"),
    ],
)
def test_a_budget_that_cannot_be_met_is_refused_before_any_call(method, memory, words):
    with pytest.raises(MemoryError, match=words):
        tb.solve(problem_of(never_called, 50, 45), P, method, memory=memory)


def test_the_default_method_makes_no_trials_that_do_not_fit(monkeypatch):
    monkeypatch.delattr(Pilot, "_run")
    result = tb.solve(problem_of(decay, 2, 10**6), P, memory=16 * 40, gradient=False)
    assert "would store too many states" in result.notes[0]


def test_a_small_solve_does_not_ask_the_system(monkeypatch):
    monkeypatch.delattr(headroom, "_in_the_machine")
    for method in (None, tb.MGRIT()):
        tb.solve(problem_of(decay, 2, 100_000), P, method).states()


CAPPED = """
import resource, numpy as np, pytest, tapebraid as tb

def problem(size, steps):
    t = np.linspace(0, 1, steps + 1)
    step = lambda u, p, at: u - at.dt * p * u * u
    return tb.Problem(step, np.ones(size), t, terminal=lambda u, p, at: np.sum(u))

tb.solve(problem(2, 2), 0.7)
[used] = [int(x.split()[1]) for x in open("/proc/self/status") if x.startswith("VmData")]
resource.setrlimit(resource.RLIMIT_DATA, (1024 * used + 400 * 10**6,) * 2)
with pytest.raises(MemoryError, match="state of 48 MB, but this process has only"):
    tb.solve(problem(6_000_000, 100), 0.7)
with pytest.raises(MemoryError, match="that MGRIT.*Use tb.Sequential"):
    tb.solve(problem(200_000, 1000), 0.7, tb.MGRIT())
result = tb.solve(problem(200_000, 1000), 0.7, threads=1, memory=float("inf"))
assert result.grad == pytest.approx(-200_000 / 1.7**2, rel=1e-2)
with pytest.raises(MemoryError, match="1001 states of 1.6 MB.*on_state"):
    result.states()
assert result.states(slice(None, None, 100)).shape == (11, 200_000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads and limits memory as Linux does.")
def test_under_a_cap_a_solve_makes_do_or_is_refused():
    subprocess.run([sys.executable, "-c", CAPPED], check=True)
