"""Iterations in bursts give what a plain loop gives, or refuse, however long the bursts are."""

import autograd.numpy as anp
import diffusion
import loops
import numpy as np
import pytest
from diffusion import U0, P, answer, assert_right, by_hand, grid, heat, pipelined
from numpy.testing import assert_allclose
from test_accuracy import decay, large_entry, lorenz  # noqa: F401

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.options import Request
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solve import reverse, solve_for, solve_with_seeds
from tapebraid._planning.costs import CostModel
from tapebraid._planning.pipeline import Convergence

T = grid(512)
PARAREAL = tb.Parareal(32, coarse="chebyshev")
HEAT = heat(t=T)


class OwnParareal(tb.Method):
    def spacing(self, steps):
        return 2

    def iterate(self, grid, u):
        coarse = grid.coarsen(2)
        return coarse.sweep(u, grid.measure(u) - coarse.step(u))


METHODS = {
    "Parareal": PARAREAL,
    "MGRIT": tb.MGRIT(3, (8, 2), coarse="chebyshev"),
    "a coarse function": tb.Parareal(32, coarse=diffusion.implicit),
    "a method of one's own": OwnParareal(),
}
# The shortest bursts, the usual ones, and the longest.
PACES = {
    "short": (1.0, Convergence(1e-12, 1e-6)),
    "usual": (4.0,),
    "long": (1e3, Convergence(1, 1)),
}
EACH_METHOD = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
EACH_PACE = pytest.mark.parametrize("pace", PACES.values(), ids=PACES)


def in_bursts(work, pace=(), ranks=3):
    """What ``work(comm)`` gives on each rank, which has to involve a pipeline."""
    with pipelined(*pace) as bursts:
        found = run_ranks(ranks, work)
    assert bursts
    return found


def solve(problem, p, method, pace=(), ranks=3, **options):
    def work(comm):
        return tb.solve(problem, p, method, comm=comm, **options)

    return in_bursts(work, pace, ranks)[0]


@EACH_METHOD
@EACH_PACE
def test_all_ranks_have_the_answer_of_a_plain_loop(method, pace):
    def work(comm):
        result = tb.solve(HEAT, P, method, comm=comm)
        return result, result.states()

    found = in_bursts(work, pace)
    for result, states in found:
        assert_right(result, T)
        assert_allclose(states, answer(T)[1], rtol=1e-8)
        assert np.array_equal(result.grad, found[0][0].grad)
        assert np.array_equal(result.history.adjoint, found[0][0].history.adjoint)


@EACH_PACE
@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-12])
def test_other_tolerances(pace, rtol):
    assert_right(solve(HEAT, P, PARAREAL, pace, rtol=rtol), T, rtol=rtol)


@pytest.mark.parametrize(("steps", "slices", "ranks"), [(131, 8, 2), (50, 3, 7), (509, 64, 12)])
def test_odd_shares_idle_ranks_and_gathered_sweeps(steps, slices, ranks):
    t, method = grid(steps), tb.Parareal(slices, coarse="chebyshev")
    for step in (diffusion.advance, by_hand()):
        assert_right(solve(heat(step, t), P, method, ranks=ranks), t)


@EACH_METHOD
def test_the_states_iterate_as_on_one_rank(method):
    alone, piped = tb.solve(HEAT, P, method).history.state, solve(HEAT, P, method).history.state
    count = min(len(alone), len(piped))
    assert count > 3
    assert_allclose(piped[:count], alone[:count], rtol=1e-9, atol=1e-13)


def test_the_same_bits_each_time_whatever_the_network():
    def run(latency):
        with pipelined():
            x, _ = tb.simulate(4, lambda c: tb.solve(HEAT, P, PARAREAL, comm=c), latency=latency)
        return [x.objective, *x.grad, *x.grad_u0, *x.final, *x.history.state, *x.history.adjoint]

    assert run(0) == run(0) == run(10.0)


@EACH_PACE
def test_without_a_gradient(pace):
    result = solve(HEAT, P, PARAREAL, pace, gradient=False)
    assert result.grad is None and not len(result.history.adjoint)
    assert result.objective == pytest.approx(answer(T)[0], rel=1e-8)
    assert_allclose(result.final, answer(T)[1][-1], rtol=1e-8)


