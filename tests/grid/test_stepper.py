"""Grid.using and Block.values."""

import autograd.numpy as anp
import numpy as np
import pytest
from framework_cases import opaque, with_settings

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid.testing import assert_method

T = np.array([0, 0.1, 0.3, 0.4, 0.7, 0.8, 1.0, 1.1])
P = {"rate": 0.8, "push": np.cos(T[1:])}


def step(u, p, at):
    x = (u["x"] + at.dt * p["push"]) / (1 + at.dt * p["rate"])
    return {"x": x, "z": u["z"] / (1 + at.dt * (1 + 1j * x))}


def problem():
    u0 = {"x": 1.0, "z": np.array([1j, 2.0])}
    return tb.Problem(step, u0, T, lambda u, p, at: abs(u["z"][0]) ** 2, per_step="push")


class Once(tb.Method):
    """Hands the grid and the sequential solution to `action`."""

    def __init__(self, action):
        self.action = action

    def spacing(self, steps):
        return 1

    def iterate(self, grid, u):
        self.found = self.action(grid, u)
        return u


def run(action, case=None, p=P, comm=None):
    method = Once(action)
    tb.solve(case or problem(), p, method, gradient=False, comm=comm)
    return method.found


def mixed(u, p, at, a, b):
    return {"x": u["x"] * a["x"] + at.t * b["x"] + at.dt * at.level, "z": p["push"] * b["z"]}


@pytest.mark.parametrize("ranks", [1, 2, 3, 9])
def test_a_step_sees_the_state_before_and_the_blocks_at_its_end(ranks):
    def action(grid, u):
        stepper = grid.coarsen(2).using(mixed, u, 3 * u)
        blocks = stepper.step(u[::2]), stepper.step(u[2::4], u), stepper.sweep(u[2::2], u), u[:0]
        return [block.values() for block in blocks]

    states = tb.solve(problem(), P, tb.Sequential()).states()
    x, z = states["x"], states["z"]

    def from_index(i, start):
        return start * x[i + 2] + T[i] * 3 * x[i + 2] + (T[i + 2] - T[i])

    second = from_index(2, x[2]) + x[4]
    for stepped, forced, swept, none in run_ranks(ranks, lambda comm: run(action, comm=comm)):
        np.testing.assert_allclose(stepped["x"], [from_index(i, x[i]) for i in (0, 2, 4)])
        np.testing.assert_allclose(stepped["z"], 3 * P["push"][:6:2, None] * z[2::2])
        np.testing.assert_allclose(forced["x"], [second])
        np.testing.assert_allclose(swept["x"], [x[2], second, from_index(4, second) + x[6]])
        assert none["z"].shape == (0, 2)


class Damped(tb.Method):
    """A nonlinear relaxation that needs the old state at each point, in order and all at once."""

    def spacing(self, steps):
        return 1

    def start(self, grid, u0):
        return grid.using(lambda u, p, at: u).sweep(u0)

    def iterate(self, grid, u):
        def relax(before, p, at, old):
            new = step(before, p, at)
            weight = 0.1 / (1 + old["x"] ** 2)
            return {key: new[key] + weight * (old[key] - new[key]) for key in ("x", "z")}

        u = grid.using(relax, u).sweep(u)
        return u[:1].merge(grid.using(relax, u).step(u))


def test_the_derivatives_go_through_the_blocks():
    assert_method(Damped(), problem(), P, ranks=(1, 3, 9))


def test_static_parts_of_the_state_pass_through():
    def action(grid, u):
        return grid.using(lambda v, p, at, w: {**v, "x": w["x"] + v["place"]}, u).step(u).values()

    found = run(action, with_settings(), {"factor": 2.0, "count": 1, "kind": "grow", "on": True})
    assert found["name"] == "wave"
    np.testing.assert_array_equal(found["x"][-1], [17, 33])


def test_a_jax_step_brings_its_backend():
    def in_jax(u, p, at, old=0.0):
        return u.at[0].multiply(p) + 0 * old

    class Stepping(Damped):
        def iterate(self, grid, u):
            return grid.using(in_jax, u).sweep(u)

    decorated = tb.step(in_jax, backend="jax")
    case = tb.Problem(decorated, np.ones(1), [0, 1, 2, 3], terminal=lambda u, p, at: u[0])
    assert tb.solve(case, 2.0, Stepping()).grad == pytest.approx(12)


def test_values_that_do_not_vanish_at_the_solution_fail_assert_method():
    class Frozen(tb.Method):
        def spacing(self, steps):
            return 1

        def iterate(self, grid, u):
            arrivals = grid.measure(u).values()
            return grid.using(lambda v, p, at: arrivals[at.index]).sweep(u)

    case = tb.Problem(lambda u, p, at: anp.sin(p * u), 1.0, T, terminal=lambda u, p, at: u)
    with pytest.raises(AssertionError, match="is not the sequential one"):
        assert_method(Frozen(), case, 1.2)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda grid, u: grid.using(tb.step(step)), TypeError, "undecorated function"),
        (lambda grid, u: grid.using(u), TypeError, "undecorated function"),
        (lambda grid, u: grid.using(mixed, 1.0), TypeError, "blocks of states"),
        (lambda grid, u: grid.using(mixed, u, u[:3]).step(u), ValueError, "has no states at"),
        (lambda grid, u: grid.using(lambda u, p, at: 1.0).step(u), ValueError, "method's step"),
    ],
)
def test_misuse_is_refused(action, error, message):
    with pytest.raises(error, match=message):
        run(action)


def test_an_opaque_state_has_values_but_no_other_step():
    states = run(lambda grid, u: u[:2].values(), opaque(), 1.2)
    np.testing.assert_allclose([u.values for u in states], [[1, 2], [1 / 1.1, 2 / 1.1]])
    with pytest.raises(TypeError, match="made of arrays"):
        run(lambda grid, u: grid.using(step), opaque(), 1.2)
