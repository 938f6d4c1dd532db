"""`tb.ode` against exact solutions, and `tb.adaptive_grid` against SciPy."""

import numpy as np
import pytest
from engines import ENGINES, engine
from scipy.integrate import solve_ivp
from stiff_problems import STIFF

import tapebraid as tb

ORDERS = {"euler": 1, "rk4": 4, "dopri5": 5, "implicit-euler": 1, "radau5": 5}


def solved(step, u0, t, p=0.7, **objectives):
    return tb.solve(tb.Problem(step, u0, t, **objectives), p, tb.Sequential())


def bernoulli(t, y, p):
    """y = 1 / (1 / y0 + p sin t)"""
    return -p * np.cos(t) * y**2


@pytest.mark.parametrize("scheme", ORDERS)
def test_order_of_the_state_and_of_the_gradient(scheme):
    step, errors = tb.ode(lambda t, y, p: p * t * y * np.log(y), scheme, compile=True), []
    exact = 2 ** np.exp(0.7 * 2)  # y = y0 ** exp(p t² / 2)
    for n in (160, 320):
        result = solved(step, 2.0, np.linspace(0, 2, n + 1), terminal=lambda u, p, at: u)
        errors.append([result.final - exact, result.grad - 2 * exact * np.log(exact)])
    assert np.log2(np.divide(*errors)) == pytest.approx(ORDERS[scheme], abs=0.35)


@pytest.mark.parametrize("scheme", ["rk4", "radau5"])
@pytest.mark.parametrize("name", [*ENGINES, "jax"])
def test_lists_are_arrays_on_every_engine(name, scheme):
    options = {"backend": "jax"} if name == "jax" else {}
    with engine(name) as compile:
        step = tb.ode(lambda t, y, p: [y[1], -p * y[0]], scheme, compile=compile, **options)
        t = np.linspace(0, 0.3, 16)
        result = solved(step, lambda p: [p, 0], t, 4.0, terminal=lambda u, p, at: u[0])
    assert result.stats.engine == name
    assert result.final == pytest.approx([4 * np.cos(0.6), -8 * np.sin(0.6)], rel=1e-7)
    assert result.grad == pytest.approx(np.cos(0.6) - 0.3 * np.sin(0.6), rel=1e-6)


@pytest.mark.parametrize("scheme", ["dopri5", "radau5"])
@pytest.mark.parametrize("is_on", [lambda t: 0.3 <= t <= 0.7, lambda t: 0.3 < t < 0.7])
def test_a_jump_at_a_grid_point_costs_nothing(scheme, is_on):
    step = tb.ode(lambda t, y, p: p if is_on(t) else 0, scheme, compile=True)
    t = np.linspace(0, 1, 11)  # whose 0.3 and 0.7 are off by round-off
    assert solved(step, [0], t, 5.0).final == pytest.approx([2], rel=1e-14)
    assert solved(step, [2], t[::-1], 5.0).final == pytest.approx([0], abs=1e-14)


@pytest.mark.parametrize("compile", [True, False])
def test_a_nested_state_and_a_rate_that_reuses_its_arrays(compile):
    buffer = np.zeros(2)

    def rate(t, y, p):
        y["v"] *= -p
        buffer[:] = y["v"]
        return {"v": buffer, "clock": 1}

    u0, t = {"v": np.array([1.0, 2]), "clock": 0.0}, np.linspace(0, 1, 21)
    final = solved(tb.ode(rate, compile=compile), u0, t).final
    assert [*final["v"], final["clock"]] == pytest.approx([np.exp(-0.7), 2 * np.exp(-0.7), 1])


def test_bad_rates_and_schemes():
    with pytest.raises(ValueError, match="radau5, not 'RK45'"):
        tb.ode(bernoulli, "RK45")
    with pytest.raises(ValueError, match=r"shape \(1,\) for a state of shape \(2,\)"):
        tb.adaptive_grid(tb.ode(lambda t, y, p: [y[0]]), [1, 2], [0, 1], 1.0)
    with pytest.raises(TypeError, match="returned None"):
        solved(tb.ode(lambda t, y, p: None), [1, 2], [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", STIFF)
def test_stiff_problems_meet_the_tolerance_on_few_steps(name):
    rate, y0, times = STIFF[name]
    step, span = tb.ode(rate, "radau5", compile=True), (0, times[-1])
    t = tb.adaptive_grid(step, y0, times, 0.0)
    exact = solve_ivp(rate, span, y0, "LSODA", times, args=(0,), rtol=1e-12, atol=1e-15).y.T
    found = solved(step, y0, t).states()[np.isin(t, times)]
    np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-9)
    assert len(t) <= 3 * len(solve_ivp(rate, span, y0, "Radau", args=(0,), rtol=1e-6, atol=1e-9).t)


@pytest.mark.parametrize("compile", [True, False])
def test_a_grid_for_any_step_and_backwards(compile):
    @tb.step(compile=compile)
    def heun(y, p, at):
        first = bernoulli(at.t, y, p)
        return y + at.dt / 2 * (first + bernoulli(at.t_next, y + at.dt * first, p))

    times = [0, -1, -0.3, -1, -1 - 1e-13, -2]
    t = tb.adaptive_grid(heun, 1.0, times, 0.7, rtol=1e-4)
    assert np.isin(times, t).all() and (np.diff(t) < 0).all() and len(t) < 400
    assert solved(heun, 1.0, t).final == pytest.approx(1 / (1 + 0.7 * np.sin(-2)), rel=1e-4)


def test_steps_that_stability_limits():
    step = tb.ode(lambda t, y, p: -p * (y - np.cos(t)) - np.sin(t))
    t = tb.adaptive_grid(step, 1.0, [0, 5], 3000.0, rtol=1e-3)
    assert len(t) < 1.5 * 5 * 3000 / 3.3  # the scheme is stable up to p dt = 3.3
    assert solved(step, 1.0, t, 3000.0).final == pytest.approx(np.cos(5), rel=1e-3)


def test_a_blow_up_is_located():
    with pytest.raises(tb.NonFiniteError, match=r"t = (0\.5|0\.49999)"):
        tb.adaptive_grid(tb.ode(lambda t, y, p: y**2), 2.0, [0, 1], None)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [([1, 0, 2], {}, "in between"), ([1], {}, "another time"), ([0, 1], {"rtol": -1}, "at least")],
)
def test_bad_grids(times, options, message):
    with pytest.raises(ValueError, match=message):
        tb.adaptive_grid(tb.ode(bernoulli), 1.0, times, 0.7, **options)
