"""Traces that are kept between the replays of a frozen tape change nothing but the work."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest
from autograd.tracer import isbox

import tapebraid as tb
from tapebraid._backends.autograd import recall

MATRIX = np.random.default_rng(0).normal(size=(20, 20)) / 10


def counted_problem(vectorized):
    traced = []

    @tb.step(vectorized=vectorized)
    def step(u, p, at):
        if isbox(u):
            traced.append(np.size(at.t))
        push = anp.where(u > 0.5, anp.tanh(MATRIX @ u), p * np.sin(at.t))
        return (u + at.dt * push) / (1 + p * at.dt)

    size = tb.objective(vectorized=vectorized)(lambda u, p, at: at.dt * anp.sum(u**2, axis=0))
    return tb.Problem(step, np.linspace(1, 2, 20), np.linspace(0, 0.5, 513), size), traced


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("budget", [0, 100_000, recall.BUDGET])
def test_gradient_is_right_whatever_is_kept(monkeypatch, vectorized, budget):
    monkeypatch.setattr(recall, "BUDGET", budget)
    problem, traced = counted_problem(vectorized)
    method = tb.MGRIT(3, cycle="F")  # which steps from one index with several states
    tb.solve(problem, 0.9, method)
    traced.clear()
    result = tb.solve(problem, 1.0, method)
    share = sum(traced) / sum(result.stats.adjoints)
    assert result.grad == pytest.approx(loops.sequential(problem, 1.0)[1], rel=1e-8)
    assert share < 0.6 if budget > 100_000 else share > 0.6
