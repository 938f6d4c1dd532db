"""backend="jax" against a plain loop that autograd differentiates."""

import autograd.numpy as anp
import jax
import jax.numpy as jnp
import loops
import numpy as np
import pytest
import scipy.sparse

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.jax.staging import cut
from tapebraid._engines.rules import FiniteDifferenceWarning

T = np.linspace(0, 1, 81)
DATA = np.cos(3 * T)
AT = tb.TimePoint(0.3, 0.1, 7)


def assert_close(found, expected, rtol=1e-9):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=rtol, atol=rtol * np.abs(y).max())


def assert_right(result, problem, p, rtol=1e-9):
    found = (result.objective, result.grad, result.grad_u0)
    assert_close(found, loops.sequential(problem, p), rtol)


def rich(xp, t):
    """Nested, partly complex, with controls, data, times and every undecorated function."""
    lookup = jnp.asarray if xp is jnp else np.asarray

    @tb.step(backend="jax" if xp is jnp else "autograd")
    def step(u, p, at):
        assert xp is anp or (list(u) == ["y", "wave"] and list(p) == list(P))
        y = u["y"] + at.dt * (p["control"] * xp.sin(at.t) - p["rate"] * u["y"] ** 2)
        return {"wave": (u["wave"][0] * xp.exp(at.dt * p["phase"] * y[0]),), "y": y}

    def misfit(u, p, at):
        residual = xp.real(u["wave"][0]) - lookup(DATA)[at.index]
        return at.dt * (residual**2 + xp.sum(p["control"] ** 2 * u["y"]))

    return tb.Problem(
        step,
        lambda p: {"y": p["rate"] * np.array([1.0, 0.1]), "wave": (1 + 0.5j,)},
        t,
        misfit,
        terminal=lambda u, p, at: at.t * xp.imag(u["wave"][0]),
        postprocess=lambda total, p: total**2 + xp.sum(p["control"]) * p["rate"],
        per_step=["control"],
    )


P = {
    "rate": 0.7,
    "control": np.sin(np.arange(160.0)).reshape(80, 2),
    "phase": -0.2 + 1j,
    "idle": np.ones(3),
}


@pytest.fixture(scope="module")
def uniform():
    return rich(jnp, T)


@pytest.mark.parametrize(
    ("method", "adjoint"),
    [
        (tb.Sequential(), "frozen"),
        (tb.Sequential(checkpoints=4), "frozen"),
        (tb.MGRIT(levels=3), "frozen"),
        (tb.MGRIT(levels=2), "piggyback"),
    ],
)
def test_gradient_matches_a_loop(uniform, method, adjoint):
    result = tb.solve(uniform, P, method, adjoint=adjoint, rtol=1e-11)
    assert_right(result, rich(anp, T), P)
    assert list(result.grad) == list(P) and list(result.final) == ["y", "wave"]
    assert not jax.config.jax_enable_x64


def test_ranks_agree_with_a_loop(uniform):
    method = tb.MGRIT(levels=2)
    for result in run_ranks(3, lambda comm: tb.solve(uniform, P, method, comm=comm, rtol=1e-11)):
        assert_right(result, rich(anp, T), P)


def test_non_uniform_grid():
    result = tb.solve(rich(jnp, T**1.5), P, tb.MGRIT(levels=2), rtol=1e-11)
    assert_right(result, rich(anp, T**1.5), P)


def test_wake_matches_its_hand_written_adjoint():
    """The sweeps are long enough to be cut into several calls."""
    found, expected = (
        tb.solve(models.wake(1500, backend), 2.0, tb.Sequential()) for backend in ("jax", "manual")
    )
    assert_close((found.objective, found.grad), (expected.objective, expected.grad), 1e-11)


def test_what_at_holds():
    seen = set()

    @tb.step(backend="jax")
    def step(u, p, at):
        assert isinstance(at.t, jax.Array) and at.t.shape == at.index.shape == ()
        seen.add((type(at.level), at.level, type(at.dt), at.dt))
        return u + at.dt * (at.index / 80 - at.t + 1)

    result = tb.solve(tb.Problem(step, 0.0, T), None, tb.MGRIT(levels=2))
    assert seen == {(int, 0, float, 1 / 80), (int, 1, float, 4 / 80)}
    assert_close(result.states(), T, 1e-13)


def test_float32_stays_float32():
    def build(xp, backend):
        def step(u, p, at):
            v = u + at.dt * (xp.cos(at.t) - p * u)
            assert backend != "jax" or v.dtype == np.float32
            return v

        step = tb.step(step, backend=backend)
        return tb.Problem(step, np.ones(2, "f"), T, lambda u, p, at: at.dt * xp.sum(u * u))

    result = tb.solve(build(jnp, "jax"), np.float32(0.5), tb.MGRIT(levels=2))
    assert result.final.dtype == result.grad.dtype == np.float32
    assert_right(result, build(anp, "autograd"), 0.5, 1e-4)


