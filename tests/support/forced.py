"""A small forced, damped problem that can use every option, and its answer by a plain loop."""

import autograd.numpy as anp
import loops
import numpy as np

import tapebraid as tb


def build(steps, *, vectorized=True, uniform=True, periodic=False, other_coarse=False, rate=1.0):
    """A problem with a nested state, controls, u0(p), a terminal term and postprocess; and p."""

    @tb.step(vectorized=vectorized)
    def step(u, p, at):
        x, y = u["x"], u["y"]
        push = p["c"] + anp.sin(2 * np.pi * at.t / 3) * y
        damping = at.dt * rate * p["a"]
        keep = anp.exp(-damping) if other_coarse and at.level else 1 / (1 + damping)
        y = (y + at.dt * 0.3 * anp.tanh(anp.mean(x, axis=0))) / (1 + rate * at.dt)
        return {"x": keep * (x + at.dt * push), "y": y}

    @tb.objective(vectorized=vectorized)
    def cost(u, p, at):
        return at.dt * (anp.sum(u["x"] ** 2, axis=0) + p["c"] ** 2) + u["y"] / steps

    t = np.linspace(0, 1, steps + 1)
    problem = tb.Problem(
        step,
        lambda p: {"x": p["a"] * np.array([1.0, 2.0, 1.5, 0.5]), "y": 0.5},
        3 * (t if uniform else t**1.4),
        cost,
        terminal=lambda u, p, at: u["y"] ** 2,
        postprocess=lambda total, p: total**2 + p["a"],
        per_step=["c"],
        periodic=periodic,
    )
    return problem, {"a": 1.2, "c": np.linspace(0.2, 1, steps)}


# Differences between neighbours are lost, and left to relaxation.
HALVE = tb.Transfer(
    lambda u, level: {**u, "x": (u["x"][::2] + u["x"][1::2]) / 2} if level == 0 else u,
    lambda u, level: {**u, "x": anp.repeat(u["x"], 2)} if level == 0 else u,
)


def after_many_periods(problem, p, periods):
    """``(J, grad, None)`` over one period, after `periods` of a plain loop have gone before."""

    def settled(p):
        u = problem.u0(p)
        for _ in range(periods):
            *_, (u, _) = loops._march(problem, p, u)
        return u

    def without_first(u, p, at):
        return (at.index > 0) * problem.objective(u, p, at)

    once = tb.Problem(
        problem.step,
        settled,
        problem.t,
        tb.objective(without_first, vectorized=problem.objective.vectorized),
        terminal=problem.terminal,
        postprocess=problem.postprocess,
        per_step=problem.per_step,
    )
    return *loops.sequential(once, p)[:2], None


def assert_matches(result, expected, rtol=1e-8):
    """J, and each array of both gradients relative to its own norm."""
    value, grad, grad_u0 = expected
    assert abs(result.objective - value) <= rtol * abs(value)
    pairs = [(result.grad[key], grad[key]) for key in grad]
    if grad_u0 is None:
        assert not any(np.any(leaf) for leaf in result.grad_u0.values())
    else:
        pairs += [(result.grad_u0[key], grad_u0[key]) for key in grad_u0]
    for found, wanted in pairs:
        assert np.linalg.norm(found - wanted) <= rtol * np.linalg.norm(wanted)
