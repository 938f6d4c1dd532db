"""States of the user's own type, against a plain loop over arrays and the complex step."""

import gc
from functools import cache, partial

import launches
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tapebraid as tb


class Field:
    """It has no arithmetic, and cannot be pickled, copied, compared or made into an array."""

    __hash__ = None

    def __init__(self, values):
        self.values = np.array(values, float)

    def _refuse(self, *arguments, **options):
        raise AssertionError("an opaque state was looked into")

    __reduce_ex__ = __eq__ = __bool__ = _refuse


class Fields(tb.VectorSpace):
    """Works in place wherever that is allowed. `weight` makes `dot` another than the plain one."""

    def __init__(self, weight=1.0):
        self.weight = weight

    def clone(self, u):
        return Field(u.values)

    def sum(self, a, x, b, y):
        y.values *= b
        y.values += a * x.values
        return y

    def dot(self, x, y):
        return self.weight * x.values @ y.values

    def pack(self, u):
        return u.values

    def unpack(self, buffer):
        u = Field(())
        u.values = buffer
        return u


P, SHAPE, STEPS = np.array([1.5, 0.3]), np.array([1.0, 0.9, 0.3, 0.2]), 26
T = np.linspace(0, 2, STEPS + 1)


def advance(u, p, t, dt):
    return (u + dt * (p[1] * np.sin(np.roll(u, 1)) + np.cos(np.pi * t))) / (1 + dt * p[0])


def loop(p, u0, periodic):
    states = [u0]
    for _ in range(25 if periodic else 1):
        states = states[-1:]
        for t in T[:-1]:
            states.append(advance(states[-1], p, t, T[1]))
    total = p[1] * T[1] * sum(u @ u for u in states[1:]) + states[-1] @ states[-1]
    return total, states


@cache
def expected(periodic):
    def slopes(f, x):
        return np.array([f(x + 1e-30j * e)[0].imag * 1e30 for e in np.eye(len(x))])

    objective, states = loop(P, P[0] * SHAPE, periodic)
    grad = slopes(lambda p: loop(p, p[0] * SHAPE, periodic), P)
    return objective, grad, slopes(lambda u: loop(P, u, periodic), P[0] * SHAPE), states


def problem(periodic=False, weight=1.0):
    space, reused = Fields(weight), Field(SHAPE)

    @tb.step
    def step(u, p, at):
        reused.values = advance(u.values, p, at.t, at.dt)
        u.values[:] = np.nan
        return reused

    @step.def_adjoint
    def _(u, p, at, bar):
        w = bar.values / (1 + at.dt * p[0])
        p_bar = [-w @ advance(u.values, p, at.t, at.dt), w @ np.sin(np.roll(u.values, 1))]
        bar.values[:] = w + at.dt * p[1] * np.cos(u.values) * np.roll(w, -1)
        u.values[:] = np.nan
        return bar, weight * at.dt * np.array(p_bar)

    @tb.objective
    def running(u, p, at):
        return p[1] * at.dt * u.values @ u.values

    @running.def_adjoint
    def _(u, p, at, bar):
        p_bar = np.array([0, bar * at.dt * u.values @ u.values])
        u.values *= 2 * bar * p[1] * at.dt / weight
        return u, p_bar

    terminal = tb.objective(lambda u, p, at: u.values @ u.values)
    terminal.def_adjoint(lambda u, p, at, bar: (Field(2 * bar * u.values / weight), None))
    u0 = (lambda p: Field(p[0] * SHAPE), lambda p, bar: np.array([weight * bar.values @ SHAPE, 0]))
    return tb.Problem(step, u0, T, running, terminal=terminal, space=space, periodic=periodic)


def pair_sums(u):
    return u.values.reshape(-1, 2).sum(axis=1)


# Level 1 has half the entries, and level 2 as many as level 1.
HALVING = tb.Transfer(
    (
        lambda u, level: u if level else Field(pair_sums(u) / 2),
        lambda u, level, bar: bar if level else Field(np.repeat(bar.values, 2) / 2),
    ),
    (
        lambda u, level: u if level else Field(np.repeat(u.values, 2)),
        lambda u, level, bar: bar if level else Field(pair_sums(bar)),
    ),
)

