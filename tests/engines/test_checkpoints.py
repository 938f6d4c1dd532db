"""Checkpoints are a schedule over chains, so they work alike on every engine."""

from unittest import mock

import numpy as np
import pytest
from engines import ENGINES, solve

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines import kernel
from tapebraid._engines.compiled.native import Compiled


def pendulum(u, p, at):
    return u + at.dt * np.array([u[1], np.cos(at.t) - p * np.sin(u[0])])


def energy(u, p, at):
    return (at.dt + 0.01) * p * (u[0] * u[0] + u[1] * u[1])


def loop(p, t):
    u, dt = np.array([1.0, 0.0]), t[1] - t[0]
    states, total = [u], energy(u, p, tb.TimePoint(0.0, 0.0))
    for now in t[:-1]:
        states.append(u := pendulum(u, p, tb.TimePoint(now, dt)))
        total += energy(u, p, tb.TimePoint(now, dt))
    return total, np.real(states)


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize(("slots", "window"), [(1, 7), (2, 1), (3, 4), (50, 5), (2, 100)])
def test_any_schedule_gives_the_loop_and_its_gradient(name, slots, window, monkeypatch):
    monkeypatch.setattr(kernel, "_WINDOW_BYTES", 16 * window)
    t, method = np.linspace(0, 2, 42), tb.Sequential(checkpoints=slots)
    result = solve(name, pendulum, np.array([1.0, 0.0]), t, 0.8, method, objective=energy)
    total, states = loop(0.8 + 1e-30j, t)
    assert (result.objective, result.grad) == pytest.approx((total.real, total.imag * 1e30), 1e-13)
    np.testing.assert_allclose(result.states(), states, atol=1e-14)
    np.testing.assert_allclose(result.states([40, 3]), states[[40, 3]], atol=1e-14)


def test_ranks_share_a_checkpointed_run_and_save_it(monkeypatch, tmp_path):
    """With more ranks than steps, some have no chain, and all must still agree on what to save."""
    monkeypatch.setattr(kernel, "_WINDOW_BYTES", 32)
    for steps, size in [(41, 3), (4, 6)]:
        t = np.linspace(0, 2, steps + 1)
        problem = tb.Problem(pendulum, np.array([1.0, 0.0]), t, energy)

        def on_rank(comm, problem=problem):
            result = tb.solve(problem, 0.8, tb.Sequential(checkpoints=2), comm=comm)
            result.save(tmp_path / "run")
            return result.grad

        expected = loop(0.8 + 1e-30j, t)[0].imag * 1e30
        assert run_ranks(size, on_rank) == pytest.approx([expected] * size, rel=1e-13)


def test_a_compiled_run_is_reversed_in_whole_windows():
    problem = tb.Problem(pendulum, np.array([1.0, 0.0]), np.linspace(0, 2, 20_001), energy)
    expected = tb.solve(problem, 0.8, tb.Sequential())
    with mock.patch.object(Compiled, "run", autospec=True, side_effect=Compiled.run) as run:
        result = tb.solve(problem, 0.8, tb.Sequential(checkpoints=50))
    assert result.grad == pytest.approx(expected.grad, rel=1e-13)
    assert result.stats.engine == "llvm" and 0 < run.call_count <= 12


def test_a_long_compiled_run_stores_no_more_than_its_checkpoints():
    problem = tb.Problem(pendulum, np.array([1.0, 0.0]), np.linspace(0, 2, 400_001), energy)
    result = tb.solve(problem, 0.8, tb.Sequential(checkpoints=5))
    assert result.grad == pytest.approx(tb.solve(problem, 0.8, tb.Sequential()).grad, rel=1e-12)
    assert result.stats.tape_bytes <= (5 + 2) * 16  # The last window's start, and the last state.


@pytest.mark.parametrize("slots", [1, 2])
def test_a_chaotic_run_is_recomputed_to_the_last_bit(slots, monkeypatch):
    """The objective shares a product with the step, so fusing the two changes their rounding."""
    monkeypatch.setattr(kernel, "_WINDOW_BYTES", 2**16)

    def lorenz(u, p, at):
        x, y, z = u
        return u + at.dt * np.array([10 * (y - x), x * (p - z) - y, x * y - 8 / 3 * z])

    t = np.linspace(0, 80, 20_001)
    problem = tb.Problem(lorenz, np.ones(3), t, lambda u, p, at: u[0] * (p - u[2]))
    whole, result = (tb.solve(problem, 28.0, tb.Sequential(c)) for c in (None, slots))
    x, _, z = result.states().T
    assert np.sum(x * (28 - z)) == pytest.approx(result.objective, rel=1e-10)
    assert result.grad == pytest.approx(whole.grad, rel=1e-10)
