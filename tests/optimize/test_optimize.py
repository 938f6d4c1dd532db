"""tb.minimize: known optima, bad scaling, blow-ups, bounds, and honest verdicts."""

import subprocess
import sys

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from toys import best_steering, landscape, rosenbrock, steering, steering_matrix

import tapebraid as tb
from tapebraid import models
from tapebraid._driver.solve import solve_for
from tapebraid._optimize.design import Design

pytestmark = pytest.mark.slow

BOUNDED = ["L-BFGS-B", "one-shot", "TNC", "SLSQP", "trust-constr"]
every = pytest.mark.parametrize("optimizer", [*BOUNDED, "BFGS", "CG", "Newton-CG"])
both = pytest.mark.parametrize("optimizer", BOUNDED[:2])
SEQUENTIAL = {"method": tb.Sequential()}


def bowl(centre, seen=None):
    return landscape(lambda p: np.sum(abs(p - centre) ** 2), lambda p: 2 * (p - centre), seen)


# Known optima


@both
def test_pinene_from_a_flat_start(optimizer):
    best = tb.minimize(models.pinene(), np.full(5, 5e-5), optimizer, bounds=(0, None))
    assert best.converged
    assert best.objective == pytest.approx(19.87217, abs=1e-5)
    # The COPS benchmark's rates.
    np.testing.assert_allclose(best.p * 1e5, [5.926, 2.963, 2.047, 27.447, 3.998], atol=2e-3)


@every
def test_every_optimizer_finds_the_least_squares_controls(optimizer):
    c, least = best_steering(20)
    best = tb.minimize(steering(20), {"c": np.zeros(20)}, optimizer, solve_options=SEQUENTIAL)
    assert best.converged
    assert best.objective == pytest.approx(least, rel=1e-9)
    np.testing.assert_allclose(best.p["c"], c, atol=1e-3)


@pytest.mark.parametrize("optimizer", BOUNDED)
def test_active_bounds(optimizer):
    exact = scipy.optimize.lsq_linear(*steering_matrix(20), bounds=(0.1, 4), method="bvls")
    assert {-1, 0, 1} == set(exact.active_mask)
    best = tb.minimize(
        steering(20), {"c": np.zeros(20)}, optimizer, bounds=(0.1, 4), solve_options=SEQUENTIAL
    )
    assert best.converged
    np.testing.assert_allclose(best.p["c"], exact.x, atol=1e-3)
    assert (best.p["c"].min(), best.p["c"].max()) == (0.1, 4)


@both
def test_the_figures_belong_to_the_returned_p(optimizer):
    best = tb.minimize(steering(64), {"c": np.zeros(64)}, optimizer, max_iter=3)
    a, b = steering_matrix(64)
    misfit = a @ best.p["c"] - b
    assert best.objective == pytest.approx(misfit @ misfit, rel=1e-8)
    np.testing.assert_allclose(best.grad["c"], 2 * a.T @ misfit, atol=1e-10)
    assert (best.converged, best.iterations, len(best.history)) == (False, 3, 4)
    assert best.history[-1] == best.objective < best.history[0]
    assert "max_iter=3" in repr(best)


@both
def test_nested_parameters_keep_their_form(optimizer):
    def terminal(u, p, at):
        a, (b, z) = p["a"], p["rest"]
        return (u - 3) ** 2 + anp.sum((b - a) ** 2) + anp.sum(anp.abs(z - 1j) ** 2)

    problem = tb.Problem(lambda u, p, at: u + at.dt * p["a"], 0.0, [0, 0.5, 1], terminal=terminal)
    p0 = {"a": 1, "rest": (np.zeros((2, 2)), np.array([2.0 + 0j]))}
    best = tb.minimize(problem, p0, optimizer, bounds={"a": (None, 2)})
    assert best.converged
    assert best.p["a"] == 2.0
    assert type(best.p["a"]) is float
    assert best.grad["a"] == pytest.approx(-2, abs=1e-4)
    np.testing.assert_allclose(best.p["rest"][0], np.full((2, 2), 2.0), atol=1e-4, strict=True)
    np.testing.assert_allclose(best.p["rest"][1], [1j], atol=1e-4)
    assert not p0["rest"][0].any()


