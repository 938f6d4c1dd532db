"""tapebraid.testing passes what is right, and names what is wrong."""

import subprocess
import sys

import autograd.numpy as anp
import numpy as np
import pytest
from damped import by_hand
from hypothesis import find, given, settings
from tape_programs import BLOBS, Blob, functions
from test_grid import Written
from test_method_properties import example

import tapebraid as tb
from tapebraid._vectors.tree import tree_map
from tapebraid.testing import assert_adjoint, assert_method, problems, states, time_points

AT = tb.TimePoint(0.3, 0.1)


@tb.step
def pendulum(u, p, at):
    angle, speed = u["angle"], u["speed"]
    return {"angle": angle + at.dt * speed, "speed": speed - at.dt * p[0] * anp.sin(angle + at.t)}


@settings(max_examples=30)
@given(states({"angle": np.zeros(2), "speed": np.zeros(2)}), states((0.0, 1)), time_points())
def test_a_generated_adjoint_passes(u, p, at):
    assert_adjoint(pendulum, u, p, at)


@settings(max_examples=25)
@given(problems() | problems().map(by_hand), time_points())
def test_the_derivatives_of_the_sample_problems_pass(case, at):
    for f in (case[0].step, case[0].objective):
        assert_adjoint(f, case[0].u0, tree_map(np.mean, case[1]), at)


@pytest.mark.parametrize("like", [np.zeros(3, np.float32), np.zeros(3, complex)], ids=repr)
def test_other_types_pass(like):
    @settings(max_examples=10)
    @given(states(like), states(0.0))
    def check(u, p):
        assert u.dtype == like.dtype
        assert_adjoint(tb.step(lambda u, p, at: anp.exp(p * u) * anp.conj(u)), u, p, AT)

    check()


def test_opaque_states_pass():
    for f in functions("opaque"):
        assert_adjoint(f, Blob(np.arange(4.0)), np.ones(4), AT, space=BLOBS)


@pytest.mark.parametrize("u", [1 + 1e-9, 1 + 1e-5, 1.0])
def test_terms_that_cancel_inside_the_function_pass(u):
    assert_adjoint(tb.step(lambda u, p, at: u**3 - 3 * u * u + 3 * u - 1), u, 0.0, AT)


def cubic(error=(0, 0, 0), tangent=True):
    """A hand-written adjoint with relative errors in u_bar and the two parts of p_bar."""
    f = tb.step(lambda u, p, at: p["a"] * u**3 + p["b"])

    @f.def_adjoint
    def _(u, p, at, bar):
        right = (3 * p["a"] * u**2 * bar, u**3 @ bar, bar.sum())
        u_bar, a, b = (x * (1 + e) for x, e in zip(right, error, strict=True))
        return u_bar, {"a": a, "b": b}

    if tangent:
        f.def_tangent(lambda u, p, at, du, dp: 3 * p["a"] * u**2 * du + dp["a"] * u**3 + dp["b"])
    return f, np.array([0.5, -1.0, 2.0]), {"a": 0.7, "b": 0.1}, AT


@pytest.mark.parametrize("which", range(3))
def test_an_error_in_the_ninth_digit_is_found_and_named(which):
    with pytest.raises(AssertionError) as caught:
        assert_adjoint(*cubic(1e-9 * np.eye(3)[which]))
    name = ["u", "p['a']", "p['b']"][which]
    assert f"is wrong for {name}:" in str(caught.value)


def test_an_adjoint_that_is_wrong_at_one_point_only_is_found():
    f = tb.step(lambda u, p, at: 2 * u)
    f.def_tangent(lambda u, p, at, du, dp: 2 * du)
    f.def_adjoint(lambda u, p, at, bar: (2 * bar * (u != 0), None))
    with pytest.raises(AssertionError, match="wrong for u"):
        assert_adjoint(f, 0.0, 0.0, AT)


