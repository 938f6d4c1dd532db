"""A solve refuses a wrong adjoint, and never a right one."""

import math

import autograd.numpy as anp
import loops
import numpy as np
import pytest
import scipy.sparse.linalg
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

A = np.array([[-1.0, 0.8, 0.0], [-0.3, -0.5, 0.4], [0.1, 0.0, -2.0]])
U0 = np.array([1.0, -0.5, 0.3])
P = {"rate": 0.7, "force": np.array([0.2, -0.4, 0.9])}
T = np.linspace(0, 1, 41)


def energy(u, p, at):
    return at.dt * anp.sum(u**2)


def flow(u, p, at):
    return u + at.dt * (A @ u - p["rate"] * u**3 + p["force"])


def flow_adjoint(u, p, at, bar):
    u_bar = bar + at.dt * (A.T @ bar - 3 * p["rate"] * u**2 * bar)
    return u_bar, {"rate": -at.dt * np.sum(u**3 * bar), "force": at.dt * bar}


def by_hand(function, adjoint, decorate=tb.step):
    decorated = decorate(function)
    decorated.def_adjoint(adjoint)
    return decorated


def spoiled(change):
    def adjoint(u, p, at, bar):
        return change(u, p, at, bar, *flow_adjoint(u, p, at, bar))

    return by_hand(flow, adjoint)


FAULTS = {
    "sign": ("u", lambda u, p, at, bar, x, q: (-x, q)),
    "transpose": ("u", lambda u, p, at, bar, x, q: (x + at.dt * (A - A.T) @ bar, q)),
    "small term": ("u", lambda u, p, at, bar, x, q: (x + 0.01 * at.dt * bar, q)),
    "second order": ("u", lambda u, p, at, bar, x, q: (x + 3 * at.dt**2 * A.T @ bar, q)),
    "late": ("u", lambda u, p, at, bar, x, q: (x + (at.t > 0.9) * at.dt * bar, q)),
    "no bar": ("u", lambda u, p, at, bar, x, q: (x + 0.1 * at.dt * u, q)),
    "no p_bar": (r"p\['rate'\]", lambda u, p, at, bar, x, q: (x, None)),
    "no dt": (r"p\['force'\]", lambda u, p, at, bar, x, q: (x, {**q, "force": bar})),
    "one percent": (
        r"p\['rate'\]",
        lambda u, p, at, bar, x, q: (x, {**q, "rate": 1.01 * q["rate"]}),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method", [tb.MGRIT(), tb.Sequential(checkpoints=3)], ids=str)
def test_a_wrong_adjoint_is_named_with_its_argument_and_index(fault, method):
    argument, change = FAULTS[fault]
    problem = tb.Problem(spoiled(change), U0, T, energy)
    for _ in range(2):  # a refusal is not cached as a pass
        with pytest.raises(tb.AdjointError, match=rf"step flow .* to {argument} at index \d+"):
            tb.solve(problem, P, method)


@pytest.mark.parametrize("fault", ["sign", "transpose", "no p_bar", "no dt"])
def test_a_wrong_adjoint_in_single_precision(fault):
    problem = tb.Problem(spoiled(FAULTS[fault][1]), U0.astype(np.float32), T, energy)
    with pytest.raises(tb.AdjointError, match="is wrong"):
        tb.solve(problem, P)


def test_a_missing_term_beside_a_stiff_one_with_a_tiny_step():
    n, dt = 50, 1e-4

    def laplace(u):
        return (np.roll(u, 1) - 2 * u + np.roll(u, -1)) * n**2

    step = by_hand(
        lambda u, p, at: u + at.dt * (laplace(u) + 0.1 * u),
        lambda u, p, at, bar: (bar + at.dt * laplace(bar), None),
    )
    problem = tb.Problem(step, np.sin(np.arange(n) * 2 * np.pi / n), dt * np.arange(501), energy)
    with pytest.raises(tb.AdjointError, match="with respect to u"):
        tb.solve(problem, 1.0)


def test_a_weak_entry_of_p_is_tried_by_itself():
    step = by_hand(
        lambda u, p, at: u + at.dt * (p[0] * u + p[1]),
        lambda u, p, at, bar: (bar * (1 + at.dt * p[0]), np.array([at.dt * u * bar, 0.0])),
    )
    with pytest.raises(tb.AdjointError, match=r"with respect to p\[1\]"):
        tb.solve(tb.Problem(step, 1.0, T, energy), np.array([-1.0, 2e-5]))


def test_a_wrong_adjoint_shows_before_any_long_work():
    reached = []

    def step(u, p, at):
        reached.append(at.index)
        return p * u

    problem = tb.Problem(
        by_hand(step, lambda u, p, at, bar: (-bar, u * bar)), 1.0, range(10000), energy
    )
    with pytest.raises(tb.AdjointError, match="with respect to u at index 0"):
        tb.solve(problem, 0.9, tb.Sequential())
    assert len(reached) < 1000


def test_a_parameter_that_is_tiny_by_chance_is_tried_on_a_larger_scale():
    step = by_hand(lambda u, p, at: u + at.dt * p, lambda u, p, at, bar: (bar, None))
    with pytest.raises(tb.AdjointError, match="Add the missing term for p"):
        tb.solve(tb.Problem(step, 1.0, T, energy), 1e-18)


def test_a_tangent_exposes_what_differences_lose_in_round_off():
    step = by_hand(lambda u, p, at: u + 1e-20 * p, lambda u, p, at, bar: (bar, -1e-20 * bar))
    step.def_tangent(lambda u, p, at, du, dp: du + 1e-20 * dp)
    with pytest.raises(tb.AdjointError, match="from its tangent. The sign is reversed"):
        tb.solve(tb.Problem(step, 1.0, T, energy), 0.5)


def test_generated_adjoints_are_tried_too():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda ans, x: lambda g: 2 * x**2 * g)
    for hidden in (cube, lambda u: getval(u) ** 3):
        problem = tb.Problem(lambda u, p, at, f=hidden: u - at.dt * p * f(u), U0, T, energy)
        with pytest.raises(tb.AdjointError, match="generated adjoint .* with respect to u"):
            tb.solve(problem, 0.7)


def wrong_square(decorate=tb.objective):
    def square(u, p, at):
        return np.sum(u**2)

    return by_hand(square, lambda u, p, at, bar: (bar * u, None), decorate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": wrong_square()}, "objective square .* to u at index"),
        ({"terminal": wrong_square()}, "objective square .* to u at index 40"),
        ({"u0": (lambda p: p["force"] ** 2, lambda p, bar: None)}, r"u0 function .* p\['force'\]"),
        (
            {"postprocess": (lambda x, p: x**2, lambda x, p, bar: (x * bar, None))},
            "postprocess function .* to total",
        ),
    ],
)
def test_every_function_of_a_problem_is_tried(options, message):
    problem = tb.Problem(**{"step": flow, "u0": U0, "t": T, "objective": energy, **options})
    with pytest.raises(tb.AdjointError, match=message):
        tb.solve(problem, P)


