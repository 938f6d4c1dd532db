"""The reference problems against known figures, and the solver against a plain loop on each."""

import subprocess
import sys

import loops
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize

import tapebraid as tb
from tapebraid import models
from tapebraid.models._pinene import MEASURED

pytestmark = pytest.mark.slow

RATES = np.array([5.926, 2.963, 2.047, 27.447, 3.998]) * 1e-5
SMALL = {
    "decay": (50, -1.0),
    "van_der_pol": (130, 0.8),
    "fisher": (257, 3.0),
    "control": (41, {"c": np.linspace(-1.0, 2.0, 41)}),
    "pinene": (1214, 1.3 * RATES),
    "wake": (601, 2.0),
}


def close(actual, expected, tolerance):
    """Equal to `tolerance`, relative to the largest entry."""
    if isinstance(expected, dict):
        actual, expected = actual["c"], expected["c"]
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)))


def march(problem, p, kind=float):
    """J from bare points, for a model whose functions ignore the time."""
    at = tb.TimePoint(0.0, problem.t[-1] / (len(problem.t) - 1))
    u, total = np.asarray(problem.u0, kind), 0.0
    for _ in problem.t[1:]:
        u = problem.step(u, p, at)
        total += problem.objective(u, p, at)
    return total


def test_importing_and_the_manual_wake_load_no_optional_package():
    source = (
        "import sys; from tapebraid import models, plot; models.wake(4, 'manual');"
        "print({'autograd', 'jax', 'scipy', 'mpi4py', 'matplotlib'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert run.stdout == "set()\n", run.stderr


@pytest.mark.parametrize(
    ("model", "p", "objective", "grad"),
    [
        (models.wake, 2.0, 6.419986697614, 0.425056777426),  # A sequential adjoint in C.
        (models.fisher, 3.0, 0.204087295168, 0.120571436075),  # Autograd through a loop.
        (models.van_der_pol, 0.8, 19.24352051119673, 5.28472301314127),  # XBraid.
    ],
)
def test_complex_step_gives_the_reference_figures(model, p, objective, grad):
    problem = model(backend="manual") if model is models.wake else model()
    value = march(problem, p + 1e-30j, complex)
    assert (value.real, value.imag * 1e30) == pytest.approx((objective, grad), abs=2e-12)


def test_decay_is_a_geometric_series():
    i = np.arange(51)
    value, grad, _ = loops.sequential(models.decay(), -1.0)
    close(value, np.sum(1.5 ** (-2.0 * i)) / 50, 1e-14)
    close(grad, np.sum(i * 1.5 ** (-2.0 * i - 1)) / 50, 1e-14)


def test_control_has_the_known_minimum():
    problem = models.control(20)

    def value_and_grad(c):
        value, grad, _ = loops.sequential(problem, {"c": c})
        return value, grad["c"]

    # J is quadratic, so differences of the gradient give the Hessian exactly.
    _, slope = value_and_grad(np.zeros(20))
    hessian = [value_and_grad(unit)[1] - slope for unit in np.eye(20)]
    least, _ = value_and_grad(np.linalg.solve(hessian, -slope))
    assert least == pytest.approx(0.0506187700, abs=1e-10)


@pytest.mark.parametrize("steps", [1214, 2428])
def test_pinene_has_the_known_least_sum_of_squares(steps):
    def exact(scale):
        a, b, c, d, e = scale * RATES
        matrix = np.array(
            [
                [-a - b, 0, 0, 0, 0],
                [a, 0, 0, 0, 0],
                [b, 0, -c - d, 0, e],
                [0, 0, c, 0, 0],
                [0, 0, d, 0, -e],
            ]
        )
        return sum(np.sum((100 * expm(t * matrix)[:, 0] - y) ** 2) for t, *y in MEASURED)

    best = minimize(exact, np.ones(5)).x
    value = loops.objective(models.pinene(steps), best * RATES)
    assert value == pytest.approx(19.87217, abs=5e-6)
    close(value, exact(best), 1e-9)


@pytest.mark.parametrize("name", SMALL)
def test_solve_equals_autograd_through_a_loop(name):
    steps, p = SMALL[name]
    problem = getattr(models, name)(steps)
    result = tb.solve(problem, p, tb.MGRIT(), rtol=1e-11)
    found = result.objective, result.grad, result.grad_u0
    for actual, expected in zip(found, loops.sequential(problem, p), strict=True):
        close(actual, expected, 1e-9)


@pytest.mark.parametrize("backend", ["autograd", "manual", "jax"])
def test_wake_backends_agree_on_three_levels(backend):
    def start_of(wake):
        return tb.Problem(wake.step, wake.u0, wake.t[:801], wake.objective)

    result = tb.solve(start_of(models.wake(15000, backend)), 3.0, tb.MGRIT(3, 2), rtol=1e-11)
    value = march(start_of(models.wake(15000, "manual")), 3.0 + 1e-30j, complex)
    close(result.objective, value.real, 1e-9)
    close(result.grad, value.imag * 1e30, 1e-9)


@pytest.mark.parametrize("name", ["step", "objective"])
@pytest.mark.parametrize("shape", [(102,), (102, 1), (102, 102), (102, 40)])
@pytest.mark.parametrize("dt", [5e-4, 0.1])
def test_hand_written_wake_derivatives_equal_autograds(name, shape, dt):
    manual, generated = (getattr(models.wake(1, b), name) for b in ("manual", "autograd"))
    random = np.random.default_rng(0)
    u, du = random.normal(size=(2, *shape))
    at = tb.TimePoint(np.zeros(shape[1:]), dt, np.ones(shape[1:], int))
    value = generated(u, 2.5, at)
    bar = random.normal(size=np.shape(value))
    close(manual(u, 2.5, at), value, 1e-13)
    close(manual.tangent(u, 2.5, at, du, 0.7), generated.tangent(u, 2.5, at, du, 0.7), 1e-13)
    u_bar, rho_bar = manual.adjoint(u, 2.5, at, bar)
    expected = generated.adjoint(u, 2.5, at, bar)
    close(u_bar, expected[0], 1e-13)
    close(rho_bar or 0.0, expected[1], 1e-12)


@pytest.mark.parametrize("dt", [5e-4, 8e-3, 0.3, 1.0])
def test_wake_oscillator_is_solved_to_round_off(dt):
    u = np.random.default_rng(1).uniform(-2, 2, (102, 50))
    v = models.wake(1, "manual").step(u, 2.0, tb.TimePoint(np.zeros(50), dt))
    rates = sum(np.array([w, 2 * (1 - z * z) * w - z]) for z, w in (u[:2], v[:2]))
    close(v[:2], u[:2] + dt / 2 * rates, 1e-14)


def test_wake_picks_the_same_root_in_a_batch_and_alone():
    u = np.random.default_rng(2).uniform(-3, 3, (102, 200))
    step = models.wake(1, "manual").step
    alone = [step(point, 2.0, tb.TimePoint(0.0, 2.0)) for point in u.T]
    close(step(u, 2.0, tb.TimePoint(np.zeros(200), 2.0)).T, np.array(alone), 1e-12)


@pytest.mark.parametrize("name", SMALL)
def test_a_bare_point_is_a_batch_of_one(name):
    steps, p = SMALL[name]
    problem = getattr(models, name)(steps)
    u, dt = np.asarray(problem.u0) + 0.5, float(problem.t[1])
    bare, batch = ({"c": p["c"][3]}, {"c": p["c"][3:4]}) if problem.per_step else (p, p)
    for function in (problem.step, problem.objective):
        one = function(u, bare, tb.TimePoint(41 * dt, dt, 41))
        many = function(u[..., None], batch, tb.TimePoint(np.array([41 * dt]), dt, np.array([41])))
        close(one, many[..., 0], 1e-14)


@pytest.mark.parametrize("name", SMALL)
def test_bad_step_counts_are_refused(name):
    with pytest.raises(ValueError, match="at least 1, got 0"):
        getattr(models, name)(0)
    with pytest.raises(TypeError, match="integer, got 2.5"):
        getattr(models, name)(2.5)


def test_other_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="'manual'.*got 'torch'"):
        models.wake(backend="torch")
    with pytest.raises(ValueError, match="multiple of 1214"):
        models.pinene(1000)


@pytest.mark.parametrize("backend", ["manual", "autograd"])
def test_wake_takes_rho_as_scipy_passes_it(backend):
    problem = models.wake(300, backend)
    as_number = tb.solve(problem, 2.0, tb.Sequential()).grad
    assert tb.solve(problem, np.array([2.0]), tb.Sequential()).grad == pytest.approx([as_number])
