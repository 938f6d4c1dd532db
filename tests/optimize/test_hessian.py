"""Products with the Hessian, against JAX through a scan."""

import numpy as np
import pytest
from engines import ENGINES, engine
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.rules import FiniteDifferenceWarning

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::tapebraid._engines.rules.FiniteDifferenceWarning"),
]

STEPS = 16
T = np.linspace(0, 1, STEPS + 1)
P = {"mu": 1.5, "start": np.array([1.0, 0.3]), "force": np.sin(T[1:])}
V = {"mu": -0.4, "start": np.array([0.7, 2.0]), "force": np.cos(9 * T[1:])}


def functions(np):
    def step(u, p, at):
        x, y = u
        return u + at.dt * np.stack([y, p["mu"] * (1 - x * x) * y - np.sin(x + p["force"])])

    def objective(u, p, at):
        return at.dt * np.sum(u * u, axis=0) * np.exp(p["force"])

    def terminal(u, p, at):
        return u[0] * u[1] * p["mu"]

    return (
        step,
        lambda p: p["start"] ** 2,
        objective,
        terminal,
        lambda s, p: np.log(s + p["mu"] ** 3),
    )


def problem_of(np=np, **options):
    step, u0, objective, terminal, postprocess = functions(np)
    objective = tb.objective(**options)(objective)
    more = {"terminal": terminal, "postprocess": postprocess, "per_step": "force"}
    return tb.Problem(tb.step(**options)(step), u0, T, objective, **more)


def flat(tree):
    return np.concatenate([np.ravel(tree[key]) for key in P])


@pytest.fixture(scope="module")
def expected():
    jax = pytest.importorskip("jax")
    from tapebraid._engines.jax import double

    step, u0, objective, terminal, postprocess = functions(jax.numpy)

    def total(p):
        def advance(u, force):
            at, seen = tb.TimePoint(0.0, T[1]), p | {"force": force}
            return (u := step(u, seen, at)), objective(u, seen, at)

        u, terms = jax.lax.scan(advance, u0(p), p["force"])
        return postprocess(terms.sum() + terminal(u, p, None), p)

    with double():
        return flat(jax.jvp(jax.grad(total), (P,), (V,))[1])


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()], ids=["sequential", "mgrit"])
@pytest.mark.parametrize("name", ENGINES)
def test_against_jax(name, method, expected):
    with engine(name) as compile:
        found = tb.hessian_vector(problem_of(compile=compile), P, V, method=method, rtol=1e-11)
    assert_allclose(flat(found), expected, rtol=1e-10)
    assert type(found["mu"]) is float


@pytest.mark.parametrize("options", [{"vectorized": True}, {"backend": "jax"}])
def test_other_kinds_of_function(options, expected):
    library = pytest.importorskip("jax.numpy" if "backend" in options else "numpy")
    found = tb.hessian_vector(problem_of(library, **options), P, V, method=tb.Sequential())
    assert_allclose(flat(found), expected, rtol=1e-10)


def test_a_hand_written_adjoint_gets_differences(expected):
    problem = problem_of()
    problem.step.def_adjoint(problem_of().step.adjoint)
    found = tb.hessian_vector(problem, P, V, method=tb.Sequential())
    assert_allclose(flat(found), expected, rtol=1e-5)


def oscillator(u, p, at):
    return u + at.dt * np.array([u[1], p[0] * (1 - u[0] ** 2) * u[1] - p[1] * np.sin(p[2] * u[0])])


OSCILLATOR = tb.Problem(oscillator, np.ones(2), T, tb.least_squares(T, [0.5, 1], np.eye(2)))
VECTORS = st.lists(st.floats(-2, 2, allow_subnormal=False), min_size=3, max_size=3).map(np.array)


@settings(max_examples=15, deadline=None)
@given(VECTORS, VECTORS, VECTORS)
def test_it_is_symmetric(p, v, w):
    hv, hw = (tb.hessian_vector(OSCILLATOR, p, x, method=tb.Sequential()) for x in (v, w))
    assert abs(w @ hv - v @ hw) <= 1e-10 * (abs(w) @ abs(hv) + abs(v) @ abs(hw)) + 1e-12