def test_an_objective_that_counts_at_one_time_only():
    def observed(u, p, at):
        return np.sum(u**2) * (at.index == 17)

    objective = by_hand(
        observed, lambda u, p, at, bar: (bar * u * (at.index == 17), None), tb.objective
    )
    with pytest.raises(tb.AdjointError, match="at index 17"):
        tb.solve(tb.Problem(flow, U0, T, objective), P)


def test_transfers_are_tried():
    def solve(factor):
        restrict = (lambda u, level: u[::2], lambda u, level, bar: np.kron(bar, [factor, 0]))
        transfer = tb.Transfer(restrict, lambda u, level: anp.repeat(u, 2))
        problem = tb.Problem(lambda u, p, at: u / (1 + p * at.dt), np.arange(1.0, 5), T, energy)
        return tb.solve(problem, 0.7, tb.MGRIT(levels=2, transfer=transfer))

    assert solve(1.0).converged
    with pytest.raises(tb.AdjointError, match="restrict function"):
        solve(0.9)


@pytest.mark.parametrize("first", [0.0, 1e-12, 1.0])
def test_a_verdict_at_a_special_p_does_not_stand(first):
    step = by_hand(
        lambda u, p, at: u - at.dt * p * (p - 1) * u,
        lambda u, p, at, bar: (bar, -at.dt * (2 * p - 1) * u * bar),
    )
    problem = tb.Problem(step, 1.0, T, energy)
    tb.solve(problem, first)
    with pytest.raises(tb.AdjointError, match="with respect to u"):
        tb.solve(problem, 0.5)