@both
def test_float32_stays_float32(optimizer):
    best = tb.minimize(bowl(np.float32([1, 2])), np.float32([5, 5]), optimizer, gtol=1e-4)
    assert best.converged
    np.testing.assert_allclose(best.p, np.float32([1, 2]), atol=1e-3, strict=True)


# Scaling


@both
@pytest.mark.parametrize(
    ("units", "height", "offset"),
    [
        ((1, 1), 1, 0),
        ((1e-9, 1e-9), 1, 0),
        ((1e9, 1e9), 1, 0),
        ((1e-7, 1e5), 1, 0),
        ((1, 1), 1e-30, 0),
        ((1, 1), 1e30, 0),
        ((1, 1), 1, 1e9),
    ],
)
def test_units_do_not_matter(optimizer, units, height, offset):
    units = np.array(units, float)
    best = tb.minimize(rosenbrock(units, height, offset), [-1.2, 1] * units, optimizer)
    assert best.converged
    np.testing.assert_allclose(best.p / units, 1, atol=2e-3)
    assert best.cycles < 300


@both
@pytest.mark.parametrize("p0", [{"a": 1e-14, "b": 5.0}, {"a": 1e-300, "b": 0.0}])
def test_a_start_that_is_small_by_chance(optimizer, p0):
    problem = landscape(
        lambda p: (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2,
        lambda p: {"a": 2 * (p["a"] - 1), "b": 2 * (p["b"] - 2)},
    )
    best = tb.minimize(problem, p0, optimizer)
    assert best.converged
    assert best.p == pytest.approx({"a": 1, "b": 2}, abs=1e-5)


# Blow-ups


def not_a_number(p):
    return np.nan


def overflow(p):
    raise OverflowError


def huge(p):
    return 1e250 * p


@pytest.mark.parametrize(
    "optimizer", ["L-BFGS-B", "one-shot", "SLSQP", "trust-constr", "BFGS", "CG"]
)
@pytest.mark.parametrize("beyond", [not_a_number, overflow, huge])
def test_a_first_step_far_into_a_blow_up(optimizer, beyond):
    seen = []
    problem = landscape(
        lambda p: np.cosh(1e7 * p - 1) if abs(p) < 2e-7 else beyond(p),
        lambda p: 1e7 * np.sinh(1e7 * p - 1) if abs(p) < 2e-7 else 1e250,
        seen,
    )
    best = tb.minimize(problem, 0.0, optimizer)
    assert np.max(seen) > 2e-7
    assert best.converged
    assert best.p == pytest.approx(1e-7, rel=1e-5)


@both
def test_a_differential_equation_that_blows_up(optimizer):
    """u' = p u² from 1 is infinite at t = 1 / p, and the target asks for p = 0.95."""
    seen = []

    @tb.step(vectorized=True)
    def euler(u, p, at):
        seen.append(p)
        return u + at.dt * p * u * u

    euler.def_adjoint(
        lambda u, p, at, bar: (bar * (1 + 2 * at.dt * p * u), at.dt * np.sum(bar * u * u))
    )
    target = 1.0
    for _ in range(256):
        target += 0.95 * target**2 / 256
    t = np.linspace(0, 1, 257)
    problem = tb.Problem(euler, 1.0, t, tb.least_squares(t, [1.0], [target]))
    best = tb.minimize(problem, 0.86, optimizer)
    with pytest.raises(tb.NonFiniteError):
        tb.solve(problem, max(seen))
    assert best.converged
    assert best.p == pytest.approx(0.95, abs=1e-6)


@both
def test_a_slope_that_ends_at_a_blow_up_is_not_converged(optimizer):
    best = tb.minimize(landscape(lambda p: -p if p < 2 else np.nan, lambda p: -1.0), 1.0, optimizer)
    assert not best.converged
    assert 1.99 < best.p < 2
    assert "NonFiniteError" in best.message


@both
def test_a_blow_up_at_the_start_is_raised(optimizer):
    with pytest.raises(tb.NonFiniteError):
        tb.minimize(landscape(not_a_number, not_a_number), 1.0, optimizer)


@every
def test_a_fault_of_the_program_is_not_taken_for_a_blow_up(optimizer):
    with pytest.raises(KeyError):
        tb.minimize(landscape(lambda p: {1.0: 1.0}[float(p)], lambda p: 1.0), 1.0, optimizer)


# Verdicts


@both
def test_a_wrong_adjoint_is_raised(optimizer):
    with pytest.raises(tb.AdjointError):
        tb.minimize(landscape(lambda p: p * p, lambda p: -2 * p), 1.0, optimizer)


@pytest.mark.parametrize("optimizer", [*BOUNDED, "BFGS", "CG"])  # Newton-CG needs curvature
def test_a_kink_is_not_converged(optimizer):
    problem = landscape(lambda p: abs(p - np.pi), lambda p: 1.0 if p > np.pi else -1.0)
    best = tb.minimize(problem, 1.0, optimizer)
    assert not best.converged
    assert "not smooth" in best.message
    assert best.objective <= np.pi - 1
    assert best.cycles < 1000


@both
def test_a_higher_plateau_is_not_an_optimum(optimizer):
    """The first step lands where the gradient is exactly 0."""
    problem = landscape(
        lambda p: -np.exp(-(((p - 100) / 0.1) ** 2)),
        lambda p: 200 * (p - 100) * np.exp(-(((p - 100) / 0.1) ** 2)),
    )
    best = tb.minimize(problem, 100.1, optimizer)
    assert best.converged
    assert best.p == pytest.approx(100, abs=1e-6)


@both
def test_a_start_at_the_optimum(optimizer):
    for p0, bounds in [(3.0, None), (7.0, (None, 2)), (0.0, (1, 1))]:
        best = tb.minimize(bowl(3.0), p0, optimizer, bounds=bounds)
        assert (best.converged, best.iterations) == (True, 0)
        assert best.p == (bounds[1] if bounds else 3.0)


@both
def test_a_tolerance_below_round_off_ends_unconverged(optimizer):
    best = tb.minimize(steering(8), {"c": np.zeros(8)}, optimizer, gtol=0, solve_options=SEQUENTIAL)
    assert not best.converged
    assert best.iterations < 300
    np.testing.assert_allclose(best.p["c"], best_steering(8)[0], atol=1e-10)


@both
def test_cycles_are_those_of_all_solves(optimizer, monkeypatch):
    stats = []

    def solve(*arguments):
        result = solve_for(*arguments)
        stats.append(result.stats)
        return result

    monkeypatch.setattr("tapebraid._optimize.search.solve_for", solve)
    best = tb.minimize(steering(64), {"c": np.zeros(64)}, optimizer, max_iter=3)
    assert best.cycles == sum(s.forward_cycles + s.reverse_cycles for s in stats) > 0


def test_the_progress_bar(capsys):
    tb.minimize(bowl(3.0), 1.0)
    assert capsys.readouterr() == ("", "")
    tb.minimize(bowl(3.0), 1.0, progress=True)
    shown = capsys.readouterr().err
    assert "minimize" in shown
    assert "solve" not in shown


def test_one_shot_needs_neither_scipy_nor_autograd():
    script = """if True:
        import sys
        sys.modules["scipy"] = sys.modules["autograd"] = None
        import numpy as np, tapebraid as tb
        step = tb.step(lambda u, p, at: u + at.dt * p)
        step.def_adjoint(lambda u, p, at, bar: (bar, at.dt * bar))
        t = tb.time_grid([1.0], 0.05)
        problem = tb.Problem(step, 0.0, t, tb.least_squares(t, [1.0], [3.0]))
        print(round(tb.minimize(problem, 1.0, "one-shot").p, 4), flush=True)
        tb.minimize(problem, 1.0)
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "3.0\n"
    assert "tapebraid[scipy]" in run.stderr


# Arguments

INF = np.inf


@pytest.mark.parametrize(
    ("p0", "bounds", "lower", "upper"),
    [
        (0.0, (1, 2), [1], [2]),
        (0.0, [1, None], [1], [INF]),
        (0.0, [(1, 2)], [1], [2]),
        (np.zeros(3), (None, [1, None, 3]), [-INF] * 3, [1, INF, 3]),
        (np.zeros(3), [(0, None)] * 3, [0] * 3, [INF] * 3),
        (np.zeros(3), np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        (np.zeros(2), [(0, 1), (2, 3)], [0, 2], [1, 3]),
        (np.zeros(2), ([0, 1], [2, 3]), [0, 1], [2, 3]),
        (np.zeros(2), (np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (np.zeros(2), scipy.optimize.Bounds(0, [1, 2]), [0, 0], [1, 2]),
        (np.zeros((2, 2)), (0, [1, 2]), [0] * 4, [1, 2, 1, 2]),
        ([0.0, 0.0], (0, 1), [0, 0], [1, 1]),
        ([0.0, 0.0], [(0, 1), None], [0, -INF], [1, INF]),
        ([0.0, 0.0], [(0, 1), (2, 3)], [0, 2], [1, 3]),
        ([0.0, 0.0], (np.array([0, 1]), 5), [0, 1], [5, 5]),
        ({"a": 0.0, "b": np.zeros(2)}, {"b": (0, 1)}, [-INF, 0, 0], [INF, 1, 1]),
        ({"a": 0.0, "b": np.zeros(2)}, ({"b": [1, 2]}, 5), [-INF, 1, 2], [5] * 3),
        ({"a": (0.0, 0.0), "b": None}, {"a": (1, 2)}, [1, 1], [2, 2]),
    ],
)
def test_forms_of_bounds(p0, bounds, lower, upper):
    design = Design(p0, bounds)
    assert (design.lower.tolist(), design.upper.tolist()) == (lower, upper)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"bounds": (2, 1)}, ValueError, "no room"),
        ({"bounds": (np.nan, 1)}, ValueError, "no room"),
        ({"bounds": 0}, ValueError, "in place of a pair"),
        ({"bounds": ("0", "1")}, ValueError, "bounds do not fit"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "2 entries"),
        ({"bounds": (np.zeros(3), None)}, ValueError, r"shape \(2,\)"),
        ({"bounds": ((0, 1), (2, 3))}, ValueError, "two ways"),
        ({"bounds": {"a": (0, 1)}}, ValueError, "dict of bounds"),
        ({"p0": {"a": 1.0}, "bounds": {"b": (0, 1)}}, ValueError, r"\['b'\]"),
        ({"p0": 1j, "bounds": (0, 1)}, ValueError, "complex"),
        ({"p0": np.array([1, np.nan])}, ValueError, "p0 holds NaN"),
        ({"p0": None}, ValueError, "no entries"),
        ({"optimizer": "BFGS", "bounds": (0, 1)}, ValueError, "takes no bounds"),
        ({"optimizer": "adam"}, ValueError, "one-shot, not 'adam'"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"gtol": "small"}, TypeError, "gtol"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"checkpoint": True}, TypeError, "path"),
        ({"solve_options": {"rtoll": 1}}, TypeError, "'rtoll'.*rtol"),
        ({"solve_options": {"strict": False}}, TypeError, "'strict'"),
        ({"solve_options": tb.Sequential()}, TypeError, "must be a dict"),
        ({"problem": abs}, TypeError, "tb.Problem"),
        ({"problem": tb.Problem(lambda u, p, at: u, 0.0, [0, 1])}, ValueError, "no J"),
    ],
)
def test_bad_arguments(arguments, error, message):
    seen = []
    with pytest.raises(error, match=message):
        tb.minimize(**{"problem": bowl(0.0, seen), "p0": np.ones(2)} | arguments)
    assert not seen