def by_differences(problem, p, v, **options):
    ahead, behind = (tb.solve(problem, p + h * v, **options).grad for h in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5


BAND = np.array([[0.0, 1], [4, 5], [1, 0]])
INNER = {
    "root": lambda u, p: tb.root(lambda x: x + p * x[::-1] ** 3 / 9 - u, u),
    "fixed point": lambda u, p: tb.fixed_point(lambda x: u - np.sin(p * x[::-1]) / 9, u),
    "solve": lambda u, p: np.linalg.solve(np.eye(2) + np.outer(u, p) / 9, u),
    "band": lambda u, p: tb.linalg.solve_banded((1, 1), BAND + p * u, 5 * u),
    "expm": lambda u, p: tb.linalg.expm(-np.outer(u, p) / 9) @ u,
    "eigh": lambda u, p: np.linalg.eigh(np.outer(u, p) + BAND[:2])[1][0] ** 2,
    "branch": lambda u, p: np.sin(u * p) if u[0] > 0.9 else u * p,
    "complex": lambda u, p: abs(np.fft.ifft(np.fft.fft(u) * np.exp(1j * p))),
}


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("name", ["numpy", "autograd"])
def test_through_inner_solves(name, inner):
    function, p, v = INNER[inner], np.array([0.6, 1.1]), np.array([1.0, -0.7])
    with engine(name) as compile:
        step = tb.step(compile=compile)(lambda u, p, at: function(u, p))
        problem = tb.Problem(step, np.array([1, 0.5]), T[:4], lambda u, p, at: u[0] * u[1] ** 2)
        found = tb.hessian_vector(problem, p, v, method=tb.Sequential())
        assert_allclose(found, by_differences(problem, p, v, method=tb.Sequential()), rtol=1e-7)


def test_a_periodic_problem():
    def forced(u, p, at):
        return u + at.dt * (p[0] * np.cos(2 * np.pi * at.t) - 3 * u - p[1] * u**3)

    problem = tb.Problem(forced, 0.0, T, lambda u, p, at: u**2, periodic=True)
    p, v, options = np.array([4.0, 1.0]), np.array([1.0, 2.0]), {"rtol": 1e-12, "guess": 0.1}
    found = tb.hessian_vector(problem, p, v, **options)
    assert_allclose(found, by_differences(problem, p, v, **options), rtol=1e-6)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("square", [lambda r: np.linalg.norm(r) ** 2, lambda r: sum(abs(r) ** 2)])
@pytest.mark.parametrize("v", [np.array([1.0, 3.0]), np.array([1j, 3.0])])
def test_the_curvature_of_a_perfect_fit(square, v, compile):
    step = tb.step(compile=compile)(lambda u, p, at: p)
    problem = tb.Problem(step, 0 * v, [0, 1], terminal=lambda u, p, at: square(u))
    assert_allclose(tb.hessian_vector(problem, 0 * v, v), 2 * v)


def test_counts_and_settings_in_p():
    def substeps(u, p, at):
        for _ in range(p["count"]):
            u = u * p["k"]
        return u

    problem = tb.Problem(substeps, 1.0, [0, 1], terminal=lambda u, p, at: u)
    p = {"k": 2.0, "count": 3, "name": "cube"}
    assert tb.hessian_vector(problem, p, p | {"k": 1.0})["k"] == pytest.approx(12)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_count_that_only_a_later_step_uses(by_hand):
    @tb.step
    def late(u, p, at):
        for _ in range(p["count"] if at.index == 2 else 0):
            u = u * p["k"]
        return u

    if by_hand:
        late.def_adjoint(
            lambda u, p, at, bar: (
                (bar * p["k"] ** 3, {"k": 3 * bar * u * p["k"] ** 2, "count": None})
                if at.index == 2
                else (bar, None)
            )
        )
    problem = tb.Problem(late, 1.0, range(5), terminal=lambda u, p, at: u)
    found = tb.hessian_vector(problem, {"k": 2.0, "count": 3}, {"k": 1.0, "count": 0.0})
    assert found == {"k": pytest.approx(12), "count": None}


def test_an_exponent_without_a_derivative():
    problem = tb.Problem(
        lambda u, p, at: u + p["k"], 0.0, [0, 1], terminal=lambda u, p, at: (u - 3) ** p["n"]
    )
    found = tb.hessian_vector(problem, {"k": 1.0, "n": 3}, {"k": 1.0, "n": 3})
    assert found == {"k": pytest.approx(-12), "n": None}


def first_order_cube(backend):
    if backend == "jax":
        cube = pytest.importorskip("jax").custom_vjp(lambda x: x**3)
        cube.defvjp(lambda x: (x**3, x), lambda x, bar: (3 * x**2 * bar,))
        return cube
    extend = pytest.importorskip("autograd.extend")
    cube = extend.primitive(lambda x: float(x) ** 3)
    extend.defvjp(cube, lambda result, x: lambda bar: 3 * x**2 * bar)
    return cube


@pytest.mark.parametrize("place", ["step", "u0", "postprocess"])
@pytest.mark.parametrize("backend", ["autograd", "jax"])
def test_a_rule_of_first_order_leaves_differences(backend, place):
    f = dict.fromkeys(["step", "u0", "postprocess"], lambda x: x)
    f[place] = first_order_cube(backend)
    problem = tb.Problem(
        tb.step(backend=backend)(lambda u, p, at: f["step"](u)),
        lambda p: f["u0"](p),
        [0, 1],
        terminal=lambda u, p, at: u,
        postprocess=lambda total, p: f["postprocess"](total),
    )
    with pytest.warns(FiniteDifferenceWarning, match="Hessian"):
        assert tb.hessian_vector(problem, 2.0, 1.0) == pytest.approx(12, rel=1e-6)


def test_another_fault_is_not_hidden_by_differences():
    with pytest.raises(ZeroDivisionError):
        tb.hessian_vector(OSCILLATOR, np.ones(3), np.ones(3), on_state=lambda u, at: 1 / 0)


def test_an_infinite_slope_on_the_way_leaves_differences():
    problem = tb.Problem(
        lambda u, p, at: u + at.dt * (p - np.sqrt(u)), 0.0, T, terminal=lambda u, p, at: u
    )
    expected = by_differences(problem, 2.0, 1.0, method=tb.Sequential())
    with pytest.warns(FiniteDifferenceWarning, match="Hessian"):
        found = tb.hessian_vector(problem, 2.0, 1.0, method=tb.Sequential())
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_second_product_compiles_nothing(monkeypatch):
    from tapebraid._engines.compiled import sweeps

    problem = tb.Problem(
        lambda u, p, at: INNER["root"](u, p), np.ones(2), T, terminal=lambda u, p, at: u[0]
    )
    tb.hessian_vector(problem, np.ones(2), np.ones(2), method=tb.Sequential())
    made = sweeps._adjoint.cache_info().misses
    tb.hessian_vector(problem, np.ones(2) / 3, np.arange(2.0), method=tb.Sequential())
    assert sweeps._adjoint.cache_info().misses == made


@pytest.mark.parametrize(
    ("v", "words"), [(np.ones(2), "shaped like p"), (np.full(3, np.nan), "NaN")]
)
def test_a_bad_direction(v, words):
    with pytest.raises(ValueError, match=words):
        tb.hessian_vector(OSCILLATOR, np.ones(3), v)


def test_newtons_method_is_given_it(monkeypatch):
    from tapebraid._optimize.hessian import Hessian

    calls, exactly = [], Hessian._exactly
    monkeypatch.setattr(Hessian, "_exactly", lambda *args: calls.append(1) or exactly(*args))
    truth = np.array([0.5, 2.0, 1.0])
    data = tb.solve(tb.Problem(oscillator, np.ones(2), 3 * T), truth, tb.Sequential()).states()
    problem = tb.Problem(oscillator, np.ones(2), 3 * T, tb.least_squares(3 * T, 3 * T, data))
    best = tb.minimize(problem, 1.1 * truth, "Newton-CG", solve_options={"method": tb.Sequential()})
    assert best.converged and calls
    assert_allclose(best.p, truth, rtol=1e-4)


def test_on_two_ranks(expected):
    def program(comm):
        return flat(tb.hessian_vector(problem_of(), P, V, method=tb.MGRIT(), comm=comm, rtol=1e-11))

    for found in run_ranks(2, program):
        assert_allclose(found, expected, rtol=1e-10)


def test_a_later_product_sees_data_that_have_changed():
    weights, options = np.array([1.0, 2.0]), {"power": 3}
    problem = tb.Problem(
        lambda u, p, at: u + weights * p ** options["power"],
        np.zeros(2),
        [0, 1, 2],
        terminal=lambda u, p, at: u.sum(),
    )
    found = [tb.hessian_vector(problem, 2.0, 1.0) for _ in range(2)]
    weights[0] = 4.0
    found.append(tb.hessian_vector(problem, 2.0, 1.0))
    options["power"] = 4
    found.append(tb.hessian_vector(problem, 2.0, 1.0))
    assert found == pytest.approx([72, 72, 144, 576], rel=1e-13)


@pytest.mark.parametrize(
    "force",
    [
        lambda v, p: tb.root(lambda w: w + 0.1 * p * w[::-1] ** 3 - np.roll(v, 1), v),
        lambda v, p: np.linalg.solve(np.eye(3, k=1) + np.diag(2 + v * p), v),
    ],
    ids=["root", "solve"],
)
def test_a_solve_inside_an_uncompiled_root_has_exact_second_derivatives(force):
    @tb.step(compile=False)
    def step(u, p, at):
        return tb.root(lambda v: v - u + at.dt * force(v, p), u)

    u0, t, h = np.array([1.0, 0.5, 0.2]), np.linspace(0, 0.1, 4), 1e-4
    problem = tb.Problem(step, u0, t, terminal=lambda u, p, at: np.sum(u**3))
    ahead, behind = (tb.solve(problem, 0.7 + move).grad for move in (h, -h))
    assert tb.hessian_vector(problem, 0.7, 1.0) == pytest.approx((ahead - behind) / (2 * h))