CASES = {
    "default": {},
    "any depth": {"method": tb.MGRIT()},
    "piggyback": {"method": tb.MGRIT(3, 2), "adjoint": "piggyback"},
    "weighted F-cycle": {"method": tb.MGRIT(3, 2, cycle="F", weight=1.2, nested=True)},
    "Anderson": {"method": tb.MGRIT(2, 4, "F"), "anderson": 3},
    "transfer": {"method": tb.MGRIT(3, (4, 2), transfer=HALVING)},
    "Parareal": {"method": tb.Parareal(5)},
    "Parareal, two slices": {"method": tb.Parareal(2), "adjoint": "piggyback"},
    "Sequential": {"method": tb.Sequential()},
    "checkpoints": {"method": tb.Sequential(checkpoints=3)},
    "a state as guess": {"method": tb.MGRIT(2), "guess": Field(np.zeros(4))},
    "a function as guess": {"method": tb.MGRIT(2), "guess": lambda t: Field(t * SHAPE)},
    "weighted dot": {"method": tb.MGRIT(2), "weight": 0.01},
    "periodic": {"periodic": True},
    "periodic MGRIT": {"method": tb.MGRIT(), "periodic": True},
    "periodic Parareal": {"method": tb.Parareal(4), "periodic": True, "anderson": 4},
    "periodic Sequential": {"method": tb.Sequential(), "periodic": True},
}


def solved(comm, periodic=False, weight=1.0, **options):
    seen = {}

    def on_state(u, at):
        seen[at.index] = u.values.copy()
        u.values[:] = np.nan

    result = tb.solve(problem(periodic, weight), P, comm=comm, on_state=on_state, **options)
    result.states(0).values[:] = np.nan
    return {
        "objective": result.objective,
        "grad": result.grad,
        "grad_u0": weight * result.grad_u0.values,
        "final": result.final.values,
        "states": [u.values for u in result.states()],
        "seen": seen,
        "iterations": result.iterations,
    }


def restarted(comm):
    """Each problem has a space of its own."""
    first = tb.solve(problem(), P, tb.MGRIT(2), comm=comm)
    again = [tb.solve(problem(), P, tb.MGRIT(2, m), comm=comm, guess=first) for m in (4, 3)]
    return [(result.history.state[0] / first.history.state[0], result.grad) for result in again]


def scenarios(comm):
    found = {name: partial(solved, comm, **case) for name, case in CASES.items()}
    return found | {"restarted": partial(restarted, comm)}


@pytest.fixture(scope="module")
def outcomes(mpirun):
    launched = cache(lambda: launches.launch(mpirun, 3, "test_opaque"))
    return cache(lambda size, name: launched()[name] if size > 1 else [scenarios(None)[name]()])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [1, 3])
def test_every_method_equals_the_plain_loop(outcomes, size, name):
    objective, grad, grad_u0, states = expected(CASES[name].get("periodic", False))
    [alone], seen = outcomes(1, name), {}
    for found in outcomes(size, name):
        assert_allclose(found["objective"], objective, rtol=1e-8)
        assert_allclose(found["grad"], grad, rtol=1e-7)
        assert_allclose(found["grad_u0"], grad_u0, rtol=1e-7, atol=1e-15)
        assert_allclose(found["states"], states, atol=1e-7)
        assert_allclose(found["final"], states[-1], atol=1e-7)
        assert found["iterations"] == alone["iterations"]
        seen |= found["seen"]
    assert_allclose([seen[i] for i in range(STEPS + 1)], states, atol=1e-7)


@pytest.mark.parametrize("size", [1, 3])
def test_a_result_is_a_guess(outcomes, size):
    for found in outcomes(size, "restarted"):
        for ratio, grad in found:
            assert ratio < 1e-4
            assert_allclose(grad, expected(False)[1], rtol=1e-7)


def like(given, u0, space=None, step=None):
    return tb.Problem(step or given.step, u0, T, given.objective, space=space or given.space)


