"""What backend="jax" compiles, how long it keeps that, and that it is never stale."""

import gc
import weakref
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.jax import cache, kernel
from tapebraid._engines.jax.trace import JaxTrace

T = np.linspace(0, 1, 11)


@pytest.fixture
def compiled(monkeypatch):
    """The arguments of each program that is compiled."""
    found, get = [], cache.Programs.get

    def spy(self, key, function, arguments):
        if key not in self._compiled:
            found.append(arguments)
        return get(self, key, function, arguments)

    monkeypatch.setattr(cache.Programs, "get", spy)
    return found


def final(step, t=T, u0=1.0):
    return tb.Problem(tb.step(step, backend="jax"), u0, t, terminal=total)


def total(u, p, at):
    return jnp.sum(u)


def test_later_solves_compile_nothing(compiled):
    @tb.step(backend="jax")
    def step(u, p, at):
        return jax.lax.fori_loop(0, 2, lambda _, u: u - at.dt / 2 * p["k"] * jax.nn.relu(u), u)

    functions = {
        "u0": lambda p: p["k"] * jnp.ones(2),
        "objective": lambda u, p, at: at.dt * jnp.sum(u * p["c"]),
        "postprocess": lambda total, p: total**2,
    }
    method = tb.MGRIT(levels=2, transfer=tb.Transfer(lambda u, _: 2 * u, lambda u, _: u / 2))

    def solve(steps, k, comm=None):
        problem = tb.Problem(step, t=np.linspace(0, 1, steps + 1), **functions)
        return tb.solve(problem, {"k": k, "c": 2.0}, method, comm=comm)

    run_ranks(2, lambda comm: solve(80, 1.0, comm))
    assert compiled
    compiled.clear()
    result = solve(100, 0.5)
    run_ranks(3, lambda comm: solve(90, 2.0, comm))
    assert not compiled
    states = 0.5 * (1 - 0.0025) ** (2 * np.arange(1, 101))
    assert result.objective == pytest.approx((0.04 * states.sum()) ** 2, rel=1e-8)


def in_a_scan(u, a):
    return jax.lax.scan(lambda total, x: (total + a * x, None), 0.0, jnp.stack([u, u]))[0] / 2


def in_a_while_loop(u, a):
    def body(carry):
        return carry[0] + a, a * carry[1]

    return u * jax.lax.while_loop(lambda carry: carry[0] < a / 2, body, (0.0, 1.0))[1]


@pytest.mark.parametrize("scale", [in_a_scan, in_a_while_loop])
def test_a_number_in_a_loop_changes_without_compiling(scale, compiled):
    setting = [2.0]
    problem = final(lambda u, p, at: u + scale(p, setting[0]))
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == 20
    compiled.clear()
    setting[0] = 3.0
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == 30
    assert not compiled


def test_a_sparse_matrix_of_the_parameters_compiles_once(compiled):
    pattern = scipy.sparse.csr_array(np.eye(12)[::-1])

    def step(u, p, at):
        return tb.linalg.factorize(tb.linalg.sparse(jnp.full(12, p), pattern))(u)

    problem = final(step, t=[0, 1], u0=np.ones(12))
    tb.solve(problem, 2.0, tb.Sequential())
    compiled.clear()
    assert tb.solve(problem, 4.0, tb.Sequential()).grad == pytest.approx(-12 / 16)
    assert not compiled


def test_a_kept_factorisation_compiles_once(compiled):
    @lru_cache
    def solver(dt):
        return tb.linalg.factorize((1 + dt) * scipy.sparse.identity(3000, format="csc"))

    problem = final(lambda u, p, at: solver(at.dt)(p * u), u0=np.ones(3000))
    tb.solve(problem, 2.0, tb.Sequential())
    compiled.clear()
    assert tb.solve(problem, 1.1, tb.Sequential()).grad == pytest.approx(30000 / 1.1, rel=1e-12)
    assert not compiled


def test_programs_die_with_the_function():
    def step(u, p, at):
        return p * jax.nn.relu(u)

    tb.solve(final(step), 1.0, tb.Sequential())
    programs = cache.programs_of(step)
    assert programs._compiled
    alive = [weakref.ref(step), weakref.ref(programs)]
    del step, programs
    gc.collect()
    assert [ref() for ref in alive] == [None, None]


