"""Single precision, columns, sums of misfits, infinite observables and times that decrease."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

T, FINE = np.linspace(0, 1, 21), np.linspace(0, 1, 201)
KINDS = {"points": {}, "batches": {"vectorized": True}, "jax": {"backend": "jax"}}


@pytest.fixture(params=KINDS)
def options(request):
    if request.param == "jax":
        pytest.importorskip("jax")
    return KINDS[request.param]


def decay(u, p, at):
    return u / (1 + at.dt * p)


def fill(u, p, at):
    return u + at.dt * p


def log(u):
    return (u.__array_namespace__() if hasattr(u, "at") else np).log(u)


@pytest.mark.parametrize("grid", [np.float32(FINE), np.float32(FINE).astype(float), FINE])
@pytest.mark.parametrize("kind", [np.float32, float])
def test_single_precision(grid, kind):
    data = 1.01 ** -np.array([20, 70, 140])
    misfit = tb.least_squares(grid, np.array([0.1, 0.35, 0.7], kind), data)
    assert tb.solve(tb.Problem(decay, 1.0, grid, misfit), 2.0).objective < 1e-12


def test_times_in_single_precision_cost_no_further_steps():
    times = np.float32([0.1, 0.3, 0.7, 1.1])
    t = tb.time_grid(times, 0.1)
    assert len(t) == 12 and np.isin(times, t).all()


@pytest.mark.parametrize(("data", "weights"), [((2,), (2, 1)), ((2, 1), (2,)), ((2, 1), (2, 1))])
@pytest.mark.parametrize("u0", [1.0, np.ones(1)])
def test_columns(data, weights, u0):
    data, weights = np.reshape([0.3, 0.1], data), np.reshape([4, 1], weights)
    misfit = tb.least_squares(T, [0.5, 1.0], data, weights=weights)
    expected = 4 * (1.1**-10 - 0.3) ** 2 + (1.1**-20 - 0.1) ** 2
    assert tb.solve(tb.Problem(decay, u0, T, misfit), 2.0).objective == pytest.approx(expected)


@pytest.mark.parametrize("observe", [None, lambda u: u * u])
def test_the_sum_of_two_misfits(options, observe):
    if observe and "vectorized" in options:
        options = {}
    a = tb.least_squares(T, [0.5], [0.3], observe)
    b = tb.least_squares(T, [0.2, 1.0], [0.7, 0.1])
    both = tb.objective(lambda u, p, at: a(u, p, at) + 2 * b(u, p, at), **options)
    result = tb.solve(tb.Problem(tb.step(decay, **options), 1.0, T, both), 2.0)
    u = (1 + 0.05 * (2 + 1e-20j)) ** -np.arange(21)
    seen = observe(u[10]) if observe else u[10]
    total = (seen - 0.3) ** 2 + 2 * (u[4] - 0.7) ** 2 + 2 * (u[20] - 0.1) ** 2
    assert (result.objective, result.grad) == pytest.approx((total.real, total.imag * 1e20))


def test_a_sum_on_another_grid_is_refused(options):
    a = tb.least_squares(T**2, [1.0], [0.3])
    both = tb.objective(lambda u, p, at: 2 * a(u, p, at), **options)
    kind = tb.NonFiniteError if "backend" in options else ValueError
    with pytest.raises(kind):
        tb.solve(tb.Problem(tb.step(decay, **options), 1.0, T, both), 2.0)


def test_an_observable_that_is_infinite_where_the_datum_is_missing(options):
    backend = options.get("backend", "autograd")
    misfit = tb.least_squares(T, [0.0, 1.0], [np.nan, 0.0], log, backend=backend)
    for objective in misfit, lambda u, p, at: misfit(u, p, at):
        result = tb.solve(tb.Problem(tb.step(fill, **options), 0.0, T, objective), 2.0)
        assert (result.objective, result.grad) == pytest.approx((np.log(2) ** 2, np.log(2)))


@pytest.mark.parametrize("backend", ["autograd", "jax"])
def test_an_infinite_entry_beside_a_measured_one(backend):
    pytest.importorskip(backend)
    misfit = tb.least_squares(T, [0.0, 1.0], [[np.nan, 1.0], [0.0, np.nan]], log, backend=backend)
    problem = tb.Problem(tb.step(fill, backend=backend), np.array([0.0, 1.0]), T, misfit)
    result = tb.solve(problem, 2.0)
    assert (result.objective, result.grad) == pytest.approx((1 + np.log(2) ** 2, np.log(2)))
    assert result.grad_u0 == pytest.approx([np.log(2), -2])


def test_a_field_of_a_dataclass_is_observed():
    Tank = dataclasses.make_dataclass("Tank", ["level", "name"])
    misfit = tb.least_squares(T, [1.0], [0.5], "level")
    problem = tb.Problem(lambda u, p, at: Tank(fill(u.level, p, at), "a"), Tank(0, "a"), T, misfit)
    assert tb.solve(problem, 2.0).grad == pytest.approx(3)


# Backwards in time


@pytest.mark.parametrize("t", [T[::-1], T[::-1] ** 2])
@pytest.mark.parametrize("method", [tb.Sequential(checkpoints=3), tb.MGRIT(), tb.Parareal(4)])
def test_decreasing_times(options, t, method):
    def forced(u, p, at):
        return u + at.dt * p * u + (at.t_next**2 - at.t**2)

    u = 1.0
    for start, end in pairwise(t):
        u += (end - start) * (2 + 1e-20j) * u + end**2 - start**2
    problem = tb.Problem(tb.step(forced, **options), 1.0, t, terminal=lambda u, p, at: u)
    result = tb.solve(problem, 2.0, method)
    assert (result.final, result.grad) == pytest.approx((u.real, u.imag * 1e20))


@pytest.mark.parametrize("dt", [0.1, -0.1])
def test_a_fit_backwards(dt, tmp_path):
    times = np.array([0.25, 1.5, -1.0])
    t = tb.time_grid(times, dt, start=2.0)
    assert (t[0], t[-1], len(t)) == (2, -1, 32) and np.isin(times, t).all()
    problem = tb.Problem(fill, 0.0, t, tb.least_squares(t, times, 3 * (times - 2)))
    assert tb.minimize(problem, 1.0).p == pytest.approx(3)
    tb.solve(problem, 1.0, tb.MGRIT()).save(tmp_path / "run.npz")

    def again(comm):
        return tb.solve(problem, 2.0, tb.MGRIT(), comm=comm, guess=tb.load(tmp_path / "run.npz"))

    for result in run_ranks(2, again):
        assert result.grad == pytest.approx(-2 * np.sum((times - 2) ** 2))


def test_a_plot_backwards():
    figure = pytest.importorskip("matplotlib.figure")
    from tapebraid import plot

    result = tb.solve(tb.Problem(fill, 0.0, T[::-1]), 1.0)
    ax = plot.space_time(result, ax=figure.Figure().subplots())
    assert ax.get_xlim() == (0, 1)
    assert ax.lines[0].get_ydata() == pytest.approx(ax.lines[0].get_xdata() - 1)