def test_finite_differences_are_announced_and_can_fail():
    with pytest.warns(UserWarning, match="finite difference") as caught:
        assert_adjoint(*cubic(tangent=False))
    assert len(caught) == 1
    with pytest.warns(UserWarning), pytest.raises(AssertionError, match="finite differences"):
        assert_adjoint(*cubic((1e-4, 0, 0), tangent=False))


@pytest.mark.filterwarnings("ignore:The tangent of")
@settings(max_examples=60)
@given(states(np.zeros(3)), states({"a": 0.0, "b": 0.0}))
def test_finite_differences_raise_no_false_alarm(u, p):
    assert_adjoint(cubic(tangent=False)[0], u, p, AT)


def jacobi(grid, u):
    return u[:1].merge(grid.measure(u))


def test_a_method_with_another_fixed_point_fails():
    with pytest.raises(AssertionError, match="not a fixed point"):
        assert_method(Written(lambda grid, u: (1 + 1e-10) * jacobi(grid, u)), *example(12))


def test_a_method_that_stands_still_fails():
    with pytest.raises(AssertionError, match="does not converge"):
        assert_method(Written(lambda grid, u: u), *example(8))


def test_a_method_that_depends_on_the_ranks_fails():
    def iterate(grid, u):
        weight = 1 / grid._partition.size
        return weight * jacobi(grid, u) + (1 - weight) * u

    with pytest.raises(AssertionError, match="differs between 1 and 3 ranks"):
        assert_method(Written(iterate), *example(12))


def test_a_slightly_wrong_transfer_fails_the_identity():
    def keep(u, level):
        return u

    method = tb.MGRIT(2, transfer=tb.Transfer(keep, (keep, lambda u, level, bar: 1.001 * bar)))
    with pytest.warns(UserWarning), pytest.raises(AssertionError, match="for one iteration"):
        assert_method(method, *example(12))


@pytest.mark.parametrize("objective", [None, lambda u, p, at: u * u])
def test_single_precision_and_problems_without_an_objective_pass(objective):
    t = np.linspace(0, 1, 13)
    problem = tb.Problem(lambda u, p, at: u / (1 + at.dt * p * u), np.float32(1), t, objective)
    assert_method(tb.Parareal(3), problem, np.float32(2))


@given(states({"a": 1, "b": [np.zeros((2, 1), np.float32), 0j]}, 2, 3), time_points((5, 6), (1, 1)))
def test_strategies_keep_the_template_and_the_bounds(u, at):
    a, (b, c) = u["a"], u["b"]
    assert (type(a), b.dtype, b.shape, type(c)) == (float, np.float32, (2, 1), complex)
    assert all(2 <= x <= 3 for x in (a, *b.ravel(), c.real, c.imag))
    assert 5 <= at.t <= 6
    assert at[1:] == (1, 0, 0)


def test_states_shrink_to_the_middle_and_reach_the_bounds():
    assert find(states(0.0, 0, 4), lambda u: True) == 2
    assert find(states(0.0, 0, 4), lambda u: u > 3.999, settings=settings(max_examples=5000)) == 4


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: states("text"), TypeError, "like must be a number"),
        (lambda: states(0.0, 1, 0), ValueError, "lower bound first"),
        (lambda: time_points(dt=0.1), TypeError, "two finite numbers"),
        (lambda: problems(0), ValueError, "at least 1"),
        (lambda: assert_adjoint(len, 1.0, 1.0, AT), TypeError, "must be decorated"),
        (lambda: assert_adjoint(pendulum, 1.0, 1.0, 0.3), TypeError, "must be a tb.TimePoint"),
        (lambda: assert_method(tb.Parareal, *example(2)), TypeError, "an instance"),
        (lambda: assert_method(tb.MGRIT(), *example(2), ranks=3), TypeError, "such as"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_only_the_strategies_need_hypothesis():
    script = (
        "import sys; sys.modules['hypothesis'] = None\n"
        "import tapebraid as tb; from tapebraid import testing\n"
        "testing.assert_adjoint(tb.step(lambda u, p, at: p * u), 1, 2, tb.TimePoint(0, 1))\n"
        "testing.problems()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[testing]"' in run.stderr.splitlines()[-1]
