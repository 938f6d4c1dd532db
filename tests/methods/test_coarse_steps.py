"""`coarse=`: the Chebyshev recurrence and coarse functions, against polynomials and plain loops.

An iteration corrects the errors of its coarse step, so a right gradient says little about that
step. It is therefore also tested alone.
"""

import sys
from contextlib import contextmanager

import diffusion
import engines
import grids
import loops
import numpy as np
import pytest
from diffusion import DT, LAPLACE, U0, P, advance, assert_right, by_hand, grid, heat, slopes
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from test_opaque import Field, Fields

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.python.chebyshev import ChebyshevKernel
from tapebraid._engines.recurrence import recurrence
from tapebraid._model.bound import bind
from tapebraid.testing import assert_method

PARAREAL = tb.Parareal(8, coarse="chebyshev")
MULTIGRID = tb.MGRIT(3, coarsening=(8, 3), coarse="chebyshev")
UNEVEN = np.cumsum(DT * (1 + 0.3 * np.sin(np.arange(129))))
HAND = by_hand()
# The step, and the engine that is to run it.
STEPS = {
    "compiled": (advance, "llvm"),
    "traced": (advance, "numpy"),
    "compile=False": (tb.step(compile=False)(advance), "llvm"),
    "vectorized": (tb.step(vectorized=True, compile=False)(advance), "llvm"),
    "by hand": (HAND, "llvm"),
}


@pytest.fixture(params=STEPS)
def step(request):
    step, engine = STEPS[request.param]
    with engines.engine(engine):
        yield step


@contextmanager
def coarse_step(problem, p, span, count=1):
    """Gives the bound problem, its Chebyshev kernel, and the times of `count` coarse steps."""
    with connect(None) as channel:
        bound = bind(problem, p, channel)
        kernel = bound.step_of(bound.level(1, span, bound.space, "chebyshev"), bound.u0)
        yield bound, kernel, bound.timeline.for_steps(range(0, count * span, span), span, 1)


def crossed(step, u, p, span):
    with coarse_step(tb.Problem(step, u, grid(span)), p, span) as (bound, kernel, times):
        kernel.apply(bound.u0, times, bound.p, out := np.zeros_like(bound.u0))
    return out[0]


def assert_as_sequential(problem, p, method=PARAREAL, rtol=1e-8, **options):
    result, expected = tb.solve(problem, p, method, **options), loops.sequential(problem, p)
    assert len(result.history.state) > 2
    found = loops._leaves((result.objective, result.grad, result.grad_u0))
    for x, y in zip(found, loops._leaves(expected), strict=True):
        assert_allclose(x, y, rtol=rtol)
    return result


# The recurrence alone

EIGENVALUES = np.linspace(-1, 1, 41)
SCALING = tb.step(compile=False)(lambda u, p, at: p * u)
SPANS = pytest.mark.parametrize("span", [8, 9, 16, 17, 100, 101, 1000, 4097])


@SPANS
def test_modes_are_multiplied_by_a_chebyshev_polynomial_with_the_slope_of_the_power(span):
    polynomial = Chebyshev.basis(len(recurrence(span)))
    w = brentq(lambda w: w * polynomial.deriv()(w) / polynomial(w) - span, 1, 2, xtol=1e-15)
    expected = polynomial(w * EIGENVALUES) / polynomial(w)
    assert_allclose(crossed(SCALING, np.ones(41), EIGENVALUES, span), expected, atol=1e-9)
    assert polynomial.degree() <= np.sqrt(3.6 * span) + 2


@SPANS
def test_no_mode_grows_and_those_near_minus_one_keep_their_sign(span):
    modes = np.concatenate([[-1, -1 + 0.01 / span], np.linspace(-1, 1, 2001)])
    found = crossed(SCALING, np.ones_like(modes), modes, span)
    assert_allclose(found[:2], modes[:2] ** span, rtol=1e-4)
    assert abs(found).max() <= 1 + 1e-10
    assert abs(found - modes**span).max() < 0.2


