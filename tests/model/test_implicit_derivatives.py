"""Derivatives of tb.root and tb.fixed_point under autograd, in a step, and under JAX."""

import tracemalloc
from collections import namedtuple
from functools import partial
from itertools import product
from types import SimpleNamespace

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from test_implicit import DOTTIE, RATES, as_root, batch, both, robertson, robertson_step
from through_steps import jvp, vjp

from tapebraid import linalg
from tapebraid._engines.jax import double
from tapebraid._errors import AdjointError
from tapebraid._model.implicit import fixed_point, root
from tapebraid._numerics.batch import batch_size

pytestmark = pytest.mark.slow


def by_autograd(function, p):
    """The Jacobian of a function of a vector, by rows and by columns."""
    pull, y = autograd.make_vjp(partial(function, anp))(p)
    push = autograd.make_jvp(partial(function, anp))(p)
    rows = [pull(e) for e in np.eye(len(y), dtype=y.dtype)]
    return np.array(rows), np.array([push(e)[1] for e in np.eye(len(p), dtype=p.dtype)]).T


def by_step(function, p):
    f = partial(function, anp)
    rows = [vjp(f, (p,), e)[0] for e in np.eye(len(f(p)), dtype=p.dtype)]
    columns = [jvp(f, (p,), (e,)) for e in np.eye(len(p), dtype=p.dtype)]
    return np.array(rows), np.array(columns).T


def by_jax(function, p):
    f = partial(function, jnp)
    with double():
        return jax.device_get(jax.jit(lambda p: (jax.jacrev(f)(p), jax.jacfwd(f)(p)))(p))


def complex_step(function, p):
    return np.array([function(p + 1e-40j * e).imag * 1e40 for e in np.eye(len(p))]).T


def assert_jacobians(differentiate, function, p, expected, rtol=1e-12, atol=1e-14):
    for jacobian in differentiate(function, p):
        np.testing.assert_allclose(jacobian, expected, rtol=rtol, atol=atol)


def iterated(g, x, *args, count=300):
    for _ in range(count):
        x = g(x, *args)
    return x


traced = pytest.mark.parametrize("differentiate", [by_autograd, by_step])
everywhere = pytest.mark.parametrize("differentiate", [by_autograd, by_step, by_jax])


@everywhere
def test_robertson(differentiate):
    steps = np.logspace(-4, 3, 8)

    def loop(p):
        u, states = np.array([1.0, 0, 0]), []
        for dt in steps:
            u = robertson_step(u, RATES * p, dt)
            states.append(u)
        return np.concatenate(states)

    def function(xp, p):
        def step(u, dt):
            return (root(robertson, u, u, RATES * p, dt, xp),) * 2

        u, states = np.array([1.0, 0, 0]), []
        if xp is jnp:
            return jax.lax.scan(step, u, steps)[1].ravel()
        for dt in steps:
            u, _ = step(u, dt)
            states.append(u)
        return xp.concatenate(states)

    assert_jacobians(differentiate, function, np.ones(3), complex_step(loop, np.ones(3)), 1e-9, 0)


@traced
@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 2e-4)])
def test_robertson_batch_with_a_step_for_each_point(differentiate, dtype, rtol):
    steps, u = np.logspace(-4, 3, 8).astype(dtype), np.array([1, 0, 0], dtype)

    def function(xp, p):
        with batch(8):
            start = np.tile(u[:, None], 8)
            return xp.ravel(root(robertson, start, start, p, steps, xp)[1:])

    def loop(p):
        return np.stack([robertson_step(u, p, float(dt)) for dt in steps], axis=1)[1:].ravel()

    # Sensitivities to relative changes, each against the largest of its row.
    expected = complex_step(loop, RATES) * RATES
    for jacobian in differentiate(function, RATES.astype(dtype)):
        assert jacobian.dtype == dtype
        assert np.all(abs(jacobian * RATES - expected) < rtol * abs(expected).max(axis=1)[:, None])


@pytest.mark.parametrize(
    "differentiate, solve, n",
    [
        *product([by_autograd, by_step], [fixed_point, as_root], [1, 5, 60]),
        (by_jax, as_root, 5),
        (by_jax, fixed_point, 60),
    ],
)
def test_coupled_system(differentiate, solve, n):
    matrix = np.random.default_rng(n).standard_normal((n, n)) * 0.2 / n**0.5

    def g(x, xp, p, label):
        assert label == "any object"
        return xp.sin(xp.dot(matrix, x) + p["shift"][0]) * p["gain"]

    def function(xp, p, solve=solve):
        return solve(g, np.zeros(n), xp, {"gain": p[0], "shift": (p[1], None)}, "any object")[:3]

    p = np.array([0.9, 0.4])
    expected = complex_step(partial(function, np, solve=iterated), p)
    assert_jacobians(differentiate, function, p, expected)


