"""The short cuts of an eager trace give what the general rules give, and are taken."""

import contextvars
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from engines import check_step

import tapebraid as tb
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.frontend import eager
from tapebraid._compiler.frontend.eager import recipes
from tapebraid._compiler.ir.core import Op
from tapebraid._engines import compiled as backend

U = np.random.default_rng(3).uniform(0.2, 0.8, (3, 4))
W = np.linspace(0.5, 1.5, 4)

# Each changes or replaces u, of shape (3, 4). The number p is 0.6.
COMMON = """
u = u + p * u - u / p + (2 - u) * (1 / u) - -u + abs(u - 0.5) * W + W / u
u = u**2 + u**3 + u**4.0 + u**7 + u**1.5 + u**-0.3 + p**5
u = np.sin(u) * np.maximum(u, p) + np.arctan2(W, u) * (u > p) + np.floor(3 * u)
u = u[::-1] * u[0] + u[:, -1, None] * u[2, 1] + u[..., ::2][1, 0] + u[1][u[1] > 0.3][0]
u = u * u[0][np.array([1, 1, 3, 0])] + u[0][-1]
u = u * np.sum(u) + np.mean(u, axis=0) + u.max(1)[:, None] * np.min(u) + np.sum(u, -1)[0]
u = (u @ W)[:, None] * (W @ W) + (u[:, 0] @ u) + np.dot(u[:, :3], u) + u[0] @ u[0] + u[1] @ W
u = np.roll(u, 1, axis=1) * np.where(u > 0.5, p, 0.1) + np.clip(u, 0.3, p) * np.linalg.norm(u)
u = np.concatenate([u[1:], u[:1]]) * np.array([p, 2.0, u[0, 0], p * p]) + np.stack([W, u[0], W])
u = np.pad(np.diff(u), ((0, 0), (1, 0))) + np.cumsum(u, 1) + np.sum(u, 0, keepdims=True)
u = np.linalg.solve(np.eye(3) + p * u[:, :3], u) + np.fft.irfft(np.fft.rfft(u) * 0.5)
"""
SHARING = """
row = u[0]; u *= u; u = u + row
row = u[1:][0]; twice = 2 * row; row += p; u = u * twice + row
v = u * p; part = v[:, 1:]; part[0] = p; part *= part; u = v + part[1, 1]
v = u * p; row = v[1]; v.shape = (12,); v[5] = p; u = u * row
v = np.zeros(4); before = u * v; v += u[0]; u = before + u * v
v = W.copy(); u = u * v; v[:] = 3; u = u + np.where(u > 0.5, v, p); v[:] = 5
k = np.array([0, 2]); v = u[0][k]; k[:] = 1; u = u * v[1]
v = np.roll(u, 1); w = np.roll(u, 1); v[0] = p; u = v * w
v = np.diff(u, 0); v[0] = p
np.nan_to_num(u, copy=False); u[0] *= p
"""


def step_of(line):
    names = {"np": np, "W": W}
    exec(f"def step(u, p, at):\n    {line}\n    return u", names)
    return names["step"]


@pytest.mark.parametrize("line", COMMON.strip().splitlines() + SHARING.strip().splitlines())
def test_against_differences(line):
    check_step("autograd", step_of(line), U, 0.6, chains=4)


@pytest.mark.parametrize("line", COMMON.strip().splitlines()[:-1])
def test_common_operations_never_reach_the_general_rules(line, monkeypatch):
    adjoint = backend.repeated_adjoint(step_of(line))
    first, _ = (adjoint(U, np.float64(0.6), None, U) for _ in range(2))
    monkeypatch.setattr(Op, "make", None)
    third = adjoint(U, np.float64(0.6), None, U)
    np.testing.assert_array_equal(third[0], first[0])


@pytest.mark.parametrize("line", COMMON.strip().splitlines())
def test_the_safer_rules_agree(line, monkeypatch):
    """They move the square root off zero, and so compute all that follows it again."""
    monkeypatch.setattr(eager, "_is_finite", lambda x: False)
    check_step("autograd", step_of(f"u = np.sqrt(u); {line}"), U, 0.6)


@pytest.mark.parametrize("line", COMMON.strip().splitlines())
def test_second_derivatives(line):
    step, direction = step_of(line), U[::-1].copy()

    def slope(u, p, at):
        moved = backend.BACKEND.dual(lambda x: [step(1 * x[0], p, at)], [u], [direction])
        return moved[1][0]

    check_step("autograd", slope, U, 0.6)