def test_a_branch_that_was_idle_is_tried_again():
    penalty = by_hand(
        lambda u, p, at: 1 + max(u - 2, 0.0) ** 2, lambda u, p, at, bar: (0.0, None), tb.objective
    )
    problem = tb.Problem(lambda u, p, at: u + at.dt * p, 0.5, T, penalty)
    assert tb.solve(problem, 0.3).grad == 0
    with pytest.raises(tb.AdjointError):
        tb.solve(problem, 3.0)


@pytest.mark.parametrize(
    ("decorate", "tries"), [(tb.step(compile=False), 0), (lambda f: f, 1)], ids=["called", "plain"]
)
def test_guards_are_cheap_run_once_and_are_not_counted(decorate, tries):
    calls = []

    def counted(u, p, at):
        calls.append(at.index)
        return u - at.dt * p * u**3

    problem = tb.Problem(decorate(counted), U0, np.linspace(0, 1, 201), energy)
    counts, stats = [], []
    for p in (0.7, 0.7, 0.8):
        calls.clear()
        stats.append(tb.solve(problem, p, tb.Sequential()).stats)
        counts.append(len(calls))
    # A plain call confirms the 1st, 2nd, 4th... 128th adjoint, every 17th, and a try at tracing.
    assert counts[1] == counts[2] == 400 + 8 + 11 + tries
    assert 0 < counts[0] - counts[1] <= 48
    assert stats[0].steps == stats[1].steps


def test_a_fault_that_one_rank_sees_is_raised_on_all():
    problem = tb.Problem(spoiled(FAULTS["late"][1]), U0, T, energy)

    def program(comm):
        with pytest.raises(tb.AdjointError, match="at index 39 "):
            tb.solve(problem, P, comm=comm)
        return True

    assert run_ranks(3, program) == [True] * 3


def minmod(a, b):
    return anp.where(a * b > 0, anp.where(anp.abs(a) < anp.abs(b), a, b), 0.0)


def limited(u, p, at):
    return u - at.dt * p * minmod(u - anp.roll(u, 1), anp.roll(u, -1) - u)


def raising(u, p, at):
    if anp.any(u > 1) or anp.any(u < 0):
        raise ValueError("not a fraction")
    return u + at.dt * p * u * (1 - u)


def counted_substeps(u, p, at):
    for _ in range(int(getval(p["n"]))):
        u = u - at.dt * p["rate"] * u / int(getval(p["n"]))
    return u


