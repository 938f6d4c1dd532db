"""The linear filters of scipy.ndimage and scipy.signal, against SciPy and finite differences."""

import numpy as np
import pytest
import scipy
from engines import check_step, solve
from expressions import arguments, check_expressions, function_of, lines
from grids import as_if_large, large_nests, routines
from scipy import ndimage, signal

import tapebraid as tb
from tapebraid._compiler.nests.nest import Nest
from tapebraid._engines.compiled import BACKEND as backend

CROSS = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])
WIDE = np.random.default_rng(0).uniform(size=(17, 19))
MODES = ["reflect", "constant", "nearest", "mirror", "wrap"]
MODES += ["grid-mirror", "grid-constant", "grid-wrap"]

ANY = [
    *(f"ndimage.correlate(a, k, mode={mode!r}, cval=s, origin=(1, -2))" for mode in MODES),
    *(f"ndimage.convolve1d(a, WIDE.ravel()[:20], 0, None, {mode!r}, 2.0)" for mode in MODES[:5]),
    *(
        f"signal.{name}({pair}, {mode!r})"
        for name in ("convolve", "correlate", "fftconvolve", "convolve2d", "correlate2d")
        for pair in ("a, k", "k[:2], a")
        for mode in ("full", "same", "valid")
    ),
    *lines("""
    ndimage.convolve(a, k, origin=(-1, 1)) + ndimage.convolve(input=a, weights=CROSS, mode="wrap")
    ndimage.convolve(WIDE, k) + ndimage.correlate(WIDE, [[s, 1], [0, b[0]]], mode="nearest")
    ndimage.correlate1d(a, k[0], origin=-1) + ndimage.convolve1d(a, k[0], axis=0, origin=1)
    ndimage.laplace(a) + ndimage.laplace(a, mode=["wrap", "constant"], cval=s)
    ndimage.sobel(a) + ndimage.prewitt(a, 0, mode=["constant", "mirror"], cval=1.0)
    ndimage.uniform_filter(a) + ndimage.uniform_filter(a, (1, 4), mode="wrap", origin=(0, 1))
    ndimage.uniform_filter1d(a, 2, 0, mode="constant", cval=s) + ndimage.uniform_filter(a, axes=1)
    ndimage.gaussian_filter(a, 0.6) + ndimage.gaussian_filter(a, (0, 1), (1, 3), truncate=2)
    ndimage.gaussian_filter(a, [0.5, 1], [1, 0], mode="constant", cval=s, radius=2, axes=(1, 0))
    ndimage.gaussian_filter(a, 0.0) + ndimage.gaussian_filter1d(a, 20.0, 0, 1, mode="mirror")
    ndimage.gaussian_laplace(a, (0.5, 0.8), mode=["nearest", "wrap"], truncate=3.0)
    ndimage.convolve(a, WIDE, mode="wrap") + ndimage.correlate(a, WIDE.T * s, mode="constant")
    signal.convolve2d(a, k, "same", "wrap") + signal.correlate2d(a, k, "same", boundary="symm")
    signal.convolve2d(a, k, fillvalue=s) + signal.correlate2d(k, a, boundary="wrap")
    signal.convolve(b, k[0], "same", "direct") + signal.correlate(b, [1, 2], "same", "fft")
    signal.fftconvolve(WIDE * s, np.tile(a, (2, 2)), "same") + signal.oaconvolve(WIDE, k, "same")
    signal.convolve(WIDE * s, np.tile(a, (3, 3))[:17, :19], method="direct")
    signal.fftconvolve(a, k[:1], "same", axes=1) + signal.oaconvolve(a, a[:, :2], "same", axes=-1)
    signal.lfilter([1, 2, 3], 2, a) + signal.lfilter(k[0], [2, s, 0.3], a, axis=0)
    np.hstack(signal.lfilter([s, 1], [1, -0.5, k[0, 0]], a, zi=a[:, :2]))
    np.hstack(signal.lfilter(k[0], [1, s], b[:2], -1, b[2:5]))
    """),
]
if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
    ANY += lines("""
    ndimage.convolve(a, k[0], origin=1, axes=0)
    ndimage.correlate(a, k, origin=(1, 0), axes=(1, 0))
    ndimage.laplace(a, axes=(1,)) + ndimage.gaussian_laplace(a, 0.7, axes=[0])
    """)
