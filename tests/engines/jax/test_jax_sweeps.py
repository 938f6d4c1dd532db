"""Compiled sweeps of many kinds of step, against JAX's own gradient of an unrolled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tapebraid as tb
from tapebraid._engines.jax.precision import double

STEPS = 3
RANDOM = np.random.default_rng(0)
SMALL, LARGE = RANDOM.normal(size=(4, 4)), RANDOM.normal(size=(1000, 1000)) / 30
KEY = jax.random.key(0)


def elementwise(u, p):
    waves = jnp.sin(p * u) + jnp.tanh(u) * jnp.arctan2(u, p) + jnp.cbrt(u) + jnp.expm1(-u)
    return waves + jnp.log1p(u**2) * lax.rsqrt(u) + u**p + jnp.clip(u, 0.6, 1.2) + u % 0.7


def stencil(u, p):
    padded = jnp.pad(u, 1)
    return p * (padded[2:] - padded[:-2]) + jnp.roll(u[::-1], 2) * u.mean() - u.max()


def control_flow(u, p):
    u = lax.cond(u[0] > 0.52, jnp.sin, jnp.cos, u)
    return lax.fori_loop(0, 3, lambda _, v: jnp.cos(p * v), u)


def scanned(u, p, **options):
    def trip(carry, row):
        total, count = carry
        total = 0.3 * total + p * row[0] * row[1].sum()
        return (total, count + 1), (jnp.sin(total), 0.25)

    rows = (u, jnp.outer(u, SMALL[0]))
    (total, count), (sines, quarters) = lax.scan(trip, (0.5, 0), rows, **options)
    return sines * quarters + total / count


def passing(u, p):
    (same, last), rows = lax.scan(lambda carry, x: ((carry[0], 0.5 * x), (x, carry[0])), (p, p), u)
    return same * last * rows[0] + rows[1]


sine = jax.custom_vjp(jnp.sin)
sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, bar: (bar * jnp.cos(x),))


def nested(u, p):
    return lax.fori_loop(0, 2, lambda i, v: 0.7 * scanned(v, p + i) + u, u)


def counted(u, p):
    """A while loop may steer a step, if no derivative passes through it."""
    limit, factor = lax.stop_gradient((9.0 * u[0], 1.0 + p))
    _, count = lax.while_loop(
        lambda x: 0.9 * x[0] < limit, lambda x: (1.1 * factor * x[0], x[1] + 1), (0.25, 0)
    )
    return p * u / count


# The rate, and the size of the state.
RATES = {
    "elementwise": (elementwise, 7),
    "stencil": (stencil, 1000),
    "control flow": (control_flow, 5),
    "unread arguments": (lambda u, p: np.arange(3.0) + 0 * lax.stop_gradient(p), 3),
    "matrix by vector": (lambda u, p: LARGE @ (p * u) + (u @ LARGE) * (u @ u) / 1e3, 1000),
    "matrix by matrix": (lambda u, p: (SMALL @ u.reshape(4, 4)).ravel() * p, 16),
    "fft": (lambda u, p: jnp.fft.irfft(jnp.fft.rfft(u) * p), 8),
    "scatter": (lambda u, p: u.at[np.array([0, 2])].add(p * u[:2]), 4),
    "sort": (lambda u, p: jnp.sort(jnp.sin(9 * u)) * p, 6),
    "solve": (lambda u, p: jnp.linalg.solve(SMALL + p * np.eye(4), u), 4),
    "random key": (lambda u, p: p * u * jax.random.normal(KEY, u.shape), 4),
    "scan": (scanned, 4),
    "scan backwards": (lambda u, p: scanned(u, p, reverse=True, unroll=2), 5),
    "scan without a carry": (lambda u, p: lax.map(lambda x: 0.3 * jnp.sin(p * x), u), 3),
    "nested loops": (nested, 3),
    "gradient of a scan": (jax.grad(lambda u, p: scanned(u, p) @ u), 4),
    "while": (counted, 3),
    "batched while": (lambda u, p: jax.vmap(counted, (0, None))(u[:, None], p)[:, 0], 3),
    "passing scan": (passing, 3),
    "custom_vjp": (lambda u, p: sine(p * u), 3),
    "checkpoint": (jax.checkpoint(control_flow), 3),
}


@pytest.mark.parametrize("name", RATES)
def test_a_sweep_is_right(name):
    rate, size = RATES[name]
    u0 = np.linspace(0.5, 1.5, size)

    def step(u, p, at):
        return u + at.dt * rate(u, p)

    def loop(p, u):
        for _ in range(STEPS):
            u = u + 0.125 * rate(u, p)
        return jnp.sum(u**2)

    t, terminal = 0.125 * np.arange(STEPS + 1), lambda u, p, at: jnp.sum(u**2)
    problem = tb.Problem(tb.step(backend="jax")(step), u0, t, terminal=terminal)
    result = tb.solve(problem, 0.8, tb.Sequential())
    with double():
        objective, (grad, grad_u0) = jax.jit(jax.value_and_grad(loop, (0, 1)))(0.8, u0)
    np.testing.assert_allclose([result.objective, result.grad], [objective, grad], rtol=1e-12)
    np.testing.assert_allclose(result.grad_u0, grad_u0, rtol=1e-10)
