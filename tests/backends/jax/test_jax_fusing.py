"""Sweeps that are compiled to one function, against JAX's own gradient of an unrolled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tapebraid as tb
from tapebraid._backends.jax import cache, fusing
from tapebraid._backends.jax.precision import double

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


# The rate, the size of the state, and whether its sweeps may be fused.
RATES = {
    "elementwise": (elementwise, 7, True),
    "stencil": (stencil, 1000, True),
    "control flow": (control_flow, 5, True),
    "unread arguments": (lambda u, p: np.arange(3.0) + 0 * lax.stop_gradient(p), 3, True),
    "matrix by vector": (lambda u, p: LARGE @ (p * u) + (u @ LARGE) * (u @ u) / 1e3, 1000, True),
    "matrix by matrix": (lambda u, p: (SMALL @ u.reshape(4, 4)).ravel() * p, 16, False),
    "fft": (lambda u, p: jnp.fft.irfft(jnp.fft.rfft(u) * p), 8, False),
    "scatter": (lambda u, p: u.at[np.array([0, 2])].add(p * u[:2]), 4, False),
    "sort": (lambda u, p: jnp.sort(jnp.sin(9 * u)) * p, 6, False),
    "solve": (lambda u, p: jnp.linalg.solve(SMALL + p * np.eye(4), u), 4, False),
    "random key": (lambda u, p: p * u * jax.random.normal(KEY, u.shape), 4, False),
    "large": (lambda u, p: p * u, 2000, False),
}


@pytest.mark.parametrize("name", RATES)
def test_a_sweep_is_right_and_fused_where_it_can_be(name, monkeypatch):
    rate, size, fusable = RATES[name]
    u0, marks, compile_ = np.linspace(0.5, 1.5, size), [], cache._compile

    def spy(function, *arguments):
        program = compile_(function, *arguments)
        if "sweep" in function.func.__name__:
            marks.append('inlineable="false"' in program.as_text())
        return program

    def step(u, p, at):
        return u + at.dt * rate(u, p)

    def loop(p, u):
        for _ in range(STEPS):
            u = u + 0.125 * rate(u, p)
        return jnp.sum(u**2)

    monkeypatch.setattr(cache, "_compile", spy)
    t, terminal = 0.125 * np.arange(STEPS + 1), lambda u, p, at: jnp.sum(u**2)
    problem = tb.Problem(tb.step(backend="jax")(step), u0, t, terminal=terminal)
    result = tb.solve(problem, 0.8, tb.Sequential())
    with double():
        objective, (grad, grad_u0) = jax.jit(jax.value_and_grad(loop, (0, 1)))(0.8, u0)
    np.testing.assert_allclose([result.objective, result.grad], [objective, grad], rtol=1e-12)
    np.testing.assert_allclose(result.grad_u0, grad_u0, rtol=1e-10)
    assert set(marks) == {fusable and jax.__version_info__[:2] in fusing.RELEASES}
