"""Python's own numbers, errors that a step catches, and types that only resemble arrays."""

import cmath
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.linalg
from engines import ENGINES, solve

import tapebraid as tb

T = np.linspace(0, 2, 41)
GAIN = 1.5


def total(u, p, at):
    return np.sum(u)


def loop(step, u, p, terminal=total):
    u = u.copy() if hasattr(u, "copy") else u
    for i, t in enumerate(T[:-1].tolist()):
        u = step(u, p, tb.TimePoint(t, 0.05, i))
    return terminal(u, p, None)


def assert_as_loop(step, u0, p=0.83, engines=ENGINES):
    slope = (loop(step, u0, p + 1e-7) - loop(step, u0, p - 1e-7)) / 2e-7
    for engine in engines:
        result = solve(engine, step, u0, T, p, terminal=total)
        assert result.objective == pytest.approx(loop(step, u0, p), rel=1e-12)
        assert result.grad == pytest.approx(slope, rel=1e-6)


# Python's numbers


def test_comparisons_of_numbers_count():
    assert_as_loop(lambda u, p, at: u + at.dt * p * ((at.t > p) + (at.t > 2 * p)), np.zeros(2))
    assert_as_loop(lambda u, p, at: u - at.dt * p * ((u > 1) - (u < 1) + 2), 2.0)


def test_a_state_that_the_step_makes_numpys_stays_so():
    """In the user's loop, `~` is logical from the second step on."""
    assert_as_loop(
        lambda u, p, at: u + at.dt * p * np.cos(u) * (1 + (u > 0.5) + ((u > 0.2) + (u > 0.3))), 0.0
    )


def test_a_state_that_the_step_makes_pythons_becomes_so():
    def step(u, p, at):
        return float(u + at.dt * p * (1 + ((u > 0.2) + (u > 0.3))))

    assert_as_loop(step, np.float64(0))


def test_a_guarded_division_by_a_zero_parameter_stays_compiled():
    def step(u, p, at):
        return u * (1 - at.dt * np.where(p > 0, 1 / p, 2))

    result = solve("llvm", step, np.ones(1), T, 0.0, terminal=total)
    assert result.objective == pytest.approx(0.9**40)
    assert "called itself" not in "".join(result.notes)


def test_a_division_by_a_zero_parameter_can_be_caught():
    def step(u, p, at):
        try:
            return u * (1 - at.dt * min(1 / p[0], 3) * p[1])
        except ZeroDivisionError:
            return u * (1 - at.dt * p[1])

    for engine in ENGINES:
        result = solve(engine, step, np.ones(1), T, (0.0, 2.0), terminal=total)
        assert result.objective == pytest.approx(0.9**40)


def test_jax_passes_on_pythons_numbers():
    jax = pytest.importorskip("jax")
    problem = tb.Problem(
        lambda u, p, at: u + at.dt * p * ((p > 0) + (p > 1)), 0.0, T, terminal=total
    )
    assert jax.value_and_grad(lambda p: tb.as_jax(problem)(p)[0])(1.5) == pytest.approx((6, 4))


def test_a_number_has_no_length_and_no_shape():
    def step(u, p, at):
        rate = p[0] if hasattr(p, "__len__") or getattr(p, "shape", None) == () else p
        return u * (1 - at.dt * rate * (2 if isinstance(p, np.generic) else 1))

    assert_as_loop(step, np.ones(2))


@pytest.mark.parametrize("engine", ENGINES)
def test_functions_written_for_numpys_scalars_still_get_them(engine):
    def by_methods(u, p, at):
        return u.copy() * (1 - at.dt * p.sum())

    def by_infinity(u, p, at):
        return u + at.dt * p * np.minimum(1 / u, 1) + np.where(u > 1, (u - 1) ** 0.5 * 0, 0).item()

    assert solve(engine, by_methods, 1.0, T, 0.5, terminal=total).objective == pytest.approx(
        0.975**40
    )
    with np.errstate(all="ignore"):
        expected = loop(lambda u, p, at: by_infinity(np.float64(u), p, at), 0.0, 0.4)
    result = solve(
        engine, lambda u, p, at: float(by_infinity(u, p, at)), 0.0, T, 0.4, terminal=total
    )
    assert (result.objective, result.grad) == pytest.approx((expected, 2.0))


def test_an_overflow_of_numbers_is_reported_like_any_other():
    with pytest.raises(tb.NonFiniteError, match="index"):
        tb.solve(tb.Problem(lambda u, p, at: u**2 * p, 10.0, T, terminal=total), 1.0)


