"""Each entry of the states and the gradient is accurate, however large its neighbours are."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.accuracy import Accuracy

ADJOINTS = pytest.mark.parametrize("adjoint", ["frozen", "piggyback"])
SOLVES = pytest.mark.parametrize(
    "options", [{"gradient": False}, {"adjoint": "frozen"}, {"adjoint": "piggyback"}], ids=str
)


def close(expected, rel=1e-7):
    return pytest.approx(expected, rel=rel, abs=0)


@tb.step(vectorized=True)
def epidemic(u, p, at):
    new = p * u[0] * u[1] / 3e8
    return u + at.dt * anp.array([-new, new - 0.1 * u[1]])


@pytest.mark.parametrize("ranks", [1, 3])
def test_one_infected_among_many(ranks):
    problem = tb.Problem(epidemic, np.array([3e8, 1.0]), np.linspace(0, 20, 4001))

    def states(comm):
        return tb.solve(problem, 0.3, tb.MGRIT(), comm=comm).states()

    assert run_ranks(ranks, states)[0] == close(np.array(loops.states(problem, 0.3)))


@SOLVES
@pytest.mark.parametrize("method", [tb.MGRIT(3), tb.Parareal(16)], ids=repr)
def test_a_trace_that_the_objective_does_not_see(method, options):
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * anp.array([0 * u[0] + p, u[1]]))
    t = np.linspace(0, 3, 259)
    problem = tb.Problem(step, np.array([1.0, 1e-20]), t, terminal=lambda u, p, at: u[0])
    result = tb.solve(problem, 2.0, method, **options)
    assert result.final == close([7, 1e-20 * (1 + 3 / 258) ** 258])


def test_a_state_that_has_decayed():
    step = tb.step(vectorized=True)(lambda u, p, at: u / (1 + p * at.dt))
    result = tb.solve(tb.Problem(step, 1.0, np.linspace(0, 18, 401)), 1.0, tb.MGRIT())
    assert result.states() == close((1 + 18 / 400) ** -np.arange(401.0))


def test_an_inaccurate_entry_is_named_and_atol_excuses_it():
    problem = tb.Problem(epidemic, np.array([3e8, 1.0]), np.linspace(0, 20, 401))
    options = {"method": tb.MGRIT(3), "max_iter": 2, "rtol": 1e-6}
    with pytest.raises(tb.ConvergenceError, match="error of an entry of the state"):
        tb.solve(problem, 0.3, **options)
    assert tb.solve(problem, 0.3, atol=20.0, **options).converged


@ADJOINTS
@pytest.mark.parametrize("small", [1e-9, 1e-18])
def test_small_entries_of_the_gradients(small, adjoint):
    # The guess is exact and so is the large entry's coarse step: only the small adjoint is slow.
    step = tb.step(vectorized=True)(
        lambda u, p, at: u + at.dt * anp.array([0 * u[0] + p[0], p[1] * u[1]])
    )
    t, p = np.linspace(0, 3, 257), np.ones(2)
    problem = tb.Problem(step, np.ones(2), t, terminal=lambda u, p, at: u[0] + small * u[1])
    guess = tb.solve(problem, p, tb.Sequential(), gradient=False)
    result = tb.solve(problem, p, tb.MGRIT(3), guess=guess, adjoint=adjoint)
    assert result.grad == close([3, small * 3 * (1 + 3 / 256) ** 255])
    assert result.grad_u0 == close([1, small * (1 + 3 / 256) ** 256])


@ADJOINTS
def test_small_column_of_a_control(adjoint):
    step = tb.step(vectorized=True)(
        lambda u, p, at: u + at.dt * (p["f"] + anp.array([0 * u[0], u[1]]))
    )
    t, p = np.linspace(0, 3, 257), {"f": np.zeros((256, 2))}
    problem = tb.Problem(
        step, np.zeros(2), t, terminal=lambda u, p, at: u[0] + 1e-12 * u[1], per_step=["f"]
    )
    grad = tb.solve(problem, p, tb.MGRIT(3), adjoint=adjoint).grad["f"]
    assert grad[:, 1] == close(1e-12 * 3 / 256 * (1 + 3 / 256) ** np.arange(255.0, -1, -1))


@SOLVES
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_entries_that_are_zero_or_round_off_are_not_refused(dtype, options):
    # Every second node is zero by symmetry, in the state and the gradients; the last stays 0.
    n = 32
    shift = np.roll(np.eye(n), 1, 0)
    laplacian = np.pad(shift + shift.T - 2 * np.eye(n), (0, 1))

    @tb.step(vectorized=True)
    def heat(u, p, at):
        inverse = np.linalg.inv(np.eye(n + 1) - at.dt * laplacian).astype(dtype)
        return anp.dot(inverse, u + at.dt * p[:, None])

    u0 = np.append(np.sin(np.arange(n) * np.pi / 2), 0).astype(dtype)
    problem = tb.Problem(heat, u0, np.linspace(0, 1, 257), terminal=lambda u, p, at: anp.sum(u**2))
    result = tb.solve(problem, 0 * u0, tb.MGRIT(3), **options)
    factor, tolerance = (1 + 2 / 256) ** -256, 1e-9 if dtype == "f8" else 1e-4
    assert result.final == pytest.approx(factor * u0, abs=tolerance)
    assert result.iterations <= 25
    if result.grad is not None:
        assert result.grad == pytest.approx(factor * (1 - factor) * u0, abs=tolerance)


# An infinite slope in the initial state


@pytest.fixture
def tank():
    """Two tanks, of which the second starts empty."""
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * (p - anp.sqrt(u)))
    t = np.linspace(0, 1, 129)
    return lambda u0: tb.Problem(step, u0, t, terminal=lambda u, p, at: u[0] + u[1])


def slope(problem, p):
    return loops.objective(problem, p + 1e-30j).imag / 1e-30


@ADJOINTS
@pytest.mark.parametrize("anderson", [0, 3])
@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(3), tb.Parareal(8)], ids=repr)
def test_infinite_grad_u0_is_reported_and_stops_nothing(tank, method, adjoint, anderson, tmp_path):
    problem = tank(np.array([1.0, 0.0]))
    result = tb.solve(problem, 2.0, method, adjoint=adjoint, anderson=anderson)
    assert result.grad == close(slope(problem, 2.0))
    levels = np.array(loops.states(problem, 2.0))[:-1, 0]
    assert result.grad_u0[0] == close(np.prod(1 - 0.5 / 128 / np.sqrt(levels)))
    assert not np.isfinite(result.grad_u0[1])
    assert "grad_u0 holds infinity or NaN" in result.notes[-1]
    result.save(tmp_path / "tank")
    again = tb.solve(problem, 2.1, method, guess=tb.load(tmp_path / "tank"))
    assert again.grad == close(slope(problem, 2.1))


def test_infinite_grad_u0_is_an_error_only_if_it_reaches_p(tank):
    beside = tank(lambda p: anp.array([p, 0.0]))
    assert tb.solve(beside, 2.0, tb.MGRIT(3)).grad == close(slope(beside, 2.0))
    with pytest.raises(tb.NonFiniteError, match=r"reaches p through u0\(p\)"):
        tb.solve(tank(lambda p: anp.array([1.0, p - 2])), 2.0, tb.MGRIT())


def test_a_small_component_of_a_field_is_judged_by_itself():
    """The large component converges at once, and the small one grows and converges slowly."""

    def step(u, p, at):
        return np.stack([u[:, 0], u[:, 1] * (1 + 3 * p * at.dt)], axis=1)

    def terminal(u, p, at):
        return np.sum(u[:, 0]) + 1e-9 * np.sum(u[:, 1])

    u0 = np.stack([np.ones(100), np.zeros(100)], axis=1)
    problem = tb.Problem(step, u0, np.linspace(0, 1, 257), terminal=terminal)
    slopes = tb.solve(problem, 1.0, tb.Parareal(16)).grad_u0
    np.testing.assert_allclose(slopes[:, 1], 1e-9 * (1 + 3 / 256) ** 256, rtol=1e-8)


@ADJOINTS
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("anderson", [0, 2])
def test_the_error_of_an_iterate_is_not_measured_as_round_off(
    adjoint, ranks, anderson, monkeypatch
):
    judge, shares = Accuracy.judge, []

    def measure_and_judge(self, forward, new, start, *history):
        most, in_adjoint = self._gradient_noise(start, new, 1e-15)
        shares.append(max(most[0] / abs(new.gradient.p).max(), in_adjoint / new.norm))
        assert new.residual > 1e-9 * new.norm
        return judge(self, forward, new, start, *history)

    monkeypatch.setattr(Accuracy, "judge", measure_and_judge)
    t = np.linspace(0, 20, 257)
    problem = tb.Problem(epidemic, np.array([3e8, 1e6]), t, lambda u, p, at: at.dt * u[1] ** 2)
    method, options = tb.Parareal(16), {"adjoint": adjoint, "anderson": anderson, "rtol": 1e-2}
    run_ranks(ranks, lambda comm: tb.solve(problem, 0.3, method, comm=comm, **options))
    assert 0 < max(shares) < 1e-13
