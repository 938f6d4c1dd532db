"""A user's own settings of JAX change no result, and are left as they were."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tapebraid as tb

T = np.linspace(0, 1, 17)
DT, P = 1 / 16, 0.7


@pytest.fixture(params=["jax_disable_jit", "jax_enable_checks"])
def setting(request):
    jax.config.update(request.param, True)
    yield
    kept = getattr(jax.config, request.param)
    jax.config.update(request.param, False)
    assert kept


def halves(u, p, at):
    return lax.fori_loop(0, 2, lambda _, v: v - 0.5 * at.dt * p * v, u)


def implicit(u, p, at):
    return tb.root(lambda v: v - u + at.dt * p * v, u)


# The step, the factor by which it multiplies u, and that factor's derivative.
STEPS = {
    "loop": (halves, (1 - DT * P / 2) ** 2, -DT * (1 - DT * P / 2)),
    "root": (implicit, 1 / (1 + DT * P), -DT / (1 + DT * P) ** 2),
}


def fresh(function):
    """A step with no programs yet, so that they are compiled under the setting."""
    return tb.step(lambda u, p, at: function(u, p, at), backend="jax")


@pytest.mark.parametrize(
    ("name", "method"), [("loop", tb.MGRIT(levels=2)), ("root", tb.Sequential())]
)
def test_a_solve(setting, name, method):
    function, factor, slope = STEPS[name]
    problem = tb.Problem(fresh(function), np.ones(2), T, terminal=lambda u, p, at: jnp.sum(u))
    result = tb.solve(problem, P, method, rtol=1e-12)
    assert result.objective == pytest.approx(2 * factor**16, rel=1e-11)
    assert result.grad == pytest.approx(32 * factor**15 * slope, rel=1e-11)


def test_direct_calls(setting):
    function, factor, slope = STEPS["loop"]
    step, at = fresh(function), tb.TimePoint(0.0, DT)
    assert step(2.0, P, at) == pytest.approx(2 * factor, rel=1e-14)
    assert step.adjoint(2.0, P, at, 1.0) == pytest.approx((factor, 2 * slope), rel=1e-14)
    assert step.tangent(2.0, P, at, 1.0, 1.0) == pytest.approx(factor + 2 * slope, rel=1e-14)


def test_with_jit_disabled_a_direct_call_sees_numbers():
    seen = []

    def body(_, v):
        seen.append(float(v))
        return 2 * v

    step = fresh(lambda u, p, at: lax.fori_loop(0, 3, body, u))
    with jax.disable_jit():
        assert step(1.0, None, tb.TimePoint(0.0, DT)) == 8
    assert seen == [1, 2, 4]
