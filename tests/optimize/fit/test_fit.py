"""`tb.fit` against closed forms, which `curve_fit` fits."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engines import ENGINES, engine
from scipy.linalg import expm
from scipy.optimize import curve_fit, minimize

import tapebraid as tb
from tapebraid import plot
from tapebraid._comm.threads import run_ranks
from tapebraid._optimize import fit as _fit

pytestmark = pytest.mark.slow

TIMES = np.array([0.2, 0.5, 0.9, 1.4, 2, 3, 4.5, 6])
START = {"k": 2.0, "m": 0.1}


def rate(t, y, p):
    return [-p["k"] * y[0], p["k"] * y[0] - p["m"] * y[1]]


def bateman(t, k, m, dose=10.0):
    return dose * k / (k - m) * (np.exp(-m * t) - np.exp(-k * t))


STEP = tb.ode(rate)
DATA = (bateman(TIMES, 1.3, 0.4) + np.random.default_rng(0).normal(0, 0.1, 8)).round(3)
BEST, COVARIANCE = curve_fit(bateman, TIMES, DATA, [2, 0.1], xtol=1e-13, ftol=1e-13)


def run(times=TIMES, data=DATA, u0=(10, 0), **options):
    return tb.Experiment(u0, times, data, **{"observe": 1} | options)


def values(tree):
    return np.hstack(list(tree.values()))


def assert_as_curve_fit(best):
    assert best.converged, best.message
    assert values(best.p) == pytest.approx(BEST, rel=1e-5)
    assert best.covariance == pytest.approx(COVARIANCE, rel=1e-3)


@pytest.mark.parametrize("scheme", ["dopri5", "radau5"])
@pytest.mark.parametrize("name", [*ENGINES[:2], "jax"])
def test_engines(name, scheme):
    with engine(name):
        step = tb.ode(rate, scheme, backend="jax" if name == "jax" else "autograd")
        assert_as_curve_fit(tb.fit(step, run(), START, log=True))


@pytest.mark.parametrize("options", [{}, {"log": "k"}, {"dt": 0.05}, {"bounds": (0, None)}])
def test_results(options):
    best = tb.fit(STEP, run(), START, **options)
    assert_as_curve_fit(best)
    assert values(best.stderr) == pytest.approx(np.sqrt(np.diag(COVARIANCE)), rel=1e-3)
    assert best.residuals[0] == pytest.approx(bateman(TIMES, *BEST) - DATA, abs=2e-5)
    assert best.objective == pytest.approx(np.sum(best.residuals[0] ** 2))
    times = np.array([9, 0, 0.01, 9])
    assert best.predict(times) == pytest.approx(bateman(times, *values(best.p)), rel=1e-6)
    assert best.predict(0) == 0 and f"{best.p['k']:.6g}" in str(best)


def exact_step(u, p, at):
    k, m = p["k"], p["m"]
    return np.array(
        [u[0] * np.exp(-k * at.dt), u[1] * np.exp(-m * at.dt) + bateman(at.dt, k, m, u[0])]
    )


def by_hand(sign):
    step = tb.step(lambda u, p, at: exact_step(u, p, at))
    adjoint = tb.step(exact_step).adjoint
    step.def_adjoint(lambda u, p, at, bar: adjoint(u, p, at, sign * bar))
    return step


@pytest.mark.parametrize("few", [100, 0], ids=["tangents", "adjoint"])
@pytest.mark.parametrize("step", [exact_step, tb.step(compile=False)(exact_step), by_hand(1)])
def test_any_step(step, few, monkeypatch):
    monkeypatch.setattr(_fit, "_FEW", few)
    assert_as_curve_fit(tb.fit(step, run(u0=[10, 0], fixed={"unused": 1.5}), START, dt=2, log=True))


def test_a_wrong_adjoint_is_refused():
    with pytest.raises(tb.AdjointError, match="experiment 0"):
        tb.fit(by_hand(-1), run(u0=[10, 0]), START, dt=2)


ORDER = np.random.default_rng(1).permutation(8)
FORMS = {
    "lists": (TIMES.tolist(), DATA.tolist()),
    "shuffled series": (pd.Series(TIMES)[ORDER], pd.Series(DATA)[ORDER]),
    "columns": (pd.DataFrame({"t": TIMES}), pd.DataFrame({"y": DATA}, dtype="float32")),
    "single": (TIMES.astype("f4"), DATA.astype("f4")),
    "blanks": ([*TIMES, 7, 1, None, 2], [*DATA, None, " ", np.nan, pd.NA]),
    "nullable": (pd.Series([*TIMES, 50]), pd.Series([*DATA, None], dtype="Float64")),
    "masked": ([*TIMES, 1], np.ma.masked_equal([*DATA, -99], -99)),
    "text": ([f" {t}" for t in TIMES], pd.Series(DATA).astype(str)),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_as_they_come(form):
    best, plain = (tb.fit(STEP, run(*given), START) for given in (FORMS[form], ()))
    assert values(best.p) == pytest.approx(values(plain.p), rel=1e-10)
    assert best.covariance == pytest.approx(plain.covariance, rel=1e-9)
    assert best.residuals[0].shape == np.shape(FORMS[form][1])


def test_repeats_and_known_errors():
    sigma = np.linspace(0.1, 0.3, 8)
    p, covariance = curve_fit(bateman, TIMES, DATA, BEST, sigma / 2**0.5, absolute_sigma=True)
    twice = run([*TIMES, 1, *TIMES], [*DATA, np.nan, *DATA], sigma=[*sigma, 0, *sigma])
    best = tb.fit(STEP, twice, START)
    assert values(best.p) == pytest.approx(p, rel=1e-5)
    assert best.covariance == pytest.approx(covariance, rel=1e-3)


def two_doses():
    """Initial states, a scale and a noise level depend on p, and log(0) is not measured."""
    times = np.r_[0, TIMES]
    noise = np.random.default_rng(2).normal(0, 0.05, (2, 9, 2))

    def model(x, dose):
        first = dose * x[2] * np.exp(-x[0] * times)
        return np.c_[first, np.r_[np.nan, np.log(x[3] * bateman(TIMES, *x[:2], dose * x[2]))]]

    data = [model([1.3, 0.4, 0.8, 2], dose) + e for dose, e in zip((5, 12), noise, strict=True)]

    def objective(x):
        squares = np.square([model(x, 5) - data[0], model(x, 12) - data[1]]) / x[4:] ** 2
        return np.nansum(squares + np.log(x[4:] ** 2))

    options = {
        "u0": lambda p: [p["dose"] * p["share"], 0],
        "observe": lambda u, p: [u[0], np.log(p["scale"] * u[1])],
        "sigma": lambda p: [p["noise"][0], p["noise"][1]],
    }
    runs = [run(times, x, fixed={"dose": d}, **options) for d, x in zip((5, 12), data, strict=True)]
    return runs, START | {"share": 1, "scale": 1.0, "noise": np.ones(2)}, objective


@pytest.mark.parametrize("few", [100, 0], ids=["tangents", "adjoint"])
def test_the_likelihood_of_several_experiments(few, monkeypatch):
    monkeypatch.setattr(_fit, "_FEW", few)
    runs, p0, objective = two_doses()
    best = tb.fit(STEP, runs, p0, log=True)
    peer = minimize(lambda z: objective(np.exp(z)), np.log([1.3, 0.4, 0.8, 2, 0.05, 0.05]))
    assert best.converged and best.objective == pytest.approx(peer.fun, abs=1e-3)
    assert values(best.p) == pytest.approx(np.exp(peer.x), rel=1e-4)
    assert best.stderr["noise"] == pytest.approx(best.p["noise"] / np.sqrt([36, 32]))


def test_ranks_share_the_experiments():
    runs, p0, _ = two_doses()
    alone = tb.fit(STEP, runs, p0, log=True)
    for best in run_ranks(3, lambda comm: tb.fit(STEP, runs, p0, log=True, comm=comm)):
        assert np.array_equal(best.covariance, alone.covariance)
        assert np.array_equal(best.predict([1, 2], 1), alone.predict([1, 2], 1))


def test_real_ranks_agree_and_fail_together(mpirun):
    script = """
        import numpy as np, tapebraid as tb
        comm, t = tb.world(), np.array([0.2, 0.5])
        step = tb.ode(lambda t, y, p: p * y**2)
        runs = [tb.Experiment(y0, t, 1 / (1 / y0 - t)) for y0 in (0.1, 1.9, 0.5)]
        best = tb.fit(step, runs, 0.6, comm=comm)
        assert best.converged and abs(best.p - 1) < 1e-6
        try:
            tb.fit(step, runs, 2.0, comm=comm)
        except tb.NonFiniteError as error:
            assert "experiment 1" in str(error)
        else:
            raise AssertionError
    """
    mpirun(2, script)


def test_what_the_data_do_not_determine():
    step = tb.ode(lambda t, y, p: rate(t, y, {"k": p["a"] * p["b"], "m": p["m"]}))
    best = tb.fit(step, run(), {"a": 1.0, "b": 2.0, "m": 0.1, "idle": 3.0})
    assert best.converged and best.p["a"] * best.p["b"] == pytest.approx(BEST[0], rel=1e-5)
    error = np.sqrt(COVARIANCE[1, 1])
    assert values(best.stderr) == pytest.approx([np.inf, np.inf, error, np.inf], rel=1e-3)
    assert "Not determined by the data: a, b, idle." in best.message


@pytest.mark.parametrize("log", [False, True])
def test_bounds_are_met_exactly(log):
    [m], [[variance]] = curve_fit(lambda t, m: bateman(t, 1.1, m), TIMES, DATA, 0.1)
    best = tb.fit(STEP, run(), START, bounds={"k": (0.7, 1.1)}, log=log)
    assert best.converged and best.p == {"k": 1.1, "m": pytest.approx(m, rel=1e-5)}
    assert "On the upper bound: k." in best.message
    held = tb.fit(STEP, run(), START, bounds={"k": (1.1, 1.1)}, log=log)
    assert held.stderr == pytest.approx({"k": 0, "m": variance**0.5}, rel=1e-3)


@pytest.mark.parametrize("dt", [None, 0.002])
def test_blow_ups(dt):
    step, times = tb.ode(lambda t, y, p: p * y**2), np.array([0.3, 0.6, 0.95])
    growth = tb.Experiment(1.0, times, 1 / (1 - times))
    best = tb.fit(step, growth, 0.6, dt=dt)  # the first trial is 1.2
    assert best.converged and best.p == pytest.approx(1, rel=1e-6)
    with pytest.raises(tb.NonFiniteError, match=r"experiment 1.*t = 0\.(5|4999)"):
        tb.fit(step, [tb.Experiment(0.1, times, times), growth], 2.0, dt=dt)


def test_doses_that_a_step_adds():
    @tb.step(compile=True)
    def dosed(u, p, at):
        u[0] += sum(10 * (at.t <= time < at.t_next) for time in p["doses"])
        return STEP(u, p, at)

    data = sum(bateman((TIMES - time).clip(0), 1.3, 0.4) for time in (0, 2.5))
    best = tb.fit(dosed, run(data=data, u0=[0, 0], breaks=[2.5], fixed={"doses": [0, 2.5]}), START)
    assert best.converged and values(best.p) == pytest.approx([1.3, 0.4], rel=1e-6)


def test_a_lag_time_has_no_derivative_and_is_refused():
    step = tb.ode(lambda t, y, p: np.multiply(rate(t, y, p), t > p["lag"]))
    best = tb.fit(step, run(data=bateman((TIMES - 0.3).clip(0), 1.3, 0.4)), START | {"lag": 0.1})
    assert not best.converged and "derivatives by lag do not" in best.message
    assert np.isnan(best.stderr["lag"])


def test_a_coarse_dt_is_pointed_out():
    step = tb.ode(rate, "euler")
    assert "dt is too large" in tb.fit(step, run(), START, dt=0.1).message
    assert tb.fit(step, run(), START, dt=1e-3).message == "The fit has converged."


def test_named_series_are_dicts():
    step = tb.ode(lambda t, y, p: np.multiply(rate(t, y, p), p["pace"]))
    assert_as_curve_fit(tb.fit(step, run(fixed=pd.Series({"pace": 1})), pd.Series(START)))


def test_many_parameters():
    truth, times = np.linspace(0.5, 2, 120), np.array([0.5, 1])
    decay = tb.Experiment(np.ones(120), times, np.exp(-np.outer(times, truth)), sigma=0.01)
    best = tb.fit(tb.ode(lambda t, y, p: -p * y), decay, np.ones(120), bounds=(0, 5))
    assert best.converged and best.p == pytest.approx(truth, rel=1e-4)
    slopes = times[:, None] * np.exp(-np.outer(times, truth))
    assert best.stderr == pytest.approx(0.01 / np.linalg.norm(slopes, axis=0), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": DATA[1:]}, "a row for each of the 8 times"),
        ({"data": [*DATA[1:], "1,5"]}, r"data\[7\] is '1,5'"),
        ({"data": DATA * np.nan}, "nothing to fit"),
        ({"times": [np.nan, *TIMES[1:]]}, r"times\[0\] is nan"),
        ({"times": pd.to_timedelta(TIMES, "h")}, "the model's unit"),
        ({"start": 0.3}, r"times\[0\] is 0.2"),
        ({"observe": None}, r"has shape \(2,\)"),
        ({"observe": 2}, "does not index"),
        ({"sigma": [1, 2]}, "does not broadcast"),
        ({"sigma": 0}, "positive"),
        ({"sigma": lambda p: -p["k"]}, "positive"),
        ({"fixed": {"k": 1}}, "both in fixed and in p0"),
        ({"u0": [1, 2, 3]}, "rate returned shape"),
    ],
)
def test_bad_experiments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"experiment 1: .*{message}"):
        tb.fit(STEP, [run(), run(**changes)], START)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log": ["K"]}, "keys of p0"),
        ({"log": True, "p0": {"k": 1, "m": 0}}, "m starts at 0"),
        ({"dt": 0}, "dt must be"),
        ({"step": rate}, r"tb.ode\(rate\)"),
        ({"experiments": []}, "empty"),
    ],
)
def test_bad_options(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tb.fit(**{"step": STEP, "experiments": run(), "p0": START} | changes)


def example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    return runpy.run_path(str(Path(__file__).parents[3] / "examples" / name))


def test_pinene(tmp_path, monkeypatch):
    found = example("pinene.py", tmp_path, monkeypatch)

    def model(times, *k):
        matrix = np.array(found["reactions"](0, np.eye(5), np.multiply(k, 1e-5)))
        return np.ravel([100 * expm(t * matrix)[:, 0] for t in times])

    _, covariance = curve_fit(model, found["TIMES"], np.ravel(found["PERCENTAGES"]), [5] * 5)
    assert found["best"].objective == pytest.approx(19.87217, abs=1e-4)
    assert found["best"].stderr == pytest.approx(1e-5 * np.diag(covariance) ** 0.5, rel=1e-3)


@pytest.mark.slow
def test_intervals_hold_the_truth_as_often_as_they_say(tmp_path, monkeypatch):
    found, rng = example("pinene.py", tmp_path, monkeypatch), np.random.default_rng(0)
    truth, times, step = np.array(found["best"].p), found["TIMES"], tb.ode(found["reactions"])
    matrix = np.array(found["reactions"](0, np.eye(5), truth))
    exact, inside = [100 * expm(t * matrix)[:, 0] for t in times], []
    for _ in range(200):
        noisy = tb.Experiment([100, 0, 0, 0, 0], times, rng.normal(exact, 0.75))
        best = tb.fit(step, noisy, 1.5 * truth)
        assert best.converged
        inside.append(abs(best.p - truth) < 2.03 * best.stderr)  # Student's t, 35 degrees
    assert np.mean(inside) == pytest.approx(0.95, abs=0.025)


def test_dosing(tmp_path, monkeypatch):
    found = example("dosing.py", tmp_path, monkeypatch)
    p, errors, truth = map(values, (found["best"].p, found["best"].stderr, found["TRUTH"]))
    assert (abs(p - truth) < 3 * errors).all() and (errors < 0.1 * truth).all()


def test_the_plot():
    best = tb.fit(STEP, run(), START)
    above, below = plot.fit(best, labels=["blood"])
    t, curve = above.lines[0].get_data()
    assert curve == pytest.approx(bateman(t, *BEST), abs=1e-4)
    assert np.array_equal(above.lines[1].get_ydata(), DATA)
    assert np.array_equal(below.lines[0].get_ydata(), best.residuals[0])