@EACH_PACE
def test_every_part_of_a_problem(pace):
    def step(u, p, at):
        return u + at.dt * (p["k"] * (diffusion.LAPLACE @ u) + p["c"] * (1 - 0.1 * u * u))

    problem = tb.Problem(
        step,
        lambda p: p["k"] * U0,
        grid(100),
        diffusion.energy,
        terminal=lambda u, p, at: u[0] * p["k"],
        postprocess=lambda total, p: total * total + p["k"],
        per_step="c",
    )
    p = {"k": 1.2, "c": 0.3 + 0.1 * np.sin(np.arange(100))}
    result = solve(problem, p, tb.Parareal(12, coarse="chebyshev"), pace)
    objective, grad, grad_u0 = loops.sequential(problem, p)
    assert_allclose(
        [result.objective, result.grad["k"], *result.grad["c"], *result.grad_u0],
        [objective, grad["k"], *grad["c"], *grad_u0],
        rtol=1e-8,
    )


@EACH_PACE
@pytest.mark.parametrize("later", [False, True], ids=["at once", "of a finished solve"])
def test_seeds_on_states(pace, later):
    indices = np.array([0, 5, 16, 200, 511, 512])
    weights = np.random.default_rng(0).uniform(size=(6, 6))
    seeds = Seeds(0.01, 0.0, indices, weights)

    def work(comm):
        request = Request(PARAREAL, comm, gradient=False, reversible=later)
        if later:
            return reverse(HEAT, P, request, solve_for(HEAT, P, request), seeds)
        return solve_with_seeds(HEAT, P, request, seeds).grad

    def output(p):
        total, states = diffusion.march(U0, p, T)
        return 0.01 * total + np.sum(weights * states[indices])

    assert_allclose(in_bursts(work, pace)[0], diffusion.slopes(output, P), rtol=1e-8)


# Warm starts


def passes(result):
    return len(result.history.state) + len(result.history.adjoint)


@pytest.mark.parametrize("move", [0, 1e-6, 1e-3])
def test_a_warm_start_takes_fewer_iterations(move):
    p = P * (1 + move)

    def work(comm):
        cold = tb.solve(HEAT, P, PARAREAL, comm=comm)
        return cold, tb.solve(HEAT, p, PARAREAL, comm=comm, guess=cold)

    cold, warm = in_bursts(work)[0]
    assert_right(warm, T, p)
    assert passes(warm) < passes(cold)


@EACH_PACE
def test_a_guess_from_another_problem_is_not_trusted_though_p_is_the_same(pace):
    other = tb.Problem(HEAT.step, 2 * U0, T, terminal=lambda u, p, at: u[0])
    assert_right(solve(HEAT, P, PARAREAL, pace, guess=tb.solve(other, P, PARAREAL)), T)


def test_right_states_do_not_stop_the_adjoint():
    guess = tb.solve(HEAT, P, tb.Sequential(), gradient=False)
    result = solve(HEAT, P, PARAREAL, guess=guess)
    assert result.history.state[0] < 1e-13
    assert_right(result, T)


def imperfect_fit(step):
    t = grid()
    return tb.Problem(step, U0, t, tb.least_squares(t, t[::16], answer()[1][::16] + 0.01))


@pytest.mark.slow
def test_at_the_optimum_of_a_fit_at_the_planners_own_pace():
    best = tb.minimize(imperfect_fit(HEAT.step), P, solve_options={"method": tb.Sequential()}).p
    problem, p = imperfect_fit(by_hand()), best
    method, expected = tb.Parareal(16, coarse="chebyshev"), tb.solve(problem, p, tb.Sequential())
    result, _ = tb.simulate(16, lambda comm: tb.solve(problem, p, method, comm=comm))
    assert_allclose(result.grad, expected.grad, rtol=1e-8, atol=1e-14)  # It cancels to round-off.


@pytest.mark.slow
def test_minimize_warms_up():
    problem, method = imperfect_fit(HEAT.step), tb.Parareal(16, coarse="chebyshev")
    expected = tb.minimize(problem, 1.1 * P, solve_options={"method": tb.Sequential()})
    with pipelined(4.0, Convergence(0.1, 0.1)) as bursts:
        best, _ = tb.simulate(
            2, lambda c: tb.minimize(problem, 1.1 * P, comm=c, solve_options={"method": method})
        )
    assert best.converged
    assert_allclose(best.p, expected.p, rtol=1e-5)
    assert bursts[-1] < bursts[0]


