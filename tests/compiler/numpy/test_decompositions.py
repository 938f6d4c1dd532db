"""np.linalg's decompositions against NumPy's finite differences, and at their special points."""

import numpy as np
import pytest
import scipy.linalg
from engines import ENGINES, check_step, solve
from numpy import linalg

import tapebraid as tb

pytestmark = pytest.mark.slow


def positive(a):
    return a @ a.conj().swapaxes(-1, -2) + np.eye(a.shape[-2]) + np.triu(a @ a.swapaxes(-1, -2), 1)


# Functions of a 5 × 5 matrix that has no symmetry, so that the triangle which is read matters.
FUNCTIONS = {
    "det": lambda a: [linalg.det(a[:n, :n]) for n in (1, 2, 3, 5)],
    "slogdet": lambda a: [*linalg.slogdet(a)],
    "cholesky": lambda a: [linalg.cholesky(positive(a))],
    "eigh": lambda a: [*linalg.eigh(a), *linalg.eigh(a, "U"), linalg.eigvalsh(a)],
    "eig": lambda a: [*linalg.eig(a), linalg.eigvals(a[:3, :3]) + 0j],
    "svd": lambda a: [x for b in (a, a[:2], a[:4], a[:, :2]) for x in linalg.svd(b, False)],
    "full svd": lambda a: [linalg.svd(a[:, :3]).U[:, :3], linalg.svd(a[:3]).Vh[:3]],
    "qr": lambda a: [*linalg.qr(a[:3]), *linalg.qr(a[:, :3]), linalg.qr(a[:, :2], "complete").R],
    "pinv": lambda a: [linalg.pinv(b, 1e-10) for b in (a[:3], a[:, :3], a[:, :2] @ a[:2])],
    "lstsq": lambda a: [linalg.lstsq(a[:, :3], a[:, 3], None)[i] for i in (0, 1, 3)],
    "norm": lambda a: [linalg.norm(a[:3], n) for n in ("nuc", 2, -2, 1, -1, np.inf, -np.inf)],
    "expm": lambda a: [scipy.linalg.expm(a)],
    "stacks": lambda a: [
        f(np.stack([a[:4, :4], a[1:, 1:]]))
        for f in (linalg.det, linalg.pinv, linalg.eigvalsh, lambda b: linalg.svd(b).U)
    ],
}


def check(name, function, a, chains=1):
    def step(u, p, at):
        return u[0], function(u[0] * p)

    check_step(name, step, (a, [np.array(x) for x in function(a)]), 1.0, chains=chains)


def matrix(kind):
    parts = np.random.default_rng(3).normal(size=(2, 5, 5))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", ["numpy", "autograd"])
def test_against_differences(name, function, kind):
    check(name, FUNCTIONS[function], matrix(kind), chains=2)


@pytest.mark.parametrize(("kind", "chains"), [(float, 3), (complex, 1)])
def test_as_machine_code(kind, chains):
    check("llvm", lambda a: [*linalg.eigh(a[:2, :2]), linalg.det(a)], matrix(kind), chains)


@pytest.mark.parametrize("name", ["numpy", "autograd"])
@pytest.mark.parametrize("zeros", [1, 2])
def test_the_determinant_of_a_singular_matrix(name, zeros):
    a = matrix(float)
    a[:zeros] = 0
    check(name, lambda a: [linalg.det(a) + 1], a)


RING, SITE = np.ones((3, 3)) - np.eye(3), np.diag([1.0, 0, 0])
SHEAR = np.eye(3, k=1) + np.eye(3, k=-1)
U0, T = np.array([1.0, 0.2, -0.5]), np.linspace(0, 1, 5)


def exponential(np, a, u):
    w, v = np.linalg.eigh(a + RING)
    return v @ (np.exp(-w) * (v.T @ u))


def logarithm(np, a, u):
    w, v = np.linalg.eigh(np.eye(3) + a[0, 0] * SHEAR)
    return u + v @ (np.log(w) * (v.T @ u))


def rotation(np, a, u):
    left, _, right = np.linalg.svd(np.eye(3) + a @ RING)
    return left @ right @ u


def defective(np, a, u):
    return u * np.abs(np.linalg.eigvals(np.eye(3) + np.eye(3, k=1) + RING @ a)).max()


def ground_state(np, a, u):
    return u * np.linalg.eigh(a - RING)[1][:, 0] ** 2


def partition_function(np, a, u):
    return u * np.exp(-np.linalg.eigvalsh(a + RING)).mean() / 2


def lowest(np, a, u):
    return u * np.linalg.eigvalsh(a + RING)[0]


def stepping(function, np, of_state):
    return lambda u, p, at: function(np, p * SITE * (1 + u[0] ** 2 if of_state else 1), u)


def first(u, p, at):
    return u[0]


@pytest.mark.parametrize("of_state", [False, True])
@pytest.mark.parametrize("function", [exponential, logarithm, rotation, defective])
@pytest.mark.parametrize("name", ["numpy", "autograd"])
def test_equal_values_are_refused(name, function, of_state):
    with pytest.raises(tb.AdjointError, match="eigenvalues"):
        solve(name, stepping(function, np, of_state), U0, T, 0.0, terminal=first)


def test_equal_values_are_refused_by_machine_code():
    with pytest.raises(tb.AdjointError, match="eigenvalues"):
        solve("llvm", stepping(exponential, np, True), U0, T, 0.0, terminal=first)


@pytest.mark.parametrize("function", [ground_state, partition_function, lowest])
@pytest.mark.parametrize("name", ENGINES)
def test_what_has_a_derivative_at_equal_values(name, function):
    step = stepping(function, np, True)

    def final(p):
        u = U0
        for _ in T[1:]:
            u = step(u, p, None)
        return u[0]

    grad = solve(name, step, U0, T, 0.0, terminal=first).grad
    assert grad == pytest.approx((final(1e-7) - final(-1e-7)) / 2e-7, rel=1e-6)


@pytest.mark.parametrize("function", [exponential, rotation])
def test_under_jax(function):
    jnp = pytest.importorskip("jax.numpy")
    step = tb.step(backend="jax")(stepping(function, jnp, True))
    problem = tb.Problem(step, U0, T, terminal=first)
    expected = solve("numpy", stepping(function, np, True), U0, T, 0.3, terminal=first).grad
    assert tb.solve(problem, 0.3, tb.Sequential()).grad == pytest.approx(expected)
    with pytest.raises(tb.NonFiniteError, match="eigenvalues"):
        tb.solve(problem, 0.0, tb.Sequential())
