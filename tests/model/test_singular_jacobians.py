"""Steady states that conserve a total have a singular Jacobian, though round-off may hide it."""

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from through_steps import jvp, vjp

import tapebraid as tb
from tapebraid._engines.jax import double

P = np.array([0.3, 0.7])
REMEDY = "singular.*conserve a total, replace one"


def exchange(xp, p, speed=0.1):
    def g(x):
        flow = speed * (p[0] * x[0] - p[1] * x[1])
        return xp.stack([x[0] - flow, x[1] + flow])

    return g


def two_tanks(xp, p):
    return tb.fixed_point(exchange(xp, p), np.array([1.0, 0.0]))


def slow_tanks(xp, p):
    """The entries of x - g(x) are what is left of ones, so their round-off is far from relative."""
    return tb.fixed_point(exchange(xp, p, 1e-5), np.array([0.7, 0.3]))


def cycle_in_mixed_units(xp, p):
    units = np.array([1e-9, 1.0, 3e7])

    def rates(x):
        a, b, c = p[0] * x[0] / units[0], p[1] * x[1] / units[1], 0.11 * x[2] / units[2]
        return units * xp.stack([0.7 * (c - a), 1.3 * (a - b), (b - c) / 3])

    return tb.root(rates, units / np.array([0.3, 0.7, 0.11]))


def total_in_the_guess(xp, p):
    return tb.fixed_point(exchange(xp, P), p)


def markov_chain(xp, p):
    moves = np.random.default_rng(0).random((30, 30))
    moves /= moves.sum(axis=0)
    return tb.fixed_point(lambda x: p[0] * x + (1 - p[0]) * xp.dot(moves, x), p[1] * np.ones(30))


STEADY = [two_tanks, slow_tanks, cycle_in_mixed_units, total_in_the_guess, markov_chain]


@pytest.mark.parametrize("steady", STEADY)
def test_adjoint_is_refused_with_the_remedy(steady):
    with pytest.raises(tb.AdjointError, match=REMEDY):
        autograd.grad(lambda p: steady(anp, p)[1])(P)
    with pytest.raises(tb.AdjointError, match=REMEDY):
        vjp(lambda p: steady(anp, p)[1], (P,), 1.0)


@pytest.mark.parametrize("steady", STEADY)
def test_tangent_is_refused_with_the_remedy(steady):
    with pytest.raises(tb.AdjointError, match=REMEDY):
        autograd.make_jvp(lambda p: steady(anp, p))(P)(np.array([1.0, 0.0]))
    with pytest.raises(tb.AdjointError, match=REMEDY):
        jvp(lambda p: steady(anp, p), (P,), (np.array([1.0, 0.0]),))


@pytest.mark.parametrize("steady", STEADY)
def test_jax_gives_the_value_and_no_gradient(steady):
    with double():
        value, gradient = jax.jit(jax.value_and_grad(lambda p: steady(jnp, p)[1]))(P)
    assert float(value) == pytest.approx(steady(np, P)[1], rel=1e-12)
    assert np.isnan(gradient).any()


def test_jax_gives_no_tangent_by_iteration():
    with double():
        _, tangent = jax.jvp(jax.jit(lambda p: markov_chain(jnp, p)), (P,), (np.ones(2),))
    assert np.isnan(tangent).all()


def test_a_solve_names_the_cause():
    problem = tb.Problem(
        lambda u, p, at: u, lambda p: two_tanks(anp, p), [0, 1, 2], terminal=lambda u, p, at: u[1]
    )
    with pytest.raises(tb.AdjointError, match=REMEDY):
        tb.solve(problem, P)


def test_the_remedy_gives_the_gradient():
    def balance(x, p):
        return anp.stack([p[0] * x[0] - p[1] * x[1], x[0] + x[1] - 1])

    (gradient,) = vjp(lambda p: tb.root(balance, np.array([1.0, 0.0]), p)[1], (P,), 1.0)
    np.testing.assert_allclose(gradient, [0.7, -0.3], rtol=1e-14)


@pytest.mark.parametrize("dtype, leak, rtol", [(np.float64, 1e-10, 1e-5), (np.float32, 1e-4, 1e-2)])
def test_a_slow_leak_is_not_called_singular(dtype, leak, rtol):
    matrix = np.array([[1 + leak, -1], [-1, 1]], dtype)
    source = np.array([0, 1], dtype)

    def level(p):
        return tb.root(lambda x: anp.dot(matrix, x) - p * source, np.ones(2, dtype))[0]

    assert autograd.grad(level)(dtype(1)) == pytest.approx(1 / (matrix[0, 0] - 1), rel=rtol)
