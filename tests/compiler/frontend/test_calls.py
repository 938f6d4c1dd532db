"""What users write in a step: the gradient is right, or the error says what to write instead."""

import functools
import inspect
import math
import warnings

import autograd
import autograd.numpy as np
import numpy
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from autograd.extend import VJPNode, defjvp, defvjp, primitive, register_notrace
from numpy.testing import assert_allclose, assert_array_equal

from tapebraid._engines.compiled import BACKEND as backend
from tapebraid._errors import AdjointError, ConvergenceError, NoTangentError

U = numpy.array([1.0, 2.0, 3.0])
BAR = numpy.array([1.0, -2.0, 0.5])
D = numpy.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])
A = scipy.sparse.csc_array(D)
LU = scipy.sparse.linalg.splu(A)


def vjp(function, u=U, bar=BAR):
    return backend.vjp(function, (u,), (), bar)[0]


def plain_roll(u):
    shifted = numpy.roll(u, 1)
    return u + shifted


def plain_dot(u):
    return u + D.dot(u)


def plain_result(u):
    v = numpy.array([u[1], -u[0], u[2]])
    return 2 * v


def plain_in_the_middle(u):
    return np.sum(np.sin(u) * numpy.roll(np.cos(u), 1)) * u


def assigns(u):
    v = 2 * u
    v[0] = 0
    return v


def adds_to_an_entry(u):
    v = np.sin(u)
    v[0] += 1
    return v


def fills_zeros(u):
    v = np.zeros(3)
    v[0] = u[1]
    return v


def fills_a_slice(u):
    v = np.zeros_like(u)
    v[1:] = u[1:] - u[:-1]
    return v


def accumulates(u):
    v = np.zeros(3)
    v += u
    return v


def updates_a_slice(u):
    v = 2 * u
    inside = v[1:]
    inside += u[:-1] ** 2
    return v


def updates_in_a_helper(u):
    def damp(v):
        v *= 0.5

    damp(u)
    return u


def copies(u):
    return u.copy()


def calls_a_method(u):
    return u.dot(D)


def converts(u):
    return u * float(u[0])


def uses_math(u):
    return u * math.sin(u[0])


def sparse_product(u):
    return A @ u


def sparse_product_from_the_right(u):
    return u @ A


def sparse_method(u):
    return A.dot(np.sin(u))


def sparse_solve(u):
    return scipy.sparse.linalg.spsolve(A, u)


def sparse_factors(u):
    return LU.solve(u)


def dense_scipy(u):
    return scipy.linalg.solve(D, u)


def cumulates(u):
    v = np.cumprod(u)
    return v + 1


def pads_by_the_mean(u):
    return np.pad(u, 1, "mean")[2:]  # here


@primitive
def scaled(x, factor=1.0):
    return x * factor


defvjp(scaled, lambda ans, x, factor=1.0: lambda g: g * factor, lambda ans, x, _: lambda g: g * x)


def passes_a_keyword(u):
    return scaled(u, factor=u[0])  # here


def has_a_rule_that_does_not_sum(u):
    return scaled(u, u[0])  # here


def closes_over(u):
    return primitive(lambda x: x * u)(u)  # here


def calls_a_library(u):
    return u * scipy.special.dawsn(u)  # here


def caches(u):
    return u * functools.cache(math.exp)(u[0])  # here


