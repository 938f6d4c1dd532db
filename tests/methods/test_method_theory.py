"""What theory says of Parareal, two-level MGRIT and binomial checkpointing."""

import gc
from functools import cache
from math import comb

import loops
import numpy as np
import pytest

import tapebraid as tb
from tapebraid import models
from tapebraid._engines.checkpoints import CheckpointedChain


def iterates(problem, p, method, count, guess):
    """The C-point states after 1, ..., `count` iterations."""

    class Watched(tb.Method):
        spacing = method.spacing

        def iterate(self, grid, u):
            v = method.iterate(grid, u)
            seen.append(v._var.data.copy())
            return v

    seen = []
    tb.solve(
        problem, p, Watched(), guess=guess, rtol=0, max_iter=count, strict=False, gradient=False
    )
    assert len(seen) == count
    return np.array(seen)


@pytest.mark.parametrize(("steps", "slices", "spacing"), [(48, 8, 6), (53, 8, 7), (160, 8, 20)])
def test_parareal_is_two_level_mgrit_with_f_relaxation(steps, slices, spacing):
    problem, guess = models.van_der_pol(steps), np.ones(2)
    problem.t = problem.t / 2
    parareal = iterates(problem, 0.8, tb.Parareal(slices), 5, guess)
    mgrit = iterates(problem, 0.8, tb.MGRIT(2, spacing, "F"), 5, guess)
    np.testing.assert_allclose(parareal, mgrit, rtol=0, atol=1e-13)

    errors = np.linalg.norm(parareal - loops.states(problem, 0.8)[::spacing], axis=2)
    for k, error in enumerate(errors, 1):
        assert error[: k + 1].max() < 1e-13, "after k iterations, k slices are exact"
        assert error[k + 1] > 1e-11, "and no more"


# The worst cases of the bounds of Dobrev, Kolev, Petersson and Schroder (2017), to four places.
BOUNDS = {
    "F": {2: 0.1250, 4: 0.2039, 8: 0.2489, 16: 0.2730},
    "FCF": {2: 0.0527, 4: 0.0813, 8: 0.0962, 16: 0.1038},
}


@pytest.mark.parametrize("coarsening", [2, 4, 8, 16])
@pytest.mark.parametrize("relaxation", BOUNDS)
def test_two_level_convergence_on_the_heat_equation(relaxation, coarsening):
    n, intervals = 31, 128
    laplacian = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * (n + 1) ** 2
    propagator = cache(lambda dt: np.linalg.inv(np.eye(n) - dt * laplacian))
    heat = tb.step(lambda u, p, at: propagator(at.dt) @ u, vectorized=True)
    # The solution is zero, so an iterate is its own error, free of cancellation.
    problem = tb.Problem(heat, np.zeros(n), np.linspace(0, 1, coarsening * intervals + 1))
    rng, method = np.random.default_rng(0), tb.MGRIT(2, coarsening, relaxation)
    errors = np.linalg.norm(
        iterates(problem, 0.0, method, 10, lambda t: rng.standard_normal(n)), axis=(1, 2)
    )
    bound = BOUNDS[relaxation][coarsening]
    assert 0.75 * bound <= (errors[1:] / errors[:-1]).max() <= bound


def fewest_steps(steps, slots):
    """Griewank's count of forward steps to reverse `steps` steps with `slots` checkpoints."""
    repeats = next(r for r in range(steps + 1) if comb(slots + r, slots) >= steps)
    return repeats * steps - comb(slots + repeats, slots + 1)


def test_the_count_is_the_optimum_over_all_schedules():
    @cache
    def best(steps, slots):
        if slots == 1 or steps == 1:
            return steps * (steps - 1) // 2
        return min(k + best(steps - k, slots - 1) + best(k, slots) for k in range(1, steps))

    assert all(best(n, c) == fewest_steps(n, c) for n in range(1, 40) for c in range(1, 7))


def decay(steps, u0=1.0, wrap=float, unwrap=float, space=None):
    """u ← (1 + p dt) u on [0, 1], with J = u_N."""
    step = tb.step(lambda u, p, at: wrap((1 + p * at.dt) * unwrap(u)))
    step.def_adjoint(
        lambda u, p, at, bar: (wrap((1 + p * at.dt) * unwrap(bar)), at.dt * unwrap(u) * unwrap(bar))
    )
    last = tb.objective(lambda u, p, at: unwrap(u))
    last.def_adjoint(lambda u, p, at, bar: (wrap(bar), None))
    return tb.Problem(step, wrap(u0), np.linspace(0, 1, steps + 1), terminal=last, space=space)


@pytest.mark.parametrize("slots", [1, 2, 3, 5, 50])
def test_checkpointing_takes_the_fewest_steps(slots):
    for steps in [1, 2, 3, 4, 7, 10, 11, 21, 57, 100]:
        result = tb.solve(decay(steps), -0.5, tb.Sequential(slots))
        assert result.grad == pytest.approx((1 - 0.5 / steps) ** (steps - 1), rel=1e-13)
        # The optimum leaves out the last step, which only J needs.
        assert (result.stats.steps, result.stats.adjoints) == (
            (fewest_steps(steps, slots) + 1,),
            (steps,),
        )


class Counted:
    """A number that knows how many of its kind are alive."""

    __slots__ = ("x",)
    alive = most = 0

    def __init__(self, x):
        self.x = x
        Counted.alive += 1
        Counted.most = max(Counted.most, Counted.alive)

    def __del__(self):
        Counted.alive -= 1


class Counting(tb.VectorSpace):
    def clone(self, u):
        return Counted(u.x)

    def sum(self, a, x, b, y):
        y.x = a * x.x + b * y.x
        return y

    def dot(self, x, y):
        return x.x * y.x

    def pack(self, u):
        return np.array([u.x])

    def unpack(self, buffer):
        return Counted(float(buffer[0]))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1500, 4000])
def test_no_more_states_are_alive_than_the_checkpoints_and_a_few(steps):
    problem = decay(steps, wrap=Counted, unwrap=lambda u: u.x, space=Counting())
    gc.collect()
    Counted.most = before = Counted.alive
    tb.solve(problem, -0.5, tb.Sequential(checkpoints=50))
    assert 50 <= Counted.most - before <= 50 + 20


@pytest.mark.slow
def test_a_hundred_thousand_steps_with_fifty_states(monkeypatch):
    steps, held, recompute = 100_000, set(), CheckpointedChain._advance_to_last_stretch

    def watched(chain, end, *, again):
        held.add(len(list(chain.stored())))
        return recompute(chain, end, again=again)

    monkeypatch.setattr(CheckpointedChain, "_advance_to_last_stretch", watched)
    result = tb.solve(decay(steps), -0.5, tb.Sequential(checkpoints=50))
    assert result.grad == pytest.approx((1 - 0.5 / steps) ** (steps - 1), rel=1e-10)
    assert result.stats.steps == (fewest_steps(steps, 50) + 1,)
    assert 50 <= max(held) <= 51  # and the state from which the last step is reversed
