"""SciPy's special functions: their first and second derivatives, also at awkward points."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from engines import ENGINES, solve
from expressions import check_expressions, lines
from scipy import special

import tapebraid as tb
from tapebraid._engines.compiled import BACKEND as backend

WHOLE_LINE = ["gamma", "gammaln", "digamma", "exprel", "erfcx"]
WHOLE_LINE += ["j0", "j1", "i0", "i1", "i0e", "i1e"]
POSITIVE = ["y0", "y1", "k0", "k1", "k0e", "k1e"]
WITH_ORDER = ["jv", "yv", "iv", "kv", "ive", "kve"]
UFUNCS = [
    *(f"special.{name}(6 * b - 3)" for name in WHOLE_LINE),
    *(f"special.{name}(5 * b)" for name in POSITIVE),
    *(f"special.{name}([[0], [1], [2.5], [-0.3]], 5 * b)" for name in WITH_ORDER),
]
OTHERS = lines("""
    special.logsumexp(a), special.logsumexp(1e3 + a, 0), special.logsumexp([s, s], keepdims=True)
    special.logsumexp(a, -1, b), special.logsumexp(s), special.logsumexp(a, (0, 1), b=b - b[0] + 1)
    *special.logsumexp(a, 1, b - 0.6, True, True), special.logsumexp(b, b=b - np.min(b))
    special.logsumexp(np.where(a > 0.3, a, -np.inf), axis=0)
    special.softmax(a), special.softmax(1e3 + a, axis=1), special.log_softmax(a, 0)
    special.polygamma(0, b), special.polygamma(2, b + 1), special.erfcx(20 * b)
    math.gamma(s), math.lgamma(-s)
    """)
COMPLEX = [
    "gamma(b)",
    "erfcx(b)",
    "erfcx(20 * b)",
    "jv(1, b)",
    "yv(0.5, b)",
    "iv(2, b)",
    "kve(1, b)",
]


@pytest.mark.parametrize("engine", ["numpy", "autograd"])
@pytest.mark.parametrize("expression", UFUNCS + OTHERS)
def test_against_differences(engine, expression):
    check_expressions(engine, [expression], globals())


@pytest.mark.parametrize("expression", COMPLEX)
def test_complex_values(expression):
    check_expressions("numpy", [f"special.{expression}"], globals(), complex)


def test_as_machine_code():
    check_expressions("llvm", [*UFUNCS[:5], UFUNCS[-1], OTHERS[0], OTHERS[-1]], globals(), chains=3)


def problem_of(function):
    return tb.Problem(
        lambda u, p, at: np.sum(function(p)), 0.0, [0, 1], terminal=lambda u, p, at: u
    )


def slope(function, x):
    return backend.jvp(function, (np.float64(x),), (), (1.0,))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "expression", [*UFUNCS, "special.logsumexp(3 * b)", "special.softmax(b)[0]"]
)
def test_second_derivatives(expression, monkeypatch):
    monkeypatch.setattr("tapebraid._compiler.llvm.jit.available", lambda: False)
    function, x, h = eval(f"lambda b: {expression}"), np.array([0.27, 0.61]), 1e-4
    v = np.array([1.0, 0.5])
    values = [np.sum(function(x + i * h * v)) for i in range(-2, 3)]
    expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * h * h)
    assert v @ tb.hessian_vector(problem_of(function), x, v) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("x", [1e-12, -1e-5, 0.01, 0.499, -0.501, 30.0, -1e8])
def test_the_slope_of_exprel_keeps_its_digits(x):
    with localcontext() as context:
        context.prec = 60
        exact = (Decimal(x).exp() * (Decimal(x) - 1) + 1) / Decimal(x) ** 2
    assert slope(special.exprel, x) == pytest.approx(float(exact), rel=1e-14, abs=0)


@pytest.mark.parametrize("x", [6.1, 30.0, 1e4, 1e9])
def test_the_slope_of_erfcx_keeps_its_digits(x):
    """Against the asymptotic series, whose terms at 6.1 fall to 1e-16 before they grow."""
    terms = np.cumprod(-np.arange(1, 70, 2) / (2 * x * x))
    assert slope(special.erfcx, x) == pytest.approx(2 * terms.sum() / math.sqrt(math.pi), 1e-13, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("function", "first", "second"),
    [
        (special.exprel, 1 / 2, 1 / 3),
        (lambda x: special.j0(x) + special.j1(x), 1 / 2, -1 / 2),
        (lambda x: special.i0(x) + special.i1(x), 1 / 2, 1 / 2),
        (lambda x: special.jv([0, 1, 2], x) + 3 * special.iv([0, 1, 2], x), 2, 2),
    ],
)
def test_derivatives_at_zero(function, first, second):
    assert tb.solve(problem_of(function), 0.0).grad == pytest.approx(first, rel=1e-15)
    assert tb.hessian_vector(problem_of(function), 0.0, 1.0) == pytest.approx(second, rel=1e-15)


def test_scaled_functions_at_zero():
    assert slope(special.i1e, 0) == slope(lambda x: special.ive(1, x), 0) == 0.5


def test_logsumexp_keeps_a_small_result():
    result = solve(
        "numpy",
        lambda u, p, at: special.logsumexp([0, p]),
        0.0,
        [0, 1],
        -50.0,
        terminal=lambda u, p, at: u,
    )
    assert [result.objective, result.grad] == pytest.approx([math.exp(-50)] * 2, rel=1e-14, abs=0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda p: special.jv(p, 2.0), "by its order"),
        (lambda p: special.ive(1, p + 1j).real, "complex"),
        (lambda p: special.digamma(p + 1j).real, "complex"),
    ],
)
def test_what_has_no_rule_is_refused(engine, function, cause):
    with pytest.raises(tb.AdjointError, match=cause):
        solve(engine, lambda u, p, at: function(p), 0.0, [0, 1], 1.5, terminal=lambda u, p, at: u)


def test_a_pole_of_the_gamma_function_of_math_raises():
    with pytest.raises(ValueError):
        solve(
            "numpy",
            lambda u, p, at: p * math.gamma(1 - at.t),
            0.0,
            [0, 1, 2],
            1.0,
            terminal=lambda u, p, at: u,
        )
