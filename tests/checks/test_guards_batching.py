"""Vectorized functions must keep time points apart, and all functions must be repeatable."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest
import scipy.special

import tapebraid as tb

T = np.linspace(0, 1, 65)
W = np.array([1.0, 2.0, 3.0])
vectorized = tb.step(vectorized=True)


@tb.objective(vectorized=True)
def energy(u, p, at):
    return at.dt * anp.sum(u**2, axis=0)


MIXING = {
    "sum": lambda u, at: anp.sum(u),
    "mean": lambda u, at: anp.mean(u),
    "roll": lambda u, at: anp.roll(u, 1),
    "max": lambda u, at: anp.max(u),
    "norm": lambda u, at: anp.sqrt(1 + anp.sum(u**2)),
    "last axis": lambda u, at: anp.roll(u, 1, axis=-1),
    "first time": lambda u, at: anp.sin(at.t[0]),
    "mean time": lambda u, at: anp.sin(at.t.mean()),
    "first index": lambda u, at: 1.0 * (at.index[0] < 20),
    "any": lambda u, at: 10.0 * np.any(at.t < 0.5),
    "length": lambda u, at: u.shape[-1],
    "if": lambda u, at: 1.0 if at.t < 0.5 else 0.0,
    "weights": lambda u, at: W * u,
    "weak": lambda u, at: 1e-5 * anp.mean(u),
}


@pytest.mark.parametrize("term", MIXING)
@pytest.mark.parametrize("u0", [W, np.ones(3), np.zeros(3)], ids=["varied", "constant", "zero"])
def test_a_step_that_mixes_time_points_is_refused(term, u0):
    step = vectorized(lambda u, p, at: u + at.dt * (p * MIXING[term](u, at) - u))
    with pytest.raises(tb.BatchError, match="last axis"):
        tb.solve(tb.Problem(step, u0, T, energy), 0.3, tb.MGRIT(), guess=u0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("gradient", [True, False])
def test_mixing_under_a_small_dt(dtype, gradient):
    step = vectorized(lambda u, p, at: u + at.dt * p * anp.roll(u, 1))
    problem = tb.Problem(step, W.astype(dtype), 0.01 * T, energy)
    with pytest.raises(tb.BatchError, match="the state of the others"):
        tb.solve(problem, 0.9, tb.MGRIT(), gradient=gradient)


def test_mixing_that_p_hides_at_first():
    problem = tb.Problem(vectorized(lambda u, p, at: u + p * anp.mean(u)), W, T, energy)
    tb.solve(problem, 0.0, tb.MGRIT(), gradient=False)
    with pytest.raises(tb.BatchError):
        tb.solve(problem, 0.01, tb.MGRIT(), gradient=False)


def test_mixing_in_a_branch_that_only_the_solution_reaches():
    step = vectorized(lambda u, p, at: u + at.dt * (p - 0.1 * (u > 5) * anp.mean(u)))
    with pytest.raises(tb.BatchError):
        tb.solve(tb.Problem(step, W, T, energy), 9.0, tb.Sequential())


def test_mixing_on_a_coarse_level_only():
    step = vectorized(lambda u, p, at: u - at.dt * p * (anp.mean(u) if at.level else u))
    with pytest.raises(tb.BatchError, match="on level 1"):
        tb.solve(tb.Problem(step, W, T, energy), 0.3, tb.MGRIT(levels=2))


def test_an_objective_that_mixes_time_points():
    objective = tb.objective(vectorized=True)(lambda u, p, at: u[0] / anp.linalg.norm(u))
    with pytest.raises(tb.BatchError, match="objective"):
        tb.solve(tb.Problem(lambda u, p, at: p * u, W, T, objective), 0.9, tb.MGRIT())


@pytest.mark.parametrize("pick", [lambda c: c[0], anp.mean])
def test_mixing_of_per_step_rows_that_are_all_equal(pick):
    step = vectorized(lambda u, p, at: u + at.dt * (pick(p["c"]) - u))
    with pytest.raises(tb.BatchError):
        tb.solve(tb.Problem(step, W, T, energy, per_step="c"), {"c": np.zeros(64)}, tb.MGRIT())


@pytest.mark.parametrize(
    "adjoint",
    [
        lambda u, p, at, bar: (bar + at.dt * p * np.roll(bar, -1), None),
        lambda u, p, at, bar: (
            bar + at.dt * p * np.roll(bar, -1, axis=0),
            at.dt * np.mean(np.sum(np.roll(u, 1, axis=0) * bar, axis=0)),
        ),
    ],
    ids=["u_bar", "p_bar"],
)
def test_an_adjoint_that_mixes_time_points(adjoint):
    step = vectorized(lambda u, p, at: u + at.dt * p * np.roll(u, 1, axis=0))
    step.def_adjoint(adjoint)
    with pytest.raises(tb.BatchError, match="The adjoint of"):
        tb.solve(tb.Problem(step, W, T, energy), 0.3, tb.MGRIT())


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda c: np.mean(c), "the per_step rows of the others"),
        (lambda c: np.arange(c.size), "its place in the batch"),
    ],
)
def test_the_cause_of_a_slight_mixing_is_named(term, cause):
    step = vectorized(lambda u, p, at: u + at.dt * (1e-3 * term(p["c"]) - u))
    with pytest.raises(tb.BatchError, match=cause):
        tb.solve(tb.Problem(step, W, T, per_step="c"), {"c": T[1:]}, tb.MGRIT())


@pytest.mark.parametrize(
    ("adjoint", "cause"),
    [
        (lambda u, p, at, bar: (bar + 1e-3 * np.mean(bar), np.sum(bar)), "the bar of the others"),
        (lambda u, p, at, bar: (bar, np.sum(bar) / bar.shape[-1] ** 0.01), "is not the sum"),
    ],
)
def test_the_cause_of_a_slight_mixing_in_an_adjoint_is_named(adjoint, cause):
    step = vectorized(lambda u, p, at: u + p)
    step.def_adjoint(adjoint)
    with pytest.raises(tb.BatchError, match=cause):
        tb.solve(tb.Problem(step, W, T, energy), 0.3, tb.MGRIT())


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("measure", [lambda r: anp.max(anp.abs(r)), anp.linalg.norm])
def test_a_batch_wide_loop_passes(tol, measure):
    @vectorized
    def picard(u, p, at):
        v = u
        while measure(v - u + at.dt * p * v**3) > tol:
            v = u - at.dt * p * v**3
        return v

    problem = tb.Problem(picard, W, T, energy)
    result = tb.solve(problem, 0.3, tb.Sequential())
    assert result.grad == pytest.approx(loops.sequential(problem, 0.3)[1], rel=100 * tol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_round_off_of_an_ill_conditioned_product_passes(dtype):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    matrix = (basis * np.geomspace(1, 1e3, 40) @ basis.T).astype(dtype)
    inverse = np.linalg.inv(matrix)
    step = vectorized(lambda u, p, at: inverse @ (matrix @ u) * (1 - p * at.dt))
    problem = tb.Problem(step, basis[:, 0].astype(dtype), T, energy)
    result = tb.solve(problem, 0.3, tb.Sequential())
    assert result.grad == pytest.approx(loops.sequential(problem, 0.3)[1], rel=1e-2)


def bare_calls(function, p=0.3):
    """The share of a sweep's calls that had no time axis, after checking the gradient."""
    dimensions = []

    @vectorized
    def step(u, p, at):
        dimensions.append(u.ndim)
        return function(u, p, at)

    problem = tb.Problem(step, W, np.linspace(0, 1, 401), energy)
    result = tb.solve(problem, p, tb.Sequential())
    share = dimensions.count(1) / len(dimensions)
    assert result.grad == pytest.approx(loops.sequential(problem, p)[1], rel=1e-10)
    return share


