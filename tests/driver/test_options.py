"""Every option of MGRIT and of the driver, alone and combined, gives the sequential gradient."""

import importlib.util
from pathlib import Path

import forced
import loops
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks

pytestmark = pytest.mark.slow


def example(name):
    path = Path(__file__).parents[2] / "examples" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def check(steps, model=(), method=(), options=(), ranks=1):
    model = dict(model)
    periodic = model.get("periodic")
    problem, p = forced.build(steps, rate=4.0 if periodic else 1.0, **model)
    expected = (
        forced.after_many_periods(problem, p, 8) if periodic else loops.sequential(problem, p)
    )
    mgrit = tb.MGRIT(**{"levels": 3, "coarsening": 2, **dict(method)})
    results = run_ranks(ranks, lambda comm: tb.solve(problem, p, mgrit, comm=comm, **dict(options)))
    forced.assert_matches(results[-1], expected)
    return results[-1]


@pytest.mark.parametrize("adjoint", ["frozen", "piggyback"])
@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        ({}, {}, {}),
        ({"vectorized": False}, {}, {}),
        ({"uniform": False}, {}, {}),
        ({"uniform": False, "vectorized": False}, {}, {}),
        ({"periodic": True}, {}, {}),
        ({"periodic": True}, {"levels": None}, {}),
        ({"periodic": True}, {"levels": 1}, {}),
        ({"other_coarse": True}, {}, {}),
        ({}, {"cycle": "F", "levels": 4}, {}),
        ({}, {"nested": True, "levels": 4}, {}),
        ({}, {"transfer": forced.HALVE}, {}),
        ({}, {"levels": None}, {}),
        ({}, {"weight": 1.2, "relaxation": "FCFCF", "coarsening": [3, 2]}, {}),
        ({}, {}, {"anderson": 4}),
    ],
    ids=repr,
)
def test_each_option_alone(model, method, options, adjoint):
    check(41, model, method, {**options, "adjoint": adjoint})


def some_of(**choices):
    return st.fixed_dictionaries({name: st.sampled_from(c) for name, c in choices.items()})


FLAG = [False, True]


@settings(max_examples=25, phases=[Phase.generate])  # each case is too slow to shrink
@given(
    steps=st.integers(8, 60),
    model=some_of(vectorized=FLAG, uniform=FLAG, periodic=FLAG, other_coarse=FLAG),
    method=some_of(
        levels=[2, 3, 4, None],
        coarsening=[2, 3, 4],
        relaxation=["FCF", "F", "FCFCF"],
        cycle=["V", "F"],
        weight=[1.0, 0.8, 1.2],
        transfer=[None, forced.HALVE],
        nested=FLAG,
    ),
    options=some_of(adjoint=["frozen", "piggyback"], anderson=[0, 3]),
    ranks=st.integers(1, 4),
)
def test_random_combinations(steps, model, method, options, ranks):
    check(steps, model, method, options, ranks)


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_sample_on_real_ranks(mpirun, ranks):
    script = """
        import forced, loops, tapebraid as tb

        for periodic, adjoint, anderson in [(False, "frozen", 3), (True, "piggyback", 0)]:
            problem, p = forced.build(37, uniform=False, periodic=periodic, rate=4.0)
            method = tb.MGRIT(3, 2, cycle="F", transfer=forced.HALVE, nested=True)
            result = tb.solve(
                problem, p, method, comm=tb.world(), adjoint=adjoint, anderson=anderson
            )
            loop = forced.after_many_periods(problem, p, 8) if periodic else None
            forced.assert_matches(result, loop or loops.sequential(problem, p))
        print("agrees")
    """
    assert mpirun(ranks, script).stdout.count("agrees") == ranks


def test_weakly_damped_periodic_problem_solves_with_default_options():
    # u <- a u + dt p cos t has the periodic solution Re(c e^{it}), with c known.
    steps, rate = 256, 0.002
    dt = 2 * np.pi / steps
    step = tb.step(lambda u, p, at: (1 - rate * at.dt) * u + at.dt * p * np.cos(at.t))
    t = np.linspace(0, 2 * np.pi, steps + 1)
    problem = tb.Problem(step, 3.0, t, lambda u, p, at: u**2 / steps, periodic=True)
    mean_square = abs(dt / (np.exp(1j * dt) - 1 + rate * dt)) ** 2 / 2
    result = tb.solve(problem, 1.5)
    assert result.objective == pytest.approx(1.5**2 * mean_square, rel=1e-8)
    assert result.grad == pytest.approx(3 * mean_square, rel=1e-8)
    assert result.final == pytest.approx(result.states(0), abs=1e-7)


