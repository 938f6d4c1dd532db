"""The interface of solve: what functions are told, what comes back, and what is refused."""

import subprocess
import sys
import tracemalloc
from collections import namedtuple

import autograd.numpy as anp
import forced
import loops
import numpy as np
import pytest

import tapebraid as tb
from tapebraid import models


@tb.step
def euler(u, p, at):
    return u / (1 - p * at.dt)


@tb.objective
def energy(u, p, at):
    return at.dt * u**2


def decay(steps=50, **changes):
    arguments = {"step": euler, "u0": 1.0, "t": np.linspace(0, 5, steps + 1), "objective": energy}
    return tb.Problem(**{**arguments, **changes})


METHODS = [None, tb.MGRIT(), tb.MGRIT(3), tb.MGRIT(9, 2, "F"), tb.Parareal(3), tb.Sequential(2)]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("steps", [1, 2, 3, 4, 5, 17, 31])
def test_any_number_of_steps(steps, method):
    problem, p = forced.build(steps)
    result = tb.solve(problem, p, method)
    forced.assert_matches(result, loops.sequential(problem, p))
    states = loops.states(problem, p)
    np.testing.assert_allclose(result.states()["x"], [u["x"] for u in states], rtol=1e-7)
    assert result.final["y"] == pytest.approx(states[-1]["y"], rel=1e-7)


def test_gradient_has_the_structure_and_types_of_its_argument():
    Pair = namedtuple("Pair", "wave level")

    def step(u, p, at):
        wave = u.wave * anp.exp(at.dt * (p["z"] - p["rates"][1][0]))
        return Pair(wave, [u.level[0] / (1 + at.dt * p["rates"][0])])

    def size(u, p, at):
        return at.dt * (anp.sum(anp.real(u.wave * (1 + 2j))) + u.level[0] ** 2)

    problem = tb.Problem(step, Pair(np.full((2, 3), 1 + 1j), [2]), range(21), size)
    p = {"rates": (1, np.array([1, 2])), "z": 0.5 + 0.3j, "unused": None}
    result = tb.solve(problem, p, tb.MGRIT(2, 2))
    _, grad, grad_u0 = loops.sequential(problem, p)
    assert type(result.grad["rates"][0]) is float
    assert result.grad["unused"] is None
    assert result.grad["z"] == pytest.approx(grad["z"], rel=1e-8)
    assert result.grad["rates"][1] == pytest.approx(grad["rates"][1], rel=1e-8)
    assert type(result.grad_u0) is Pair
    assert result.grad_u0.level == pytest.approx(grad_u0.level, rel=1e-8)
    assert result.grad_u0.wave == pytest.approx(grad_u0.wave, rel=1e-8)


def test_pairs_serve_where_no_backend_can():
    def start(p):
        return float(np.sin(p))

    def finish(total, p):
        return float(np.log(total) + p)

    u0 = (start, lambda p, bar: np.cos(p) * bar)
    postprocess = (finish, lambda total, p, bar: (bar / total, bar))
    result = tb.solve(decay(u0=u0, postprocess=postprocess), -1.0)
    traced = decay(u0=anp.sin, postprocess=lambda total, p: anp.log(total) + p)
    assert (result.objective, result.grad, result.grad_u0) == pytest.approx(
        loops.sequential(traced, -1.0), rel=1e-8
    )


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "t", [np.linspace(0.3, 7.1, 65), 0.1 * np.arange(65), np.arange(65) ** 1.1]
)
def test_what_functions_are_told(t, vectorized):
    uniform, calls = np.ptp(np.diff(t)) < 1e-9, []

    @tb.step(vectorized=vectorized)
    def step(u, p, at):
        calls.append((2**at.level, at))
        return u / (1 + at.dt)

    @tb.objective(vectorized=vectorized)
    def objective(u, p, at):
        calls.append((0, at))
        return u

    tb.solve(tb.Problem(step, 1.0, t, objective), 0.0, tb.MGRIT(3, 2), gradient=False)
    for stride, at in calls:
        index = at.index
        assert np.array_equal(at.t, t[index])
        expected = (
            t[index + stride] - t[index] if stride else t[index] - t[np.maximum(index - 1, 0)]
        )
        assert at.dt == pytest.approx(expected)
        assert isinstance(at.dt, float) if uniform else np.shape(at.dt) == np.shape(at.t)
    if uniform:
        assert len({at.dt for stride, at in calls if stride}) == 3


