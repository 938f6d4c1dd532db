"""A library's call that depends on the time alone is made beforehand, for every time point."""

import math
import random

import numpy as np
import pytest
from compiled_solves import U0, T, assert_compiled, by_loop, energy, line_of, refusal
from scipy import integrate, interpolate, linalg, optimize, special, stats

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._model.bound import bind
from tapebraid._model.timeline import Timeline

UNEVEN = np.linspace(0, 1, 23) ** 1.5
PULSE = stats.gamma(3, scale=0.1)
FIELD = interpolate.RegularGridInterpolator(
    (np.linspace(0, 1, 4), U0), np.sin(np.arange(24.0)).reshape(4, 6)
)


def inflow(s):
    return math.exp(-s) * np.cos(5 * s)


def forcing(at):
    kernel = integrate.quad(lambda s: inflow(at.t - s), 0, 1)[0]
    root = optimize.brentq(lambda x, t: x**3 + x - t, -1, 2, args=(at.t,))
    profile = FIELD(np.column_stack([np.full(6, at.t), U0])) + stats.norm.pdf(U0, loc=at.t)
    numbers = PULSE.pdf(at.t) + special.airy(at.t)[0] + special.zeta(2 + at.index)
    return kernel + root + profile + numbers + math.gamma(1 + special.struve(0, at.t))


def test_calls_of_many_kinds_are_tabulated():
    assert_compiled(lambda u, p, at: u + at.dt * p * forcing(at))


def received(at):
    """It depends on the length of the step."""
    return integrate.quad(inflow, at.t, at.t_next)[0] + special.struve(1, at.dt)


def fed(u, p, at):
    return u * (1 - at.dt * p) + p * received(at)


@pytest.mark.parametrize("t", [np.linspace(0, 1, 23), UNEVEN], ids=["even", "uneven"])
def test_each_level_and_the_objective_have_their_own_times(t):
    def objective(u, p, at):
        return u[0] * (received(at) + PULSE.cdf(at.t))

    assert_compiled(fed, objective, t=t, method=tb.MGRIT(), rtol=1e-10)


@pytest.mark.parametrize("t", [np.linspace(0, 1, 23), UNEVEN], ids=["even", "uneven"])
def test_longer_steps_and_other_grids_get_new_tables(t):
    with connect(None, "a test") as channel:
        bound = bind(tb.Problem(tb.step(compile=True)(fed), U0, t), 0.7, channel)
        for grid, points, stride in [
            (t, range(22), 1),
            (t, range(0, 20, 4), 4),
            (t, range(0, 18, 6), 6),
            (t, range(19, 20), 3),
            (2 * t, range(22), 1),
        ]:
            times = Timeline(grid).for_steps(points, stride, int(stride > 1))
            u = np.repeat(bound.u0, len(points), axis=0)
            out = np.zeros_like(u)
            bound.step.apply(u, times, bound.p, out)
            np.testing.assert_allclose(out, [fed(U0, 0.7, at) for at in times.points()], 1e-13)
        assert not bound.step.notes


def test_a_later_solve_sees_another_grid_and_other_data():
    shape = [2.0]
    step = tb.step(lambda u, p, at: u + p * special.struve(shape[0], at.t))
    for t, shape[0] in [(T, 2.0), (T + 1, 2.0), (T + 1, 0.5)]:
        assert_compiled(step, t=t)


def test_a_terminal_objective_is_tabulated_at_its_own_point():
    def terminal(u, p, at):
        return energy(u, p, at) * FIELD([2 - at.t, 1.5])[0]

    result = tb.solve(tb.Problem(fed, U0, T, terminal=terminal), 0.7)
    assert not any("called" in note for note in result.notes)
    assert result.objective == pytest.approx(by_loop(fed, None, U0, T, 0.7) * FIELD([1, 1.5])[0])


def test_a_call_that_fails_at_other_times_is_a_fault_only_where_it_is_made():
    def until(end):
        def step(u, p, at):
            if at.t > 5:
                return u + FIELD([at.t + 5, 1.5])
            return u + p * FIELD([2 * at.t, 1.5]) if at.t < end else u

        return step

    assert_compiled(until(0.45))
    with pytest.raises(ValueError, match="out of bounds"):
        tb.solve(tb.Problem(until(0.75), U0, T, terminal=energy), 0.7)


def test_a_vectorized_step_is_tabulated_too():
    step = tb.step(vectorized=True, compile=True)(lambda u, p, at: u + p * PULSE.pdf(at.t))
    result = tb.solve(tb.Problem(step, 0.0, T, terminal=lambda u, p, at: u), 0.7)
    assert result.grad == pytest.approx(PULSE.pdf(T[:-1]).sum())


KDE = stats.gaussian_kde(U0)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda p, at: stats.norm.rvs(at.t), "something else each time"),
        (lambda p, at: KDE.resample(1 + 0 * at.index)[0], "not give the same result"),
        (lambda p, at: integrate.quad(lambda s: random.random(), 0, at.t)[0], "each time"),
        (lambda p, at: linalg.hilbert(1 + at.index).sum(), "different shapes"),
        (lambda p, at: stats.norm(at.t).mean(), "not just numbers"),
        (lambda p, at: special.struve(0, p * at.t), "cannot be compiled"),
        (lambda p, at: integrate.quad(lambda s: p * s, 0, at.t)[0], "cannot be compiled"),
    ],
)
def test_other_calls_are_refused_with_their_line(term, reason):
    message = refusal(lambda u, p, at: u + term(p, at))
    assert reason in message and line_of(term, "lambda p, at") in message
