import copy
import pickle

import numpy as np
import pytest

import tapebraid as tb

DOSES = np.linspace(0, 24, 241)[:-1]
GRIDS = {"uniform": np.linspace(0, 24, 241), "uneven": np.union1d(DOSES, [0.013, 7.77, 24])}


def dosed(u, p, at):
    doses = DOSES.reshape(-1, *[1] * np.ndim(at.t))
    return u + p * ((at.t <= doses) & (doses < at.t_next)).sum(axis=0)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()])
@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"backend": "jax"}])
def test_each_dose_is_given_once(grid, method, options):
    if "backend" in options:
        pytest.importorskip("jax")
    problem = tb.Problem(tb.step(dosed, **options), 0.0, GRIDS[grid], terminal=lambda u, p, at: u)
    assert tb.solve(problem, 1.0, method).grad == pytest.approx(240, rel=1e-12)


def test_it_survives_a_function_that_the_user_has_jitted():
    step = tb.step(pytest.importorskip("jax").jit(dosed), backend="jax")
    problem = tb.Problem(step, 0.0, GRIDS["uniform"], terminal=lambda u, p, at: u)
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == pytest.approx(240, rel=1e-12)


def test_an_objective_stays_where_it_is():
    problem = tb.Problem(dosed, 0.0, [0, 1, 3], lambda u, p, at: p * at.t_next)
    assert tb.solve(problem, 1.0).grad == 4


def test_a_time_point_is_still_a_tuple_of_four():
    at = tb.TimePoint(1.0, 0.5, 2, t_next=1.75)
    assert at == (1.0, 0.5, 2, 0) and at._fields == ("t", "dt", "index", "level")
    assert repr(at) == "TimePoint(t=1.0, dt=0.5, index=2, level=0)"
    for same in copy.copy(at), copy.deepcopy(at), pickle.loads(pickle.dumps(at)):
        assert same == at and same.t_next == 1.75
    assert at._replace(index=3).t_next == 1.75
    assert at._replace(dt=0.25).t_next == 1.25
    assert at._replace(t_next=2.0).t_next == 2.0
    assert tb.TimePoint(1.0, 0.5).t_next == tb.TimePoint._make([1.0, 0.5, 0, 0]).t_next == 1.5
    assert tb.TimePoint(None, "no sum").dt == "no sum"
