"""What people write in a step gives the right gradient, or an error that names the remedy."""

import runpy
from pathlib import Path

import autograd.numpy as anp
import loops
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import splu, spsolve
from test_guards_adjoints import Boxes, P, boxed, by_hand

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

T = np.linspace(0, 1, 33)
U0 = np.array([1.0, -0.5, 0.3, 2.0])
D = np.eye(4, k=1) - 2 * np.eye(4)
S = sparse.csc_matrix(D)


def energy(u, p, at):
    return at.dt * anp.sum(u**2)


def solve(step, p=0.7, method=None, **options):
    return tb.solve(
        tb.Problem(step, U0, T, **{"objective": energy, **options}), p, method or tb.MGRIT()
    )


def euler(slope):
    return lambda u, p, at: u + at.dt * p * slope(u)


def assert_right(result, step, p=0.7):
    """Against differences of a plain loop, which rely on no tracing."""
    problem = tb.Problem(step, U0, T, energy)
    ahead, behind = (loops.objective(problem, p + h) for h in (1e-5, -1e-5))
    assert result.objective == pytest.approx(loops.objective(problem, p), rel=1e-7)
    assert result.grad == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


SCRATCH = np.zeros(4)


def refilled(u):
    SCRATCH[:] = 1.0
    first = SCRATCH * u
    SCRATCH[:] = -3.0
    return first + SCRATCH * anp.sin(u)


def assigned(u):
    v = 2 * u
    v[0] = 0
    return v


@pytest.mark.parametrize(
    "slope",
    [
        lambda u: u + np.roll(u, 1),
        lambda u: u + D.dot(u),
        refilled,
        assigned,
        lambda u: u.copy(),
        lambda u: S @ u,
        lambda u: spsolve(S, u),
        lambda u: splu(S).solve(u),
        lambda u: anp.pad(u, 1, "wrap")[2:],
        lambda u: anp.roll(u.reshape(2, 2), (1, 1), (0, 1)).ravel(),
    ],
    ids=[
        "roll",
        "dot",
        "scratch",
        "assignment",
        "copy",
        "sparse",
        "spsolve",
        "splu",
        "pad",
        "roll-tuple",
    ],
)
def test_what_autograd_gets_wrong_is_right(slope):
    result = solve(euler(slope))
    assert_right(result, euler(slope))
    assert result.stats.engine == "llvm"


def test_a_norm_at_a_perfect_fit():
    def gradient(square):
        def misfit(u, p, at):
            return square(u - U0 - (at.index != 11))

        return solve(lambda u, p, at: p * u, 1.0, objective=misfit).grad

    assert gradient(lambda r: np.linalg.norm(r) ** 2) == pytest.approx(gradient(lambda r: r @ r))
    with pytest.raises(tb.NonFiniteError, match="adjoint of the objective misfit at index 11"):
        gradient(lambda r: np.sqrt(r @ r) ** 2)


def in_place(u, p, at):
    u += -at.dt * p * u**3
    return u


def test_a_step_that_works_in_place():
    assert_right(solve(in_place), euler(lambda u: -(u**3)))
    assert U0[0] == 1


@pytest.mark.parametrize(
    "method", [tb.MGRIT(), tb.Sequential(), tb.Sequential(checkpoints=3)], ids=str
)
def test_functions_that_return_one_buffer(method):
    buffer = np.zeros(4)
    step = by_hand(
        lambda u, p, at: np.multiply(u, 1 - at.dt * p, out=buffer),
        lambda u, p, at, bar: (np.multiply(bar, 1 - at.dt * p, out=buffer), -at.dt * u @ bar),
    )
    result = solve(step, method=method)
    assert_right(result, euler(lambda u: -u))
    expected = np.outer((1 - 0.7 / 32) ** np.arange(33), U0)
    assert result.states() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("t", [range(5), [0, 1, 2, 3, 4]])
def test_integers(t):
    problem = tb.Problem(lambda u, p, at: u / p, np.array([1, 2]), t, terminal=energy)
    result = tb.solve(problem, 2)
    assert (result.objective, result.grad) == pytest.approx((5 / 2**8, -40 / 2**9))


def switched(u, p, at):
    if at.t < 0.5:
        return u - at.dt * p * u
    return u + at.dt * anp.sin(p * u)


def iterated(u, p, at):
    v = u
    while anp.max(anp.abs(v - u + at.dt * p * anp.tanh(v))) > 1e-13:
        v = u - at.dt * p * anp.tanh(v)
    return v


@pytest.mark.parametrize("step", [switched, iterated])
def test_branches_and_loops(step):
    assert_right(solve(step, method=tb.Sequential()), step)
    assert_right(solve(step), step)


@pytest.mark.parametrize("slope", [anp.sum, lambda u: anp.roll(u, 1)])
def test_no_axis_in_a_vectorized_step(slope):
    problem = tb.Problem(tb.step(vectorized=True)(euler(slope)), np.ones(4), T, energy)
    with pytest.raises(tb.BatchError, match="axis=0"):
        tb.solve(problem, 0.7, tb.MGRIT(), guess=np.ones(4))


