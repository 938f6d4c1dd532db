"""Whole solves on grids that are large enough for loop nests, against plain loops."""

import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from grids import step_sweeps

import tapebraid as tb
from tapebraid._compiler.llvm import jit
from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._engines.compiled.on_grid import MOST_STEPS, OnGrid

pytest.importorskip("llvmlite")

SHAPE = 131, 127
RNG = np.random.default_rng(0)
U0, K, DIRECTION = RNG.random(SHAPE), 0.1 + 0.1 * RNG.random(SHAPE), RNG.normal(size=SHAPE)


def heat(u, k, at):
    spread = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]
    u[1:-1, 1:-1] += at.dt * k[1:-1, 1:-1] * (spread - u[1:-1, 1:-1] ** 2)
    return u


def energy(u, p, at):
    return np.sum(u**2)


def loop(step, u0, t, p):
    states = [u0]
    for i in range(len(t) - 1):
        at = SimpleNamespace(index=i, t=t[i], dt=t[i + 1] - t[i], level=0)
        states.append(step(states[-1].copy(), p, at))
    return states


def complex_slope(t, step=heat):
    states = loop(step, U0 + 0j, t, K + 1e-30j * DIRECTION)
    return sum(np.sum(u**2) for u in states).imag / 1e-30


def solve(problem, p, *args, **options):
    with step_sweeps() as made:
        result = tb.solve(problem, p, *args, **options)
    assert made and all(sweeps.is_on_grid for sweeps in made)
    return result


@pytest.mark.parametrize("states", [None, 1, 3, 12])
def test_a_budget_changes_only_how_often_steps_are_taken(states):
    t = np.cumsum(0.5 + 0.3 * np.sin(np.arange(41)))
    result = solve(tb.Problem(heat, U0, t, energy), K, memory=states and states * U0.nbytes)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-11)
    np.testing.assert_allclose(
        result.states([7, 33]), np.array(loop(heat, U0, t, K))[[7, 33]], 1e-12
    )
    least, most = {None: (40, 40), 1: (781, 781), 3: (81, 240), 12: (41, 79)}[states]
    assert least <= result.stats.steps[0] <= most
    assert result.stats.adjoints == (40,)


def test_the_tape_stays_within_the_budget(monkeypatch):
    made, new = [], BufferPool._new
    monkeypatch.setattr(BufferPool, "_new", lambda pool, n: made.append(n) or new(pool, n))
    solve(tb.Problem(heat, U0, np.arange(301.0), energy), K, memory=25 * U0.nbytes)
    # The others hold invariants and bars, the states in hand, and those of the audit.
    assert 23 <= sum(n >= U0.nbytes for n in made) <= 25 + 16


@pytest.mark.parametrize(
    "method", [tb.MGRIT(levels=2), tb.Parareal(4), tb.Sequential(checkpoints=3)]
)
def test_other_methods_run_the_same_nests(method):
    t = 0.05 * np.arange(33)
    result = solve(tb.Problem(heat, U0, t, energy), K, method, rtol=1e-11)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
def test_work_arrays_that_outlast_the_call(order):
    spread, new = np.zeros(SHAPE, order=order), np.empty(SHAPE, order=order)

    def buffered(u, k, at):
        spread[1:60, 1:-1] = u[2:61, 1:-1] + u[:59, 1:-1]
        spread[1:60, 1:-1] += u[1:60, 2:] + u[1:60, :-2]
        spread[60:-1, 1:-1] = u[61:, 1:-1] + u[59:-2, 1:-1] + u[60:-1, 2:] + u[60:-1, :-2]
        spread[1:-1, 1:-1] -= 4 * u[1:-1, 1:-1] + u[1:-1, 1:-1] ** 2
        new[:] = u + at.dt * k * spread
        return new.copy()

    def remembering(u, k, at):
        spread[1:60] = u[1:60]
        u = u + k * spread
        spread[60:] = u[60:]
        return u

    t = np.arange(5.0)
    result = solve(tb.Problem(buffered, U0, t, energy), K)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-11)
    with pytest.raises(tb.AdjointError, match="keeps state from call to call"):
        tb.solve(tb.Problem(tb.step(compile=True)(remembering), U0, t, energy), K)


def clipped_by_a_neighbour(u, k, at):
    u = heat(u, k, at)
    u *= 1 - 0.04 * k[0, 0]
    a, b = u[2:, 2:], u[1:-1, 1:-1] + 0.19
    u[2:, 2:] += 0.03 * (
        np.where(a.real < b.real, a, b) if np.iscomplexobj(u) else np.minimum(a, b)
    )
    return u