def test_without_an_objective_only_states_are_solved():
    result = tb.solve(decay(objective=None), -1.0, tb.MGRIT())
    assert (result.objective, result.grad, result.grad_u0) == (None, None, None)
    assert result.history.adjoint == result.history.objective == []
    assert result.states() == pytest.approx(1.1 ** -np.arange(51), abs=1e-7)


def test_states_are_indexed_like_an_array():
    result = tb.solve(decay(), -1.0, tb.MGRIT())
    every = result.states()
    for indices in ([50, 3, 3, 0], slice(2, 9, 3), -1, [], np.arange(51) % 2 == 0):
        assert np.array_equal(result.states(indices), every[indices])
    with pytest.raises(ValueError, match="indices"):
        result.states([51])


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_on_state_sees_each_point_once_in_order(method):
    seen = []
    result = tb.solve(decay(), -1.0, method, on_state=lambda u, at: seen.append((at.index, u)))
    assert seen == list(enumerate(result.states()))


def test_histories_have_the_length_of_their_phase():
    frozen, piggyback = (
        tb.solve(decay(), -1.0, tb.MGRIT(2), adjoint=kind) for kind in ("frozen", "piggyback")
    )
    assert frozen.iterations == len(frozen.history.state) + len(frozen.history.adjoint)
    assert len(frozen.history.objective) == len(frozen.history.state)
    assert piggyback.iterations == len(piggyback.history.state) == len(piggyback.history.adjoint)
    assert "converged" in repr(frozen)


def test_stats_count_the_steps():
    for step in (euler, tb.step(euler.__wrapped__, compile=False)):
        stats = tb.solve(decay(step=step), -1.0, tb.Sequential()).stats
        assert (stats.steps, stats.adjoints, stats.messages) == ((50,), (50,), 0)
    assert stats.tape_bytes == (51 + 2) * 8


@pytest.mark.parametrize("adjoint", ["frozen", "piggyback"])
def test_no_convergence_raises_with_the_last_iterate(adjoint):
    options = {"method": tb.MGRIT(3, 2, "F"), "max_iter": 2, "adjoint": adjoint}
    with pytest.raises(tb.ConvergenceError, match="max_iter=2") as failure:
        tb.solve(decay(), -1.0, **options)
    last = tb.solve(decay(), -1.0, strict=False, **options)
    assert not last.converged
    assert len(last.history.state) == 2
    assert failure.value.result.history == last.history


def test_guesses():
    problem, method = models.van_der_pol(256), tb.MGRIT(3)
    cold = tb.solve(problem, 0.8, method)
    expected = loops.sequential(problem, 0.8001)[1]
    warm = tb.solve(problem, 0.8001, method, guess=cold)
    assert warm.iterations < cold.iterations
    assert warm.history.adjoint[0] < 1e-2 * cold.history.adjoint[0]
    for guess in (cold, np.ones(2), lambda t: np.array([np.cos(t), -np.sin(t)])):
        result = tb.solve(problem, 0.8001, tb.Parareal(50), guess=guess)
        assert result.grad == pytest.approx(expected, rel=1e-8)


def test_inputs_are_not_changed_and_not_kept():
    @tb.step
    def in_place(u, p, at):
        u *= 1 + p * at.dt
        return u

    u0, p = np.ones(2), np.array([-1.0, -2.0])
    problem = decay(step=in_place, u0=u0, objective=None)
    result = tb.solve(problem, p, tb.Sequential(checkpoints=3))
    assert (u0.tolist(), p.tolist()) == ([1, 1], [-1, -2])
    p[:] = u0[:] = 0
    assert result.states(50) == pytest.approx([0.9**50, 0.8**50])


def test_progress_bar(capsys):
    tb.solve(decay(), -1.0, tb.MGRIT())
    assert not capsys.readouterr().err
    tb.solve(decay(), -1.0, tb.MGRIT(), progress=True)
    assert "solve" in capsys.readouterr().err