AWKWARD = {
    "abs": (lambda u, p, at: u - at.dt * p * anp.abs(u), np.array([0.0, 1.0]), 0.7),
    "maximum": (lambda u, p, at: u + at.dt * anp.maximum(p * u, 0.0), np.zeros(3), 0.7),
    "where": (lambda u, p, at: anp.where(u > 0, 0.9 * u, p * u), np.zeros(3), 0.5),
    "kink in p": (lambda u, p, at: u - at.dt * anp.abs(p) * u, U0, 0.0),
    "odd kink": (limited, np.ones(8), 0.7),
    "plateaus": (limited, np.repeat([0.0, 1.0, 3.0], 7), 0.7),
    "jump": (lambda u, p, at: u + at.dt * p * anp.sign(u), np.array([0.0, 1.0]), 0.7),
    "boundary": (lambda u, p, at: u - at.dt * p * u**1.5, np.array([0.0, 1.0]), 0.7),
    "raises": (raising, np.array([0.0, 0.4, 1.0]), 0.7),
    "scales": (
        lambda u, p, at: u + at.dt * p * anp.array([anp.sin(1e9 * u[1]), -u[1], 0.0]),
        np.array([1e6, 1e-9, 1e5]),
        np.array([1e3, 0.5, 1e-20]),
    ),
    "offset": (lambda u, p, at: u - at.dt * p * anp.tanh(30 * (u - 1e4)), 1e4 + U0, 0.01),
    "oscillation": (lambda u, p, at: u + 1e-6 * at.dt * anp.sin(1e6 * p * u), U0, 0.7),
    "float32": (flow, U0.astype(np.float32), P),
    "complex": (lambda u, p, at: u + 1j * at.dt * p * anp.abs(u) ** 2 * u, U0 + 0.5j, 0.7),
    "whole number": (counted_substeps, U0, {"n": 3, "rate": 0.7}),
    "switch": (lambda u, p, at: u * (0.9 if p[0] == 1 else 0.5) * p[1], U0, np.array([1, 0.9])),
    "no p": (lambda u, p, at: 0.9 * u, U0, None),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_an_awkward_but_correct_step_passes(case):
    step, u0, p = AWKWARD[case]
    problem = tb.Problem(step, u0, T, lambda u, p, at: at.dt * anp.sum(anp.abs(u) ** 2))
    result = tb.solve(problem, p, tb.Sequential())
    assert result.objective == pytest.approx(loops.objective(problem, p), rel=1e-5)


def small_bars_only(step):
    """`step`, with an adjoint that fails on the large cotangent of the test for linearity."""

    def adjoint(u, p, at, bar):
        if np.abs(bar).max() > 100:
            raise OverflowError("the cotangent is too large")
        return step._rules.hand_adjoint(u, p, at, bar)

    return by_hand(lambda u, p, at: step(u, p, at), adjoint)


def test_a_wrong_adjoint_is_not_excused_by_failing_on_a_further_probe():
    problem = tb.Problem(small_bars_only(spoiled(FAULTS["one percent"][1])), U0, T, energy)
    with pytest.raises(tb.AdjointError, match=r"wrong with respect to p\['rate'\]"):
        tb.solve(problem, P, tb.Sequential())


def test_a_loose_inner_iteration_that_fails_on_a_further_probe_passes():
    problem = tb.Problem(small_bars_only(implicit("picard", 1e-4)), U0, T, energy)
    assert tb.solve(problem, 0.7, tb.Sequential()).converged


def in_a_narrow_domain(low, high, slope):
    """Its step has a kink at p = 1. The adjoint takes `slope` for that of abs(p - 1)."""

    def step(u, p, at):
        if not low <= p <= high:
            raise ValueError("p is outside the table")
        return u + at.dt * abs(p - 1)

    step = by_hand(step, lambda u, p, at, bar: (bar, at.dt * slope(p) * bar))
    return tb.Problem(step, 1.0, T, terminal=lambda u, p, at: u)


NARROW = {
    "inside": (1.997, 2.003, 2.0),
    "at the edge": (2.0, 2.05, 2.0),
    "kink": (0.997, 1.003, 1.0),
}


@pytest.mark.parametrize("case", NARROW)
def test_a_narrow_domain_neither_hides_a_wrong_adjoint_nor_condemns_a_right_one(case):
    low, high, p = NARROW[case]
    right = in_a_narrow_domain(low, high, lambda p: math.copysign(1, p - 1))
    assert tb.solve(right, p, tb.Sequential()).grad == pytest.approx(1.0)
    with pytest.raises(tb.AdjointError, match="wrong with respect to p"):
        tb.solve(in_a_narrow_domain(low, high, lambda p: 1.5), p, tb.Sequential())


def test_single_precision_inside_a_double_precision_step():
    def step(u, p, at):
        return (np.float32(u) * np.float32(1 - at.dt * p)).astype(float)

    step = by_hand(step, lambda u, p, at, bar: (bar * (1 - at.dt * p), -at.dt * u @ bar))
    exact = tb.Problem(lambda u, p, at: u * (1 - at.dt * p), U0, T, energy)
    result = tb.solve(tb.Problem(step, U0, T, energy), 0.7, tb.Sequential())
    assert result.grad == pytest.approx(loops.sequential(exact, 0.7)[1], rel=1e-5)


def implicit(solver, tol):
    """Backward Euler for u' = A u - p u³, solved to `tol`, with the adjoint of an exact solve."""

    def matrix(v, p, at):
        return np.eye(3) - at.dt * (A - np.diag(3 * p * v**2))

    def step(u, p, at):
        v = u
        while True:
            residual = v - u - at.dt * (A @ v - p * v**3)
            if "first" in solver and np.abs(residual).max() < tol:
                return v
            change = np.linalg.solve(matrix(v, p, at), residual) if "newton" in solver else residual
            v = v - change
            if np.abs(v - u - at.dt * (A @ v - p * v**3)).max() < tol:
                return v

    def adjoint(u, p, at, bar):
        v = step(u, p, at)
        w = np.linalg.solve(matrix(v, p, at).T, bar)
        return w, -at.dt * v**3 @ w

    return by_hand(step, adjoint)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["picard", "picard, test first", "newton", "newton, test first"])