def test_bare_points_are_used_where_they_give_the_same():
    assert bare_calls(lambda u, p, at: u - at.dt * p * anp.roll(u, 1, axis=0)) > 0.8


@pytest.mark.parametrize(
    "function",
    [
        lambda u, p, at: u - at.dt * p * W[:, None] * u,
        lambda u, p, at: u - at.dt * p * u[::-1, :],
        lambda u, p, at: u - at.dt * p * u * u.ndim,
        lambda u, p, at: u - at.dt * p * u.T[..., ::-1].T * at.t[None, :],
    ],
)
def test_bare_points_are_not_used_otherwise(function):
    assert bare_calls(function) < 0.05


def test_a_large_state_is_never_tried_bare():
    weights, shapes = np.ones(2000), set()

    @vectorized
    def step(u, p, at):
        shapes.add(u.shape)
        return p * weights[:, None] * u  # of shape (n, n), for a bare point

    tb.solve(tb.Problem(step, weights, T, energy), 0.9, tb.Sequential())
    assert {len(shape) for shape in shapes} == {2}


def test_a_bare_form_that_fails_in_a_later_branch():
    def step(u, p, at):
        return u - at.dt * p * (u[::-1, :] if np.any(at.index == 123) else u)

    assert 0 < bare_calls(step) < 0.5