@pytest.mark.parametrize(
    "function",
    [
        plain_roll, plain_dot, plain_result, plain_in_the_middle, assigns, adds_to_an_entry,
        fills_zeros, fills_a_slice, accumulates, updates_a_slice, updates_in_a_helper, copies,
        calls_a_method, converts, uses_math, sparse_product, sparse_product_from_the_right,
        sparse_method, sparse_solve, sparse_factors, dense_scipy, cumulates,
    ],
)  # fmt: skip
def test_plain_numpy_is_right(function):
    ahead, behind = (
        numpy.array([function(U + h * e) for e in numpy.eye(3)]) for h in (1e-6, -1e-6)
    )
    assert_allclose(vjp(function), (ahead - behind) @ BAR / 2e-6, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (pads_by_the_mean, "defvjp"),
        (calls_a_library, "def_adjoint"),
        (caches, "def_adjoint"),
        (passes_a_keyword, "positional"),
        (has_a_rule_that_does_not_sum, "must sum over the axes"),
        (closes_over, "autograd's primitive"),
    ],
)
def test_a_refusal_gives_the_line_and_the_remedy(function, remedy):
    lines, first = inspect.getsourcelines(function)
    [line] = [number for number, text in enumerate(lines, first) if "# here" in text]
    with pytest.raises(AdjointError) as caught:
        vjp(function)
    assert remedy in str(caught.value)
    assert f"{__file__}:{line}\n" in str(caught.value)
    assert_allclose(autograd.grad(lambda x: np.sum(x**2))(U), 2 * U)
    assert_allclose(vjp(lambda u: u**2), 2 * U * BAR)


def test_the_original_error_is_chained():
    with pytest.raises(AdjointError) as caught:
        vjp(lambda u: u * numpy.frombuffer(u.data))
    assert ".data" in str(caught.value.__cause__)


@pytest.mark.parametrize("error", [ConvergenceError("no root"), KeyError("rate")])
def test_the_functions_own_errors_pass_unchanged(error):
    def step(u):
        raise error

    with pytest.raises(type(error)) as caught:
        vjp(step)
    assert caught.value is error


def test_an_update_in_place_is_right_where_nothing_else_sees_it():
    def step(u):
        u += u**2
        u /= 2
        return u

    u = U.copy()
    assert_allclose(vjp(step, u), (0.5 + U) * BAR)
    assert_array_equal(u, U)


def test_a_call_without_a_rule_may_steer_a_branch():
    def step(u):
        return 2 * u if scipy.special.dawsn(u)[-1] > 0 else 3 * u

    assert_allclose(vjp(step), 2 * BAR)
    assert_allclose(backend.jvp(step, (U,), (), (BAR,)), 2 * BAR)


def test_a_cache_is_left_with_plain_values():
    cache = {}

    def step(u):
        return cache.setdefault("old", 2 * u) * u

    assert_allclose(vjp(step), 4 * U * BAR)
    assert type(cache["old"]) is numpy.ndarray
    assert_allclose(vjp(step), 2 * U * BAR)


def test_a_traced_value_kept_out_of_sight_is_refused():
    cache = numpy.empty(1, object)

    def step(u):
        cache[0] = 2 * u if cache[0] is None else cache[0]
        return cache[0] * u

    with pytest.raises(AdjointError, match="kept from another call"):
        vjp(step), vjp(step)


@pytest.mark.parametrize("n", [3, 200], ids=["small", "large"])
@pytest.mark.parametrize("frozen_view", [False, True])
def test_scratch_arrays_may_be_refilled(n, frozen_view):
    rng = numpy.random.default_rng(0)
    scratch, rows = numpy.empty((n, n)), numpy.empty(n, int)
    matrix = numpy.broadcast_to(scratch, (n, n)) if frozen_view else scratch

    def step(u, p, at):
        for fill, order in at:
            scratch[:], rows[:] = fill, order
            u = (matrix @ u)[rows] * matrix[0] + np.dot(u, matrix)
        scratch[:], rows[:] = numpy.nan, 0
        return u

    adjoint = backend.repeated_adjoint(step)
    for _ in range(3):
        stages = [(rng.normal(size=(n, n)), rng.permutation(n)) for _ in range(2)]
        first, second = (fill[0][:, None] * fill[order] + fill.T for fill, order in stages)
        u, bar = rng.normal(size=(2, n))
        assert_allclose(adjoint(u, None, stages, bar)[0], bar @ second @ first, 1e-9)