@pytest.mark.parametrize("span", [1, 2, 3, 4, 5])
def test_a_few_steps_are_simply_taken(span):
    assert_allclose(crossed(HAND, U0, P, span), diffusion.march(U0, P, grid(span))[1][-1], 1e-14)


@SPANS
def test_a_constant_rate_is_followed_exactly(span):
    drift = tb.step(compile=False)(lambda u, p, at: u + at.dt * p)
    assert_allclose(crossed(drift, np.ones(2), P, span), 1 + span * DT * P, rtol=1e-11)


def written_out(u, p, t, first, span):
    stages, before = recurrence(span), u
    for weight, i in zip(stages.weights, first + stages.offsets, strict=True):
        stepped = advance(u, p, tb.TimePoint(t[i], t[i + 1] - t[i], i))
        u, before = weight * stepped + (1 - weight) * before, u
    return u


@pytest.mark.parametrize("t", [grid(), UNEVEN], ids=["uniform", "uneven"])
@pytest.mark.parametrize("count", [1, 5])
def test_each_engine_gives_the_recurrence_and_its_derivatives(step, t, count):
    span, rng = 21, np.random.default_rng(0)
    u, du, bar = rng.uniform(size=(3, count, len(U0)))
    dp = rng.normal(size=(1, 2))

    def all_of(u, p):
        return np.array([written_out(x, p, t, i * span, span) for i, x in enumerate(u)])

    with coarse_step(heat(step, t), P, span, count) as (bound, kernel, times):
        value, dot, u_bar, p_bar = np.ones_like(u), np.ones_like(u), np.ones_like(u), 0 * dp + 1
        kernel.apply(u, times, bound.p, value)
        kernel.vjp(u, times, bound.p, bar, u_bar, p_bar)
        if step is not HAND:
            kernel.jvp(u, times, bound.p, du, dp, dot)
            assert_allclose(dot - 1, all_of(u + 1e-30j * du, P + 1e-30j * dp[0]).imag * 1e30, 1e-11)
    assert_allclose(value, all_of(u, P), rtol=1e-12)
    assert_allclose(p_bar[0] - 1, slopes(lambda p: np.sum(bar * all_of(u, p)), P), rtol=1e-11)
    by_u = slopes(lambda x: np.sum(bar * all_of(x.reshape(u.shape), P)), u.ravel())
    assert_allclose(u_bar.ravel() - 1, by_u, rtol=1e-11)


@pytest.mark.parametrize("step", [advance, HAND], ids=["compiled", "by hand"])
def test_a_recurrence_may_start_at_any_index(step):
    """The guess of the adjoint crosses half a slice, which need not divide the slice's start."""
    span, first = 64, 65
    with coarse_step(heat(step, grid(256)), P, span) as (bound, kernel, _):
        times = bound.timeline.for_steps(range(first, first + 1), span, 1)
        kernel.apply(bound.u0, times, bound.p, found := np.zeros_like(bound.u0))
    assert_allclose(found[0], written_out(U0, P, grid(256), first, span), rtol=1e-12)


def test_stages_see_fine_steps_of_their_own_slice():
    seen = []

    def noting(u, p, at):
        seen.append((at.index, at.t, at.t_next, at.dt, at.level))
        return advance(u, p, at)

    with coarse_step(heat(by_hand(noting), UNEVEN), P, 32, 2) as (bound, kernel, times):
        seen.clear()
        kernel.apply(np.ones((1, 6)), times[1:], bound.p, np.empty((1, 6)))
    index, t, t_next, dt, level = map(np.array, zip(*seen, strict=True))
    assert index[0] == 32 and index[-1] < 64 and np.all(np.diff(index) >= 0) and not level.any()
    assert len(index) == len(recurrence(32))
    assert_allclose([t, t_next, dt], [UNEVEN[index], UNEVEN[index + 1], np.diff(UNEVEN)[index]])


# Whole solves


@pytest.mark.parametrize("method", [PARAREAL, MULTIGRID], ids=["Parareal", "MGRIT"])
def test_gradient_on_each_engine(step, method):
    assert_right(tb.solve(heat(step), P, method))


