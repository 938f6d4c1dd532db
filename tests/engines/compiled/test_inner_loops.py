"""Whole solves of steps with loops and branches: methods, memory, interrupts and limits."""

import importlib.util
import signal
import subprocess
import sys
import textwrap
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from blocks import by_blocks, loops_in
from compiled_solves import energy
from engines import check_step, solve

import tapebraid as tb
from tapebraid._compiler.frontend import sequences, statements, symbolic
from tapebraid._compiler.ir.passes import collect_passes
from tapebraid._compiler.primitives.fourier import Fourier
from tapebraid._compiler.transforms import loops
from tapebraid._engines import budget

T = np.linspace(0, 2, 65)


def marched(step, u, t, p):
    """The plain loop, which also takes a complex `p`."""
    u = u + 0 * p
    for i in range(len(t) - 1):
        u = step(u, p, tb.TimePoint(t[i], t[1] - t[0], i, t_next=t[i + 1]))
    return energy(u, p, None)


def by_complex_step(step, u0, t, p):
    value = marched(step, u0, t, p + 1e-30j)
    return value.real, value.imag / 1e-30


def assert_right(step, u0, t, p, method=None, **options):
    result = solve("llvm", step, u0, t, p, method, terminal=energy, **options)
    assert (result.objective, result.grad) == pytest.approx(by_complex_step(step, u0, t, p), 1e-7)
    assert not any("itself" in note for note in result.notes), result.notes
    return result


def backward_euler(u, p, at):
    x = u
    while np.max(np.abs((r := x - u + at.dt * (p * x**3 - np.cos(at.t))).real)) > 1e-11:
        x = x - r / (1 + 3 * at.dt * p * x**2)
    return x


@pytest.mark.parametrize(
    "method", [tb.Sequential(checkpoints=3), tb.Parareal(8), tb.MGRIT()], ids=repr
)
def test_every_method_takes_a_while(method):
    assert_right(backward_euler, np.array([1.0, -2.0]), T, 0.7, method, rtol=1e-11)


def test_second_derivatives_pass_through_a_while():
    u0 = np.array([1.0, -2.0])
    up, down = (by_complex_step(backward_euler, u0, T, 0.7 + h)[1] for h in (1e-5, -1e-5))
    problem = tb.Problem(tb.step(compile=True)(backward_euler), u0, T, terminal=energy)
    assert tb.hessian_vector(problem, 0.7, 1.0) == pytest.approx((up - down) / 2e-5, 1e-7)