@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("t", [T, np.linspace(0, 15, 301)], ids=["short", "to rest"])
def test_an_inner_iteration_with_a_loose_tolerance_passes(solver, tol, t):
    result = tb.solve(tb.Problem(implicit(solver, tol), U0, t, energy), 0.7, tb.Sequential())
    tight = tb.solve(tb.Problem(implicit("newton", 1e-14), U0, t, energy), 0.7, tb.Sequential())
    assert result.grad == pytest.approx(tight.grad, rel=100 * tol)


@pytest.mark.parametrize("solver", ["picard", "newton"])
def test_an_absolute_tolerance_that_never_binds_passes(solver):
    loose, tight = (
        tb.solve(tb.Problem(implicit(solver, tol), 2e-3 * U0, T, energy), 0.7, tb.Sequential())
        for tol in (6e-5, 1e-15)
    )
    assert loose.grad == pytest.approx(tight.grad, rel=0.1)


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-8])
def test_krylov_solves_in_both_directions_pass(tol):
    n = 60
    stiffness = n**2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    x = np.linspace(0, 1, n + 2)[1:-1]

    def solve(b, p, at):
        return scipy.sparse.linalg.cg(np.eye(n) + at.dt * p * stiffness, b, rtol=tol)[0]

    def adjoint(u, p, at, bar):
        w = solve(bar, p, at)
        return w, -at.dt * w @ stiffness @ solve(u, p, at)

    def exact(u, p, at):
        return anp.linalg.solve(np.eye(n) + at.dt * p * stiffness, u)

    u0 = np.exp(-50 * (x - 0.4) ** 2)
    result = tb.solve(tb.Problem(by_hand(solve, adjoint), u0, T, energy), 0.02, tb.Sequential())
    expected = loops.sequential(tb.Problem(exact, u0, T, energy), 0.02)[1]
    assert result.grad == pytest.approx(expected, rel=100 * tol)


def test_a_function_that_is_undefined_at_u0_but_not_used_there():
    terminal = by_hand(
        lambda u, p, at: math.log(u), lambda u, p, at, bar: (bar / u, None), tb.objective
    )
    problem = tb.Problem(lambda u, p, at: u + at.dt * p, 0.0, T, terminal=terminal)
    assert tb.solve(problem, 2.0).grad == pytest.approx(0.5)


class Box:
    def __init__(self, x):
        self.x = x


class Boxes(tb.VectorSpace):
    def clone(self, u):
        return Box(u.x.copy())

    def sum(self, a, x, b, y):
        y.x[:] = a * x.x + b * y.x
        return y

    def dot(self, x, y):
        return float(x.x @ y.x)

    def pack(self, u):
        return u.x

    def unpack(self, buffer):
        return Box(buffer)


def boxed(change=lambda u, p, at, bar, x, q: (x, q), space=Boxes):
    def adjoint(u, p, at, bar):
        u_bar, p_bar = change(u.x, p, at, bar.x, *flow_adjoint(u.x, p, at, bar.x))
        return Box(u_bar), p_bar

    step = by_hand(lambda u, p, at: Box(flow(u.x, p, at)), adjoint)
    objective = by_hand(
        lambda u, p, at: energy(u.x, p, at),
        lambda u, p, at, bar: (Box(2 * at.dt * bar * u.x), None),
        tb.objective,
    )
    return tb.Problem(step, Box(U0.copy()), T, objective, space=space())


def test_an_opaque_state_passes():
    expected = loops.sequential(tb.Problem(flow, U0, T, energy), P)[1]
    assert tb.solve(boxed(), P).grad["rate"] == pytest.approx(expected["rate"], rel=1e-7)


@pytest.mark.parametrize("fault", ["sign", "transpose", "small term", "no p_bar"])
def test_a_wrong_adjoint_of_an_opaque_state(fault):
    argument, change = FAULTS[fault]
    with pytest.raises(tb.AdjointError, match=f"with respect to {argument}"):
        tb.solve(boxed(change), P)