# Limits


@pytest.mark.parametrize("max_iter", [1, 3, 4, 5, 8, 11, 14, 17])
@pytest.mark.parametrize("pace", ["short", "long"])
def test_max_iter_is_kept_and_what_has_converged_is_right(max_iter, pace):
    def work(comm):
        return tb.solve(HEAT, P, PARAREAL, comm=comm, max_iter=max_iter, strict=False)

    with pipelined(*PACES[pace]):
        result = run_ranks(2, work)[0]
    assert max(len(result.history.state), len(result.history.adjoint)) <= max_iter
    if result.converged:
        assert_right(result, T)
    else:
        assert max(len(result.history.state), len(result.history.adjoint)) > max_iter - 4


@EACH_PACE
def test_a_max_iter_that_is_ample_on_one_rank_is_enough(pace):
    history = tb.solve(HEAT, P, PARAREAL).history
    limit = max(len(history.state), len(history.adjoint)) + 4
    assert_right(solve(HEAT, P, PARAREAL, pace, max_iter=limit), T)


def test_running_out_of_iterations_raises_with_the_last_iterate():
    with pytest.raises(tb.ConvergenceError, match="max_iter") as caught:
        solve(HEAT, P, PARAREAL, max_iter=4)
    assert not caught.value.result.converged and len(caught.value.result.history.state) == 4
    assert caught.value.result.objective == pytest.approx(answer(T)[0], rel=1e-2)


def test_any_memory_that_serves_without_a_pipeline_serves_with_one(monkeypatch):
    def outcome(memory):
        try:
            result = run_ranks(2, lambda c: tb.solve(HEAT, P, PARAREAL, comm=c, memory=memory))[0]
        except MemoryError:
            return False
        assert_right(result, T)
        return True

    budgets = [2_000, 8_000, 12_000, 18_000, 27_000, 60_000]
    monkeypatch.setattr(CostModel, "pace", lambda *_: None)
    without = [outcome(memory) for memory in budgets]
    with pipelined() as bursts:
        assert [outcome(memory) for memory in budgets] == without
    assert bursts and not without[0]


@pytest.mark.parametrize("options", [{"adjoint": "piggyback"}, {"anderson": 3}])
def test_iterations_that_have_to_wait_do(options):
    with pipelined() as bursts:
        assert_right(run_ranks(2, lambda c: tb.solve(HEAT, P, PARAREAL, comm=c, **options))[0], T)
    assert not bursts


@EACH_PACE
def test_divergence_gives_way_to_the_next_method(pace):
    result = solve(HEAT, P, tb.MGRIT(), pace)
    assert_right(result, T)
    assert any(note.startswith("from ") for note in result.notes)


@EACH_PACE
def test_divergence_of_a_fixed_method_is_an_error(pace):
    problem = tb.Problem(lambda u, p, at: u - at.dt * p * u, 1.0, T, terminal=lambda u, p, at: u)
    with pytest.raises(tb.ConvergenceError, match="may be unstable"):
        solve(problem, 2.2, tb.Parareal(64), pace, max_iter=30)


# Where the residuals pass and the gradient may be wrong


def assert_right_or_refused(problem, p, levels, expected, pace, may_refuse=False):
    """It `may_refuse` only what is refused without a pipeline too."""
    try:
        result = solve(problem, p, tb.MGRIT(levels), pace, ranks=2)
    except tb.ConvergenceError:
        if may_refuse:
            return
        raise
    assert (result.objective, result.grad) == pytest.approx(expected[:2], rel=1e-7, abs=0)


def square(u, p, at):
    return u**2


@EACH_PACE
@pytest.mark.parametrize(
    ("end", "steps", "levels"),
    [(25, 400, None), (25, 400, 2), (25, 400, 3), (50, 200, None), (50, 200, 2), (50, 200, 3)],
)
def test_objective_on_a_state_that_has_decayed(end, steps, levels, pace):
    problem = tb.Problem(decay, 1.0, np.linspace(0, end, steps + 1), terminal=square)
    value = (1 + end / steps) ** (-2 * steps)
    expected = value, 2 * end * value / (1 + end / steps)
    assert_right_or_refused(problem, -1.0, levels, expected, pace, (end, levels) == (50, 3))


