"""tb.as_jax, against differences of plain solves and against JAX's own scan."""

import os
import subprocess
import sys

import framework_cases as cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from launches import example

import tapebraid as tb
from tapebraid._driver.solve import solve_for
from tapebraid._engines.jax import double
from tapebraid._vectors.tree import flatten

CASES = {**cases.CASES, "jax": (lambda: cases.generated(tb.step(backend="jax")), cases.P)}
MODES = pytest.mark.parametrize("mode", [lambda f: f, jax.jit], ids=["eager", "jit"])


@pytest.fixture
def x64():
    with double():
        yield


@pytest.fixture
def driver_calls(monkeypatch):
    return cases.count_driver_calls(monkeypatch)


@MODES
@pytest.mark.parametrize("name", CASES)
def test_both_outputs_are_differentiable(name, mode, x64):
    make, p = CASES[name]
    problem = make()
    solution = mode(tb.as_jax(problem, method=tb.MGRIT(), rtol=1e-12))
    check_grads(solution, (p,), order=1, modes=["rev"])

    value, grad = mode(jax.value_and_grad(lambda p: cases.loss(solution(p))))(p)
    direction = cases.direction_for(p)
    pairs = zip(flatten(p)[1].leaves(grad), direction, strict=True)
    assert value == pytest.approx(cases.loss(cases.plain_outputs(problem, p)), rel=1e-11)
    found = sum(np.sum(g * d).real for g, d in pairs)
    assert found == pytest.approx(cases.slope(problem, p, direction), rel=1e-8)


def scanned(p):
    def body(u, push):
        q, at = {**p, "push": push}, tb.TimePoint(0.0, 1 / 12)
        u = cases.advance(u, q, at)
        return u, cases.running(u, q, at)

    final, terms = jax.lax.scan(body, cases.start(p), p["push"])
    total = terms.sum() + cases.last(final, {**p, "push": p["push"][-1]}, None)
    return cases.postprocess(total, p), final


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(levels=2), tb.Parareal(3)], ids=repr)
@pytest.mark.parametrize("weights", [(1, 0), (0, 1), (-2, 3), (1e-200, 1), (1, 1e-200), (0, 0)])
def test_any_mix_of_the_outputs_has_the_gradient_of_a_scan(method, weights, x64):
    solution = tb.as_jax(cases.generated(tb.step), method=method, rtol=1e-12)
    bars = jnp.asarray(float(weights[0])), {"x": weights[1] * 1.0, "v": weights[1] * jnp.ones(2)}
    ours, theirs = (jax.vjp(f, cases.P)[1](bars) for f in (solution, scanned))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)


def test_both_outputs_take_one_reverse_solve(driver_calls):
    solution = tb.as_jax(cases.generated(tb.step))
    jax.grad(lambda p: cases.loss(solution(p)))(cases.P)
    assert driver_calls == {"solve_for": 1, "reverse": 1}


@pytest.mark.parametrize("running", [None, lambda u, p, at: 1.0 + 0 * u])
def test_a_final_state_that_has_decayed_is_accurate(running, x64):
    t = np.linspace(0, 25, 401)
    problem = tb.Problem(lambda u, p, at: u / (1 + p * at.dt), 1.0, t, running)
    solution = tb.as_jax(problem, method=tb.MGRIT(levels=2))
    value, grad = jax.value_and_grad(lambda p: jnp.log(solution(p)[1]))(1.0)
    assert value == pytest.approx(-400 * np.log(1 + 1 / 16), abs=1e-7)
    assert grad == pytest.approx(-25 / (1 + 1 / 16), rel=1e-7)


@MODES
@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
@pytest.mark.parametrize("state", [np.float32, np.float64])
def test_single_precision_in_gives_single_precision_out(state, wide, mode, request):
    if wide:
        request.getfixturevalue("x64")
    problem, p = cases.no_objective(state), np.float32(0.6)
    solution = tb.as_jax(problem)
    value, final = mode(solution)(p)
    grad = mode(jax.grad(lambda p: cases.loss(solution(p))))(p)
    assert [x.dtype for x in (value, final, grad)] == [np.float32] * 3
    assert value == 0
    assert grad == pytest.approx(cases.slope(cases.no_objective(), float(p), [1.0]), rel=1e-5)


def test_vmap_solves_for_each_p(x64):
    problem, ps = cases.no_objective(), np.array([0.2, 0.5, 0.9])
    solution = tb.as_jax(problem)
    grads = jax.vmap(jax.grad(lambda p: cases.loss(solution(p))))(ps)
    np.testing.assert_allclose(grads, [cases.slope(problem, p, [1.0]) for p in ps], rtol=1e-8)