def test_a_bare_form_that_misleads_in_a_later_branch():
    assert bare_calls(lambda u, p, at: u + at.dt * p * (1 + (u > 6) * u.ndim), p=9.0) < 0.6


def plain_energy(u, p, at):
    return at.dt * anp.sum(u**2)


@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_a_random_step_is_refused(size):
    rng = np.random.default_rng(0)
    problem = tb.Problem(lambda u, p, at: p * u + size * rng.normal(), W, T, plain_energy)
    with pytest.raises(ValueError, match="different results in consecutive calls"):
        tb.solve(problem, 0.9, tb.MGRIT())


def test_noise_seeded_by_the_index_passes():
    def step(u, p, at):
        return p * u + np.random.default_rng(at.index).normal()

    problem = tb.Problem(step, W, T, plain_energy)
    result = tb.solve(problem, 0.9, tb.Sequential())
    assert result.grad == pytest.approx(loops.sequential(problem, 0.9)[1])


def test_a_step_with_a_memory_is_refused():
    last = {}

    def adams_bashforth(u, p, at):
        slope, before = -p * u, last.get("slope", -p * u)
        last["slope"] = slope
        return u + at.dt * (1.5 * slope - 0.5 * before)

    with pytest.raises(ValueError, match="Put what one step hands to the next into the state"):
        tb.solve(tb.Problem(adams_bashforth, W, T), 0.9, tb.MGRIT())


def test_a_step_with_its_own_clock_is_refused():
    clock = [0.0]

    def step(u, p, at):
        clock[0] += at.dt
        return u + at.dt * p * np.sin(clock[0])

    with pytest.raises(ValueError, match="take the time from at.t"):
        tb.solve(tb.Problem(step, W, T), 0.9, tb.MGRIT())


def test_an_adjoint_that_relies_on_the_last_call_is_refused():
    saved = {}

    @tb.step
    def step(u, p, at):
        saved["u"] = u
        return u - at.dt * p * u**2

    @step.def_adjoint
    def _(u, p, at, bar):
        return bar - 2 * at.dt * p * saved["u"] * bar, -at.dt * saved["u"] ** 2 @ bar

    with pytest.raises(tb.AdjointError, match="not called right after"):
        tb.solve(tb.Problem(step, W, T, plain_energy), 0.9, tb.MGRIT())


@pytest.mark.parametrize(("rate", "steps"), [(0.9, 64), (19.2, 4)], ids=["quick", "slow"])
def test_a_warm_started_inner_iteration_passes(rate, steps):
    last = [W]

    def step(u, p, at):
        v = last[0]
        while np.abs(v - (v := u - at.dt * p * v)).max() > 1e-7:
            pass
        last[0] = v
        return v

    final = tb.solve(tb.Problem(step, W, T[: steps + 1]), rate, tb.Sequential()).final
    assert final == pytest.approx(W / (1 + rate / 64) ** steps, rel=1e-6)


@pytest.mark.parametrize(
    ("terminal", "error"),
    [
        (lambda u, p, at: u, ValueError),
        (lambda u, p, at: None, ValueError),
        (lambda u, p, at: at.time, AttributeError),
        (lambda u, p, at: scipy.special.dawsn(u[0]), tb.AdjointError),
    ],
)
def test_a_slip_in_the_last_function_shows_before_any_long_work(terminal, error):
    calls = []

    def step(u, p, at):
        calls.append(at.index)
        return p * u

    with pytest.raises(error):
        tb.solve(tb.Problem(step, W, np.arange(10000), terminal=terminal), 0.9, tb.MGRIT())
    assert len(calls) < 20


def test_check_doubts_a_function_with_another_answer_for_a_bare_point():
    step = vectorized(lambda u, p, at: np.fft.ifft((np.fft.fft(u).T * np.exp(-p * W)).T).real)
    report = tb.check(tb.Problem(step, W, T), 0.3)  # nothing is traced without an objective
    assert report.ok
    assert "unsure batching it accepts a point without a time axis" in " ".join(str(report).split())