def test_a_primitive_and_its_rule_may_reuse_buffers():
    result, result_bar = numpy.empty(3), numpy.empty(3)
    square = primitive(lambda x: numpy.multiply(x, x, out=result))

    def rule(ans, x):
        def pull(g):
            g *= 2
            return numpy.multiply(g, x, out=result_bar)

        return pull

    defvjp(square, rule)

    def step(u):
        first = square(u)[:] * u
        return first + square(3 * u) + square(u + 1)

    bar = BAR.copy()
    assert_allclose(vjp(step, bar=bar), BAR * (3 * U**2 + 18 * U + 2 * (U + 1)))
    assert_array_equal(bar, BAR)


def test_a_rule_may_use_autograd_and_plain_numpy():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda ans, x: autograd.make_vjp(lambda y: y * y * y)(x)[0])
    defjvp(cube, lambda g, ans, x: numpy.array([3 * a * a * b for a, b in zip(x, g, strict=True)]))
    assert_allclose(vjp(lambda u: cube(2 * u)), 24 * U**2 * BAR)
    assert_allclose(backend.jvp(lambda u: cube(2 * u), (U,), (), (BAR,)), 24 * U**2 * BAR)


def test_a_rule_may_read_what_its_call_left_behind():
    last = {}

    @primitive
    def square(x):
        last["slope"] = 2 * x
        return x * x

    defvjp(square, lambda ans, x: lambda g, slope=last["slope"]: slope * g)
    defjvp(square, lambda g, ans, x: last["slope"] * g)

    def step(u):
        return square(square(u))

    assert_allclose(vjp(step), 4 * U**3 * BAR)
    assert_allclose(backend.jvp(step, (U,), (), (BAR,)), 4 * U**3 * BAR)


def test_a_primitive_without_a_forward_rule_has_its_own_error():
    with pytest.raises(NoTangentError, match="scaled"):
        backend.jvp(scaled, (U,), (), (BAR,))


def test_what_the_user_registers_as_untraced_is_constant():
    largest = primitive(lambda x: float(max(x)))
    register_notrace(VJPNode, largest)
    assert_allclose(vjp(lambda u: u * math.sqrt(largest(u))), math.sqrt(3) * BAR)


def test_autograds_own_rules_are_left_alone():
    assert_allclose(vjp(lambda u: np.pad(u, 1, "wrap")[2:]), BAR[[2, 0, 1]])
    with pytest.raises(AssertionError, match="constant mode"):
        autograd.grad(lambda u: np.pad(u, 1, "wrap")[0])(U)


def test_trees_constants_and_unused_inputs():
    def step(u, p, at):
        x, (y, _) = u["x"], u["rest"]
        return {"a": [x * y, at], "b": (x, x), "c": np.split(x, [1])}

    u = {"x": U, "rest": (numpy.float32(2), numpy.ones((2, 2)))}
    bar = {"b": [BAR, BAR], "a": (BAR, 1.0), "c": [BAR[:1], BAR[1:]]}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        u_bar, p_bar = backend.repeated_adjoint(step)(u, None, 7, bar)
        assert_array_equal(vjp(lambda u: 1.0, bar=1.0), numpy.zeros(3))
    assert p_bar is None
    assert_allclose(u_bar["x"], 5 * BAR)
    assert type(u_bar["rest"]) is tuple and type(u_bar["rest"][0]) is numpy.float32
    assert u_bar["rest"][0] == U @ BAR
    assert_array_equal(u_bar["rest"][1], numpy.zeros((2, 2)))

    tangent = backend.jvp(step, (u, None), (7,), ({"x": BAR, "rest": (1.0, None)}, None))
    assert_allclose(tangent["a"][0], 2 * BAR + U)
    assert tangent["a"][1] == 0
    assert_allclose(tangent["c"][1], BAR[1:])


def test_results_share_no_memory_and_arguments_may_be_read_only():
    u, bar = U.copy(), BAR.copy()
    u.flags.writeable = bar.flags.writeable = False
    adjoint = backend.repeated_adjoint(lambda u, p, at: (u + p, u[::-1], u + p))
    for _ in range(20):
        u_bar, p_bar = adjoint(u, u, None, (bar, bar, bar))
        assert_allclose(u_bar, 2 * BAR + BAR[::-1])
        u_bar += 1
        p_bar -= 2 * BAR
        assert_array_equal(p_bar, 0)
