"""A compiled solve keeps few states. Whoever asks for the others gets those of that solve."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

T = np.linspace(0, 1, 302) ** 1.2
METHODS = pytest.mark.parametrize(
    "method", [tb.Sequential(), tb.Sequential(3), tb.MGRIT(2, 8), tb.Parareal(2)], ids=repr
)


class Spring:
    def __init__(self):
        self.damping, self.table, self.p = 0.5, np.cos(T), np.array([2.0])
        self.problem = tb.Problem(self.step, np.ones(2), T, lambda u, p, at: at.dt * u @ u)
        self.expected = [np.ones(2)]
        for i, dt in enumerate(np.diff(T)):
            self.expected.append(self.step(self.expected[-1], self.p, tb.TimePoint(T[i], dt, i)))

    def step(self, u, p, at):
        pull = self.table[at.index] - p[0] * u[0] - self.damping * u[1]
        return u + at.dt * np.array([u[1], pull])

    def solve(self, method, **options):
        result = tb.solve(self.problem, self.p, method, rtol=1e-12, **options)
        assert result.stats.engine == "llvm"
        return result

    def change_everything(self):
        self.damping, self.table[:], self.p[:] = 3.0, 0.0, 7.0


@METHODS
@pytest.mark.parametrize("ranks", [1, 3])
def test_states_and_on_state(method, ranks):
    spring = Spring()

    def on_rank(comm):
        seen = []

        def spoil(u, at):
            seen.append((at.index, u.copy()))
            u[:] = np.nan

        result = spring.solve(method, comm=comm, on_state=spoil)
        return seen, result.states(), result.states([300, 7, 7, -1]), result.final

    results = run_ranks(ranks, on_rank)
    indices, seen = zip(*(pair for result in results for pair in result[0]), strict=True)
    assert list(indices) == list(range(len(T)))
    for _, states, some, final in results:
        assert_allclose(states, spring.expected, rtol=0, atol=1e-11)
        assert_array_equal(states, seen)
        assert_array_equal(some, states[[300, 7, 7, -1]])
        assert_array_equal(final, states[-1])


@METHODS
def test_states_outlast_the_data_and_later_solves(method, tmp_path):
    spring = Spring()
    result = spring.solve(method)
    spring.change_everything()
    spring.solve(method, guess=result)
    result.states()[:] = result.states(0)[:] = result.final[:] = np.nan
    result.save(tmp_path / "spring")
    for kept in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_allclose(kept.states(), spring.expected, rtol=0, atol=1e-11)
        assert (kept.grad, kept.stats) == (result.grad, result.stats)
    warm = Spring().solve(tb.MGRIT(2, 4), guess=tb.load(tmp_path / "spring"))
    assert warm.history.state[0] < 1e-11


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(2, 8)], ids=repr)
def test_a_step_that_was_left_to_the_function_is_not_taken_again(method, capsys):
    rate = [1.0]

    def step(u, p, at):
        if at.index == 21:
            print("passing")
        return u * (1 - at.dt * p * rate[0])

    result = tb.solve(
        tb.Problem(step, 1.0, T, terminal=lambda u, p, at: u), 2.0, method, rtol=1e-12
    )
    capsys.readouterr()
    rate[0] = 50.0
    assert_allclose(result.states()[1:], np.cumprod(1 - 2 * np.diff(T)), rtol=1e-11)
    assert not capsys.readouterr().out