# Errors


def under(**errors):
    def decorate(function):
        def within(x):
            with np.errstate(**errors):
                return function(x)

        return within

    return decorate


def matrix(x):
    return np.array([[max(1 - x, 0.0), 0.0], [0.0, 1.0]])


FAILING_FROM_ONE_ON = {
    "cholesky": lambda x: np.linalg.cholesky(matrix(x)),
    "solve": lambda x: np.linalg.solve(matrix(x), np.ones(2)),
    "inv": lambda x: scipy.linalg.inv(matrix(x)),
    "bands": lambda x: scipy.linalg.solve_banded((0, 0), np.diag(matrix(x))[None], np.ones(2)),
    "sqrt": lambda x: math.sqrt(1 - x),
    "log": lambda x: math.log(2, max(1 - x, 0)),
    "complex log": lambda x: cmath.log(max(1 - x, 0)),
    "exp": lambda x: math.exp(710 * x),
    "division": lambda x: 1 / float(max(1 - x, 0)),
    "power": lambda x: float(max(1 - x, 0)) ** -1.5,
    "int": lambda x: int(np.sqrt(1 - x)),
    "index": lambda x: np.ones(5)[int(5 * x)],
    "divide": under(divide="raise")(lambda x: 1 / np.maximum(1 - x, 0)),
    "invalid": under(invalid="raise")(lambda x: np.log(np.array([2, 1]) - x)),
    "over": under(over="raise")(lambda x: np.exp(710 * x)),
    "under": under(under="raise")(lambda x: np.exp(-750 * (x > 1))),
    "integers": under(divide="raise")(lambda x: np.arange(2) // (x < 1).astype(int)),
}


@pytest.mark.parametrize("name", FAILING_FROM_ONE_ON)
def test_a_handler_is_taken_though_the_result_is_unused(name):
    attempt = FAILING_FROM_ONE_ON[name]

    def step(u, p, at):
        try:
            attempt(u[0])
            rate = 2 * p
        except (ValueError, ArithmeticError, IndexError, np.linalg.LinAlgError):
            rate = p / 2
        return u + at.dt * rate

    with np.errstate(all="ignore"):
        assert 1.3 < loop(step, np.zeros(1), 0.83) < 2
        assert_as_loop(step, np.zeros(1))


def test_a_warning_that_is_caught_as_an_error():
    def rate(x, p):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                return p * np.fmin(np.log(1.01 - x) + 9, 2)
            except (ValueError, RuntimeWarning):
                return p / 2

    assert_as_loop(lambda u, p, at: u + at.dt * rate(u, p), np.zeros(1))


def test_an_error_that_nobody_catches_is_raised():
    def step(u, p, at):
        np.linalg.cholesky(matrix(u[0]))
        return u + at.dt * p

    with pytest.raises(np.linalg.LinAlgError):
        tb.solve(tb.Problem(step, np.zeros(1), T, terminal=total), 0.83)


def test_errstate_around_a_solve_reaches_the_step():
    def step(u, p, at):
        return u + at.dt * p * np.minimum(1 / np.abs(np.float64(at.index) - 17), 1)

    problem = tb.Problem(step, np.zeros(1), np.linspace(0, 1, 2001), terminal=total)
    assert tb.solve(problem, 1.0, tb.Sequential()).stats.engine == "llvm"
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        tb.solve(problem, 1.0, tb.Sequential())


# What a trace has to follow


def test_names_that_are_looked_up_by_text():
    assert_as_loop(lambda u, p, at: u + at.dt * p * globals().get("GAIN", 0) * at.t, np.ones(2))
    assert_as_loop(lambda u, p, at: u + at.dt * eval("GAIN * np.cos(p * u)"), np.ones(2))
    assert_as_loop(lambda u, p, at: u + eval("GAIN * x", globals(), {"x": p}), np.ones(2))


def test_a_view_from_einsum_can_be_written_to():
    def step(u, p, at):
        pairs = np.outer(u, np.sin(u))
        np.einsum("jj->j", pairs)[...] *= p
        return u - at.dt * pairs.sum(0)

    assert_as_loop(step, np.array([0.5, 1.5]))


def test_hints_to_scipys_transforms():
    def step(u, p, at):
        return scipy.fft.ifft(scipy.fft.fft(u * p, workers=2), overwrite_x=True).real

    assert_as_loop(step, np.array([0.5, 1.5, 1.0]))


def test_a_special_method_that_a_class_gains_later():
    class Valve:
        pass

    valve = Valve()
    problem = tb.Problem(
        lambda u, p, at: u + p * (at.index == 7) * (3 if valve else 5), 0.0, T, terminal=total
    )
    assert tb.solve(problem, 1.0).grad == 3
    Valve.__len__ = lambda self: 0
    assert tb.solve(problem, 1.0).grad == 5


# Types that resemble arrays

MATRIX = np.array([[0.9, 0.1], [0.2, 0.7]]).view(np.matrix)
RATES = pd.Series([0.3, 0.6], index=[1, 0])
GAPPY = pd.Series([1.0, np.nan])
MASKED = np.ma.array([1.0, 99.0], mask=[False, True])


@pytest.mark.parametrize(
    "step, u0, p, named",
    [
        (lambda u, p, at: p["A"] * u, np.eye(2), {"A": MATRIX}, r"p\['A'\] is a matrix.*write @"),
        (lambda u, p, at: p * (u * u), MATRIX, 0.9, "u0 is a matrix.*asarray"),
        (lambda u, p, at: p * u + u[::-1] / 9, np.array([1.0, 2]), RATES, "p is a Series"),
        (lambda u, p, at: u * p[0], 1.0, RATES, "p is a Series.*to_numpy"),
        (lambda u, p, at: u * p.iloc[0], 1.0, RATES, "p is a Series.*fails.*to_numpy"),
        (lambda u, p, at: u * (p[0] if u < 0.5 else 0.9), 1.0, RATES, "p is a Series.*to_numpy"),
        (lambda u, p, at: u * p.sum()[0], 1.0, pd.DataFrame(np.eye(2)), "p is a DataFrame"),
    ],
)
@pytest.mark.parametrize("compile", [None, False])
def test_an_argument_that_means_more_than_an_array_is_refused(step, u0, p, named, compile):
    with pytest.raises(TypeError, match=named):
        tb.solve(tb.Problem(tb.step(compile=compile)(step), u0, T, terminal=total), p)


def test_what_stands_on_a_solve_refuses_them_too():
    def step(u, p, at):
        return u + at.dt * (p * u)

    problem = tb.Problem(step, np.eye(2), T, terminal=lambda u, p, at: u[0, 0] ** 2)
    data = tb.Experiment(np.eye(2), [1.0], [2.0], observe=lambda u, p: u[0, 0])
    for attempt in (
        lambda: tb.minimize(problem, MATRIX),
        lambda: tb.hessian_vector(problem, MATRIX, np.eye(2)),
        lambda: tb.fit(step, data, MATRIX, dt=0.1),
    ):
        with pytest.raises(TypeError, match="is a matrix"):
            attempt()


@pytest.mark.parametrize("p", [MATRIX, pd.Series([0.9, 0.8]), np.ma.array([0.9, 0.8])])
def test_an_argument_that_is_used_like_an_array_works(p):
    problem = tb.Problem(lambda u, p, at: u * np.asarray(p).ravel()[0], 1.0, T, terminal=total)
    result = tb.solve(problem, p)
    assert (result.stats.engine, result.grad.ravel()[0]) == ("llvm", pytest.approx(40 * 0.9**39))


@pytest.mark.parametrize(
    "misfit, named",
    [
        (lambda u, p, at: (u - GAPPY).sum(), "GAPPY, a Series.*to_numpy"),
        (lambda u, p, at: (u - RATES).std(), "RATES, a Series.*to_numpy"),
        (lambda u, p, at: (u - MASKED).sum(), "MASKED, a MaskedArray.*filled"),
        (lambda u, p, at: ((MASKED - u) ** 2).sum(), "MASKED, a MaskedArray.*filled"),
        (lambda u, p, at: (np.outer(u, u) * MATRIX).sum(), "MATRIX, a matrix.*write @"),
    ],
)
def test_captured_data_that_mean_more_than_an_array_are_named(misfit, named):
    with pytest.raises(tb.AdjointError, match=named) as refusal:
        tb.solve(tb.Problem(lambda u, p, at: u * p, np.ones(2), T, terminal=misfit), 0.99)
    assert "random" not in str(refusal.value)
    assert "lambda u, p, at" in str(refusal.value)


def test_a_captured_series_that_is_used_like_an_array_is_compiled():
    assert_as_loop(lambda u, p, at: u + at.dt * p * np.sum((u - RATES) ** 2) / 9, np.ones(2))