SWAPPED = "signal.correlate2d(k[:2], a, 'valid')"
"""On complex values, SciPy gives the conjugate of this correlation."""
REAL = lines("""
    ndimage.gaussian_filter(a, s, radius=3) + ndimage.gaussian_filter1d(b, s, order=2, radius=2)
    a * ndimage.convolve((a > 0.5).astype(int), np.ones((3, 3)), mode="constant")
    a * signal.convolve2d(a > 0.5, CROSS, "same", "wrap") + ndimage.laplace(a > 0.5, float)
    ndimage.convolve(a, 1j * k) + signal.correlate(a, 1j * k, "same")
    """)


@pytest.mark.parametrize("engine", ["numpy", "autograd"])
@pytest.mark.parametrize(("kind", "expression"), [(float, x) for x in ANY + REAL])
def test_real_values(engine, kind, expression):
    check_expressions(engine, [expression], globals(), kind)


@pytest.mark.parametrize("expression", [x for x in ANY[::2] if x != SWAPPED])
def test_complex_values(expression):
    check_expressions("numpy", [expression], globals(), complex, tangent=False)


@pytest.mark.parametrize("expression", ["ndimage.laplace(a)", "signal.convolve(a, k)", ANY[0]])
def test_single_precision_stays_single(expression):
    function = function_of([expression], globals())

    def step(u, p, at):
        assert function(*u)[0].dtype == np.float32
        return u

    solve(
        "numpy",
        step,
        [x.astype("f4") for x in arguments()],
        [0, 1],
        1.0,
        terminal=lambda u, p, at: u[3],
    )


def test_as_machine_code():
    check_expressions("llvm", [ANY[1], ANY[-3], ANY[-5], *REAL[:2]], globals(), tangent=False)


@pytest.mark.parametrize("engine", ["numpy", "autograd"])
def test_results_are_written_to_an_output(engine):
    def step(u, p, at):
        work = np.empty_like(u)
        assert ndimage.laplace(u, work, "wrap") is work
        ndimage.uniform_filter(u[1:], output=u[1:])
        ndimage.convolve(u * p, CROSS, output=u)
        return u + p * work

    check_step(engine, step, arguments()[0], 0.7)


def test_the_width_of_a_gaussian_may_decide_its_radius():
    check_expressions("autograd", ["ndimage.gaussian_filter(a, s)"], globals())


@pytest.mark.parametrize(
    "expression",
    [
        "ndimage.laplace(c := a * 1, output=c)",
        "ndimage.median_filter(a, 3)",
        "a * signal.correlate2d(k * 1j, a, 'valid')[0, 0].real",
    ],
)
def test_what_has_no_rule_is_refused(expression):
    with pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        backend.vjp(function_of([expression], globals()), arguments(), (), [np.ones((6, 7))])


def test_bad_options_raise_the_errors_of_scipy():
    def step(u, p, at):
        return ndimage.convolve(u, CROSS, origin=2) if at.t > 0 else p * u

    problem = tb.Problem(step, np.ones((4, 4)), [0, 1, 2], terminal=lambda u, p, at: u.sum())
    with pytest.raises(ValueError, match="origin"):
        tb.solve(problem, 1.0, tb.Sequential())


@pytest.mark.parametrize(
    "stencil",
    [
        lambda u: ndimage.laplace(u, mode="wrap"),
        lambda u: signal.correlate2d(u, CROSS, "same", "wrap"),
    ],
)
def test_a_filter_is_fused_like_a_stencil_of_slices(stencil):
    def by_slices(u):
        v = np.pad(u, 1, "wrap")
        return v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u

    def heat(laplace):
        u0 = np.random.default_rng(0).uniform(size=(12, 14))
        step = lambda u, p, at: u + p * laplace(u)  # noqa: E731
        return tb.Problem(step, u0, np.arange(4.0), terminal=lambda u, p, at: np.sum(u**3))

    with as_if_large():
        for ours, theirs in zip(
            *(routines(heat(f), 0.1) for f in (stencil, by_slices)), strict=True
        ):
            assert all(isinstance(action, Nest) for action in ours.actions)
            assert len(large_nests(ours)) <= len(large_nests(theirs))
        found, expected = (tb.solve(heat(f), 0.1, tb.Sequential()) for f in (stencil, by_slices))
    assert found.grad == pytest.approx(expected.grad, rel=1e-12)
