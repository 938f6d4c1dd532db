"""Chains that are written over a kernel's batches, against a plain loop and its complex step."""

from unittest import mock

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._compiler.frontend.eager import EagerCall
from tapebraid._engines.chains import Bars, Keep
from tapebraid._engines.compiled import calls
from tapebraid._model.bound import bind

T, P, H = np.linspace(0, 1, 121) ** 1.5, 0.7, 1e-30


def advance(u, p, at):
    return u + at.dt * p * np.sin(u + at.t)


def cost(u, p, at):
    return at.dt * p * u * u


def loop(u, p, g, first, steps):
    """The states that one chain arrives at, and its sum, which leaves out index 0."""
    states, total = [], 0.0
    for i in range(first, first + steps):
        total += cost(u, p, tb.TimePoint(T[i], T[i] - T[i - 1])) if i else 0.0
        u = advance(u, p, tb.TimePoint(T[i], T[i + 1] - T[i])) + g[i - first]
        states.append(u)
    return np.array(states), total


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("chains", "steps", "batch"),
    [(1, 1, 9), (1, 7, 9), (5, 1, 2), (5, 3, 9), (5, 3, 2), (3, 17, 9)],
)
def test_values_and_both_derivatives(chains, steps, batch, vectorized, forced):
    rng, starts = np.random.default_rng(0), range(0, chains * 20, 20)
    u, du, ends_bar = rng.normal(size=(3, chains, 1))
    g, dg, states_bar = rng.normal(size=(3, chains, steps, 1))
    runs = [
        loop(
            x + 1j * H * dx, P + 1j * H, forced * (g[i, :, 0] + 1j * H * dg[i, :, 0]), first, steps
        )
        for i, (x, dx, first) in enumerate(zip(u[:, 0], du[:, 0], starts, strict=True))
    ]
    expected = np.array([states for states, _ in runs])[..., None]
    total = 0j if forced else sum(total for _, total in runs) + 0j

    step = tb.step(advance, compile=False, vectorized=vectorized)
    with connect(None) as channel:
        bound = bind(tb.Problem(step, 0.0, T, cost), P, channel)
        bound.step.batch_points, times = batch, bound.timeline.for_steps(starts, 1, 0)
        run = bound.step.chains(times, steps, bound.p, None if forced else bound.objective)
        g, dg = (g, dg) if forced else (None, None)
        states, dstates, g_bar = np.zeros((3, chains, steps, 1))
        ends, dends, u_bar = np.zeros((3, chains, 1))
        found = run.forward(u, g, states, ends, Keep.DERIVATIVES)
        dtotal, p_bar = run.jvp(du, dg, np.ones((1, 1)), dstates, dends), np.zeros((1, 1))
        run.vjp(Bars(0.5, states_bar, ends_bar, (u_bar, False), (g_bar, False), p_bar))

    assert (found, dtotal) == pytest.approx((total.real, total.imag / H), rel=1e-13)
    np.testing.assert_allclose(states + 1j * dstates, expected.real + 1j * expected.imag / H, 1e-13)
    np.testing.assert_array_equal([ends, dends], [states[:, -1], dstates[:, -1]])
    pushed = 0.5 * dtotal + np.vdot(states_bar, dstates) + np.vdot(ends_bar, dends)
    pulled = np.vdot(u_bar, du) + p_bar.item() + (np.vdot(g_bar, dg) if forced else 0)
    assert pulled == pytest.approx(pushed, rel=1e-12)
    assert [i for i, _ in run.in_order()] == [i + j for i in starts for j in range(steps)]


@pytest.mark.parametrize("checkpoints", [None, 2])
@pytest.mark.parametrize("ranks", [1, 3])
def test_an_infinite_slope_that_never_reaches_p_is_no_error(ranks, checkpoints):
    step = tb.step(lambda u, p, at: np.array([u[0] + p + np.sqrt(u[1]), u[1]]), compile=False)
    problem = tb.Problem(step, np.zeros(2), T[:10], terminal=lambda u, p, at: u[0])
    method = tb.Sequential(checkpoints)
    assert (
        run_ranks(ranks, lambda comm: tb.solve(problem, P, method, comm=comm).grad) == [9] * ranks
    )


@pytest.mark.parametrize("method", [tb.Sequential(), tb.Sequential(3), tb.Parareal(4)], ids=repr)
def test_an_infinite_slope_of_the_objective_at_index_zero_is_not_blamed_on_the_step(method):
    step = tb.step(lambda u, p, at: u + at.dt * p)
    step.def_adjoint(lambda u, p, at, bar: (bar, at.dt * bar))
    result = tb.solve(tb.Problem(step, 0.0, T[:13], lambda u, p, at: np.sqrt(u)), P, method)
    assert result.grad == pytest.approx(np.sqrt(T[:13] / P).sum() / 2, rel=1e-12)


def oscillator(vectorized, steps):
    def step(u, p, at):
        return u + at.dt * np.stack([u[1], -p * u[0] - u[1]])

    own = tb.step(step, vectorized=vectorized, compile=False)
    end = tb.objective(lambda u, p, at: u[0] ** 2, vectorized=vectorized)
    return tb.Problem(own, np.ones(2), np.linspace(0, 2, steps + 1), terminal=end)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_iteration_reverses_the_traces_that_it_has_kept(vectorized, monkeypatch):
    def solved():
        with mock.patch.object(EagerCall, "run", autospec=True, side_effect=EagerCall.run) as run:
            result = tb.solve(oscillator(vectorized, 64), 2.0, tb.MGRIT(levels=2))
        return result.grad, run.call_count

    found, traces = solved()
    monkeypatch.setattr(calls, "_MOST_KEPT_BYTES", 0)
    expected, without_keeping = solved()
    assert found == expected
    assert traces < without_keeping / 2


@pytest.mark.parametrize(("steps", "method"), [(200, tb.Sequential), (4000, tb.MGRIT)])
def test_a_long_run_of_a_vectorized_step_is_batched_by_default(steps, method):
    assert isinstance(tb.solve(oscillator(True, steps), 2.0).method, method)
