"""tb.least_squares and tb.time_grid, against sums written out by hand."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tapebraid as tb

TIMES = np.array([0.7, 0.0, 0.31, 0.7, 2.0, 1.234])  # unsorted, repeated, and at both ends
T = tb.time_grid(TIMES, 0.05)
U0 = np.array([1.0, 0.5, -0.3])
P = np.array([0.4, 0.9, 0.2])
RANDOM = np.random.default_rng(0)


def advance(u, p, at):
    return u - at.dt * (p[0] * u + p[1] * u[::-1] + p[2] * u**3)


def by_hand():
    step = tb.step(advance)

    @step.def_adjoint
    def _(u, p, at, bar):
        u_bar = bar - at.dt * (p[0] * bar + p[1] * bar[::-1] + 3 * p[2] * u**2 * bar)
        return u_bar, -at.dt * np.array([u @ bar, u[::-1] @ bar, u**3 @ bar])

    return step


STEPS = {
    "points": lambda: tb.step(advance),
    "batches": lambda: tb.step(advance, vectorized=True),
    "jax": lambda: tb.step(advance, backend="jax"),
    "by hand": by_hand,
}


def curved(u):
    return u[:2] ** 2 * u[2]


def curved_adjoint(u, bar):
    return np.append(2 * u[:2] * u[2] * bar, u[:2] ** 2 @ bar)


def written_out(step, u0, p, observe, data, weights=1.0):
    """J and its gradient, from a plain loop over steps and measurements."""
    weights = np.broadcast_to(weights, data.shape)

    def objective(u, p, at):
        total = 0.0
        for time, row, weight in zip(TIMES, data, weights, strict=True):
            if time == at.t:
                misfit = (observe(u) - np.nan_to_num(row)) * ~np.isnan(row)
                total = total + anp.sum(weight * anp.real(misfit * anp.conj(misfit)))
        return total

    return loops.sequential(tb.Problem(step, u0, T, objective), p)[:2]


def agree(result, expected):
    assert result.objective == pytest.approx(expected[0], rel=1e-8)
    np.testing.assert_allclose(result.grad, expected[1], rtol=1e-7)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("observe", [None, curved])
def test_every_kind_of_step(step, observe):
    data = RANDOM.normal(size=(6, 2 if observe else 3))
    data[0, 1] = data[2] = np.nan
    weights = RANDOM.uniform(size=data.shape)
    backend = "jax" if step == "jax" else "autograd"
    misfit = tb.least_squares(T, TIMES, data, observe, weights, backend=backend)
    result = tb.solve(tb.Problem(STEPS[step](), U0, T, misfit), P)
    agree(result, written_out(advance, U0, P, observe or (lambda u: u), data, weights))


@pytest.mark.parametrize(
    "observe", [0, [2, 0, 2], np.s_[::2], np.s_[..., 1], U0 > 0, (curved, curved_adjoint)]
)
@pytest.mark.parametrize("method", [tb.MGRIT(), tb.Sequential(checkpoints=3)])
def test_what_is_observed(observe, method):
    pair = isinstance(observe, tuple) and callable(observe[0])
    function = observe[0] if pair else lambda u: u[observe]
    data = RANDOM.normal(size=(6, *np.shape(function(U0))))
    problem = tb.Problem(by_hand(), U0, T, tb.least_squares(T, TIMES, data, observe))
    agree(tb.solve(problem, P, method), written_out(advance, U0, P, function, data))


def test_an_observe_function_in_jax_keeps_double_precision():
    import jax.numpy as jnp

    data = RANDOM.normal(size=(6, 3))
    misfit = tb.least_squares(T, TIMES, data, jnp.tanh, backend="jax")
    result = tb.solve(tb.Problem(STEPS["jax"](), U0, T, misfit), P, tb.Sequential())
    value, grad = written_out(advance, U0, P, anp.tanh, data)
    assert result.objective == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(result.grad, grad, rtol=1e-11)


@pytest.mark.parametrize("observe", ["v", lambda u: u["v"] * u["z"]])
def test_a_nested_state(observe):
    def step(u, p, at):
        return {"z": u["z"] * (1 - at.dt * p[0]), "v": advance(u["v"], p, at) + at.dt * u["z"]}

    u0, data = {"z": 1.0, "v": U0}, RANDOM.normal(size=(6, 3))
    result = tb.solve(tb.Problem(step, u0, T, tb.least_squares(T, TIMES, data, observe)), P)
    function = observe if callable(observe) else lambda u: u["v"]
    agree(result, written_out(step, u0, P, function, data))


@pytest.mark.parametrize("u0", [1.0, 1.0 + 0.5j])
def test_a_number_as_state_and_complex_data(u0):
    def step(u, p, at):
        return u * (1 - at.dt * p)

    data = RANDOM.normal(size=6) + 1j * RANDOM.normal(size=6)
    result = tb.solve(tb.Problem(step, u0, T, tb.least_squares(T, TIMES, data)), 0.3)
    agree(result, written_out(step, u0, 0.3, lambda u: u, data))


@pytest.mark.parametrize("observe", [[2, 2], curved])
def test_the_tangent_is_the_derivative(observe):
    misfit = tb.least_squares(T, TIMES, RANDOM.normal(size=(6, 2)), observe, [2.0, 3.0])
    u, du = RANDOM.normal(size=(2, 3, len(T)))
    at = tb.TimePoint(T, np.diff(T, prepend=0), np.arange(len(T)))
    difference = (misfit(u + 1e-6 * du, P, at) - misfit(u - 1e-6 * du, P, at)) / 2e-6
    assert np.count_nonzero(difference) == 5
    np.testing.assert_allclose(misfit.tangent(u, P, at, du, P), difference, rtol=1e-6)
    one = misfit.tangent(u[:, 0], P, tb.TimePoint(0.0, 0.0), du[:, 0], P)
    assert one == pytest.approx(difference[0], rel=1e-6)


def test_a_mask_is_missing_and_its_weight_does_not_matter():
    data = np.ma.masked_array([1.0, np.inf, 3.0], [False, True, False])
    misfit = tb.least_squares([0, 1, 2], [0, 1, 2], data, weights=[1, np.nan, 2])
    problem = tb.Problem(lambda u, p, at: u, 0.0, [0, 1, 2], misfit)
    assert tb.solve(problem, 0.0, gradient=False).objective == 1 + 2 * 9


def test_times_need_only_be_on_the_grid_to_round_off():
    t = np.linspace(0, 1, 11)
    for times in ([0.3, 0.1 + 0.2, 0.7], np.float32([0.3, 0.3, 0.7])):
        misfit = tb.least_squares(t, times, np.zeros(3))
        problem = tb.Problem(lambda u, p, at: u + 1, 0.0, t, misfit)
        assert tb.solve(problem, 0.0, gradient=False).objective == 9 + 9 + 49


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 1.25]}, r"times\[1\] = 1.25 is not on the grid.* 1.0.*time_grid"),
        ({"times": [1, 2.5]}, r"times\[1\] = 2.5 is not on the grid"),
        ({"times": [-1, 7]}, r"times\[0\] = -1.0 .* 1 more"),
        ({"times": [1, np.nan]}, r"times\[1\] is nan"),
        ({"data": np.ones((3, 2))}, "a row for each of the 2 times"),
        ({"data": np.ones((2, 1))}, r"shape \(1,\).*shape \(3,\)"),
        ({"data": np.full((2, 3), np.inf)}, "infinity"),
        ({"data": np.full((2, 3), np.nan)}, "nothing to fit"),
        ({"weights": [1, 2]}, r"weights\[:, None\]"),
        ({"weights": -1}, "at least 0"),
        ({"weights": np.nan}, "finite"),
        ({"observe": 3}, "observe=3 does not index"),
        ({"observe": "v"}, "observe='v' does not index"),
        ({"observe": lambda u: (u, u)}, "one array"),
        ({"backend": "torch"}, "backend"),
        ({"t": [0, 0.5, 1, 2]}, "another grid"),
        ({"t": [0, 1], "times": [0, 1]}, "another grid"),
    ],
)
def test_bad_measurements(changes, message):
    arguments = {"t": [0, 1, 2], "times": [1, 2], "data": np.ones((2, 3))} | changes
    with pytest.raises(ValueError, match=message):
        tb.solve(tb.Problem(advance, U0, [0, 1, 2], tb.least_squares(**arguments)), P)


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=8), st.floats(0.05, 20), st.floats(-3, 0))
def test_the_grid_holds_every_time_in_short_steps(times, dt, start):
    t = tb.time_grid(times, dt, start)
    assert t[0] == start
    assert 0 < np.diff(t).min() <= np.diff(t).max() <= dt * (1 + 1e-9)
    assert abs(t[:, None] - times).min(axis=0).max() <= 1e-13
    assert len(t) - 1 <= (max(times) - start) / dt + len(times)
    tb.least_squares(t, times, times)


def test_commensurate_times_give_a_uniform_grid():
    t = tb.time_grid([0.3, 0.1 + 0.2, 1.1, 0.0], 0.1)
    seen = set()
    tb.solve(tb.Problem(lambda u, p, at: seen.add(at.dt) or u, 0.0, t), 0.0, tb.Sequential())
    assert (len(t), len(seen)) == (12, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1.0], 0), ValueError, "dt must be positive"),
        (([1.0], None), TypeError, "dt must be a number"),
        (([-1.0, 1.0], 0.1), ValueError, "-1.0 lies before start"),
        (([0.0], 0.1), ValueError, "no step"),
        (([], 0.1), ValueError, "at least one"),
        ((["a"], 0.1), TypeError, "real numbers"),
    ],
)
def test_bad_grids(arguments, error, message):
    with pytest.raises(error, match=message):
        tb.time_grid(*arguments)


@pytest.mark.parametrize(
    ("given", "kind", "message"),
    [
        ({"data": [1.0, None]}, TypeError, "data holds None. Mark a missing value with NaN"),
        ({"data": ["1", "2"]}, TypeError, "data must be an array of numbers"),
        ({"data": [[1.0, 2.0], None]}, ValueError, "rows of data must all have one shape"),
        ({"data": [1.0, 2.0], "weights": [1, None]}, TypeError, "weights holds None"),
    ],
)
def test_measurements_that_are_not_numbers(given, kind, message):
    with pytest.raises(kind, match=message):
        tb.least_squares([0, 1, 2], [1, 2], **given)