def test_nested_iteration_starts_closer():
    problem = models.fisher(1024)
    plain, nested = (
        tb.solve(problem, 3.0, tb.MGRIT(5, 2, nested=flag), gradient=False).history.state[0]
        for flag in FLAG
    )
    assert nested < plain / 4


def test_anderson_saves_iterations_where_mgrit_barely_contracts():
    problem, method = models.wake(3750, "manual"), tb.MGRIT(2)
    plain, mixed = (tb.solve(problem, 2.0, method, anderson=depth) for depth in (0, 30))
    assert mixed.grad == pytest.approx(tb.solve(problem, 2.0, tb.Sequential()).grad, rel=1e-8)
    assert max(mixed.history.state) < max(plain.history.state) / 100
    # It saves on the way to a small residual. From there on the plain iteration is as quick.
    plain, mixed = (tb.solve(problem, 2.0, method, rtol=0, atol=1e-5, anderson=n) for n in (0, 30))
    assert mixed.iterations < 0.9 * plain.iterations


def test_composed_propagator_lets_four_levels_converge_on_the_wake():
    problem = models.wake(60000, "manual", composed=True)
    options = {"adjoint": "piggyback", "rtol": 0, "atol": 1e-9, "guess": np.ones(102)}
    result = tb.solve(problem, 2.0, tb.MGRIT(4), **options)
    assert result.iterations <= 20
    assert result.grad == pytest.approx(0.425056777426, abs=1e-9)


def test_iterations_do_not_grow_with_the_number_of_steps():
    few, many = (tb.solve(models.fisher(steps), 3.0, tb.MGRIT()) for steps in (1024, 65536))
    assert many.method.levels > few.method.levels > 1
    assert many.iterations <= few.iterations + 3


def test_bdf2_as_a_nested_state():
    problem, p = example("bdf2").problem(64), {"damping": 1.0, "source": 2.0}
    result = tb.solve(problem, p, tb.MGRIT(3))
    assert result.grad == pytest.approx(loops.sequential(problem, p)[1], rel=1e-8)


@pytest.fixture(scope="module")
def heat():
    module = example("coarsen_in_space")
    problem = module.problem(64, 1024)
    return problem, module.COARSE_IN_SPACE, loops.sequential(problem, 1.0)


def test_unstable_coarse_steps_are_replaced_and_the_result_says_so(heat):
    problem, _, (_, grad, _) = heat
    result = tb.solve(problem, 1.0, tb.MGRIT())
    assert result.grad == pytest.approx(grad, rel=1e-8)
    assert (result.method.levels, result.method.coarse) == (3, "chebyshev")
    assert "from 2 levels to 3 levels of Chebyshev steps, because" in result.notes[-2]
    assert "crosses 16 steps in 8 calls" in result.notes[-1]


def test_coarsening_in_space_keeps_explicit_steps_stable(heat):
    problem, method, (_, grad, grad_u0) = heat
    result = tb.solve(problem, 1.0, method)
    assert len(result.stats.steps) == 3
    assert result.grad == pytest.approx(grad, rel=1e-8)
    assert np.linalg.norm(result.grad_u0 - grad_u0) <= 1e-8 * np.linalg.norm(grad_u0)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("guess", [None, np.zeros(63)])
def test_given_depth_fails_early_and_names_the_level(heat, levels, guess):
    with pytest.raises((tb.ConvergenceError, tb.NonFiniteError)) as failure:
        tb.solve(heat[0], 1.0, tb.MGRIT(levels), guess=guess)
    assert f"level {levels - 1}" in str(failure.value)
    assert "levels=None" in str(failure.value)
    assert getattr(failure.value, "result", None) is None or failure.value.result.iterations <= 5


@pytest.mark.parametrize("error", [RuntimeError, tb.ConvergenceError])
def test_step_that_refuses_long_steps_limits_the_depth(error):
    @tb.step
    def step(u, p, at):
        if at.dt > 0.1:
            raise error("the step is too long")
        return u / (1 + p * at.dt)

    problem = tb.Problem(step, 1.0, np.linspace(0, 4, 257), lambda u, p, at: at.dt * u**2)
    result = tb.solve(problem, 1.0, tb.MGRIT())
    assert result.method.levels == 2
    assert "the step is too long" in result.notes[-1]
    assert result.grad == pytest.approx(loops.sequential(problem, 1.0)[1], rel=1e-8)
