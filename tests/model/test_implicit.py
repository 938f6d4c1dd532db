"""tb.root and tb.fixed_point on plain arrays: accuracy, batches, failures and bad input."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tapebraid._errors import ConvergenceError
from tapebraid._model.implicit import fixed_point, root
from tapebraid._numerics.batch import batch_size

RATES = np.array([0.04, 1e4, 3e7])
DOTTIE = 0.7390851332151607  # x = cos(x)


@contextmanager
def batch(k):
    token = batch_size.set(k)
    try:
        yield
    finally:
        batch_size.reset(token)


def robertson(x, u, p, dt, xp=np):
    a, b, c = p[0] * x[0], p[1] * x[1] * x[2], p[2] * x[1] ** 2
    return x - u - dt * xp.stack([b - a, a - b - c, c])


def robertson_step(u, p, dt):
    """Implicit Euler, reduced to one monotone equation for x[1]; takes a complex step."""

    def parts(y):
        z = u[2] + dt * p[2] * y**2
        return (u[0] + dt * p[1] * y * z) / (1 + dt * p[0]), y, z

    y = 1.0
    for _ in range(200):  # Newton's method on a convex cubic, from above
        dz = 2 * dt * p[2] * y
        slope = 1 + dz + dt * p[1] * (parts(y)[2] + y * dz) / (1 + dt * p[0])
        gain = (dt * p[0] * u[0] - dt * p[1] * y * parts(y)[2]) / (1 + dt * p[0])
        y = y - (y - u[1] + dt * p[2] * y**2 - gain) / slope
    return np.array(parts(y))


def as_root(g, x0, *args, **options):
    return root(lambda x, *args: x - g(x, *args), x0, *args, **options)


both = pytest.mark.parametrize("solve", [fixed_point, as_root])


@both
@pytest.mark.parametrize("x0", [1, 1.0, 0.0, np.float64(1), np.array(1.0), np.ones((2, 3), int)])
def test_converges_to_round_off(solve, x0):
    x = solve(np.cos, x0)
    assert np.shape(x) == np.shape(x0)
    assert x.dtype == np.float64
    np.testing.assert_allclose(x, DOTTIE, rtol=1e-15)


@both
def test_float32_stays_float32(solve):
    for x in (
        solve(np.cos, np.ones(2, np.float32)),
        solve(lambda x: np.float64(1) * np.cos(x), np.float32(1)),
        solve(lambda x, a: a * np.cos(x + 0 * a), 1.0, np.float32(1)),
    ):
        assert x.dtype == np.float32
        np.testing.assert_allclose(x, DOTTIE, rtol=4e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-12), (np.float32, 2e-5)])
@pytest.mark.parametrize("dt", np.logspace(-4, 3, 15).tolist())
def test_robertson_bare_and_batched(dt, dtype, rtol):
    u = np.array([[1, 0, 0], [0.99, 3.5e-5, 0.01], [0.5, 0, 0.5], [1e-4, 4e-10, 1]], dtype).T
    expected = np.stack([robertson_step(v.astype(float), RATES, dt) for v in u.T], axis=1)
    p = RATES.astype(dtype)
    bare = np.stack([root(robertson, v, v, p, dt) for v in u.T], axis=1)
    with batch(4):
        batched = root(robertson, u, u, p, dt)
    np.testing.assert_allclose(bare, expected, rtol=rtol)
    np.testing.assert_allclose(batched, expected, rtol=rtol)


@given(st.lists(st.integers(-25, 25), min_size=6, max_size=6))
def test_units_do_not_matter(exponents):
    units, rows = 10.0 ** np.array(exponents).reshape(2, 3)
    mix = np.array([[0.3, 0.2, -0.1], [0.1, -0.4, 0.2], [0.0, 0.3, 0.3]])
    expected = np.array([1.0, -2.0, 0.5])

    def g(x):
        return units * (expected + mix @ (np.sin(x / units) - np.sin(expected)))

    np.testing.assert_allclose(fixed_point(g, units) / units, expected, rtol=1e-14)
    np.testing.assert_allclose(
        root(lambda x: rows * (x - g(x)) / units, units) / units, expected, rtol=1e-14
    )


@pytest.mark.parametrize(
    "f, x0, expected",
    [
        (lambda x: np.arctan(x - 1), 50.0, 1.0),  # whole steps diverge
        (lambda x: np.log(x), 30.0, 1.0),  # a whole step leaves the domain
        (lambda x: np.exp(x) - 2, -15.0, np.log(2)),  # and here it overflows
        (lambda x: np.sqrt(1 - x) - 0.5, 1.0, 0.75),  # the guess is at the edge of the domain
        (lambda x: x - 1e20, 0.0, 1e20),
        (lambda x: x - 1, 1e-200, 1.0),
        (lambda x: 1e12 * x - 1, 1.0, 1e-12),
        (lambda x: x**3 - 2 * x + 2, 0.0, -1.7692923542386314),  # |f| has a local minimum
    ],
)
def test_hard_starts(f, x0, expected):
    assert root(f, x0) == pytest.approx(expected, rel=1e-14, abs=0)


@both
def test_solution_of_zero(solve):
    assert abs(solve(lambda x: 0.5 * np.sin(x), 1.0)) < 1e-30
    assert solve(lambda x: 0.5 * x, 0.0) == 0


@both
def test_unknown_that_is_zero_by_symmetry(solve):
    source = np.sin(np.linspace(-np.pi, np.pi, 41))

    def g(x):
        return source + 0.3 * (np.roll(x, 1) + np.roll(x, -1)) - 0.01 * x**3

    x = solve(g, source)
    assert abs(g(x) - x).max() < 2e-15
    assert abs(x[20]) < 1e-14


@both
def test_cancellation_hides_the_size_of_terms(solve):
    # exp(x) - 1 is a staircase at this scale, and many of these equations have no exact root.
    for u in np.geomspace(1e-17, 1e-5, 150):
        x = solve(lambda x, u: u - 0.6 * (np.exp(x) - 1), u, u)
        assert abs(x + 0.6 * np.expm1(x) - u) < 4e-16


def test_ill_conditioned_system():
    n = 100
    laplacian = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * (n + 1) ** 2
    expected = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    source = laplacian @ expected - expected**3
    x = root(lambda x: laplacian @ x - x**3 - source, np.zeros(n))
    np.testing.assert_allclose(x, expected, rtol=1e-12)


def test_slow_spiral_is_not_taken_for_a_stall():
    turn = 0.99 * np.array([[np.cos(0.1), -5 * np.sin(0.1)], [np.sin(0.1) / 5, np.cos(0.1)]])
    x = fixed_point(lambda x: turn @ x + 1, np.zeros(2))
    np.testing.assert_allclose(x, np.linalg.solve(np.eye(2) - turn, np.ones(2)), rtol=1e-12)


def test_nested_and_complex_unknowns():
    def g(x, c):
        z, (a, b) = x["z"], x["rest"]
        return {"rest": (np.cos(a), 0.5 * b + z.real), "z": c + 0.5 * np.conj(z)}

    def f(x, c):
        y = g(x, c)
        return {"z": x["z"] - y["z"], "rest": [x["rest"][i] - y["rest"][i] for i in (0, 1)]}

    x0 = {"z": 0.0, "rest": (1.0, np.zeros(2))}
    for x in (fixed_point(g, x0, 1 + 3j), root(f, x0, 1 + 3j)):
        assert x["z"] == pytest.approx(2 + 2j, rel=1e-14)
        assert type(x["rest"]) is tuple
        np.testing.assert_allclose(np.hstack(x["rest"]), [DOTTIE, 4, 4], rtol=1e-14)


@both
def test_scalar_guess_is_broadcast(solve):
    a = np.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(solve(lambda x: (x + a / x) / 2, 1.0), np.sqrt(a), rtol=1e-15)


def test_function_may_work_in_place_or_reuse_a_buffer():
    buffer, x0 = np.empty(2), np.ones(2)
    np.testing.assert_allclose(fixed_point(lambda x: np.cos(x, out=x), x0), DOTTIE, rtol=1e-15)
    x = root(lambda x: np.subtract(x, np.cos(x), out=buffer), x0)
    np.testing.assert_allclose(x, DOTTIE, rtol=1e-15)
    assert x0.tolist() == [1, 1]


@both
@pytest.mark.parametrize("option", ["rtol", "atol"])
def test_tolerance_bounds_the_error_and_saves_work(solve, option):
    calls = []

    def g(x):
        calls.append(x)
        return x + 0.02 * (np.cos(x) - x)

    solve(g, 1.0)
    full = len(calls)
    assert abs(solve(g, 1.0, **{option: 1e-4}) - DOTTIE) < 1e-4
    assert len(calls) - full < full


@both
@pytest.mark.parametrize("option", ["rtol", "atol"])
def test_tolerance_copes_with_an_inexact_function(solve, option):
    for x0 in np.linspace(0.1, 1.5, 30):
        x = solve(lambda x: np.cos(x) + 1e-7 * np.sin(1e12 * x), x0, **{option: 1e-5})
        assert abs(x - DOTTIE) < 1e-5


@both
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}])
def test_a_point_does_not_depend_on_its_batch(solve, options):
    u = np.random.default_rng(0).uniform(0.1, 1, (2, 7)) * np.logspace(-12, 0, 7)

    def run(u):
        with batch(u.shape[1]):
            return solve(lambda x: u + 0.24 * x[::-1] ** 2 - 0.3 * x, u, **options)

    np.testing.assert_array_equal(run(u)[:, [0, 5]], run(u[:, [0, 5]]))


def test_a_batch_costs_a_few_calls():
    u, calls = np.random.default_rng(0).random((3, 500)), []
    with batch(500):
        x = root(lambda x: calls.append(1) or x - u + 0.01 * x[::-1] ** 2, u)
    np.testing.assert_allclose(x + 0.01 * x[::-1] ** 2, u, rtol=1e-14)
    assert len(calls) < 25


@both
@pytest.mark.parametrize("k", [2, 3, 40])
def test_last_axis_that_only_looks_like_time(solve, k):
    for i, j in [(0, 1), (1, 0), (k - 1, 0), (0, k - 1), (k // 2 - 1, k - 1)]:
        matrix = np.diag(np.linspace(0.01, 0.8, k))
        matrix[i, j] = 3.0
        with batch(k):
            x = solve(lambda x, matrix: matrix @ x + 1, np.ones(k), matrix)
        np.testing.assert_allclose(x, np.linalg.solve(np.eye(k) - matrix, np.ones(k)), rtol=1e-13)


@pytest.mark.parametrize("scale", [1.0, 1e-20, 1e20])
@pytest.mark.parametrize(
    "solve, function",
    [
        (root, lambda x: x**2 + 1),
        (root, lambda x: np.sign(x - 0.3) + 0.5),
        (root, lambda x: 0 * x + 1),
        (fixed_point, lambda x: 2 * x + 1),
        (fixed_point, lambda x: 1 - x),
        (fixed_point, lambda x: x + 1),
        (fixed_point, lambda x: 3.9 * x * (1 - x)),
    ],
)
def test_no_solution_raises(solve, function, scale):
    with pytest.raises(ConvergenceError, match="did not converge"):
        solve(lambda x: scale * function(x / scale), 0.2 * scale, max_iter=300)


def test_small_unknown_that_fails_is_not_hidden_by_a_large_one():
    with pytest.raises(ConvergenceError):
        fixed_point(lambda x: np.array([1e10, 1e-9 - x[1]]), np.zeros(2), max_iter=300)
    with pytest.raises(ConvergenceError):
        root(lambda x: np.array([x[0] - 1e10, x[1] ** 2 + 1e-18]), np.full(2, 1e-9))


@both
def test_failures_say_what_happened(solve):
    with pytest.raises(ConvergenceError, match="max_iter=2"):
        solve(np.cos, 5.0, max_iter=2)
    with pytest.raises(ConvergenceError, match="cannot start: x0 or .* holds NaN"):
        solve(np.sqrt, -1.0)
    c = np.array([0.1, 1.0, 0.2, 0.0, 2.0])
    with batch(5), pytest.raises(ConvergenceError, match="at 2 of the 5 time points"):
        solve(lambda x: x**2 + c, np.zeros(5))


@pytest.mark.parametrize("solve", [root, fixed_point])
@pytest.mark.parametrize(
    "function, x0, options, error, message",
    [
        (1.0, np.cos, {}, TypeError, "must be a function"),
        (np.cos, "one", {}, TypeError, "x0 is a str"),
        (np.cos, None, {}, ValueError, "x0 is empty"),
        (np.cos, np.ones(0), {}, ValueError, "x0 is empty"),
        (lambda x: x[:1], np.ones(2), {}, ValueError, r"shape \(1,\) for x of shape \(2,\)"),
        (lambda x: None, 1.0, {}, ValueError, "returned None"),
        (lambda x: "x", 1.0, {}, TypeError, "returned a str"),
        (np.cos, [1.0, 2.0], {}, ValueError, "structure of x0"),
        (np.cos, 1.0, {"rtol": -1}, ValueError, "rtol=-1"),
        (np.cos, 1.0, {"atol": np.nan}, ValueError, "atol=nan"),
        (np.cos, 1.0, {"max_iter": 0}, ValueError, "max_iter=0"),
    ],
)
def test_bad_input(solve, function, x0, options, error, message):
    with pytest.raises(error, match=message):
        solve(function, x0, **options)


def test_root_refuses_a_huge_dense_jacobian():
    with pytest.raises(ValueError, match="20000 unknowns.*tb.fixed_point"):
        root(np.sin, np.ones(20000))


def test_needs_numpy_alone():
    script = """
import sys
sys.modules.update(dict.fromkeys(["autograd", "jax", "scipy"]))
import numpy as np
from tapebraid import linalg
from tapebraid._model.implicit import fixed_point, root
assert abs(root(lambda x: x - np.cos(x), 1.0) - fixed_point(np.cos, 1.0)) < 1e-15
for A in (np.array([[2.0, 1], [0, 3]]), np.array([[1e9, 1], [0, 3]])):
    assert np.allclose(linalg.matvec(A, linalg.factorize(A)([1, 2])), [1, 2])
    assert np.allclose(A.T @ linalg.factorize(A)([1, 2], adjoint=True), [1, 2])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
