"""A bound problem that is moved to another p and grid, and the jvp and vjp of its solution."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.forward import forward
from tapebraid._driver.options import Goal
from tapebraid._driver.seeds import Seeds
from tapebraid._model.bound import bind
from tapebraid._model.timeline import Timeline

T, K = np.linspace(0, 3, 10) ** 2 / 4, 0.7
INDICES, BARS = np.array([0, 1, 5, 9]), np.array([[1.0], [-2], [3], [0.5]])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("keeps_states", [False, True])
@pytest.mark.parametrize("compile", [None, False])
def test_states_tangents_and_adjoints(compile, keeps_states, ranks):
    step = tb.step(compile=compile)(lambda u, p, at: u * np.exp(-p * at.dt))
    slopes = ((1 - K * T) * np.exp(-K * T))[:, None]

    def work(comm):
        with connect(comm) as channel:
            with channel.together():
                bound = bind(tb.Problem(step, lambda p: p, [0, 1]), 0.1, channel)
            goal = Goal(reversible=True, keeps_states=keeps_states)
            solution = forward(bound.at(np.array([[K]]), Timeline(T)), goal)
            gradient = solution.vjp(Seeds(objective=0, indices=INDICES, states=BARS))
            with channel.together():
                return solution.all_states(), solution.jvp(np.eye(1), INDICES[::-1]), gradient.p

    for states, tangents, gradient in run_ranks(ranks, work):
        assert states[:, 0] == pytest.approx(K * np.exp(-K * T))
        assert tangents[0] == pytest.approx(slopes[INDICES[::-1]])
        assert gradient == pytest.approx(BARS.T @ slopes[INDICES])


def test_an_adaptive_grid_is_never_uniform():
    assert (Timeline([0, 1, 2]).dt, Timeline([0, 1, 2], adaptive=True).dt) == (1, None)
