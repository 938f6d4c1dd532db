"""A fit refuses what a solve refuses, tests its tangents, and treats integers as a solve does."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defjvp, defvjp, primitive

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._optimize import fit as _fit

pytestmark = pytest.mark.slow

TIMES = np.array([0.5, 1, 2])
DECAY = np.exp(-0.8 * TIMES)
GRIDS = pytest.mark.parametrize("dt", [None, 0.25], ids=["adaptive", "fixed"])


def decay(u, p, at):
    return u * np.exp(-p["k"] * at.dt)


def with_rules(adjoint, tangent):
    """The identity, whose rules multiply by these factors. None leaves a rule out."""
    same = primitive(lambda x: 1.0 * x)
    if adjoint is not None:
        defvjp(same, lambda ans, x: lambda g: adjoint * g)
    if tangent is not None:
        defjvp(same, lambda g, ans, x: tangent * g)
    return same


def fit_with(same, role):
    """A fit in which the function in this `role` passes a parameter through `same`."""
    f = {name: same if name == role else lambda x: x for name in ("step", "u0", "observe", "sigma")}
    run = tb.Experiment(
        lambda p: [f["u0"](p["start"])],
        TIMES,
        np.c_[DECAY * [1.02, 0.95, 1.04], 2 * DECAY],
        observe=lambda u, p: anp.array([u[0], f["observe"](p["gain"]) * u[0]]),
        sigma=lambda p: f["sigma"](p["noise"]),
    )
    p0 = {"k": 0.7, "start": 1.1, "gain": 1.9, "noise": 0.02}
    return tb.fit(lambda u, p, at: u * anp.exp(-f["step"](p["k"]) * at.dt), run, p0, dt=0.5)


ROLES = pytest.mark.parametrize("role", ["step", "u0", "observe", "sigma"])


@ROLES
def test_rules_that_agree_but_are_wrong(role):
    with pytest.raises(tb.AdjointError, match=f"experiment 0: The generated adjoint of the {role}"):
        fit_with(with_rules(1.08, 1.08), role)


@ROLES
def test_a_wrong_tangent_beside_a_right_adjoint(role):
    with pytest.raises(tb.AdjointError, match=f"experiment 0: The tangent of the {role}"):
        fit_with(with_rules(1, 1.08), role)


@pytest.fixture(scope="module")
def plain():
    return fit_with(lambda x: x, "step")


@ROLES
@pytest.mark.parametrize("rules", [(1, 1), (1, None), (None, 1)], ids=["both", "vjp", "jvp"])
@pytest.mark.filterwarnings("ignore:The tangent of")
def test_right_rules_pass(role, rules, plain):
    best = fit_with(with_rules(*rules), role)
    assert best.converged and best.stderr == pytest.approx(plain.stderr, rel=1e-4)


@pytest.mark.parametrize("few", [100, 0], ids=["tangents", "adjoint"])
def test_a_wrong_hand_tangent_of_a_weak_parameter(few, monkeypatch):
    monkeypatch.setattr(_fit, "_FEW", few)
    step = tb.step(lambda u, p, at: decay(u, p, at) + 1e-4 * p["source"])
    right = tb.step(step.__wrapped__).tangent
    step.def_tangent(lambda u, p, at, du, dp: right(u, p, at, du, dp) + 8e-6 * dp["source"])
    with pytest.raises(tb.AdjointError, match="The tangent of the step"):
        tb.fit(step, tb.Experiment(1.0, TIMES, DECAY), {"k": 0.5, "source": 0.5}, dt=0.5)


def test_a_tangent_that_is_wrong_only_near_the_optimum():
    step, right = tb.step(lambda u, p, at: decay(u, p, at)), tb.step(decay).tangent
    step.def_tangent(lambda u, p, *rest: right(u, p, *rest) * (1.02 if p["k"] > 0.7 else 1))
    with pytest.raises(tb.AdjointError, match="The tangent of the step"):
        tb.fit(step, tb.Experiment(1.0, TIMES, DECAY), {"k": 0.5}, dt=0.5)


@GRIDS
def test_a_wrong_hand_adjoint(dt):
    step, right = tb.step(lambda u, p, at: decay(u, p, at)), tb.step(decay).adjoint
    step.def_adjoint(lambda u, p, at, bar: (right(u, p, at, bar)[0], None))
    with pytest.raises(tb.AdjointError, match=r"hand-written adjoint .* p\['k'\].*missing term"):
        tb.fit(step, tb.Experiment(1.0, TIMES, DECAY), {"k": 0.5}, dt=dt)


@GRIDS
def test_a_step_that_draws_noise(dt):
    rng = np.random.default_rng(0)
    step = tb.step(lambda u, p, at: decay(u, p, at) + 0.01 * rng.normal())
    with pytest.raises(ValueError, match="experiment 0: .*different results in consecutive calls"):
        tb.fit(step, tb.Experiment(1.0, TIMES, DECAY), {"k": 0.5}, dt=dt)


def test_an_observe_function_that_draws_noise():
    rng = np.random.default_rng(0)
    run = tb.Experiment(1.0, TIMES, DECAY, observe=lambda u, p: u + 0.01 * rng.normal())
    with pytest.raises(ValueError, match="observe function gave different results"):
        tb.fit(decay, run, {"k": 0.5})


@GRIDS
def test_a_step_with_a_memory(dt):
    last = {}

    def adams_bashforth(u, p, at):
        slope, before = -p * u, last.get("slope", -p * u)
        last["slope"] = slope
        return u + at.dt * (1.5 * slope - 0.5 * before)

    with pytest.raises(ValueError, match="Put what one step hands to the next into the state"):
        tb.fit(adams_bashforth, tb.Experiment(1.0, TIMES, DECAY), 0.5, dt=dt)


@GRIDS
@pytest.mark.parametrize("compile", [None, False])
def test_a_step_that_mixes_time_points(dt, compile):
    step = tb.step(vectorized=True, compile=compile)(lambda u, p, at: u - at.dt * p * np.mean(u))
    with pytest.raises(tb.BatchError, match="last axis"):
        tb.fit(step, tb.Experiment([1.0, 2], TIMES, DECAY, observe=0), 0.5, dt=dt)


def substeps(u, p, at):
    for _ in range(p["n"]):
        u = u * np.exp(-p["k"] * at.dt / p["n"])
    return u


def late(u, p, at):
    return substeps(u, p, at) if at.t > 0.9 else decay(u, p, at)


def one(p):
    return sum(1 / p["n"] for _ in range(p["n"]))


COUNTS = {
    "step": (substeps, {}),
    "a later step": (late, {}),
    "u0": (decay, {"u0": one}),
    "observe": (decay, {"observe": lambda u, p: one(p) * u}),
    "sigma": (decay, {"sigma": one}),
    "a negative base": (lambda u, p, at: decay(u, p, at) * (1 + 1e-9 * (u - 0.5) ** p["n"]), {}),
}


@pytest.mark.parametrize("where", COUNTS)
def test_a_count_is_held_and_other_integers_are_fitted(where):
    step, options = COUNTS[where]
    runs = [tb.Experiment(**{"u0": 1.0, "times": TIMES, "data": DECAY} | x) for x in ({}, options)]
    best = tb.fit(step, runs, {"k": 1, "n": 4}, dt=0.25, log=True)
    assert best.converged and best.p == {"k": pytest.approx(0.8), "n": 4}
    assert type(best.p["n"]) is int and best.stderr["n"] is None and best.covariance.shape == (1, 1)
    assert best.message.count("Held fixed, with no derivative: p['n'].") == 1


def test_a_count_is_held_on_all_ranks_and_in_a_copy():
    runs = [tb.Experiment(1.0, TIMES[:1], DECAY[:1]), tb.Experiment(1.0, TIMES, DECAY)]
    for best in run_ranks(2, lambda comm: tb.fit(late, runs, {"k": 1, "n": 4}, dt=0.25, comm=comm)):
        twin = pickle.loads(pickle.dumps(best))
        assert twin.p["n"] == 4 and twin.predict(TIMES) == pytest.approx(DECAY)


def test_a_count_in_the_state():
    def step(u, p, at):
        return u | {"y": substeps(u["y"], {"k": p, "n": u["n"]}, at)}

    run = tb.Experiment({"y": 1.0, "n": 2}, TIMES, DECAY, observe="y")
    assert tb.fit(step, run, 0.5).p == pytest.approx(0.8)


@GRIDS
def test_an_experiment_that_is_measured_only_at_its_start(dt):
    runs = [tb.Experiment(lambda p: p["a"], t, y) for t, y in (([0], [1]), (TIMES[:1], DECAY[:1]))]
    best = tb.fit(decay, runs, {"k": 0.5, "a": 2.0}, dt=dt)
    assert best.p == pytest.approx({"k": 0.8, "a": 1}) and best.predict([]).shape == (0,)
