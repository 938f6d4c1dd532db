"""What method=None chooses, and that a choice made on false hopes still gives the gradient."""

import numpy as np
import pytest
from long_runs import (
    NOISE,
    STEPS,
    assert_agree,
    damped,
    energy,
    lorenz,
    ode,
    ringing,
    rk4,
    van_der_pol,
)

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks
from tapebraid._planning import costs

MIDDLE = np.where(abs(np.arange(STEPS + 1) - STEPS / 2) < STEPS / 8, NOISE, 0)
"""Data that are zero at both ends, where the trials are made."""
PUSH = np.array([0.0, 1.0])


def solved(problem, p, rtol=1e-8, **options):
    """The default result, once it has been held to sequential stepping."""
    result = tb.solve(problem, p, threads=4, **options)
    assert_agree(result, tb.solve(problem, p, tb.Sequential(), **options), rtol)
    return result


def kind(result):
    return type(result.method).__name__


SMOOTH = ode(van_der_pol, [2.0, 0.0], 10), 1.0
FORGETFUL = ode(damped(NOISE), [1.0, 0.0], 2e4), 2.0
LINEAR = ode(ringing(NOISE), [1.0, 0.0], 500), 2.0
PARALLEL = {"Parareal": SMOOTH, "Relaxation": FORGETFUL, "LinearShooting": LINEAR}


@pytest.mark.parametrize(
    ("name", "reason"),
    [("Parareal", "one coarse step"), ("Relaxation", "forgets"), ("LinearShooting", "is linear")],
)
def test_each_kind_of_problem_gets_its_method(name, reason):
    result = solved(*PARALLEL[name])
    assert (kind(result), result.method.levels) == (name, 1 + (name == "Parareal"))
    [note] = result.notes
    assert reason in note
    assert result.stats.forward_cycles <= 2
    assert result.stats.reverse_cycles <= (3 if name == "LinearShooting" else 2)


@pytest.mark.parametrize("name", ["Parareal", "Relaxation"])
def test_without_a_gradient(name):
    result = solved(*PARALLEL[name], gradient=False)
    assert (kind(result), result.grad) == (name, None)


def test_logistic_growth_has_the_gradient_of_its_closed_form():
    options = {"objective": None, "terminal": lambda u, p, at: u[0]}
    problem = ode(lambda u, p, at: p * u * (1 - u), [0.1], 4, 2**20, **options)
    result, u = tb.solve(problem, 1.0, threads=4), 1 / (1 + 9 * np.exp(-4))
    assert kind(result) == "Parareal"
    assert (result.objective, result.grad) == pytest.approx((u, 4 * u * (1 - u)), rel=1e-9)


def test_a_step_that_does_nothing():
    result = tb.solve(tb.Problem(lambda u, p, at: u, 3.0, [0, 1]), 5.0)
    assert (result.final, result.predict_speedup(1)) == (3, 1)


def test_chaos_is_stepped_sequentially_and_the_note_says_why():
    result = tb.solve(ode(lorenz, [1.0, 1.0, 1.0], 40, 2**20), 28.0, threads=4)
    assert result.method == tb.Sequential()
    assert "as in chaos" in result.notes[-1]
    assert result.predict_speedup(256) <= 1


def test_few_steps_are_taken_sequentially():
    result = tb.solve(ode(van_der_pol, [2.0, 0.0], 10, 200), 1.0, threads=4)
    assert (result.method, result.stats.steps) == (tb.Sequential(), (200,))


@pytest.mark.parametrize(
    "options",
    [{"adjoint": "frozen"}, {"anderson": 0}, {"max_iter": 100}, {"rtol": 0, "atol": 1e-9}],
    ids=str,
)
def test_an_option_of_the_iteration_asks_for_mgrit_even_at_its_default(options):
    result = tb.solve(ode(van_der_pol, [2.0, 0.0], 1, 200), 1.0, **options)
    assert isinstance(result.method, tb.MGRIT)
    assert result.method.levels > 1


# Problems whose ends, where the trials are made, say nothing of the rest