def test_no_parameters():
    step = tb.step(lambda u, p, at: u * (1 - at.dt), backend="jax")
    problem = tb.Problem(step, 1, T, terminal=lambda u, p, at: u)
    result = tb.solve(problem, None, tb.Sequential())
    assert result.grad is None
    assert result.grad_u0 == pytest.approx((79 / 80) ** 80, rel=1e-13)


def test_coarsening_in_space():
    def build(xp, backend):
        def step(u, p, at):
            return u + at.dt * p * (len(u) / 8) ** 2 * (xp.roll(u, 1) - 2 * u + xp.roll(u, -1))

        u0 = np.sin(np.arange(8) * np.pi / 4)
        return tb.Problem(tb.step(step, backend=backend), u0, T, lambda u, p, at: xp.sum(u * u))

    # One is traced, and the other is NumPy with its adjoint.
    prolong = (lambda u, level: np.repeat(np.array(u), 2), lambda u, _, bar: bar[::2] + bar[1::2])
    transfer = tb.Transfer(lambda u, level: (u[::2] + u[1::2]) / 2, prolong)
    result = tb.solve(build(jnp, "jax"), 1.0, tb.MGRIT(levels=2, transfer=transfer), rtol=1e-10)
    assert_right(result, build(anp, "autograd"), 1.0, 1e-8)


# Padding


@pytest.mark.parametrize("most", [1, 3, 100, 640, 8192])
def test_batches_cover_the_points_in_few_sizes(most):
    sizes = set()
    for count in [*range(1, 700), 8191, 8193]:
        batches = list(cut(count, most))
        assert [i for part, _ in batches for i in range(count)[part]] == list(range(count))
        assert all(part.stop - part.start <= size <= most for part, size in batches)
        assert sum(size for _, size in batches) <= 4 * count + 64
        sizes.update(size for _, size in batches)
    assert len(sizes) <= 4


def test_padding_gives_no_nan():
    """Zeros would: the step is singular at u = 0 and c = 0, and its rule at a bar of 0."""

    @jax.custom_vjp
    def touchy(x):
        return x

    touchy.defvjp(lambda x: (x, None), lambda _, bar: (bar * bar / bar,))

    def build(xp, backend, identity):
        def step(u, p, at):
            return u + at.dt * p["a"] * xp.log(u) * xp.sqrt(p["c"])

        def cost(u, p, at):
            return identity(p["a"] * xp.sqrt(u))

        return tb.Problem(tb.step(step, backend=backend), 2.0, T, cost, per_step=["c"])

    p = {"a": 0.3, "c": 1 + T[1:]}
    result = tb.solve(build(jnp, "jax", touchy), p, tb.MGRIT(levels=2), rtol=1e-11)
    assert_right(result, build(anp, "autograd", lambda x: x), p)


# Hand-written derivatives


def decay(u, p, at):
    return u / (1 + at.dt * p["k"] * p["c"])


def traced_adjoint(u, p, at, bar):
    d = 1 + at.dt * p["k"] * p["c"]
    share = -at.dt * jnp.sum(bar * u) / d**2
    return bar / d, {"k": share * p["c"], "c": share * p["k"], "idle": None}


def plain_adjoint(u, p, at, bar):
    return traced_adjoint(np.array(u), p, at, bar)


def opaque_to_jax(u, p, at):
    return jax.lax.while_loop(lambda c: c[1] < 1, lambda c: (decay(c[0], p, at), 1), (u, 0))[0]


@pytest.mark.parametrize(
    ("function", "adjoint", "traced"),
    [
        (opaque_to_jax, traced_adjoint, True),
        (opaque_to_jax, plain_adjoint, False),
        (lambda u, p, at: decay(np.array(u), p, at), plain_adjoint, False),
    ],
)
def test_hand_written_adjoint(function, adjoint, traced):
    calls = []
    step = tb.step(function, backend="jax")
    step.def_adjoint(lambda *arguments: (calls.append(1), adjoint(*arguments))[1])

    def build(step):
        return tb.Problem(step, np.ones(2), T, lambda u, p, at: u[0] * u[1], per_step=["c"])

    p = {"k": 0.4, "c": 1 + T[1:], "idle": 1.0}
    result = tb.solve(build(step), p, tb.MGRIT(levels=2), rtol=1e-11)
    assert_right(result, build(decay), p)
    assert (len(calls) < 80) == traced


# Outside a solve


def swirl(u, p, at, xp=jnp):
    return {"z": u["z"] * xp.exp(1j * at.t * p), "r": xp.abs(u["z"]) * u["r"] / 3}


U, DU = {"z": np.array([1 + 2j, 0.3j]), "r": 0.7}, {"z": np.array([0.5j, 1 - 1j]), "r": 0.2}
BAR = {"z": np.array([2 - 1j, 1j]), "r": np.array([1.0, -2.0])}