def test_the_users_own_states_are_left_alone():
    u0, guess = Field(SHAPE), Field(2 * SHAPE)
    tb.solve(like(problem(), u0), P, tb.MGRIT(2), guess=guess).final.values[:] = 0
    assert u0.values.tolist() == SHAPE.tolist()
    assert guess.values.tolist() == (2 * SHAPE).tolist()


@pytest.mark.parametrize(
    ("method", "returned", "message"),
    [
        ("clone", None, "Faulty.clone returned None in place of a Field"),
        ("sum", None, "Faulty.sum returned None in place of a Field"),
        ("dot", None, "Faulty.dot returned None. It must return one number"),
        ("dot", np.ones(4), "Faulty.dot returned a ndarray"),
        ("pack", b"raw", "Faulty.pack returned a bytes. It must return a NumPy array"),
        ("pack", np.array([None]), "Faulty.pack returned an array of objects"),
        ("unpack", np.ones(4), "Faulty.unpack returned a ndarray in place of a Field"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, returned, message):
    space = type("Faulty", (Fields,), {method: lambda *arguments: returned})()
    with pytest.raises(TypeError, match=message):
        tb.solve(like(problem(), Field(SHAPE), space), P)


def test_a_guess_of_another_size_is_refused():
    shorter = tb.solve(like(problem(), Field(SHAPE[:3])), P, tb.Sequential())
    with pytest.raises(ValueError, match="Field of 24 bytes, not Field of 32 bytes"):
        tb.solve(problem(), P, guess=shorter)
    with pytest.raises(ValueError, match="found a Field of 24 bytes"):
        tb.solve(problem(), P, guess=shorter.final)


def test_a_step_in_place_must_return_its_state():
    with pytest.raises(ValueError, match="returned None in place of a Field"):
        tb.solve(like(problem(), Field(SHAPE), step=lambda u, p, at: None), P)


def test_a_gradient_needs_a_hand_written_adjoint():
    bare = like(problem(), Field(SHAPE), step=lambda u, p, at: u)
    assert tb.solve(bare, P, gradient=False).objective == pytest.approx(2 * P[1] * SHAPE @ SHAPE)
    with pytest.raises(tb.AdjointError, match="its state is opaque"):
        tb.solve(bare, P)


# The example in C


@pytest.fixture(scope="module")
def rod():
    return launches.example("c_stepper")


def dense_rod(p, points, steps):
    x, dt = np.arange(1, points + 1) / (points + 1), 1 / steps
    laplacian = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) / x[0] ** 2
    u, total = np.sin(np.pi * x) + 0.5 * np.sin(4 * np.pi * x), 0.0
    for _ in range(steps):
        u = np.linalg.solve(np.eye(points) - dt * p[0] * laplacian, u - dt * p[1] * u**3)
        total += dt * x[0] * u @ u
    return total


@pytest.mark.parametrize(
    "method", [tb.MGRIT(), tb.Parareal(4), tb.Sequential(checkpoints=2)], ids=repr
)
def test_the_c_stepper_gives_the_gradient_and_leaks_nothing(rod, method):
    p = np.array([0.1, 1.5])
    result = tb.solve(rod.rod_problem(9, 32), p, method)
    grad = [dense_rod(p + 1e-30j * e, 9, 32).imag * 1e30 for e in np.eye(2)]
    assert_allclose(result.objective, dense_rod(p, 9, 32), rtol=1e-8)
    assert_allclose(result.grad, grad, rtol=1e-7)
    assert rod.lib.rods_alive() > 0
    del result
    gc.collect()
    assert rod.lib.rods_alive() == 0


def test_the_c_stepper_passes_the_check(rod):
    assert tb.check(rod.rod_problem(9, 32), np.array([0.1, 1.5])).ok


def test_the_c_stepper_runs_on_ranks(mpirun, rod):
    printed = mpirun(2, [rod.__file__, "--quick"]).stdout
    objective = float(printed.split()[2])
    assert objective == pytest.approx(dense_rod([0.1, 1.5], 31, 64), rel=1e-8)
    assert "structs left: 0" in printed