HIDDEN = tb.Problem(
    tb.step(vectorized=True)(lambda u, p, at: anp.stack([decay(u[0], p, at), u[1]])),
    np.ones(2),
    np.linspace(0, 25, 401),
    terminal=lambda u, p, at: anp.sum(u**2),
)


@EACH_PACE
@pytest.mark.parametrize("levels", [None, 2, 3])
def test_gradient_hidden_behind_a_constant_part_of_the_objective(levels, pace):
    assert_right_or_refused(HIDDEN, -1.0, levels, (1.0, 50 * (1 + 25 / 400) ** -801), pace)


@pytest.mark.slow
@EACH_PACE
@pytest.mark.parametrize("levels", [None, 2])
def test_large_entry_does_not_hide_the_error(large_entry, levels, pace):  # noqa: F811
    problem, expected = large_entry
    assert_right_or_refused(problem, 0.8, levels, expected, pace)


@pytest.mark.slow
def test_chaos_is_refused_or_stepped_sequentially():
    problem = lorenz(40, 8000)
    with pytest.raises(tb.ConvergenceError):
        solve(problem, 28.0, tb.MGRIT(2), ranks=2, max_iter=20)
    result = solve(problem, 28.0, tb.MGRIT(), ranks=2)
    assert result.method.levels == 1
    assert result.grad == pytest.approx(tb.solve(problem, 28.0, tb.Sequential()).grad, rel=1e-7)


@pytest.fixture(scope="module")
def oscillator():
    return models.van_der_pol(512)


@pytest.fixture(scope="module")
def perfect_fit(oscillator):
    data = np.array(loops.states(oscillator, 0.8)).T
    misfit = tb.objective(vectorized=True)(
        lambda u, p, at: anp.sum((u - data[:, at.index]) ** 2, axis=0)
    )
    return tb.Problem(oscillator.step, oscillator.u0, oscillator.t, misfit)


@pytest.mark.slow
@EACH_PACE
@pytest.mark.parametrize("levels", [None, 3])
def test_perfect_fit_converges_to_a_zero_gradient(perfect_fit, levels, pace):
    result = solve(perfect_fit, 0.8, tb.MGRIT(levels), pace, ranks=2)
    assert result.method.levels == 3
    assert abs(result.grad) < 1e-9
    assert result.objective < 1e-20


@pytest.mark.slow
@EACH_PACE
def test_gradient_that_cancels_at_an_optimum(oscillator, pace):
    model, slope = oscillator, tb.solve(oscillator, 0.8, tb.Sequential()).grad
    problem = tb.Problem(
        model.step, model.u0, model.t, model.objective, postprocess=lambda J, p: J - slope * p
    )
    assert abs(solve(problem, 0.8, tb.MGRIT(3), pace, ranks=2).grad) < 1e-11


def test_a_step_that_knows_only_the_dts_of_its_levels():
    """The guess at the adjoint asks for half a coarse step, and has to do without."""
    factors = {dt: 1 / (1 + dt) for dt in (1 / 64, 1 / 8)}
    step = tb.step(lambda u, p, at: factors[at.dt] * (u + at.dt * p), compile=False)
    problem = tb.Problem(step, 1.0, np.linspace(0, 2, 129), lambda u, p, at: u**2)
    [result, *_] = in_bursts(lambda comm: tb.solve(problem, 0.5, tb.Parareal(16), comm=comm))
    assert result.grad == pytest.approx(tb.solve(problem, 0.5, tb.Sequential()).grad, rel=1e-8)


# Overlap


@pytest.mark.slow
def test_iterations_overlap(monkeypatch):
    """With messages as slow as these, the simulated time counts those on the longest path."""
    problem, ranks, hop = heat(by_hand(), T), 32, 1000.0

    def hops():
        result, seconds = tb.simulate(
            ranks, lambda comm: tb.solve(problem, P, PARAREAL, comm=comm), latency=hop
        )
        assert_right(result, T)
        return seconds // hop, passes(result)

    piped, count = hops()
    assert piped < count * ranks / 2
    with pipelined(*PACES["long"]):
        longer, more = hops()
    # A further pass costs a few hops among neighbours, and no sweep through all ranks.
    assert more > count and (longer - piped) / (more - count) < ranks / 4
    monkeypatch.setattr(CostModel, "pace", lambda *_: None)
    waiting, count = hops()
    assert waiting > count * ranks / 2