def test_fused_and_separate_stages_give_the_same_iterations():
    fused, apart = (tb.solve(heat(step), P, PARAREAL) for step in (advance, HAND))
    assert fused.stats.engine == "llvm" != apart.stats.engine
    assert_allclose(fused.history.state, apart.history.state, rtol=1e-9, atol=1e-13)
    assert_allclose(fused.history.adjoint[:4], apart.history.adjoint[:4], rtol=1e-6)


def test_compiled_stages_make_no_call_of_the_step(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the stages were taken one by one")

    calls, code = [], advance.__code__
    tb.solve(heat(), P, PARAREAL)
    monkeypatch.setattr(ChebyshevKernel, "_apart", refuse)
    # A counter in the step itself would keep it from being compiled.
    sys.setprofile(
        lambda frame, event, _: event == "call" and frame.f_code is code and calls.append(1)
    )
    try:
        result = tb.solve(heat(t=grid(1024)), P, tb.Parareal(4, coarse="chebyshev"), threads=1)
    finally:
        sys.setprofile(None)
    assert_right(result, grid(1024))
    assert len(calls) < len(recurrence(256))  # Only the audit of the trace calls it.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [(PARAREAL, "compiled"), (MULTIGRID, "compiled"), (PARAREAL, "compile=False")],
    ids=["Parareal", "MGRIT", "compile=False"],
)
def test_adjoint_identity_on_several_ranks(method, name):
    assert_method(method, heat(STEPS[name][0], UNEVEN[:68]), P)


@pytest.mark.parametrize("t", [UNEVEN, grid(131), grid(113), grid(7), grid(1)], ids=len)
@pytest.mark.parametrize("step", [advance, HAND], ids=["compiled", "by hand"])
def test_uneven_steps_and_a_short_last_slice(step, t):
    for method in (PARAREAL, tb.MGRIT(coarsening=8, coarse="chebyshev")):
        assert_right(tb.solve(heat(step, t), P, method), t)


@pytest.mark.parametrize(
    "options", [{"adjoint": "piggyback"}, {"anderson": 3}, {"threads": 2}, {"memory": 20_000}]
)
def test_other_options(options):
    assert_right(tb.solve(heat(), P, PARAREAL, **options))


@pytest.mark.parametrize(
    "options", [{"cycle": "F"}, {"nested": True}, {"relaxation": "F"}, {"coarsest": "FCFCF"}]
)
def test_other_cycles(options):
    assert_right(tb.solve(heat(), P, tb.MGRIT(3, (8, 2), coarse="chebyshev", **options)))


@pytest.mark.parametrize("ranks", [3, 11])
def test_on_ranks_even_more_than_slices(ranks):
    for result in run_ranks(ranks, lambda comm: tb.solve(heat(), P, PARAREAL, comm=comm)):
        assert_right(result)


def stencil(u, p, at):
    around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    return u + at.dt * (p * (around - 4 * u) - 0.1 * u * u * u + at.t / (4 + at.t))


