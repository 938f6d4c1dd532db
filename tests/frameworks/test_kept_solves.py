"""tb.as_jax reverses the solve that gave the outputs, unless data have changed since."""

import gc
import weakref
from collections import Counter

import framework_cases as cases
import jax
import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.log import Log
from tapebraid._engines.jax import double
from tapebraid._frameworks import solver

MODES = pytest.mark.parametrize("mode", [lambda f: f, jax.jit], ids=["eager", "jit"])
LOSSES = {"J": lambda out: out[0], "final": lambda out: out[1], "both": cases.loss}
ONCE_EACH_WAY = {"solve_for": 1, "reverse": 1}


@pytest.fixture(autouse=True)
def x64():
    with double():
        yield


@pytest.fixture
def driver_calls(monkeypatch):
    return cases.count_driver_calls(monkeypatch)


@pytest.fixture
def kept(monkeypatch):
    """Weak references to the results that have been kept for a reverse pass."""
    references, original = [], solver.KeptSolve
    monkeypatch.setattr(
        solver,
        "KeptSolve",
        lambda result: references.append(weakref.ref(result)) or original(result),
    )
    return references


def alive(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


@MODES
@pytest.mark.parametrize("used", LOSSES)
@pytest.mark.parametrize("postprocess", [None, lambda total, p: p * total**2], ids=["sum", "post"])
def test_sequential_stepping_goes_once_each_way(postprocess, used, mode):
    calls, steps = Counter(), 300
    problem = cases.counted_decay(steps, calls, postprocess=postprocess)
    solution = tb.as_jax(problem, method=tb.Sequential())
    grad = mode(jax.grad(lambda p: LOSSES[used](solution(p))))
    float(grad(0.5))
    first = calls.copy()
    calls.clear()
    float(grad(0.5))
    assert first["step"] < 1.5 * steps and first["adjoint"] < 1.1 * steps
    assert steps <= calls["step"] <= steps + 4 and calls["adjoint"] == steps


@MODES
def test_parareal_iterates_its_states_once(mode, driver_calls, monkeypatch):
    passes, spend = np.zeros(2, int), Log.spend
    problem = cases.counted_decay(64, Counter(), postprocess=lambda total, p: p * total**2)
    method = tb.Parareal(16)
    stats = tb.solve(problem, 0.5, method).stats

    def counted(log, *cycles):
        passes[:] += cycles
        spend(log, *cycles)

    monkeypatch.setattr(Log, "spend", counted)
    solution = tb.as_jax(problem, method=method)
    found = float(mode(jax.grad(lambda p: cases.loss(solution(p))))(0.5))
    assert driver_calls == ONCE_EACH_WAY
    assert passes[0] <= stats.forward_cycles + 2 and passes[1] <= stats.reverse_cycles + 1
    assert found == pytest.approx(cases.slope(problem, 0.5, [1.0]), rel=1e-7)


@pytest.mark.parametrize("name", cases.CASES)
def test_every_kind_of_problem_is_reversed(name, driver_calls):
    make, p = cases.CASES[name]
    problem, direction = make(), cases.direction_for(p)
    solution = tb.as_jax(problem, method=tb.Sequential(checkpoints=3), rtol=1e-12)
    grad = jax.grad(lambda p: cases.loss(solution(p)))(p)
    assert driver_calls == ONCE_EACH_WAY
    pairs = zip(cases.flatten(p)[1].leaves(grad), direction, strict=True)
    found = sum(np.sum(g * d).real for g, d in pairs)
    assert found == pytest.approx(cases.slope(problem, p, direction), rel=1e-8)


@MODES
def test_nothing_is_kept_without_a_gradient(mode, kept):
    float(mode(tb.as_jax(cases.no_objective()))(0.5)[0])
    assert not kept


@MODES
def test_a_result_is_freed_when_it_has_been_reversed(mode, kept, driver_calls):
    _, pull = jax.vjp(mode(tb.as_jax(cases.counted_decay(8, Counter()))), 0.5)
    first = float(pull((1.0, 2.0))[0])
    assert (len(kept), alive(kept)) == (1, 0)
    assert float(pull((1.0, 2.0))[0]) == pytest.approx(first, rel=1e-14)
    assert driver_calls == ONCE_EACH_WAY | {"solve_with_seeds": 1}


def test_a_result_is_freed_with_its_pullback(kept):
    solution = tb.as_jax(cases.no_objective())
    _, pull = jax.vjp(solution, 0.5)
    assert alive(kept) == 1
    del pull
    assert alive(kept) == 0


def test_a_compiled_program_keeps_few_results(kept):
    problem, ps = cases.no_objective(), np.linspace(0.2, 0.9, 7)
    solution = tb.as_jax(problem)
    values, pull = jax.vjp(jax.jit(jax.vmap(lambda p: cases.loss(solution(p)))), ps)
    jax.block_until_ready(values)
    assert (len(kept), alive(kept)) == (7, 4)
    expected = [cases.slope(problem, p, [1.0]) for p in ps]
    np.testing.assert_allclose(pull(np.ones(7))[0], expected, rtol=1e-8)
    assert alive(kept) == 0


def forced(force, by_hand):
    def step(u, p, at):
        return u + p * force(at.index)

    if by_hand:
        step = tb.step(step, compile=False)
        step.def_adjoint(lambda u, p, at, bar: (bar, bar * force(at.index)))
    return tb.Problem(step, 0.0, np.arange(41.0), terminal=lambda u, p, at: u**2)


@MODES
@pytest.mark.parametrize("by_hand", [False, True], ids=["compiled", "by hand"])
def test_a_change_at_one_time_index_is_refused(by_hand, mode):
    data = np.ones(40)
    outputs, pull = jax.vjp(mode(tb.as_jax(forced(lambda i: data[i], by_hand))), 0.5)
    jax.block_until_ready(outputs)
    data[7] = 2
    with pytest.raises(Exception, match="have changed since"):
        jax.block_until_ready(pull((1.0, 0.0)))


def test_a_change_outside_python_is_refused(tmp_path):
    path = str(tmp_path / "force.npy")
    np.save(path, 1.0)
    _, pull = jax.vjp(tb.as_jax(forced(lambda i: np.load(path), by_hand=True)), 0.5)
    np.save(path, 2.0)
    with pytest.raises(tb.AdjointError, match="have changed since"):
        pull((1.0, 0.0))


def test_a_change_that_does_not_matter_costs_a_solve(driver_calls):
    data = np.ones(41)
    _, pull = jax.vjp(tb.as_jax(forced(lambda i: data[i], by_hand=False)), 0.5)
    data[40] = 2
    assert pull((1.0, 0.0))[0] == 1600
    assert driver_calls == {"solve_for": 1, "solve_with_seeds": 1}


def test_a_change_on_one_rank_is_refused_on_all():
    def program(comm):
        data = np.ones(40)
        problem = forced(lambda i: data[i], by_hand=True)
        solution = tb.as_jax(problem, method=tb.Sequential(), comm=comm)
        assert jax.grad(lambda p: solution(p)[0])(0.5) == 1600
        _, pull = jax.vjp(lambda p: solution(p)[0], 0.5)
        data[33] += comm.rank
        with pytest.raises(tb.AdjointError, match="have changed since"):
            pull(np.float32(1))

    run_ranks(2, program)


def test_an_exponent_is_held_when_only_the_reverse_pass_fails():
    problem = tb.Problem(
        lambda u, p, at: u + p["k"], 0.0, [0, 1], terminal=lambda u, p, at: (u - 3) ** p["n"]
    )
    solution = tb.as_jax(problem)
    assert jax.grad(lambda k: solution({"k": k, "n": 2})[0])(1.0) == -4