def test_a_hand_written_adjoint_with_a_wrong_sign():
    step = by_hand(
        euler(lambda u: u), lambda u, p, at, bar: (bar + at.dt * p * bar, -at.dt * u @ bar)
    )
    with pytest.raises(tb.AdjointError, match=r"with respect to p .* sign is reversed"):
        solve(step)
    assert "sign is reversed" in " ".join(str(tb.check(tb.Problem(step, U0, T, energy), 1)).split())


@pytest.mark.parametrize("result", [(U0[:3], None), (U0, U0), U0, None, (1.0, None)], ids=str)
def test_a_hand_written_adjoint_with_a_wrong_shape_is_refused_at_once(result):
    calls = []
    step = by_hand(lambda u, p, at: calls.append(at) or u, lambda u, p, at, bar: result)
    with pytest.raises(tb.AdjointError, match=r"must return \(u_bar, p_bar\)"):
        solve(step)
    assert len(calls) == 1


@pytest.mark.filterwarnings("error")
def test_ignored_arguments_give_zeros_quietly():
    assert solve(lambda u, p, at: 0.9 * u).grad == 0
    result = solve(euler(anp.sin), objective=lambda u, p, at: at.dt * p**2)
    assert result.grad == pytest.approx(1.4) and not result.grad_u0.any()


def test_a_faulty_sum_of_a_vector_type():
    class Forgetful(Boxes):
        def sum(self, a, x, b, y):
            y.x += a * x.x
            return y

    report = tb.check(boxed(space=Forgetful), P)
    assert not report.ok and "sum must return a·x + b·y" in str(report)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda u, p, at: u[:1], r"shape \(1,\) in place of \(4,\)"),
        (lambda u, p, at: u[:, None], r"shape \(4, 1\) in place of \(4,\)"),
        (lambda u, p, at: None, r"None.*float64\[4\]"),
    ],
)
def test_a_result_of_another_shape(step, message):
    with pytest.raises(ValueError, match=message):
        solve(step)


def poisoned(where, level=0):
    """A step that gives NaN at index 24 of one level, forwards or backwards."""

    def factor(action, at):
        return np.nan if (action, at.index, at.level) == (where, 24, level) else 1.0

    def decay(u, p, at):
        return u / (1 + at.dt * p) * factor("step", at)

    def adjoint(u, p, at, bar):
        u_bar = bar / (1 + at.dt * p) * factor("adjoint", at)
        return u_bar, -at.dt * u @ u_bar / (1 + at.dt * p)

    return by_hand(decay, adjoint)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize(
    ("where", "source"), [("step", "the step"), ("adjoint", "the adjoint of the step")]
)
def test_a_non_finite_value_is_traced(where, source, level, ranks):
    problem = tb.Problem(poisoned(where, level), U0, T, energy)
    place = rf"from {source} decay at index 24 \(t = 0.75\) on level {level}, rank {ranks - 1}"

    def program(comm):
        with pytest.raises(tb.NonFiniteError, match=place):
            tb.solve(problem, 0.7, tb.MGRIT(levels=2), comm=comm)
        return True

    assert all(run_ranks(ranks, program))


def test_a_non_finite_objective_is_traced():
    def logarithm(u, p, at):
        return anp.log(u[0] - 0.75)

    with pytest.raises(tb.NonFiniteError, match=r"objective logarithm at index 14 .* level 0"):
        solve(euler(lambda u: -u), method=tb.Sequential(), objective=logarithm)


def robertson_by_hand(t, k):
    """y3 at the end and its gradient, by Newton's method and forward sensitivities."""
    y, dy = np.array([1.0, 0.0, 0.0]), np.zeros((3, 3))
    reactions = np.array([[-1.0, 1, 0], [1, -1, -1], [0, 0, 1]])
    for dt in np.diff(t):
        old = y
        for _ in range(30):
            terms = np.array([y[0], y[1] * y[2], y[1] ** 2])
            slopes = np.array([[1, 0, 0], [0, y[2], y[1]], [0, 2 * y[1], 0]])
            matrix = np.eye(3) - dt * reactions @ (k[:, None] * slopes)
            y = y - np.linalg.solve(matrix, y - old - dt * reactions @ (k * terms))
        dy = np.linalg.solve(matrix, dy + dt * reactions * terms)
    return y[2], dy[2]


@pytest.mark.slow
@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(levels=2), None], ids=str)
def test_implicit_robertson_kinetics(method):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "robertson.py"))
    problem, rates = example["robertson"](64), example["RATES"]
    result = tb.solve(problem, rates, method)
    objective, gradient = robertson_by_hand(problem.t, rates)
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert result.grad == pytest.approx(gradient, rel=1e-7, abs=0)
