"""Cases where the residuals pass and the gradient is wrong, or the reverse."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest

import tapebraid as tb
from tapebraid import models

pytestmark = pytest.mark.slow

ADJOINTS = pytest.mark.parametrize("adjoint", ["frozen", "piggyback"])
DEPTHS = pytest.mark.parametrize("levels", [None, 2, 3])


def right(problem, p, levels, expected, rel=1e-7, **options):
    result = tb.solve(problem, p, tb.MGRIT(levels), **options)
    assert result.objective == pytest.approx(expected[0], rel=rel, abs=0)
    assert result.grad == pytest.approx(expected[1], rel=rel, abs=0)
    return result


@tb.step(vectorized=True)
def decay(u, p, at):
    return u / (1 - p * at.dt)


@ADJOINTS
@pytest.mark.parametrize(
    ("end", "steps", "levels"),
    [(25, 400, None), (25, 400, 2), (25, 400, 3), (50, 200, None), (50, 200, 2)],
)
def test_objective_on_a_state_that_has_decayed(end, steps, levels, adjoint):
    t, dt = np.linspace(0, end, steps + 1), end / steps
    problem = tb.Problem(decay, 1.0, t, terminal=lambda u, p, at: u**2)
    value = (1 + dt) ** (-2 * steps)
    expected = value, 2 * end * value / (1 + dt)
    result = right(problem, -1.0, levels, expected, adjoint=adjoint)
    assert result.grad_u0 == pytest.approx(2 * value, rel=1e-7, abs=0)


@ADJOINTS
def test_objective_lost_in_the_round_off_of_coarse_steps_is_refused(adjoint):
    problem = tb.Problem(decay, 1.0, np.linspace(0, 50, 201), terminal=lambda u, p, at: u**2)
    with pytest.raises(tb.ConvergenceError, match="the residuals pass, but"):
        tb.solve(problem, -1.0, tb.MGRIT(3), adjoint=adjoint)


@ADJOINTS
@DEPTHS
def test_gradient_hidden_behind_a_constant_part_of_the_objective(levels, adjoint):
    @tb.step(vectorized=True)
    def step(u, p, at):
        return anp.stack([decay(u[0], p, at), u[1]])

    t, dt = np.linspace(0, 25, 401), 25 / 400
    problem = tb.Problem(step, np.ones(2), t, terminal=lambda u, p, at: anp.sum(u**2))
    expected = 1.0, 50 * (1 + dt) ** -801
    right(problem, -1.0, levels, expected, adjoint=adjoint)


@pytest.fixture(scope="module")
def large_entry():
    def rate(u, p):
        return anp.stack([u[1], p * (1 - u[0] ** 2) * u[1] - u[0], 0 * u[2]])

    step = tb.step(vectorized=True)(
        lambda u, p, at: u + at.dt * rate(u + at.dt / 2 * rate(u, p), p)
    )
    energy = tb.objective(vectorized=True)(lambda u, p, at: at.dt * (u[0] ** 2 + u[1] ** 2))
    problem = tb.Problem(step, np.array([1, 1, 1e5]), np.linspace(0, 30, 513), energy)
    return problem, loops.sequential(problem, 0.8)


@ADJOINTS
@pytest.mark.parametrize("levels", [None, 2])
def test_large_entry_does_not_hide_the_error(large_entry, levels, adjoint):
    problem, expected = large_entry
    right(problem, 0.8, levels, expected, adjoint=adjoint)


def lorenz(end, steps):
    def rate(u, rho):
        x, y, z = u
        return anp.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    @tb.step(vectorized=True)
    def rk4(u, rho, at):
        k1 = rate(u, rho)
        k2 = rate(u + at.dt / 2 * k1, rho)
        k3 = rate(u + at.dt / 2 * k2, rho)
        return u + at.dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + at.dt * k3, rho))

    height = tb.objective(vectorized=True)(lambda u, rho, at: at.dt * u[2] / end)
    return tb.Problem(rk4, np.array([1.0, 1.0, 1.0]), np.linspace(0, end, steps + 1), height)


@pytest.fixture(scope="module")
def chaos():
    return lorenz(40, 20000)


def test_chaos_is_stepped_sequentially(chaos):
    result = tb.solve(chaos, 28.0, tb.MGRIT())
    assert result.method.levels == 1
    # Round-off decides this gradient, so the answer must follow the very same states.
    u, at = result.states().T, tb.TimePoint(chaos.t[:-1], 0.002, np.arange(20000))
    assert abs(chaos.step(u[:, :-1], 28.0, at) - u[:, 1:]).max() <= 1e-15 * abs(u).max()
    moved = (chaos.step(u[:, :-1] + e[:3, None], 28.0 + e[3], at) for e in 1e-40j * np.eye(4))
    du, derivative = np.zeros(3), 0.0
    for jacobian in np.array(list(moved)).imag.T / 1e-40:
        du = jacobian @ [*du, 1.0]
        derivative += 0.002 * du[2] / 40
    assert result.objective == pytest.approx(0.002 * u[2, 1:].sum() / 40, rel=1e-7)
    assert result.grad == pytest.approx(derivative, rel=1e-7)


@ADJOINTS
def test_chaos_is_refused_at_a_given_depth(chaos, adjoint):
    with pytest.raises(tb.ConvergenceError):
        tb.solve(chaos, 28.0, tb.MGRIT(3), adjoint=adjoint, max_iter=20)


@ADJOINTS
@pytest.mark.parametrize("levels", [None, 3])
def test_perfect_fit_converges_to_a_zero_gradient(levels, adjoint):
    model = models.van_der_pol(512)
    data = np.array(loops.states(model, 0.8)).T
    misfit = tb.objective(vectorized=True)(
        lambda u, p, at: anp.sum((u - data[:, at.index]) ** 2, axis=0)
    )
    problem = tb.Problem(model.step, model.u0, model.t, misfit)
    result = tb.solve(problem, 0.8, tb.MGRIT(levels), adjoint=adjoint)
    assert result.method.levels == 3
    assert abs(result.grad) < 1e-9
    assert result.objective < 1e-20


@ADJOINTS
def test_gradient_that_cancels_at_an_optimum(adjoint):
    model = models.van_der_pol(512)
    _, slope, _ = loops.sequential(model, 0.8)
    problem = tb.Problem(
        model.step, model.u0, model.t, model.objective, postprocess=lambda J, p: J - slope * p
    )
    assert abs(tb.solve(problem, 0.8, tb.MGRIT(3), adjoint=adjoint).grad) < 1e-11


@ADJOINTS
def test_converged_state_does_not_stop_the_adjoint(adjoint):
    problem = models.van_der_pol(256)
    states = tb.solve(problem, 0.8, tb.Sequential(), gradient=False)
    result = tb.solve(problem, 0.8, tb.MGRIT(3), guess=states, adjoint=adjoint)
    assert result.history.state[0] < 1e-13
    assert result.grad == pytest.approx(loops.sequential(problem, 0.8)[1], rel=1e-8)


@ADJOINTS
@pytest.mark.parametrize("p", [-1.0, np.float32(-1)])
def test_float32_stays_float32_and_converges(p, adjoint):
    energy = tb.objective(vectorized=True)(lambda u, p, at: at.dt * anp.sum(u**2, axis=0))
    t = np.linspace(0, 2, 1001)
    result = tb.solve(
        tb.Problem(decay, np.ones(3, "f4"), t, energy), p, tb.MGRIT(3), adjoint=adjoint
    )
    value, grad, _ = loops.sequential(tb.Problem(decay, np.ones(3), t, energy), -1.0)
    assert result.final.dtype == result.grad_u0.dtype == result.states().dtype == np.float32
    assert type(result.grad) is type(p)
    assert (result.objective, result.grad) == pytest.approx((value, grad), rel=1e-4)


def test_objective_alone_is_accurate_too():
    problem = tb.Problem(decay, 1.0, np.linspace(0, 25, 401), terminal=lambda u, p, at: u**2)
    result = tb.solve(problem, -1.0, tb.MGRIT(), gradient=False)
    assert result.grad is None
    assert result.objective == pytest.approx((1 + 25 / 400) ** -800, rel=1e-7, abs=0)