def test_p_may_be_absent_whole_or_captured(x64):
    step = tb.step(backend="jax")(lambda u, p, at: u / (1 + at.dt * (2 if p is None else p)))
    solution = tb.as_jax(tb.Problem(step, 1.0, cases.T))
    for p in (None, 2):
        for f in (lambda p=p: solution(p), jax.jit(lambda p=p: solution(p))):
            assert f()[1] == pytest.approx((7 / 6) ** -12, rel=1e-7)


def failing(u, p, at):
    raise KeyError("no such mesh")


def test_an_error_in_the_step_reaches_the_caller():
    solution = tb.as_jax(tb.Problem(failing, 1.0, cases.T))
    with pytest.raises(KeyError, match="no such mesh"):
        jax.grad(lambda p: solution(p)[1])(1.0)
    with pytest.raises(Exception, match="no such mesh"):
        jax.block_until_ready(jax.jit(solution)(1.0))


@pytest.mark.parametrize("weights", [(1.0, 0.0), (0.0, 1.0), (1.0, 1.0)])
def test_data_that_change_before_the_derivative_are_refused(weights):
    data = np.ones(())
    problem = tb.Problem(
        lambda u, p, at: u + p * data,
        0.0,
        cases.T,
        lambda u, p, at: u**2,
        postprocess=lambda total, p: total**2,
    )
    _, pull = jax.vjp(tb.as_jax(problem), 0.5)
    data[...] = 1.01
    with pytest.raises(tb.AdjointError, match="have changed since"):
        pull(tuple(map(jnp.float32, weights)))


def test_a_crude_iteration_gives_a_crude_gradient_or_says_that_it_has_none():
    problem = cases.generated(tb.step)
    options = {"method": tb.Parareal(4), "rtol": 0, "max_iter": 2, "strict": False}
    with pytest.raises(tb.ConvergenceError, match="no gradient") as failure:
        jax.grad(lambda p: tb.as_jax(problem, **options)(p)[0])(cases.P)
    assert not failure.value.result.converged

    options["adjoint"] = "piggyback"
    solution = tb.as_jax(problem, **options)
    value, grad = jax.value_and_grad(lambda p: solution(p)[0])(cases.P)
    first = tb.solve(problem, cases.P, gradient=False, **options)
    better = tb.solve(problem, cases.P, guess=first, **options)
    assert abs(value / better.objective - 1) > 1e-4
    np.testing.assert_allclose(grad["rate"], better.grad["rate"], rtol=1e-4)


def test_a_wrong_terminal_adjoint_is_refused_beside_the_final_state(x64):
    problem = cases.by_hand()
    problem.objective, problem.terminal = None, tb.objective(lambda u, p, at: float(u @ u))
    problem.terminal.def_adjoint(lambda u, p, at, bar: (bar * u, None))
    solution = tb.as_jax(problem)
    with pytest.raises(tb.AdjointError):
        jax.grad(lambda p: cases.loss(solution(p)))(np.array([0.8, 1.2]))


def test_an_opaque_state_with_a_mass_matrix_gives_the_gradient_of_j_alone(x64):
    problem = cases.opaque(mass=np.array([1.0, 3.0]))
    solution = tb.as_jax(problem)
    assert jax.grad(lambda p: solution(p)[0])(0.8) == pytest.approx(tb.solve(problem, 0.8).grad)
    with pytest.raises(tb.AdjointError, match="terminal objective"):
        jax.grad(lambda p: solution(p)[1].sum())(0.8)


def test_a_u0_that_cannot_be_tried_is_learnt_from_a_plain_call(x64):
    def u0(p):
        if p < 2:
            raise ValueError("too cold")
        return p * np.ones(3)

    solution = tb.as_jax(tb.Problem(lambda u, p, at: u / 2, u0, [0, 1]))
    with pytest.raises(ValueError, match="too cold.*once outside jit"):
        jax.jit(solution)(4.0)
    solution(3.0)
    np.testing.assert_array_equal(jax.jit(solution)(4.0)[1], [2, 2, 2])


def test_a_network_inside_a_step_learns():
    neural = example("neural_step")
    losses = list(neural.train_with_jax(neural.first_weights(), 25))
    assert losses[-1] < losses[0] / 10


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="tb.Problem"):
        tb.as_jax(failing)
    with pytest.raises(TypeError, match="'gradient' is not an option"):
        tb.as_jax(cases.no_objective(), gradient=False)