def scaled_by_its_largest(u, k, at):
    speed = 1.3 * np.exp(k * u) + np.sum(u) * 1e-4
    largest = speed.flat[speed.real.argmax()] if np.iscomplexobj(u) else speed.max()
    return heat(u, k, at) + 0.1 * speed / largest


def bounded_at_a_point(u, k, at):
    u = 0.7 * np.exp(-k * u) + 0.1
    a, b = u[5, 5], u[9, 9]
    return u * (max(a, b, key=np.real) if np.iscomplexobj(u) else np.maximum(a, b))


@pytest.mark.parametrize(
    "step", [clipped_by_a_neighbour, scaled_by_its_largest, bounded_at_a_point]
)
def test_the_adjoint_finds_which_argument_was_the_extreme_one(step):
    """It asks which equals the result, though the two may be computed in different nests."""
    t = np.arange(9.0)
    result = solve(tb.Problem(step, U0, t, energy), K)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t, step), rel=1e-11)
    assert result.stats.steps == (8,)  # No reversal has failed and been repeated.


def test_a_reduced_product_that_no_derivative_passes():
    weights = RNG.random((50, SHAPE[0]))

    def step(u, k, at):
        return heat(u, k if np.max(np.real(weights @ u)) > 0.1 else 0 * k, at)

    t = np.arange(4.0)
    result = solve(tb.Problem(step, U0, t, energy), K)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-11)


@pytest.mark.parametrize("key", [1, [1], (1, U0 > 0.5)], ids=["slice", "list", "mask"])
def test_the_constant_part_of_a_traced_array_stays_constant(key):
    def step(u, k, at):
        both = np.zeros((2, *SHAPE))
        both[0], both[1] = u, K
        count = len(set(np.ravel(both[key] > 1).tolist()))  # This needs plain numbers.
        return heat(both[0], count * k, at)

    t = np.arange(4.0)
    result = solve(tb.Problem(tb.step(compile=True)(step), U0, t, energy), K)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-11)


def by_rows(u, k, at):
    for i in range(1, len(u)):
        u[i] += k[i] * (u[i - 1] - u[i])
    return u


def red_and_black(u, k, at):
    for i, j in [(1, 1), (2, 2), (1, 2), (2, 1)]:
        u[i:-1:2, j:-1:2] += k[i:-1:2, j:-1:2] * (u[i - 1 : -2 : 2, j:-1:2] - u[i:-1:2, j + 1 :: 2])
    return u


@pytest.mark.parametrize("step", [by_rows, red_and_black])
def test_a_step_that_nests_would_slow_down_is_compiled_from_tables(step):
    t = np.arange(4.0)
    with step_sweeps() as made:
        result = tb.solve(tb.Problem(step, U0, t, energy), K)
    assert result.stats.engine == "llvm" and not any(sweeps.is_on_grid for sweeps in made)
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t, step), rel=1e-11)


def test_a_step_that_prints_now_and_then_is_called_for_those_steps(capsys):
    def reporting(u, k, at):
        if at.index % 10 == 7:
            print("at", at.index)
        return heat(u, k, at)

    t = np.arange(26.0)
    result = solve(tb.Problem(reporting, U0, t, energy), K, memory=8 * U0.nbytes)
    assert {"at 7", "at 17"} <= set(capsys.readouterr().out.splitlines())
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-11)


def test_an_overflow_is_located_even_if_it_is_overwritten():
    def spiking(u, k, at):
        u = heat(u, k, at)
        u[0, 5] = 1 / (at.t - 12.0 + 0 * u[3, 3])
        u[1] = 0
        return u

    with pytest.raises(tb.NonFiniteError, match="12"):
        tb.solve(tb.Problem(spiking, U0, np.arange(30.0), terminal=lambda u, p, at: u[9, 9]), K)


def test_zero_times_an_infinite_slope_is_zero():
    def step(u, p, at):
        return u - at.dt * np.sqrt(p) * np.where(u > 0.5, np.sqrt(np.maximum(u - 0.5, 0)), 0)

    t = 0.01 * np.arange(6)
    result = solve(tb.Problem(step, U0, t, terminal=energy), K)
    ahead, behind = (np.sum(loop(step, U0, t, K + h * DIRECTION)[-1] ** 2) for h in (1e-7, -1e-7))
    assert np.vdot(result.grad, DIRECTION) == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


