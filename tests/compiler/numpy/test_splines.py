"""Splines and polynomials at traced values, against SciPy, NumPy and finite differences."""

import numpy as np
import pytest
from engines import ENGINES, solve, stepping
from expressions import check_expressions, lines
from numpy import polynomial
from scipy import interpolate
from scipy.interpolate import CubicSpline, interp1d, splev

import tapebraid as tb

X = np.array([0.3, 0.35, 0.45, 0.5, 0.62, 0.7, 0.75])
Y = np.array([1.0, 3.0, 2.0, -1.0, 0.5, 4.0, 1.0])
TABLE = np.sin(np.arange(42.0)).reshape(2, 7, 3)
KINDS = ["linear", "nearest", "nearest-up", "previous", "next"]
KINDS += ["zero", "slinear", "quadratic", "cubic"]
TCK = interpolate.splrep(X, Y)
CURVE = interpolate.splprep([X, Y], s=0)[0]
SPLINES = {
    "cubic": CubicSpline(X, Y),
    "periodic": CubicSpline(X, Y, bc_type="periodic"),
    "columns": CubicSpline(X, TABLE, axis=1),
    "complex": CubicSpline(X, Y + 1j * X),
    "hermite": interpolate.CubicHermiteSpline(X, Y, X),
    "pchip": interpolate.PchipInterpolator(X, Y),
    "akima": interpolate.Akima1DInterpolator(X, Y),
    "falling": interpolate.PPoly(TABLE[0].T[:, :6], X[::-1]),
    "repeated": interpolate.PPoly.from_spline(TCK),
    "b-spline": interpolate.make_interp_spline(X, TABLE, k=5, axis=1),
    "periodic b-spline": interpolate.make_interp_spline(X, Y, bc_type="periodic"),
    "element": interpolate.BSpline.basis_element([0.3, 0.5, 0.5, 0.7]),
    "short": interpolate.BSpline.basis_element([0.3, 0.3, 0.7, 0.7]),
    "smoothing": interpolate.UnivariateSpline(X, Y, s=2),
    "zeros": interpolate.InterpolatedUnivariateSpline(X, Y, k=2, ext="zeros"),
    "least squares": interpolate.LSQUnivariateSpline(X, Y, [0.5], ext=3),
    **{f"{x} extended": interp1d(X, TABLE, x, 1, fill_value="extrapolate") for x in KINDS},
    **{f"{x} filled": interp1d(X, Y, x, bounds_error=False, fill_value=(5, 6)) for x in KINDS},
    "rows": interp1d(X, TABLE[0].T, bounds_error=False, fill_value=([1, 2, 3], 0)),
}
SERIES = [
    kind([1, -2, 0.5, 3], domain=[0, 2])
    for kind in vars(polynomial).values()
    if isinstance(kind, type) and hasattr(kind, "domain")
]
CUBIC, BSPLINE, SMOOTH = SPLINES["cubic"], SPLINES["element"], SPLINES["smoothing"]
POLY = np.poly1d([1.0, -2, 3])

EXPRESSIONS = [
    *(f"np.nan_to_num(SPLINES[{name!r}](a)), SPLINES[{name!r}](s / 9 + 0.4)" for name in SPLINES),
    *lines("""
    CUBIC(b, 1), CUBIC(b, nu=3), CUBIC(b, 4), CUBIC.derivative()(b), CUBIC.antiderivative()([s, 1])
    CUBIC(b, extrapolate="periodic"), np.nan_to_num(CUBIC(b, 0, False), nan=7.0)
    BSPLINE(b, 1), BSPLINE(b, 3), np.nan_to_num(BSPLINE(b, extrapolate=False), nan=7.0)
    SMOOTH(b, 2), SMOOTH(b, ext="const"), SMOOTH(b, nu=1, ext=1), SMOOTH.derivative()(s)
    splev(a, TCK), splev(s, TCK, der=1), splev(b, TCK, 3, 1)
    splev(b, tck=BSPLINE), *splev(b, CURVE)
    interpolate.make_interp_spline(X, Y)(b), splev(b, interpolate.splrep(X, Y, k=1))
    interp1d(X, Y)(0.4 + b / 9), CubicSpline(X, Y)(b), interpolate.PPoly.from_spline(TCK)(b)
    a * isinstance(CUBIC, interpolate.PPoly), a * isinstance(X, CubicSpline)
    POLY(a), POLY.deriv()(s), np.polyval(k[0], a), np.polyval(POLY, s), np.poly1d([s, 1])(b)
    *(f(a) for f in SERIES), *(f.deriv()(s) for f in SERIES)
    polynomial.polynomial.polyval(b, k), polynomial.chebyshev.chebval(a, [1, s, 2, 3])
    polynomial.legendre.legval(s, b), polynomial.laguerre.lagval(b, k[0]), polynomial.Legendre(Y)(b)
    polynomial.hermite.hermval(a, b), polynomial.hermite_e.hermeval([s, 1], b)
    polynomial.polynomial.polyval2d(b, b * s, k), polynomial.chebyshev.chebval2d(a, a * a, k)
    """),
]


@pytest.mark.parametrize("engine", ["numpy", "autograd"])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_against_differences(engine, expression):
    check_expressions(engine, [expression], globals())


def test_as_machine_code():
    chosen = [f"SPLINES[{x!r}](b)" for x in ("periodic", "columns", "least squares", "rows")]
    check_expressions("llvm", chosen, globals(), chains=3, tangent=False)


@pytest.mark.parametrize("name", SPLINES)
def test_values_at_breakpoints_and_at_nan(name):
    spline, x = SPLINES[name], np.array([*X, *(X[1:] / 2 + X[:-1] / 2), 2.0])

    def step(u, p, at):
        return u[0], np.nan_to_num(spline(np.where(u[0] == 2, np.nan, u[0])).real, nan=9.0)

    with stepping("numpy", step, step((x,), 0, 0), 1.0) as case:
        case.check_value()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("spline", [interp1d(X, Y), interpolate.UnivariateSpline(X, Y, ext=2)])
def test_a_value_out_of_bounds_raises(engine, spline):
    def step(u, p, at):
        return u + p * spline(at.t)

    options = {"terminal": lambda u, p, at: u}
    assert solve(engine, step, 0.0, X, 1.0, **options).grad == pytest.approx(spline(X[:-1]).sum())
    with pytest.raises(ValueError, match="above the interpolation range|not in the domain"):
        solve(engine, step, 0.0, [0.3, 0.5, 0.8, 1], 1.0, **options)


def test_changed_coefficients_are_seen():
    spline, series = CubicSpline(X, Y), polynomial.Polynomial([1.0, 2.0])

    def step(u, p, at):
        return spline(p) + series(p)

    for _ in range(2):
        result = solve("numpy", step, 0.0, [0, 1], 0.4, terminal=lambda u, p, at: u)
        assert result.grad == pytest.approx(spline(0.4, 1) + series.coef[1], rel=1e-13)
        spline.c[0] *= 2
        series.coef[1] = 5


@pytest.mark.parametrize(
    "step",
    [
        lambda u, p, at: CubicSpline(X, p * Y)(u),
        lambda u, p, at: splev(u, (TCK[0], p * TCK[1], 3)),
        lambda u, p, at: splev(u * p, TCK, 1, ext=3),
    ],
)
def test_what_has_no_rule_is_refused(step):
    with pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        tb.solve(tb.Problem(step, 0.5, [0, 1], terminal=lambda u, p, at: u), 1.0)