@MODES
@pytest.mark.parametrize("second", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_refused(second, mode):
    solution = tb.as_jax(cases.no_objective())
    with pytest.raises(tb.AdjointError, match="first derivatives only"):
        mode(second(jax.grad(lambda p: solution(p)[1].sum())))(0.6)


@MODES
def test_settings_and_counts_pass_through(mode, x64):
    solution = tb.as_jax(cases.with_settings(), method=tb.Parareal(2))

    def loss(factor, count):
        value, final = solution({"factor": factor, "count": count, "kind": "grow", "on": True})
        assert final["name"] == "wave"
        return value + final["x"][0] * final["place"]

    assert mode(jax.grad(loss))(1.5, 2) == pytest.approx(3 * 8 * 1.5**7)


def test_a_state_whose_shape_follows_a_count_is_refused_under_jit():
    solution = tb.as_jax(tb.Problem(lambda u, p, at: u, lambda p: np.ones(p), [0, 1]))
    assert [solution(n)[1].shape for n in (2, 3)] == [(2,), (3,)]
    with pytest.raises(Exception, match="must not depend on the values in p"):
        jax.block_until_ready(jax.jit(solution)(4))


def test_ranks_share_a_solve_under_jit(mpirun):
    script = """
        import jax
        import tapebraid as tb
        import framework_cases as cases

        jax.config.update("jax_enable_x64", True)
        solution = tb.as_jax(cases.no_objective(), method=tb.Parareal(4), comm=tb.world())
        grad = jax.jit(jax.grad(lambda p: cases.loss(solution(p))))(0.6)
        assert abs(grad / cases.slope(cases.no_objective(), 0.6, [1.0]) - 1) < 1e-7
    """
    mpirun(2, script)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its cores")
def test_a_large_p_does_not_hang_on_one_core():
    script = """if True:
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jax, numpy as np, tapebraid as tb

        solution = tb.as_jax(tb.Problem(lambda u, p, at: p @ u, np.ones(300), [0, 1]))
        final = jax.jit(lambda p: solution(p @ p)[1])
        print(*(int(final(k * np.eye(300))[-1]) for k in range(5)))
        in_jax = tb.Problem(tb.step(backend="jax")(lambda u, p, at: u), 1.0, [0, 1])
        jax.eval_shape(tb.as_jax(in_jax), 1.0)
    """
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert run.stdout.split() == ["0", "1", "4", "9", "16"], run.stderr
    assert "PJRT_NPROC" in os.environ or run.stderr.count("On one core") == 1


def test_importing_tapebraid_imports_neither_framework():
    script = (
        "import sys, tapebraid; print(tapebraid.__version__, {'jax', 'torch'} & {*sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == [tb.__version__, "set()"]


@MODES
@pytest.mark.parametrize("backend", ["autograd", "jax"])
@pytest.mark.parametrize("kind", [int, np.int64, np.uint64, np.array])
def test_integers_keep_their_64_bits(kind, backend, mode):
    step = tb.step(backend=backend)(lambda u, p, at: u + p["a"] * (p["n"] >> 30))
    solution = tb.as_jax(tb.Problem(step, 0.0, [0, 1], terminal=lambda u, p, at: u))
    for high in (24, 40):
        n = kind(high * 2**30 + 7)
        found = mode(jax.value_and_grad(lambda a, n=n: solution({"a": a, "n": n})[0]))(0.5)
        assert found == (high / 2, high)


@MODES
def test_the_solve_is_given_the_types_of_arrays(mode, monkeypatch):
    pd, seen = pytest.importorskip("pandas"), []
    data = {"rates": pd.Series([2.0, 3.0], name="rates"), "A": np.eye(2).view(np.matrix)}
    monkeypatch.setattr(
        "tapebraid._frameworks.solver.solve_for",
        lambda problem, p, request: seen.append(p) or solve_for(problem, p, request),
    )
    problem = tb.Problem(
        lambda u, p, at: u + p["a"] * p["rates"][1] * p["A"][0, 0],
        0.0,
        [0, 1],
        terminal=lambda u, p, at: u,
    )
    solution = tb.as_jax(problem)
    assert mode(jax.grad(lambda a: solution({"a": a, **data})[0]))(0.5) == 3
    assert {repr(p[key]) for p in seen for key in data} == set(map(repr, data.values()))
