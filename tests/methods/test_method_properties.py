"""Every method, over random problems, hierarchies and numbers of ranks."""

from unittest import mock

import autograd.numpy as anp
import damped
import loops
import numpy as np
import pytest
from damped import example
from hypothesis import given, settings
from hypothesis import strategies as st
from tape_programs import BLOBS, Blob, flat, functions

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines import kernel
from tapebraid._vectors.tree import tree_map
from tapebraid.testing import assert_method, problems
from tapebraid.testing._problem import STATES

pytestmark = pytest.mark.slow

RANKS = st.integers(2, 6).map(lambda size: [size])
SEEDS = st.integers(0, 99)
MGRIT = st.builds(
    tb.MGRIT,
    levels=st.integers(2, 4),
    coarsening=st.integers(2, 5) | st.lists(st.integers(2, 3), min_size=3, max_size=3),
    relaxation=st.sampled_from(["F", "FCF", "FCFCF"]),
    cycle=st.sampled_from(["V", "F"]),
    weight=st.sampled_from([1.0, 0.8]),
    nested=st.booleans(),
)
PARAREAL = st.builds(tb.Parareal, st.integers(1, 9))
SEQUENTIAL = st.builds(tb.Sequential, st.none() | st.integers(1, 5))
METHODS = MGRIT | PARAREAL | SEQUENTIAL


def cases(*steps, **options):
    """Problems with hand-written derivatives. `test_chains.py` has the traced ones."""
    return problems(*steps, **options).map(damped.by_hand)


def assert_close(ours, theirs, rtol):
    ours, theirs = flat(ours), flat(theirs)
    assert np.linalg.norm(ours - theirs) <= rtol * np.linalg.norm(theirs)


def answers(result):
    return result.objective, result.grad, result.grad_u0


@settings(max_examples=15)
@given(MGRIT, cases(27), RANKS, SEEDS)
def test_mgrit(method, case, ranks, seed):
    assert_method(method, *case, ranks=ranks, seed=seed)


@settings(max_examples=10)
@given(PARAREAL, cases(24), RANKS, SEEDS)
def test_parareal(method, case, ranks, seed):
    assert_method(method, *case, ranks=ranks, seed=seed)


@settings(max_examples=20)
@given(SEQUENTIAL, cases(), RANKS, SEEDS)
def test_sequential(method, case, ranks, seed):
    assert_method(method, *case, ranks=ranks, seed=seed)


@settings(max_examples=12)
@given(METHODS, cases(12, periodic=True), RANKS, SEEDS)
def test_periodic(method, case, ranks, seed):
    assert_method(method, *case, ranks=ranks, seed=seed)


HALVE = tb.Transfer(
    lambda u, level: 0.6 * u[::2] + 0.4 * u[1::2], lambda u, level: anp.repeat(u, 2) / (level + 1)
)


@settings(max_examples=6)
@given(st.integers(4, 13), st.integers(2, 3), st.booleans(), RANKS)
def test_coarsening_in_space(steps, levels, vectorized, ranks):
    method = tb.MGRIT(levels, coarsening=2, transfer=HALVE)
    assert_method(method, *damped.by_hand(example(steps, vectorized=vectorized)), ranks=ranks)


@pytest.mark.parametrize("method", [tb.MGRIT(3, 2), tb.Parareal(3), tb.Sequential(2)], ids=repr)
def test_opaque_states(method):
    step, cost = functions("opaque")
    problem = tb.Problem(step, Blob(np.ones(4)), np.linspace(0, 1, 10), cost, space=BLOBS)
    assert_method(method, problem, np.linspace(0.9, 1.2, 4))


def test_long_intervals_which_are_swept_one_by_one():
    assert_method(tb.MGRIT(2, coarsening=16), *damped.by_hand(example(53)), ranks=[2, 5])


@settings(max_examples=25)
@given(METHODS, cases(16), st.integers(1, 4), st.sampled_from(["frozen", "piggyback"]))
def test_a_converged_gradient_is_that_of_a_plain_loop(method, case, size, adjoint):
    results = run_ranks(
        size, lambda comm: tb.solve(*case, method, comm=comm, rtol=1e-11, adjoint=adjoint)
    )
    expected = loops.sequential(*case)
    for result in results:
        for ours, theirs in zip(answers(result), expected, strict=True):
            assert_close(ours, theirs, 1e-9)


@settings(max_examples=8)
@given(METHODS, cases(12, periodic=True))
def test_a_periodic_gradient_is_that_of_a_loop_run_to_its_cycle(method, case):
    problem, p = case

    def settled(p):
        once = tb.Problem(problem.step, problem.u0, problem.t, per_step=problem.per_step)
        for _ in range(60):
            once.u0 = loops.states(once, p)[-1]
        once.objective, once.terminal = problem.objective, problem.terminal
        first = {**p, "force": np.ravel(p["force"])[0]}
        return loops.objective(once, p) - once.objective(once.u0, first, tb.TimePoint(0.0, 0.0))

    result = tb.solve(problem, p, method, rtol=1e-11, anderson=8)
    h = 1e-5
    up, down = (settled(tree_map(lambda x, s=s: x + s, p)) for s in (h, -h))
    assert result.objective == pytest.approx((up + down) / 2, rel=1e-8)
    assert flat(result.grad).sum() == pytest.approx((up - down) / (2 * h), rel=1e-7)


@settings(max_examples=25)
@given(METHODS, st.integers(1, 40), st.sampled_from(list(STATES)), st.booleans(), st.data())
def test_iterates_do_not_depend_on_batching_or_ranks(method, steps, state, uniform, data):
    def two_iterations(comm, vectorized):
        case = damped.by_hand(example(steps, state, uniform=uniform, vectorized=vectorized))
        options = {"adjoint": "piggyback", "rtol": 0, "max_iter": 2, "strict": False}
        return tb.solve(*case, method, comm=comm, guess=case[0].u0, **options)

    expected = two_iterations(None, vectorized=False)
    with mock.patch.object(kernel, "BATCH_POINTS", data.draw(st.sampled_from([1, 2, 3, 1000]))):
        results = run_ranks(data.draw(st.integers(1, 4)), lambda comm: two_iterations(comm, True))
    for result in results:
        assert_close((answers(result), result.final), (answers(expected), expected.final), 1e-12)


def test_a_sample_on_mpi_ranks(mpirun):
    script = """
        import tapebraid as tb
        from tapebraid.testing import assert_method
        from damped import by_hand, example
        from test_method_properties import HALVE

        for method, case in [
            (tb.MGRIT(3, 2, cycle="F"), example(13, "nested", vectorized=True)),
            (tb.MGRIT(2, 4, "F"), by_hand(example(5, "number"))),
            (tb.MGRIT(2, 2, transfer=HALVE), by_hand(example(6))),
            (tb.Parareal(3), example(7, "complex", periodic=True)),
            (tb.Sequential(2), by_hand(example(17))),
        ]:
            assert_method(method, *case, comm=tb.world())
        print(tb.world().size)
    """
    assert "".join(mpirun(3, script).stdout.split()) == "333"
