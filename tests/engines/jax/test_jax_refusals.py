"""What JAX cannot do is an error that gives the remedy."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tapebraid as tb

T = np.linspace(0, 1, 401)
DATA = np.ones(401)


def solve(step, method=None, objective=lambda u, p, at: jnp.sum(u), backend="jax"):
    step = step if hasattr(step, "backend") else tb.step(step, backend=backend)
    return tb.solve(tb.Problem(step, np.ones(2), T, objective), 0.5, method or tb.MGRIT())


def assign(u, p, at):
    u[0] = 0.0
    return u


def fill(u, p, at):
    v = np.zeros(2)
    v[0] = u[1]
    return v


@pytest.mark.parametrize(
    ("step", "remedy"),
    [
        (lambda u, p, at: u if at.t < 0.5 else p * u, "jnp.where"),
        (lambda u, p, at: np.sin(u), "jax.numpy"),
        (lambda u, p, at: u * math.exp(p), "in place of math"),
        (lambda u, p, at: u * DATA[at.index], r"jnp.asarray\(data\)\[at.index\]"),
        (lambda u, p, at: u * [1.0, 2.0][at.index % 2], r"jnp.asarray\(data\)\[at.index\]"),
        (lambda u, p, at: u * {}.setdefault(at.t, 1.0), "Cache by at.level"),
        (lambda u, p, at: u * u[u > 0].sum(), "mask"),
        (assign, r"v.at\[i\].set"),
        (fill, "jax.numpy"),
    ],
)
def test_what_cannot_be_traced_is_refused_at_once(step, remedy):
    calls = []
    with pytest.raises(tb.AdjointError, match=remedy) as caught:
        solve(lambda *arguments: (calls.append(1), step(*arguments))[1])
    assert "test_jax_refusals.py, line" in str(caught.value)
    assert len(calls) == 1


def test_while_loop_has_states_but_no_adjoint():
    levels = []

    @tb.step(backend="jax")
    def step(u, p, at):
        levels.append(at.level)
        return jax.lax.while_loop(lambda v: v[0] > 0.3, lambda v: p * v, u)

    with pytest.raises(tb.AdjointError, match=r"tb\.root or tb\.fixed_point"):
        solve(step)
    assert len(levels) == len(set(levels))
    with pytest.raises(tb.AdjointError, match="while_loop"):
        step.adjoint(np.ones(2), 0.5, tb.TimePoint(0.0, 0.1), np.ones(2))
    assert tb.solve(tb.Problem(step, np.ones(2), T), 0.5, tb.Sequential()).final[0] == 0.25


@pytest.mark.parametrize(
    "options",
    [
        {"step": lambda u, p, at: u[0]},
        {"step": lambda u, p, at: None},
        {"step": lambda u, p, at: (u, u)},
        {"step": lambda u, p, at: 1j * u},
        {"step": lambda u, p, at: "u"},
        {"step": lambda u, p, at: u, "objective": lambda u, p, at: u},
    ],
)
def test_a_wrong_result_gives_the_same_error_as_with_autograd(options):
    errors = []
    for backend in ("jax", "autograd"):
        with pytest.raises((ValueError, TypeError)) as caught:
            solve(**{"objective": lambda u, p, at: u[0]} | options, backend=backend)
        errors.append(repr(caught.value))
    assert errors[0] == errors[1]


def test_a_hand_written_adjoint_of_the_wrong_shape():
    step = tb.step(lambda u, p, at: u, backend="jax")
    step.def_adjoint(lambda u, p, at, bar: (bar, bar))
    with pytest.raises(tb.AdjointError, match=r"shape \(2,\) in place of \(\)"):
        solve(step, tb.Sequential())


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(levels=2)])
def test_nan_is_traced_to_its_index(method):
    with pytest.raises(tb.NonFiniteError, match=r"from the step .* at index 123 "):
        solve(lambda u, p, at: jnp.where(at.index == 123, jnp.nan, u), method)
    with pytest.raises(tb.NonFiniteError, match=r"adjoint of the step .* at index 123 "):
        solve(lambda u, p, at: u + 1e-9 * jnp.sqrt(p - 0.5 + (at.index != 123)), method)


def test_constants_rounded_outside_a_solve():
    def states(constant, dtype=float):
        step = tb.step(lambda u, p, at: u * constant, backend="jax")
        return tb.solve(tb.Problem(step, np.ones(2, dtype), [0, 1]), None).final

    with pytest.warns(UserWarning, match="make constants with NumPy"):
        states(jnp.array([0.1, 0.2]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert states(np.array([0.1, 0.2]))[0] == 0.1
        assert states(jnp.array([0.5, 3.0]))[0] == 0.5
        assert states(jnp.array([0.1, 0.2]), "f")[0] == np.float32(0.1)


def test_a_list_in_p_is_named():
    problem = tb.Problem(tb.step(backend="jax")(lambda u, p, at: u + p), np.ones(2), [0, 1])
    with pytest.raises(TypeError, match="needs an array where it is given a list"):
        tb.solve(problem, [1.0, 2.0], tb.Sequential())


def test_an_int_in_p_serves_as_a_count():
    step = tb.step(backend="jax")(lambda u, p, at: sum(u for _ in range(p)))
    assert tb.solve(tb.Problem(step, np.ones(2), [0, 1]), 2).final.tolist() == [2, 2]