def test_one_iteration_is_on_the_tape_at_a_time():
    problem = models.wake(8000, "manual")

    def peak(iterations):
        tracemalloc.start()
        options = {"adjoint": "piggyback", "max_iter": iterations, "strict": False}
        result = tb.solve(problem, 2.0, tb.MGRIT(2), **options)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest / result.stats.tape_bytes

    assert peak(4) < 1.15 * peak(1) < 3


def test_one_process_loads_no_optional_package():
    script = (
        "import sys, tapebraid as tb, tapebraid.models as m; tb.solve(m.wake(500, 'manual'), 2.0);"
        "print(sorted({'mpi4py', 'autograd', 'jax', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def never(u, p, at):
    pytest.fail("a step was taken before the arguments were checked")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"t": [0, 2, 1]}, ValueError, r"t must increase, but t\[1\] = 2"),
        ({"t": [0, 1, 1]}, ValueError, "t must increase"),
        ({"t": [0, np.nan, 1]}, ValueError, r"t\[1\] is nan"),
        ({"t": [0.0]}, ValueError, "t must be a 1-D array"),
        ({"t": 5.0}, ValueError, "np.linspace"),
        ({"t": [0, 1j]}, TypeError, "t must hold real numbers"),
        ({"u0": {"a": [1, np.inf]}}, ValueError, r"u0\['a'\]\[1\] holds NaN or infinity"),
        ({"u0": None}, TypeError, "u0 is None"),
        ({"u0": object()}, TypeError, "VectorSpace"),
        ({"step": 1.0}, TypeError, "step must be a function"),
        ({"step": energy}, TypeError, "@tb.step"),
        ({"objective": euler}, TypeError, "@tb.objective"),
        ({"postprocess": 2}, TypeError, "postprocess must be"),
        ({"postprocess": abs, "objective": None}, ValueError, "postprocess has nothing"),
        ({"space": tb.VectorSpace}, TypeError, "space must be an instance"),
    ],
)
def test_bad_problems(changes, error, message):
    with pytest.raises(error, match=message):
        decay(**changes)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"p": np.nan}, ValueError, "p holds NaN"),
        ({"p": "fast"}, TypeError, "p must be a number"),
        ({"p": {"k": np.array([None])}}, TypeError, r"p\['k'\] must be a number"),
        ({"method": "MGRIT"}, TypeError, "method must be an instance"),
        ({"method": tb.MGRIT}, TypeError, "method must be an instance"),
        ({"comm": 4}, TypeError, "comm must be"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"anderson": -1}, ValueError, "anderson"),
        ({"adjoint": "reverse"}, ValueError, "adjoint must be"),
        ({"on_state": 3}, TypeError, "on_state"),
        ({"guess": np.ones(2)}, ValueError, r"guess .* shape \(2,\)"),
        ({"guess": np.nan}, ValueError, "guess holds NaN"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        tb.solve(decay(step=never), **{"p": -1.0, **options})


@pytest.mark.parametrize(
    ("p", "error", "message"),
    [
        (1.0, TypeError, "needs p to be a dict"),
        ({"d": np.ones(50)}, ValueError, r"per_step names \['c'\]"),
        ({"c": np.ones(51)}, ValueError, r"each of the 50 steps .* shape \(51,\)"),
    ],
)
def test_bad_controls(p, error, message):
    with pytest.raises(error, match=message):
        tb.solve(decay(step=never, per_step="c"), p)


@pytest.mark.parametrize(
    "options",
    [
        {"levels": 0},
        {"levels": 2.0},
        {"coarsening": 1},
        {"coarsening": [4, 1]},
        {"coarsening": [4], "levels": 3},
        {"relaxation": "FC"},
        {"cycle": "W"},
        {"weight": 0},
        {"transfer": (abs, abs)},
    ],
    ids=repr,
)
def test_bad_mgrit_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tb.MGRIT(**options)


def test_result_of_another_problem_is_refused_as_a_guess():
    result = tb.solve(decay(), -1.0)
    with pytest.raises(ValueError, match="times"):
        tb.solve(decay(40), -1.0, guess=result)
    with pytest.raises(ValueError, match="state"):
        tb.solve(decay(u0=np.ones(2), objective=None), -1.0, guess=result)