@pytest.mark.slow
def test_large_grid():
    u0, p = np.random.default_rng(0).uniform(0.5, 1, (2, 9, 10))
    problem = tb.Problem(stencil, u0, grid(100), terminal=lambda u, p, at: np.sum(u * u))
    direction = np.cos(np.arange(90.0)).reshape(9, 10) + 2
    slope = loops.objective(problem, p + 1e-30j * direction).imag * 1e30
    with engines.engine("numpy"):
        expected = tb.solve(problem, p, PARAREAL)
    with grids.as_if_large(), grids.step_sweeps() as made:
        result = tb.solve(problem, p, PARAREAL)
    assert any("grid" in x.forward.lowered for x in made)
    assert np.sum(result.grad * direction) == pytest.approx(slope, rel=1e-8)
    assert_allclose(result.grad_u0, expected.grad_u0, rtol=1e-8)
    assert_allclose(result.history.state, expected.history.state, rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        assert_right(tb.solve(heat(tb.step(backend="jax")(advance)), P, PARAREAL))


@pytest.mark.parametrize("ranks", [1, 3])
def test_opaque_state(ranks):
    step = tb.step(lambda u, p, at: Field(advance(u.values, p, at)))
    energy = tb.objective(lambda u, p, at: diffusion.energy(u.values, p, at))
    energy.def_adjoint(lambda u, p, at, bar: (Field(2 * at.dt * bar * u.values), None))

    @step.def_adjoint
    def _(u, p, at, bar):
        u_bar, p_bar = diffusion.advance_adjoint(u.values, p, at, bar.values)
        return Field(u_bar), p_bar

    problem = tb.Problem(step, Field(U0), grid(), energy, space=Fields())
    result, *_ = run_ranks(ranks, lambda comm: tb.solve(problem, P, PARAREAL, comm=comm))
    assert_allclose(result.grad, diffusion.answer()[2], rtol=1e-8)
    assert_allclose(result.grad_u0.values, diffusion.answer()[3], rtol=1e-8)
    on_arrays = tb.solve(heat(), P, PARAREAL).history.state
    assert_allclose(result.history.state[:5], on_arrays[:5], rtol=1e-6)


COMPILE = pytest.mark.parametrize("compile", [True, False])


@COMPILE
def test_nested_state_with_a_complex_leaf(compile):
    @tb.step(compile=compile)
    def step(u, p, at):
        z = u["z"] + at.dt * (p["k"] * (LAPLACE @ u["z"]) + p["force"] * u["x"][0])
        return {"z": z, "x": (u["x"][0] + at.dt * (1 - p["k"] * u["x"][0]),)}

    size = tb.objective(compile=False)(lambda u, p, at: at.dt * abs(u["z"][1] - 1j) ** 2)
    problem = tb.Problem(step, {"z": U0 + 1j * U0[::-1], "x": (0.5,)}, grid(72), size)
    assert_as_sequential(problem, {"k": 1.2, "force": 0.3 + 0.2j})


@COMPILE
def test_float32(compile):
    laplace = LAPLACE.astype("f4")
    step = tb.step(compile=compile)(lambda u, p, at: u + at.dt * (p[0] * (laplace @ u) + p[1]))
    result = tb.solve(
        tb.Problem(step, U0.astype("f4"), grid(), diffusion.energy), P.astype("f4"), PARAREAL
    )
    assert result.final.dtype == result.grad.dtype == result.grad_u0.dtype == np.float32
    assert_allclose(result.grad, loops.sequential(heat(step), P)[1], rtol=1e-4)


def controlled(u, p, at):
    return u + at.dt * (p["k"] * (LAPLACE @ u) + p["c"] * (1 - 0.1 * u))


@pytest.mark.parametrize(
    "options", [{}, {"compile": False}, {"compile": False, "vectorized": True}]
)
def test_per_step_parameters(options):
    p = {"k": 1.2, "c": 0.3 + 0.1 * np.sin(np.arange(70))}
    problem = tb.Problem(
        tb.step(**options)(controlled), U0, grid(70), diffusion.energy, per_step="c"
    )
    assert_as_sequential(problem, p, tb.Parareal(6, coarse="chebyshev"))
    assert_method(tb.Parareal(4, coarse="chebyshev"), problem, p, ranks=[2])


@pytest.mark.slow
def test_hessian_vector():
    v = np.array([1.0, -2.0])
    expected = tb.hessian_vector(heat(), P, v, method=tb.Sequential())
    assert_allclose(tb.hessian_vector(heat(), P, v, method=PARAREAL), expected, rtol=1e-6)


# Choosing them, and saying so


def ignoring_dt(u, p, at):
    return advance(u, p, tb.TimePoint(at.t, DT))


@pytest.mark.parametrize("step", [advance, ignoring_dt, HAND], ids=["unstable", "no dt", "by hand"])
def test_mgrit_turns_to_chebyshev_steps(step):
    t = grid(512)
    result = tb.solve(heat(step, t), P, tb.MGRIT())
    assert_right(result, t)
    assert result.method.coarse == "chebyshev" and result.method.levels > 1
    assert "a Chebyshev recurrence" in result.notes[-1]


def linear(u, p, at):
    return u + at.dt * (p[0] * (LAPLACE @ u) + p[1])


@pytest.mark.parametrize("coarse", ["chebyshev", None])
def test_they_are_tried_after_an_unstable_step_has_used_up_its_iterations(coarse):
    """The step's own dt blows up the first guess, from which the residual then falls steadily."""
    problem, p = heat(linear, grid(4096)), np.array([0.3, 0.3])
    result = tb.solve(problem, p, tb.MGRIT(coarse=coarse))
    assert_allclose(result.grad, tb.solve(problem, p, tb.Sequential()).grad, rtol=1e-8)
    assert result.method.levels > 1, result.notes


def test_a_guess_skips_what_has_failed():
    t = grid(512)
    first = tb.solve(heat(t=t), P, tb.MGRIT())
    second = tb.solve(heat(t=t), 1.01 * P, tb.MGRIT(), guess=first)
    assert_right(second, t, 1.01 * P)
    assert second.method == first.method
    assert any(note.startswith("from ") for note in first.notes)
    assert not any(note.startswith("from ") for note in second.notes), second.notes


def test_fixed_levels_keep_their_coarse_step_and_the_error_names_the_remedy():
    with pytest.raises((tb.ConvergenceError, tb.NonFiniteError), match='coarse="chebyshev"'):
        tb.solve(heat(t=grid(512)), P, tb.MGRIT(3))


@pytest.mark.slow
def test_the_default_on_many_ranks_finds_them():
    t = grid(2**14)
    result, _ = tb.simulate(32, lambda comm: tb.solve(heat(HAND, t), P, comm=comm))
    assert getattr(result.method, "coarse", None) == "chebyshev", result.notes
    assert "Chebyshev" in " ".join(result.notes)
    assert_allclose(result.grad, tb.solve(heat(t=t), P, tb.Sequential()).grad, rtol=1e-8)


def test_notes_name_the_coarse_step():
    assert "crosses 16 steps in 8 calls" in " ".join(tb.solve(heat(), P, PARAREAL).notes)
    notes = tb.solve(heat(), P, tb.Parareal(8, coarse=diffusion.implicit)).notes
    assert "implicit" in " ".join(notes)


def wave(u, p, at):
    v = u[1] - at.dt * p * u[0]
    return np.array([u[0] + at.dt * v, v])


WAVE = tb.Problem(wave, np.array([1.0, 0.0]), grid(1024), terminal=lambda u, p, at: u[0])


def test_waves_end_in_sequential_stepping_and_the_notes_say_why():
    result = tb.solve(WAVE, 9.0, tb.MGRIT())
    assert result.grad == pytest.approx(loops.objective(WAVE, 9 + 1e-30j).imag * 1e30, rel=1e-8)
    assert "to sequential stepping, because" in result.notes[-1]


def test_a_failure_of_chebyshev_steps_does_not_advise_them():
    with pytest.raises((tb.ConvergenceError, tb.NonFiniteError)) as caught:
        tb.solve(WAVE, 9.0, tb.MGRIT(3, 8, coarse="chebyshev"))
    assert "tb.Sequential()" in str(caught.value)
    assert 'coarse="chebyshev"' not in str(caught.value)


# Functions


def damped(u, p, at):
    return u / (1 + 0.3 * at.dt * p[0])


def damped_adjoint(u, p, at, bar):
    q = 1 / (1 + 0.3 * at.dt * p[0])
    return q * bar, np.array([-0.3 * at.dt * q * q * (u @ bar), 0.0])


FUNCTIONS = {
    "plain": damped,
    "decorated": tb.step(compile=False)(damped),
    "vectorized": tb.step(vectorized=True)(damped),
    "by hand": by_hand(damped, damped_adjoint),
    "with a solve": diffusion.implicit,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("step", [advance, HAND], ids=["compiled", "by hand"])
def test_coarse_function(step, name):
    for method in (tb.Parareal(8, coarse=FUNCTIONS[name]), tb.MGRIT(2, 16, coarse=FUNCTIONS[name])):
        assert_right(tb.solve(heat(step), P, method))


def test_adjoint_identity_with_a_coarse_function():
    assert_method(tb.MGRIT(3, (8, 2), coarse=damped), heat(t=grid(67)), P)


def test_a_coarse_function_takes_the_long_steps_and_only_those():
    fine, coarse = set(), set()

    def noting(function, seen):
        return lambda u, p, at: seen.add((at.level, at.dt)) or function(u, p, at)

    method = tb.MGRIT(3, (8, 2), coarse=by_hand(noting(damped, coarse), damped_adjoint))
    assert_right(tb.solve(heat(by_hand(noting(advance, fine))), P, method))
    assert (fine, coarse) == ({(0, DT)}, {(1, 8 * DT), (2, 16 * DT)})


def test_a_wrong_adjoint_of_a_coarse_function_is_found():
    wrong = by_hand(damped, lambda u, p, at, bar: (0.1 * bar, None))
    with pytest.raises(tb.AdjointError, match="damped is wrong .* on level 1"):
        tb.solve(heat(), P, tb.Parareal(8, coarse=wrong))


def test_a_wrong_adjoint_of_the_step_is_still_found():
    wrong = by_hand(advance, lambda u, p, at, bar: (0.9 * bar, None))
    with pytest.raises(tb.AdjointError):
        tb.solve(heat(wrong), P, PARAREAL)


@pytest.mark.parametrize("coarse", [lambda u, p, at: u[:2], lambda u, p, at: None, lambda u: u])
def test_a_coarse_function_of_the_wrong_form_is_named(coarse):
    with pytest.raises((TypeError, ValueError), match="coarse"):
        tb.solve(heat(), P, tb.Parareal(8, coarse=coarse))


# Failures inside a stage. The stages overshoot, to states that a plain loop never meets.


def raising(u, p, at):
    if u[0] < 0:
        raise ValueError("a negative density")
    return u - at.dt * p * u


def rooting(u, p, at):
    return u - at.dt * p * (u**0.5) ** 2


def density(step, compile):
    first = tb.objective(lambda u, p, at: at.dt * u[0])
    return tb.Problem(tb.step(compile=compile)(step), np.ones(1), grid(256), first)


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize(("step", "error"), [(raising, ValueError), (rooting, tb.NonFiniteError)])
def test_a_failure_in_a_stage_is_raised_or_gives_way(step, error, compile):
    problem = density(step, compile)
    with pytest.raises(error, match="negative density" if error is ValueError else "Chebyshev"):
        tb.solve(problem, 4.0, PARAREAL)
    result = tb.solve(problem, 4.0, tb.MGRIT(coarsening=16, coarse="chebyshev"))
    assert result.method.levels == 1
    assert result.grad == pytest.approx(-1 / 16, rel=1e-8)  # J = 1 / p - dt


# Arguments


@pytest.mark.parametrize("method", [tb.Parareal, tb.MGRIT])
@pytest.mark.parametrize(
    ("coarse", "error"),
    [("Chebyshev", ValueError), ("", ValueError), (4, TypeError), (np.ones(2), TypeError)],
)
def test_bad_coarse(method, coarse, error):
    with pytest.raises(error, match='coarse must be None, "chebyshev" or a function'):
        method(2, coarse=coarse)


def test_an_objective_is_no_coarse_step():
    with pytest.raises(TypeError, match="@tb.step, not @tb.objective"):
        tb.Parareal(2, coarse=tb.objective(diffusion.energy))


def test_chebyshev_steps_take_no_transfer():
    transfer = tb.Transfer(lambda u, level: u, lambda u, level: u)
    with pytest.raises(ValueError, match="cannot be combined with a transfer"):
        tb.MGRIT(transfer=transfer, coarse="chebyshev")


@pytest.mark.parametrize("others", [None, damped])
def test_ranks_must_agree_on_it(others):
    def work(comm):
        method = tb.Parareal(8, coarse=others if comm.rank else "chebyshev")
        return tb.solve(heat(), P, method, comm=comm)

    with pytest.raises(ValueError, match="method"):
        run_ranks(2, work)