def test_direct_calls_are_in_double_precision():
    f, g = tb.step(swirl, backend="jax"), tb.step(lambda u, p, at: swirl(u, p, at, anp))
    assert_close(f(U, 0.4, AT), g(U, 0.4, AT), 1e-14)
    assert type(f(U, 0.4, AT)["z"]) is np.ndarray
    assert_close(f.adjoint(U, 0.4, AT, BAR), g.adjoint(U, 0.4, AT, BAR), 1e-14)
    assert_close(f.tangent(U, 0.4, AT, DU, 1.5), g.tangent(U, 0.4, AT, DU, 1.5), 1e-14)
    assert list(f.adjoint(U, 0.4, AT, BAR)[0]) == ["z", "r"]
    with pytest.raises(ValueError, match=r"bar\['r'\] has shape \(\) in place of \(2,\)"):
        f.adjoint(U, 0.4, AT, DU)


def test_direct_call_inside_the_users_own_transformation():
    f = tb.step(lambda u, p, at: u.at[0].mul(p) * np.full(2, 3.0), backend="jax")
    assert_close(f(np.ones(2), 2, AT), np.array([6.0, 3.0]))

    def total(p):
        return jax.lax.fori_loop(0, 2, lambda _, u: f(u, p, AT), jnp.ones(2)).sum()

    assert jax.grad(total)(2.0) == 36
    f.def_adjoint(lambda u, p, at, bar: (3 * bar.at[0].mul(p), 3 * u[0] * bar[0]))
    assert_close(f(np.ones(2), 2, AT), np.array([6.0, 3.0]))


def test_bare_tape_sees_data_as_it_was_at_each_call():
    scratch = np.zeros(2)
    step = tb.step(lambda u, p, at: u * jnp.asarray(scratch) * p + at.t, backend="jax")
    total = tb.objective(lambda u, p, at: at.index * jnp.sum(u), backend="jax")
    with tb.Tape() as tape:
        u, p = tape.state(np.ones(2)), tape.parameter(0.1)
        scratch[:] = 1, 2
        v = step(u, p, tb.TimePoint(1.0, 0.5))
        scratch[:] = 3, 5
        value = total(step(v, p, tb.TimePoint(2.0, 0.25)), p, tb.TimePoint(0.0, 0.0, 2))
    # J = 2 Σ ((u a p + 1) b p + 2), with a = (1, 2) and b = (3, 5)
    assert value.value == pytest.approx(2 * (0.13 + 0.8 + 4), rel=1e-14)
    assert_close(tape.gradient(value, (u, p)), (np.array([0.06, 0.2]), 2 * (2.6 + 8)), 1e-14)
    [slope] = tape.jvp([u, p], [np.ones(2), 1.0], [value])
    assert slope == pytest.approx(0.26 + 21.2, rel=1e-14)


def slope_on_a_tape(step):
    with tb.Tape() as tape:
        u, p = tape.state(0.5), tape.parameter(2.0)
        v = step(u, p, AT)
    return tape.jvp([u, p], [1.0, 3.0], [v])[0]


@pytest.mark.parametrize("number", [lambda x: x, float], ids=["traced", "plain"])
def test_hand_written_tangent(number):
    step = tb.step(lambda u, p, at: jax.lax.stop_gradient(u * p), backend="jax")
    step.def_tangent(lambda u, p, at, du, dp: number(du) * p + u * dp)
    assert slope_on_a_tape(step) == 3.5


def test_tangent_of_a_custom_vjp_is_a_difference():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, bar: (bar * jnp.cos(x),))
    with pytest.warns(FiniteDifferenceWarning, match="custom_vjp"):
        slope = slope_on_a_tape(tb.step(lambda u, p, at: sine(u * p), backend="jax"))
    assert slope == pytest.approx(3.5 * np.cos(1), rel=1e-8)


# Solves inside a step


@pytest.mark.parametrize(
    "inner",
    ["root", pytest.param("fixed_point", marks=pytest.mark.slow), "factorize", "solve_banded"],
)
def test_inner_solves(inner):
    """Each is the same implicit step for u' = A u + p."""
    n = 40 if inner == "fixed_point" else 4  # a large one iterates for its adjoint too
    A = scipy.sparse.diags([1.0, -2.0, 0.5], [-1, 0, 1], shape=(n, n), format="csc")
    dense = A.toarray()

    def step(u, p, at):
        b = u + at.dt * p
        if inner == "root":
            return tb.root(lambda v, b: v - at.dt * jnp.dot(dense, v) - b, u, b)
        if inner == "fixed_point":
            return tb.fixed_point(lambda v, b: b + at.dt * tb.linalg.matvec(A, v), u, b)
        if inner == "factorize":
            return tb.linalg.factorize(scipy.sparse.identity(n, format="csc") - at.dt * A)(b)
        bands = np.outer([-0.5 * at.dt, 1 + 2 * at.dt, -at.dt], np.ones(n))
        return tb.linalg.solve_banded((1, 1), bands, b)

    def reference(u, p, at):
        return anp.dot(np.linalg.inv(np.eye(n) - at.dt * dense), u + at.dt * p)

    def build(step):
        return tb.Problem(step, np.sin(np.arange(n)), T, terminal=lambda u, p, at: (u * u).sum())

    result = tb.solve(build(tb.step(step, backend="jax")), 0.3, tb.MGRIT(levels=2), rtol=1e-9)
    assert_right(result, build(reference), 0.3, 1e-8)