@everywhere
def test_nested_complex_unknowns(differentiate):
    def function(xp, p):
        c = p[0] + 1j * p[1]

        def g(x):
            return {"b": 0.5 * x["b"] + xp.imag(x["z"]), "z": c + 0.5j * xp.conj(x["z"])}

        x = fixed_point(g, {"z": 0j, "b": np.zeros(1)})
        return xp.stack([xp.real(x["z"]), xp.imag(x["z"]), x["b"][0]])

    expected = np.array([[4, 2], [2, 4], [4, 8]]) / 3
    assert_jacobians(differentiate, function, np.array([1.0, 2.0]), expected)


@traced
def test_solve_within_a_solve(differentiate):
    def function(xp, p):
        def square_root(a):
            return fixed_point(lambda y: (y + a / y) / 2, 1.0)

        return root(lambda x: square_root(x) - p, np.ones(2))

    assert_jacobians(differentiate, function, np.array([1.5, 2.0]), np.diag([3.0, 4.0]))


@traced
def test_large_system_through_a_factorisation(differentiate):
    n = 5000
    solve = linalg.factorize(scipy.sparse.diags([-1.0, 3.0, -0.5], [-1, 0, 1], (n, n)))

    def function(xp, p, iterate=fixed_point):
        return iterate(lambda x: solve(p[0] - p[1] * x**3), np.zeros(n))[:2]

    p = np.array([1.0, 0.2])
    expected = complex_step(partial(function, np, iterate=partial(iterated, count=40)), p)
    assert_jacobians(differentiate, function, p, expected)


@traced
@both
@pytest.mark.parametrize("n, k", [(2, 5), (4, 3), (30, 4)])
def test_batches(differentiate, solve, n, k):
    u = np.random.default_rng(0).random((n, k))

    def function(xp, p, solve=solve):
        def g(x, shared, each):
            assert batch_size.get() == k
            return u * each + 0.4 * shared * xp.sin(xp.roll(x, 1, axis=0))

        with batch(k):
            return xp.ravel(solve(g, u, p[0], p[1:])[0])

    p = np.linspace(1, 2, k + 1)
    expected = complex_step(partial(function, np, solve=iterated), p)
    assert_jacobians(differentiate, function, p, expected)


@traced
@both
@pytest.mark.parametrize("k", [3, 40])
@pytest.mark.parametrize("coupling", [0.5, 1e-10])
def test_last_axis_that_only_looks_like_time(differentiate, solve, k, coupling):
    matrix = 0.3 * np.eye(k)
    matrix[0, -1] = coupling

    def function(xp, p):
        with batch(k):
            return solve(lambda x: xp.dot(matrix, x) + p, np.ones(k))[:2]

    expected = np.linalg.inv(np.eye(k) - matrix)[:2]
    assert_jacobians(differentiate, function, np.ones(k), expected, atol=1e-25)


@traced
def test_guess_has_no_derivative(differentiate):
    def function(xp, p):
        return fixed_point(xp.cos, p) + fixed_point(lambda x, p: 2 * p, p, p)

    assert_jacobians(differentiate, function, np.ones(2), 2 * np.eye(2))


@traced
@pytest.mark.parametrize("n", [1, 30])
def test_guess_on_a_repelling_fixed_point(differentiate, n):
    def function(xp, p):
        return fixed_point(lambda x: 3 * x + p[0], np.zeros(n))[:1]

    assert_jacobians(differentiate, function, np.zeros(1), [[-0.5]])