def kicked(u, p, at):
    return van_der_pol(u, p, at) + PUSH * np.where(at.index == STEPS // 2 + 7, 3e3, 0)


def stiff_for_a_while(u, p, at):
    return van_der_pol(u, p, at) - PUSH * np.where(abs(at.t - 10) < 1, 2e4, 0) * u[1]


def chaotic_for_a_while(u, p, at):
    return lorenz(u, np.where(abs(at.t - 30) < 20, p, p / 56), at)


def bistable(u, p, at):
    return np.array([u[1], 2 * NOISE[at.index] - p * u[1] + u[0] - u[0] ** 3])


def with_a_slow_trace(u, p, at):
    return np.array([NOISE[at.index] - p[0] * u[0] - u[0] ** 3, 1e-12 * u[0] - 1e-4 * p[1] * u[1]])


def drained_for_a_while(u, p, at):
    """A coarse step overshoots zero there, and the root is then NaN."""
    drain = np.where(abs(at.t - 10) < 1, 2e3 * p, 0)
    return np.array([1 - u[0] - drain * np.sqrt(u[0]) ** 2, u[0] - u[1] ** 3])


DECEPTIVE = {
    "a kick": (kicked, [2.0, 0.0], 20, 1.0),
    "a stiff phase": (stiff_for_a_while, [2.0, 0.0], 20, 1.0),
    "a chaotic phase": (chaotic_for_a_while, [1.0, 1.0, 1.0], 60, 28.0),
    "data in the middle, and smooth ends": (damped(MIDDLE), [1.0, 0.0], 20, 2.0),
    "data in the middle, and linear ends": (damped(30 * MIDDLE), [0.0, 0.0], 500, 1e-3),
    "two wells": (bistable, [1.0, 0.0], 2e4, 2.0),
    "a tiny entry that does not forget": (with_a_slow_trace, [1.0, 1e-9], 2e4, np.ones(2)),
    "NaN on coarse steps": (drained_for_a_while, [2.0, 0.0], 20, 10.0),
}


@pytest.mark.parametrize("name", DECEPTIVE)
def test_misleading_trials_cost_time_and_not_accuracy(name):
    *arguments, p = DECEPTIVE[name]
    solved(ode(*arguments), p)


def test_solves_that_start_from_each_other_do_not_repeat_a_failure_at_once():
    problem, results = ode(*DECEPTIVE["two wells"][:-1]), [None]
    for _ in range(17):
        results.append(tb.solve(problem, 2.0, guess=results[-1], threads=4))
    tried = [i for i, result in enumerate(results[1:]) if "with Relaxation" in result.notes[0]]
    assert tried == [0, 16]
    assert "has failed" in results[2].notes[0]


# The adjoint starts from a guess, which may be good or bad

OBJECTIVES = {
    "data at a few points": lambda u, p, at: (at.index % 9973 == 0) * (u[0] - 1) ** 2,
    "data at the C-points": lambda u, p, at: (at.index % 64 == 0) * (u[0] - 1) ** 2,
    "noisy data": lambda u, p, at: at.dt * (u[0] - NOISE[at.index // 2]) ** 2,
    "a kink": lambda u, p, at: at.dt * abs(u[0]) * p,
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_that_is_not_smooth_costs_passes_and_not_accuracy(name):
    result = solved(ode(van_der_pol, [2.0, 0.0], 3, 2**20, objective=OBJECTIVES[name]), 1.0)
    assert kind(result) == "Parareal"
    assert result.stats.reverse_cycles in (2, 3)


@pytest.mark.parametrize("steps", [STEPS, STEPS - 3])
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("rate", "end", "name"), [(van_der_pol, 3, "Parareal"), (damped(NOISE), 2e4, "Relaxation")]
)
def test_one_pass_each_way_with_all_parts_of_an_objective(rate, end, name, ranks, steps):
    options = {"terminal": lambda u, p, at: p * u[1], "postprocess": lambda x, p: p * np.log(9 + x)}
    problem = ode(rate, [2.0, 0.0], end, steps, **options)
    result = run_ranks(ranks, lambda comm: tb.solve(problem, 1.5, comm=comm, threads=2))[0]
    expected = tb.solve(problem, 1.5, tb.Sequential())
    assert_agree(result, expected, 1e-10)
    np.testing.assert_allclose(result.grad_u0, expected.grad_u0, rtol=1e-9)
    assert (kind(result), result.iterations) == (name, 2)


@pytest.mark.parametrize("periods", [3, 4, 6, 8])
def test_small_errors_of_the_adjoint_that_add_up_in_a_gradient_that_cancels(periods):
    end, options = 2 * np.pi * periods + 0.02, {"terminal": lambda u, p, at: u[0]}
    problem = ode(lambda u, p, at: np.array([u[1], p - u[0]]), [0, 0], end, 2**20, None, **options)
    result = tb.solve(problem, 0.0, threads=4)
    assert kind(result) == "Parareal"
    assert result.grad == pytest.approx(1 - np.cos(end), rel=1e-8, abs=0)


def test_a_small_slope_by_the_initial_state_beside_a_large_one():
    def rate(u, p, at):
        return np.array([u[1], -0.9 * np.sin(u[0])])

    problem = tb.Problem(
        rk4(rate), lambda p: np.array([0.1, p]), np.linspace(0, 10, STEPS + 1), energy
    )
    result = tb.solve(problem, 0.0, threads=4)
    assert kind(result) == "Parareal"
    assert result.grad == pytest.approx(3.554402229e-5, rel=1e-8, abs=0)  # in extended precision


def test_a_slow_mode_behind_fast_ones_is_not_taken_for_forgetting():
    result = tb.solve(models.fisher(32768), 3.0, threads=16)
    assert "forgets" not in result.notes[0]


@pytest.mark.slow
def test_many_ranks_get_a_coarse_step_that_converges_at_the_first_attempt():
    problem = models.wake(60000, "numpy")
    result = run_ranks(64, lambda comm: tb.solve(problem, 2.0, comm=comm, rtol=1e-6, threads=1))[0]
    assert (kind(result), len(result.notes)) == ("Parareal", 1)
    assert result.grad == pytest.approx(0.425056777426, rel=1e-6)


# Other forms of a problem


def test_a_complex_state():
    def rate(u, p, at):
        return (1j * p - 0.1 * u * np.conj(u)) * u

    problem = ode(rate, [1 + 0j, 2j], 20, objective=lambda u, p, at: at.dt * np.sum(u.real**2))
    assert kind(solved(problem, 1.0)) == "Parareal"


def test_a_dict_with_entries_of_all_sizes_on_an_uneven_grid():
    def step(u, p, at):
        x = rk4(van_der_pol)(u["x"], p["mu"], at)
        return {"x": x, "large": u["large"], "tiny": u["tiny"] * np.exp(-p["k"] * at.dt)}

    t = np.cumsum(np.exp(0.3 * NOISE)) * 10 / STEPS
    u0 = {"x": np.array([2.0, 0.0]), "large": 1e3, "tiny": 1e-20}
    problem = tb.Problem(step, u0, t, terminal=lambda u, p, at: u["x"][0] + u["tiny"])
    assert kind(solved(problem, {"mu": 1.0, "k": 0.5})) == "Parareal"


@pytest.mark.parametrize(("size", "end", "name"), [(0, 10, "Parareal"), (1, 2e4, "Relaxation")])
def test_a_control_for_each_step(size, end, name, monkeypatch):
    monkeypatch.setattr(costs, "_ENTRY", 0)  # or so long a p would be left to a plain loop

    def rate(u, p, at):
        return np.array([u[1], p["c"] - 2 * u[1] - u[0] - u[0] ** 3])

    problem, p = ode(rate, [1.0, 0.0], end, per_step="c"), {"c": size * NOISE[1:]}
    result, expected = (tb.solve(problem, p, m, threads=4) for m in (None, tb.Sequential()))
    assert kind(result) == name
    scale = abs(expected.grad["c"]).max()
    np.testing.assert_allclose(result.grad["c"], expected.grad["c"], rtol=1e-8, atol=1e-12 * scale)


def test_single_precision_is_not_taken_for_linear():
    result = solved(ode(van_der_pol, np.float32([2, 0]), 20), np.float32(1), 1e-4)
    assert "linear" not in result.notes[0]


# What is done with the result


@pytest.mark.parametrize("name", PARALLEL)
def test_the_same_call_gives_the_same_bits(name):
    one, two = (tb.solve(*PARALLEL[name], threads=4) for _ in range(2))
    assert (one.objective, one.grad, one.notes) == (two.objective, two.grad, two.notes)
    assert np.array_equal(one.grad_u0, two.grad_u0)


@pytest.mark.parametrize("name", PARALLEL)
def test_states_and_restart_files(name, tmp_path):
    problem, p = PARALLEL[name]
    result, expected = (tb.solve(problem, p, m, threads=4) for m in (None, tb.Sequential()))
    some = [1, 12345, STEPS - 1]
    np.testing.assert_allclose(result.states(some), expected.states(some), rtol=1e-8)
    result.save(tmp_path / "run")
    again = solved(problem, p, guess=tb.load(tmp_path / "run"))
    assert (kind(again), again.stats.forward_cycles) == (name, 1)


def test_a_guess_saves_passes_when_p_moves():
    problem = ode(van_der_pol, [2.0, 0.0], 10, 2**14)
    method, p = tb.Parareal(64), 1 + 1e-7
    cold = tb.solve(problem, p, method)
    warm = tb.solve(problem, p, method, guess=tb.solve(problem, 1.0, method))
    assert_agree(warm, tb.solve(problem, p, tb.Sequential()))
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("name", PARALLEL)
@pytest.mark.parametrize("move", [1e-9, 0.1])
def test_a_guess_from_another_p_costs_no_pass(name, move):
    problem, p = PARALLEL[name]
    warm = solved(problem, p + move, guess=tb.solve(problem, p, threads=4))
    assert kind(warm) == name
    assert warm.iterations <= tb.solve(problem, p + move, threads=4).iterations