def test_changed_data_is_seen_without_compiling(compiled):
    data, setting = np.ones(10), {"scale": 1.0}
    problem = final(lambda u, p, at: u + setting["scale"] * p * jnp.asarray(data)[at.index])
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == 10
    compiled.clear()
    data[3], setting["scale"] = 5.0, 0.5
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == 7
    assert not compiled


def test_a_changed_custom_rule_is_seen():
    """Only the derivative changes, so this is for a tape: a solve would refuse it as wrong."""
    slope = np.zeros(3)
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], (slope.copy() * dx[0]).mean()))
    step, at = tb.step(lambda u, p, at: identity(u), backend="jax"), tb.TimePoint(0.0, 1.0)
    for expected in (2.0, 3.0):
        slope[:] = expected
        with tb.Tape() as tape:
            u = tape.state(1.0)
            v = step(u, None, at)
        assert tape.vjp([v], [1.0], [u])[0] == pytest.approx(expected)
        assert step.adjoint(1.0, None, at, 1.0)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "term",
    [
        lambda p, a: p * a if a > 2 else 2 * p,
        lambda p, a: p ** int(a),
        lambda p, a: jax.lax.cond(p > 0, lambda: a * p, lambda: p),
        lambda p, a: jax.lax.fori_loop(0, 1, lambda _, x: a * x, p),
        lambda p, a: jax.jit(lambda x: (np.full(20, a) * x).mean())(p),
    ],
    ids=["branch", "power", "cond", "loop", "array in a jit"],
)
def test_changed_code_is_seen(term):
    setting = [2.0]
    problem = final(lambda u, p, at: u + term(p, setting[0]))
    for setting[0] in (2.0, 3.0):
        assert tb.solve(problem, 1.0, tb.Sequential()).grad == pytest.approx(10 * setting[0])


def test_callbacks_with_other_data_are_other_programs():
    def key(scale):
        def call(x):
            return [jax.pure_callback(lambda x: scale * x, x, x)]

        return JaxTrace(call, [np.float32(1)]).key

    array = np.ones(())
    assert key(2.0) == key(2.0) != key(3.0)
    assert key(array) == key(array) != key(array + 1)


def test_controls_reach_programs_a_batch_at_a_time(compiled):
    steps = 30000
    step = tb.step(lambda u, p, at: u + at.dt * p["c"], backend="jax")
    t = np.linspace(0, 1, steps + 1)
    problem = tb.Problem(step, 0.0, t, lambda u, p, at: at.dt * p["c"] * u, per_step=["c"])
    result = tb.solve(problem, {"c": np.ones(steps)}, tb.MGRIT(levels=2))
    np.testing.assert_allclose(result.grad["c"], (steps + 1) / steps**2, rtol=1e-9)
    assert max(leaf.size for leaf in jax.tree.leaves(compiled)) <= 8192


def test_batches_shrink_for_large_intermediate_arrays(compiled):
    def cost(u, p, at):
        return jnp.sum(u * np.ones((512, 512)))

    step = tb.step(lambda u, p, at: u, backend="jax")
    problem = tb.Problem(step, 1.0, np.arange(20), cost)
    assert tb.solve(problem, None, tb.Sequential(), gradient=False).objective == 20 * 512**2
    assert sorted(len(arguments[2].u) for arguments in compiled)[-2] == 8  # of 2 MiB each


def test_slow_sweeps_come_back_to_python(monkeypatch):
    """With no patience each step is a call of its own, and the result is the same to the bit."""
    problem = final(lambda u, p, at: u + at.dt * jnp.sin(p * u), np.linspace(0, 1, 201))
    expected = tb.solve(problem, 0.7, tb.Sequential())
    counts, run = [], kernel.JaxKernel._run

    def spy(self, loop, point, part, *arguments):
        counts.append(part.stop - part.start)
        return run(self, loop, point, part, *arguments)

    monkeypatch.setattr(kernel, "PATIENCE", 0.0)
    monkeypatch.setattr(kernel.JaxKernel, "_run", spy)
    result = tb.solve(problem, 0.7, tb.Sequential())
    assert counts.count(1) > 380
    assert (result.objective, result.grad) == (expected.objective, expected.grad)