@pytest.mark.parametrize("n", [2, 40])
def test_adjoint_does_not_grow_with_the_iterations(n):
    pulls = []
    counted = autograd.extend.primitive(lambda x: x)
    autograd.extend.defvjp(counted, lambda *_: lambda bar: pulls.append(None) or bar)

    def cost(rate):
        def total(p):
            return anp.sum(fixed_point(lambda x: rate * counted(x) + p, np.zeros(n)))

        pulls.clear()
        tracemalloc.start()
        gradient = autograd.grad(total)(1.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert gradient == pytest.approx(n / (1 - rate), rel=1e-12)
        return len(pulls), peak

    cost(0.7), cost(0.7)
    (few, small), (many, large) = cost(0.7), cost(0.99)  # about 100 and 3500 iterations
    assert many <= few <= 2 * n + 2
    assert large < 2 * small


Pair = namedtuple("Pair", "a b")


@traced
@pytest.mark.parametrize(
    "capture",
    [
        lambda p: lambda x: x**2 - p,
        lambda p: lambda x, q=p: x**2 - q,
        lambda p: partial(lambda x, q: x**2 - q, q=p),
        lambda p: (lambda q: lambda x: x**2 - q["pair"].b)({"pair": Pair(None, p)}),
        lambda p: (lambda helper: lambda x: x**2 - helper())(lambda: p),
    ],
)
def test_closures_are_differentiated(differentiate, capture):
    p = np.array([4.0])
    assert_jacobians(differentiate, lambda xp, p: root(capture(p), np.ones(1)), p, [[0.25]])


@traced
@pytest.mark.parametrize("argument, slope", [(lambda p: 0.0, 1.0), (lambda p: p, 2.0)])
def test_value_hidden_in_an_object(differentiate, argument, slope):
    def function(xp, p):
        model = SimpleNamespace(p=p)
        return root(lambda x, a: x - a - model.p, np.ones(1), argument(p))

    assert_jacobians(differentiate, function, np.ones(1), [[slope]])


def test_traced_containers_as_arguments():
    gradient = autograd.grad(lambda p: root(lambda x, p: p["a"] * x - p["b"][1], 0.0, p))
    assert gradient({"a": 2.0, "b": (0.0, 6.0)}) == {"a": -1.5, "b": (0.0, 0.5)}


@traced
def test_constants_may_change_after_the_solve(differentiate):
    def function(xp, p):
        scratch = np.zeros(1)
        for c in (2.0, 3.0):
            scratch[:] = c
            p = root(lambda x, p, s: c * s * scratch * x - p, p, p, scratch)  # noqa: B023
        return p

    assert_jacobians(differentiate, function, np.ones(1), [[1 / 216]])


@traced
def test_attribute_that_changes_after_the_solve(differentiate):
    def function(xp, p):
        model = SimpleNamespace(c=2.0)
        x = root(lambda x: model.c * x - p, 0.0)
        model.c = 3.0
        return x

    def nested(xp, p):
        return root(lambda x: x - function(xp, p), 0.0)

    assert_jacobians(differentiate, function, np.ones(1), [[0.5]])
    assert_jacobians(differentiate, nested, np.ones(1), [[0.5]])


@traced
def test_plain_numpy_inside_is_right_or_refused(differentiate):
    def function(xp, p):
        return root(lambda x: 3 * x + np.roll(x, 1) - p, np.ones(2))

    try:
        jacobians = differentiate(function, np.ones(2))
    except AdjointError as error:
        assert "autograd.numpy" in str(error)
    else:
        np.testing.assert_allclose(jacobians, [np.linalg.inv([[3, 1], [1, 3]])] * 2)


def test_singular_jacobian_is_refused():
    with pytest.raises(AdjointError, match="singular at the solution"):
        autograd.grad(lambda p: root(lambda x: x**2 - p, 0.0))(0.0)


@both
@pytest.mark.parametrize("n", [1, 30])
def test_higher_derivatives_under_autograd(solve, n):
    def square_root(p):
        return solve(lambda x: x - 0.3 * (x**2 - p), np.ones(n))[0]

    first = autograd.grad(square_root)
    assert autograd.grad(first)(2.0) == pytest.approx(-(2**-1.5) / 4, rel=1e-12)
    assert autograd.make_jvp(first)(2.0)(1.0)[1] == pytest.approx(-(2**-1.5) / 4, rel=1e-12)
    assert autograd.grad(autograd.grad(first))(2.0) == pytest.approx(3 * 2**-2.5 / 8, rel=1e-12)


def test_rule_in_plain_numpy_beside_a_captured_value():
    cube = autograd.extend.primitive(lambda x: x**3)
    autograd.extend.defvjp(cube, lambda _, x: lambda bar: 3 * float(x) ** 2 * float(bar))
    slope = autograd.grad(lambda p: root(lambda x: p * cube(x) - 16, 1.0))(2.0)
    assert slope == pytest.approx(-1 / 3, rel=1e-13)


def test_jax_batches_and_gives_nan_only_where_it_fails():
    c = np.array([0.1, 1.0, 0.2])
    for solve in (fixed_point, as_root):
        with double():
            x = np.asarray(jax.jit(jax.vmap(partial(solve, lambda x, c: x**2 + c, 0.0)))(c))
        np.testing.assert_allclose(x[::2], 0.5 - np.sqrt(0.25 - c[::2]), rtol=1e-15)
        assert np.isnan(x[1])


@both
def test_jax_in_float32(solve):
    f = jax.jit(jax.value_and_grad(lambda p: solve(lambda x: p * jnp.cos(x), p, rtol=1e-7)))
    with double():
        x, slope = jax.device_get(f(np.float32(1)))
    assert x.dtype == np.float32
    np.testing.assert_allclose([x, slope], [DOTTIE, DOTTIE / (1 + np.sin(DOTTIE))], rtol=1e-6)


@both
def test_jax_with_cancellation(solve):
    u = np.geomspace(1e-17, 1e-5, 150)
    with double():
        x = np.asarray(jax.vmap(lambda u: solve(lambda x: u - 0.6 * (jnp.exp(x) - 1), u))(u))
    assert abs(x + 0.6 * np.expm1(x) - u).max() < 4e-16
