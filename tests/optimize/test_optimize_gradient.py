"""tb.value_and_grad: right at every p, warm, and flat in memory."""

import gc
import tracemalloc

import loops
import numpy as np
import pytest
import scipy.optimize
from toys import best_steering, landscape, steering

import tapebraid as tb
from tapebraid import models


def test_it_drops_into_scipy():
    t = np.linspace(0, 1, 65)
    misfit = tb.least_squares(t, [0.5, 1.0], 2 * (1 - 3 / 64) ** np.array([32, 64]))
    step = tb.step(lambda u, p, at: u * (1 - at.dt * p[1]), vectorized=True)
    function = tb.value_and_grad(tb.Problem(step, lambda p: p[0], t, misfit))
    found = scipy.optimize.minimize(function, [1.0, 1.0], jac=True, options={"gtol": 1e-9})
    np.testing.assert_allclose(found.x, [2, 3], rtol=1e-6)


def test_each_call_is_right_and_a_near_one_is_cheaper():
    problem = models.van_der_pol(128)
    function, cold = (
        tb.value_and_grad(problem, method=tb.MGRIT()),
        tb.solve(problem, 0.5 + 1e-6, tb.MGRIT()),
    )
    spent = []
    for p in (0.8, 0.5, 0.5 + 1e-6):
        assert function(p) == pytest.approx(loops.sequential(problem, p)[:2], rel=1e-8)
        spent.append(function.result.stats.forward_cycles + function.result.stats.reverse_cycles)
    assert function.cycles == sum(spent)
    warm = function.result.history
    assert warm.state[0] < 1e-2 * cold.history.state[0]
    assert warm.adjoint[0] < 1e-2 * cold.history.adjoint[0]
    assert spent[-1] < cold.stats.forward_cycles + cold.stats.reverse_cycles


def test_a_warm_start_that_fails_is_tried_cold():
    """The states of p = 9 lie outside the domain of the step at p = 1."""
    step = tb.step(lambda u, p, at: u + at.dt * (2 * p - u) ** 0.5, vectorized=True)
    problem = tb.Problem(step, lambda p: p, np.linspace(0, 1, 17), terminal=lambda u, p, at: u)
    method = tb.MGRIT(levels=2)
    function = tb.value_and_grad(problem, method=method)
    function(9.0)
    with pytest.raises(tb.NonFiniteError):
        tb.solve(problem, 1.0, method, guess=function.result)
    assert function(1.0) == pytest.approx(loops.sequential(problem, 1.0)[:2], rel=1e-8)


def test_it_outlives_an_error_and_a_change_of_shape():
    function = tb.value_and_grad(landscape(lambda p: np.sum(np.sqrt(p)), lambda p: p**-0.5 / 2))
    assert function(4.0) == (2.0, 0.25)
    with pytest.raises(tb.NonFiniteError):
        function(-1.0)
    assert function(np.array([1.0, 4.0]))[0] == 3.0


@pytest.mark.parametrize("option", ["gradient", "p", "tolerance"])
def test_a_wrong_option_is_refused_at_once(option):
    with pytest.raises(TypeError, match=repr(option)):
        tb.value_and_grad(steering(4), **{option: False})


@pytest.mark.slow
def test_memory_is_flat_over_200_evaluations():
    """The cycle collector is off, so that each solve must be freed by the next."""
    step = tb.step(lambda u, p, at: u * (1 - p * at.dt), vectorized=True)
    step.def_adjoint(lambda u, p, at, bar: (bar * (1 - p * at.dt), -at.dt * np.sum(u * bar)))
    t, u0 = np.linspace(0, 1, 5), np.ones(10_000)
    problem = tb.Problem(step, u0, t, tb.least_squares(t, [1.0], [u0]))
    options = {"method": tb.MGRIT(2, 2), "adjoint": "piggyback", "rtol": 0, "atol": 1e9}
    function = tb.value_and_grad(problem, **options)

    def held_after(calls):
        for k in calls:
            function(1 + k / 1000)
        return tracemalloc.get_traced_memory()[0]

    held_after(range(3))
    gc.disable()
    tracemalloc.start()
    try:
        early, late = held_after(range(20)), held_after(range(20, 200))
    finally:
        tracemalloc.stop()
        gc.enable()
    assert early > len(t) * u0.nbytes  # the last result is among what is counted
    assert late - early < early


def test_scipy_on_all_ranks_at_once_frees_its_communicators(mpirun):
    run = mpirun(
        2,
        """
        import numpy as np, scipy.optimize, tapebraid as tb
        from toys import steering

        comm = tb.world()
        function = tb.value_and_grad(steering(20), comm=comm, method=tb.Sequential())

        def flat(c):
            value, grad = function({"c": c})
            return value, grad["c"]

        def next_handle():
            duplicate = comm.Dup()
            handle = duplicate.py2f()
            duplicate.Free()
            return handle

        found = scipy.optimize.minimize(flat, np.zeros(20), jac=True, method="L-BFGS-B", tol=1e-12)
        before = next_handle()
        for k in range(200):
            flat(np.full(20, np.sin(k)))
        for k in range(5):
            tb.minimize(steering(2), {"c": np.zeros(2)}, comm=comm, max_iter=1)
        assert next_handle() == before  # MPI hands a freed handle out again
        assert len(set(comm.allgather(found.x.tobytes()))) == 1
        if comm.rank == 0:
            print(found.fun)
        """,
    )
    assert float(run.stdout) == pytest.approx(best_steering(20)[1], rel=1e-8)