def test_a_fit_recovers_a_parameter_of_a_while():
    def measured(p):
        return tb.solve(tb.Problem(backward_euler, np.ones(1), T), p).states()[8::8, 0]

    def misfit(u, p, at):
        return (u[0] - data[at.index // 8 - 1]) ** 2 if at.index % 8 == 0 < at.index else 0.0

    data = measured(0.7)
    found = tb.minimize(tb.Problem(backward_euler, np.ones(1), T, misfit), 1.5)
    assert found.p == pytest.approx(0.7, 1e-5)


def test_the_gradient_is_that_of_the_iterations_done_and_not_of_their_limit():
    def step(u, p, at):
        while abs(u[0] - p) > 0.1:
            u = (u + p) / 2
        return u

    result = solve("llvm", step, np.zeros(1), [0, 1], 1.0, terminal=lambda u, p, at: u[0])
    assert (result.objective, result.grad) == (15 / 16, 15 / 16)


def test_a_count_that_needs_only_dt_is_still_a_constant():
    def step(u, p, at):
        count = int(np.ceil(at.dt / 0.01))
        for _ in range(count):
            u = u - at.dt / count * p * u**2
        return u

    with collect_passes() as passes:
        assert_right(step, np.ones(2), T, 0.7)
    assert not any("userloop" in str(x.result) for x in passes)
    uneven = T**2
    result = solve("llvm", step, np.ones(2), uneven, 0.7, terminal=energy)
    assert result.grad == pytest.approx(
        solve("autograd", step, np.ones(2), uneven, 0.7, terminal=energy).grad
    )


def test_a_window_of_a_table_is_left_to_the_function_where_numpy_shortens_it():
    table = np.cos(np.arange(65.0))

    def step(u, p, at):
        return u + at.dt * p * table[at.index : at.index + 3].sum()

    result = solve("llvm", step, np.ones(1), T, 0.7, terminal=energy)
    assert result.grad == pytest.approx(by_complex_step(step, np.ones(1), T, 0.7)[1])
    assert any("itself for" in note for note in result.notes)


def test_single_precision_stays_single():
    def step(u, p, at):
        for i in range(1, 50):
            u[i] += p * np.tanh(u[i - 1]) / 50
        return u

    u0 = np.linspace(0, 1, 50, dtype=np.float32)
    found, called = (solve(x, step, u0, T[:5], 0.7, terminal=energy) for x in ("llvm", "autograd"))
    assert found.final.dtype == np.float32 and found.grad == pytest.approx(called.grad, 1e-5)


def test_independent_loops_over_a_large_grid_become_loop_nests():
    def step(u, p, at):
        new = u.copy()
        for i in range(1, 139):
            for j in range(1, 129):
                new[i, j] += p * (u[i - 1, j] * u[i, j + 1] - u[i, j]) / 9
        return new

    def sliced(u, p, at):
        u[1:-1, 1:-1] += p * (u[:-2, 1:-1] * u[1:-1, 2:] - u[1:-1, 1:-1]) / 9
        return u

    u0 = np.cos(np.arange(140.0 * 130)).reshape(140, 130)
    with collect_passes() as passes:
        result = solve("llvm", step, u0, T[:4], 0.7, terminal=energy)
    assert "static_gather" not in str(passes[0].result) and any(x.name == "nests" for x in passes)
    assert result.grad == pytest.approx(by_complex_step(sliced, u0, T[:4], 0.7)[1], 1e-12)


def test_work_arrays_that_a_loop_fills():
    sums = np.zeros(300)

    def step(u, p, at):
        sums[0] = u[0].real
        for i in range(1, 300):
            sums[i] = (p * sums[i - 1] + u[i]) / 2
        return u - at.dt * sums

    def remembering(u, p, at):
        for i in range(1, 300):
            sums[i] = (p * sums[i - 1] + sums[i] + u[i]) / 3
        return u - at.dt * sums

    u0 = np.linspace(1, 2, 300)
    result = solve("llvm", step, u0, T[:4], 0.7, terminal=energy)
    up, down = (marched(step, u0, T[:4], 0.7 + h) for h in (1e-6, -1e-6))
    assert result.grad == pytest.approx((up - down) / 2e-6, 1e-6)
    with pytest.raises(tb.AdjointError, match="sums"):
        solve("llvm", remembering, u0, T[:4], 0.7, terminal=energy)


# Infinite slopes


def test_a_root_of_zero_in_a_loop_does_no_harm_unless_the_gradient_passes():
    def draining(u, p, at):
        for _ in range(9):
            u = u + np.array([0, 0.1 * np.sqrt(u[0]) * (at.t > 9) - p * u[1] / 9])
        return u

    def squared(u, p, at):
        for _ in range(9):
            u = np.sqrt(u * p)
        return u**512

    with by_blocks() as programs:
        result = solve("llvm", draining, np.array([0.0, 1.0]), T[:3], 0.7, terminal=energy)
        with pytest.raises(tb.NonFiniteError):
            solve(
                "llvm",
                squared,
                lambda p: np.array([p - 0.7]),
                T[:2],
                0.7,
                terminal=lambda u, p, at: u[0],
            )
    assert result.grad == pytest.approx(-4 * (1 - 0.7 / 9) ** 35)
    assert loops_in(programs[0])


# Sides that are skipped


@pytest.mark.parametrize("chains", [1, 7])
def test_a_costly_side_gives_the_same_whether_or_not_it_is_skipped(chains):
    def rate(u, p, t):
        return np.fft.irfft(np.fft.rfft(np.tanh(u)) * p) if t > 0.5 else -u

    def step(u, p, at):
        return u + at.dt * rate(u + at.dt * rate(u, p, at.t) / 2, p, at.t)

    check_step("llvm", step, np.cos(np.arange(64.0)), 0.7, chains=chains)


def test_a_costly_side_is_not_run_where_it_is_not_taken():
    def step(u, p, at):
        return np.fft.irfft(np.fft.rfft(u) * p) if at.index % 16 == 3 else 0.99 * u

    with mock.patch.object(Fourier, "evaluate", autospec=True, side_effect=Fourier.evaluate) as run:
        result = solve("llvm", step, np.cos(np.arange(64.0)), T, 0.7, terminal=energy)
    assert result.grad == pytest.approx(8 * result.objective / 0.7)
    assert 4 * 4 <= run.call_count < 64  # Four steps of the 64 take it, forwards and backwards.


def test_a_skipped_side_adds_to_single_rows_of_a_control():
    def step(u, p, at):
        return np.fft.irfft(np.fft.rfft(u * p["gain"])) if at.t > 1 else u

    u0, p = np.cos(np.arange(64.0)), {"gain": np.full(64, 0.99)}
    with collect_passes() as passes:
        result = solve("llvm", step, u0, T, p, terminal=energy, per_step=["gain"])
    adjoints = [x.result for x in passes if x.name == "hoisting" and x.result.backwards]
    [adjoint] = [x for x in adjoints if any(line.op.subprograms for line in x.program.body)]
    assert adjoint.tables == (64,)
    assert result.grad["gain"] == pytest.approx((T[:-1] > 1) * 2 * result.objective / 0.99)


# Memory


def relaxing(u, p, at):
    """Ten thousand iterations, of each of which the adjoint needs the whole array."""
    time = 0 * u[0].real
    while time < 1:
        u, time = u - 1e-4 * p * u**2, time + 1e-4
    return u


@pytest.mark.parametrize("chains", [1, 5])
def test_segments_of_any_length_give_the_same_gradient(chains):
    def step(u, p, at):
        for n in range(int(70 * at.t)):
            u = u - p * np.sin(u + n)[::-1] / 50
            while u[0] > 1:
                u = u * np.tanh(u)
        return u

    with mock.patch.object(loops, "_UNSEGMENTED", 1):
        check_step("llvm", step, np.array([1.3, 0.2, -0.4 * chains]), 0.7, chains=chains)


def test_a_long_iteration_stores_about_the_root_of_its_count():
    u0 = np.linspace(1, 2, 3000)
    tracemalloc.start()
    try:
        result = solve("llvm", relaxing, u0, [0, 1], 0.7, terminal=energy, memory=2**23)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.grad == pytest.approx(by_complex_step(relaxing, u0, [0, 1], 0.7)[1], 1e-10)
    assert peak < 10**4 * u0.nbytes / 8


def test_a_tape_beyond_the_budget_is_refused():
    with mock.patch.object(budget, "_LEAST_TAPE", 0), pytest.raises(MemoryError, match="tb.root"):
        solve("llvm", relaxing, np.linspace(1, 2, 3000), [0, 1], 0.7, terminal=energy, memory=10**6)


# Limits

ENDLESS = """
import sys
import numpy as np, tapebraid as tb
from tapebraid._compiler.runtime import interrupts

def step(u, p, at):
    while at.level == 0 and at.t > 0.5 and u[0] < 2:
        u = np.sin(p * u)
    return p * u

def announce(polls=[], is_abandoned=interrupts.is_abandoned):
    polls.append(None)
    if len(polls) == 30:
        print("looping", flush=True)
    return is_abandoned()

interrupts.is_abandoned = announce
problem = tb.Problem(step, np.ones(2), np.linspace(0, 1, 2**14 + 1), terminal=lambda u, p, at: u[0])
try:
    tb.solve(problem, 0.9, eval(sys.argv[1]), threads=2, check=False)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tb.Sequential()", "tb.Parareal(256)"])
def test_a_loop_that_never_ends_answers_an_interrupt(method, tmp_path):
    (script := tmp_path / "endless.py").write_text(ENDLESS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script, method], **pipes) as process:
        try:
            assert process.stdout.readline() == "looping\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30) == ("interrupted\n", "")
        finally:
            process.kill()


def test_ten_million_operations_in_a_loop_are_compiled():
    def step(u, p, at):
        for _ in range(10**7 // 3):
            u = u - 1e-7 * p * u
        return u

    count = 10**7 // 3
    result = solve("llvm", step, 1.0, [0, 1], 0.5, terminal=lambda u, p, at: u)
    assert result.grad == pytest.approx(-1e-7 * count * (1 - 0.5e-7) ** (count - 1))


def test_a_loop_that_must_be_unrolled_is_given_up_as_soon_as_it_is_too_long():
    def step(u, p, at):
        stages = [u]
        for _ in range(10**5):
            stages.append(stages[-1] * p)
        return stages[-1]

    unrolled = []

    def noted(items):
        return (unrolled.append(item) or item for item in sequences.items_of(items))

    with (
        mock.patch.object(symbolic, "MOST_OPERATIONS", 3000),
        mock.patch.object(statements, "items_of", noted),
        pytest.raises(
            tb.AdjointError, match=r"more than 3000 operations.*adds to a list"
        ) as caught,
    ):
        solve("llvm", step, 1.0, [0, 1], 1.0, terminal=energy)
    assert "for _ in range" in str(caught.value)
    assert 0 < max(unrolled) < 300


def test_a_function_whose_file_has_been_edited_is_not_taken_from_it(tmp_path):
    source = """
        def step(u, p, at):
            while u < 5:
                u = u + {} * p
            return u
    """
    (path := tmp_path / "edited.py").write_text(textwrap.dedent(source).format(2))
    spec = importlib.util.spec_from_file_location("edited", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    path.write_text(textwrap.dedent(source).format(3))
    result = tb.solve(tb.Problem(module.step, 0.0, [0, 1], terminal=lambda u, p, at: u), 0.9)
    assert (result.grad, result.stats.engine) == (6, "autograd")
    assert "source" in result.notes[0]