def test_parameters_for_each_step_get_their_gradient():
    def forced(u, p, at):
        u = heat(u, K, at)
        u[40, 10:13] += p["source"]
        return u + p["gain"][at.index] * K

    t = np.arange(13.0)
    p, dp = ({"source": RNG.random((12, 3)), "gain": RNG.random(12)} for _ in range(2))
    result = solve(tb.Problem(forced, U0, t, energy, per_step=["source"]), p, memory=4 * U0.nbytes)
    moved = {key: p[key] + 1e-30j * dp[key] for key in p}
    states = loop(
        lambda u, q, at: forced(u, q | {"source": q["source"][at.index]}, at), U0 + 0j, t, moved
    )
    slope = sum(np.sum(u**2) for u in states).imag / 1e-30
    assert sum(np.vdot(result.grad[key], dp[key]) for key in p) == pytest.approx(slope, rel=1e-11)


def test_single_precision_rounds_as_numpy_does():
    u0, k, t = U0.astype("f4"), K.astype("f4"), np.arange(11.0)
    result = solve(tb.Problem(heat, u0, t, energy), k, memory=u0.nbytes)
    assert result.final.dtype == result.grad.dtype == np.float32
    np.testing.assert_array_equal(result.final, loop(heat, u0, t.tolist(), k)[-1])
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(complex_slope(t), rel=1e-4)


def test_a_complex_field_beside_a_real_one():
    def step(u, k, at):
        psi, density = u
        psi = np.fft.ifft2(np.exp(-1j * K) * np.fft.fft2(psi * np.exp(-1j * k * density)))
        return psi + 0.1j * np.roll(psi, 1, 0), 0.5 * (density + abs(psi) ** 2)

    def spread(u, k, at):
        return np.sum(u[1] ** 2) + np.sum(u[0][5].imag)

    def plain(k):
        u = U0 + 1j * K, K
        for _ in range(4):
            u = step(u, k, None)
        return spread(u, k, None)

    result = solve(tb.Problem(step, (U0 + 1j * K, K), range(5), terminal=spread), K)
    assert result.objective == pytest.approx(plain(K), rel=1e-12)
    slope = (plain(K + 1e-6 * DIRECTION) - plain(K - 1e-6 * DIRECTION)) / 2e-6
    assert np.vdot(result.grad, DIRECTION) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("width", [2, 4])
def test_processors_with_narrower_vectors(width, monkeypatch):
    """The grid's shape differs from case to case, so that no cached code is found."""
    monkeypatch.setattr(jit, "register_width", lambda: width)
    u0, t = RNG.random((130 + width, 129)), np.arange(9.0)
    result = solve(tb.Problem(lambda u, p, at: heat(u, p + 0 * u, at), u0, t, energy), 0.1)
    states = loop(lambda u, p, at: heat(u, p + 0 * u, at), u0 + 0j, t, 0.1 + 1e-30j)
    assert result.grad == pytest.approx(sum(np.sum(u**2) for u in states).imag / 1e-30, rel=1e-11)


def test_a_hessian_product():
    t = np.arange(6.0)
    problem = tb.Problem(heat, U0, t, energy)
    ahead, behind = (solve(problem, K + h * DIRECTION).grad for h in (1e-6, -1e-6))
    expected = (ahead - behind) / 2e-6
    np.testing.assert_allclose(
        tb.hessian_vector(problem, K, DIRECTION), expected, atol=1e-6 * abs(expected).max()
    )


def test_solves_on_several_threads_share_their_helpers():
    t, results = np.arange(101.0), []
    problem = tb.Problem(heat, U0, t, energy)
    expected = solve(problem, K, threads=1).grad
    workers = [
        threading.Thread(target=lambda: results.append(tb.solve(problem, K, threads=2).grad))
        for _ in range(3)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    np.testing.assert_equal(results, [expected] * 3)


@pytest.mark.parametrize("backwards", [False, True])
def test_an_interrupt_ends_a_solve_after_the_call_that_it_meets(backwards, monkeypatch):
    lengths, run = [], OnGrid._run

    def interrupted(self, bound, state, indices, *args, **options):
        if self.body.backwards == backwards:
            lengths.append(len(indices))
            signal.raise_signal(signal.SIGINT)
        return run(self, bound, state, indices, *args, **options)

    monkeypatch.setattr(OnGrid, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tb.solve(tb.Problem(heat, U0, np.arange(400.0), energy), K, threads=2)
    assert len(lengths) == 1
    assert lengths[0] <= MOST_STEPS