def test_a_long_chain_of_views():
    def last(u):
        for _ in range(1999):
            u = u[1:]
        return u.reshape(1, 1)

    assert backend.vjp(last, (np.ones(2000),), (), np.ones((1, 1)))[0].nonzero() == ([1999],)


def test_a_write_from_another_thread_is_seen():
    def step(u, p, at):
        v = u * p
        row = v[0]
        with ThreadPoolExecutor(1) as pool:
            pool.submit(contextvars.Context().run, row.write, 0, (p * p).node).result()
        return v * 2

    def own(u, p, at):
        v = u * p
        v[0, 0] = p * p
        return v * 2

    adjoint = backend.calls.EagerFunction(step)
    found = adjoint.at("vjp", (U, 0.6), (None,), U, confirm=False)
    assert found[1] == pytest.approx(backend.vjp(own, (U, 0.6), (None,), U)[1])


def test_pythons_numbers_keep_their_errors():
    def step(u, p, at):
        try:
            return u * (1 / (p - 0.5))
        except ZeroDivisionError:
            return u * p * ((p > 0) + (-p < 0))

    assert backend.vjp(step, (W, 0.5), (None,), W)[1] == pytest.approx(2 * W @ W)


def test_an_infinite_slope_inside_a_call_is_judged_by_the_safer_rules():
    def step(u, p, at):
        return np.where(u > 0, np.array([np.linalg.norm(u * p, 3), p]), p * u)

    u_bar, p_bar = backend.vjp(step, (np.zeros(2), 0.5), (None,), np.ones(2))
    assert (u_bar.tolist(), p_bar) == ([0.5, 0.5], 0)


def test_a_rule_that_differs_from_numpy_is_refused(monkeypatch):
    monkeypatch.setattr(recipes, "_shared_recipe", recipes._traced_recipe)
    monkeypatch.setitem(FUNCTIONS, np.roll, lambda a, shift: a * 2)
    with pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        backend.vjp(lambda u: np.roll(u, 1), (W,), (), W)


def test_lengths_that_never_repeat_get_few_recipes(monkeypatch):
    made, make = [], recipes._traced_recipe
    monkeypatch.setattr(recipes, "_shared_recipe", lambda *key: made.append(key) or make(*key))
    adjoint = backend.repeated_adjoint(lambda u, p, at: np.roll(u[:at], 1)[0] * p)
    u = np.arange(200.0)
    for n in range(2, 200):
        assert adjoint(u, 2.0, n, 1.0)[1] == n - 1
    assert len(made) == 128


def test_real_and_complex_operands_mix():
    line = "z = np.fft.fft(u) * p + 1j * u - (2 + 1j) / u; u = abs(z * z / (1 + p * W**2) + z)"
    check_step("autograd", step_of(line), U, 0.6, chains=4)


def test_the_solves_of_linalg_never_reach_the_general_rules(monkeypatch):
    matrix = scipy.sparse.diags([1.0, -3, 0.5], [-1, 0, 1], (4, 4), format="csr")
    solve = tb.linalg.factorize(matrix)

    def step(u, p, at):
        v = solve(tb.linalg.matvec(matrix, u * u) + p * solve(u, adjoint=True))
        return tb.linalg.solve_banded((1, 0), np.stack([2 + u, p * W]), v)

    check_step("autograd", step, U[0], 0.6, chains=4)
    with monkeypatch.context() as patch:
        patch.setattr(eager, "_is_finite", lambda x: False)
        check_step("autograd", lambda u, p, at: step(np.sqrt(u), p, at), U[0], 0.6)
    expected = backend.vjp(step, (U[0], 0.6), (None,), W)
    monkeypatch.setattr(Op, "make", None)
    np.testing.assert_array_equal(backend.vjp(step, (U[0], 0.6), (None,), W)[0], expected[0])


def test_a_sparse_matrix_may_be_refilled_before_the_reverse_pass():
    def step(u):
        matrix = scipy.sparse.identity(4, format="csr")
        v = tb.linalg.matvec(matrix, u)
        matrix.data[:] = 5
        return v

    np.testing.assert_array_equal(backend.vjp(step, (U[0],), (), W)[0], W)
