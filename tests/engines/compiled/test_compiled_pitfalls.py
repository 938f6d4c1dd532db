"""What goes wrong in other compilers of numerical code."""

import functools
import gc
import json
import os
import subprocess
import sys
import textwrap
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from engines import check_step, solve

import tapebraid as tb
from tapebraid._compiler.llvm import jit

pytestmark = pytest.mark.slow

LOWERINGS = ("llvm", "numpy")
T = np.linspace(0, 1, 9)


def total(u, p, at):
    return np.sum(u)


def run(script, **options):
    command = [sys.executable, "-c", textwrap.dedent(script)]
    root = os.path.dirname(os.path.dirname(tb.__file__))
    environment = {**os.environ, "PYTHONPATH": root, **options.pop("env", {})}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, env=environment, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", LOWERINGS)
def test_a_branch_that_is_not_taken_does_no_harm(name):
    def step(u, p, at):
        x, zero = u[0] * p, u[1] - u[1]
        taken = np.sqrt(-x) + np.log(-x) + x / zero if x < 0 else x * x
        return np.where(u > 0, u * taken, np.sqrt(-u) + p / zero)

    check_step(name, step, np.array([1.0, 2.0]), 0.5, chains=5)


@pytest.mark.parametrize("name", LOWERINGS)
def test_nan_infinity_and_cancellation_are_as_in_numpy(name):
    data = np.array([1.0, np.nan, np.inf, -np.inf, 2.0, np.nan, 3.0, 4.0])

    def step(u, p, at):
        x, a, b = data[at.index], u[4] / 3, u[5] / 7
        found = [np.isnan(x), x != x, x == np.inf, 1e30 * (a * b - b * a) + np.exp(-abs(x)) == 0]
        return u + p * np.array([*found, 0, 0])

    result = solve(name, step, np.array([0, 0, 0, 0, 1.1, 1.3]), T, 1.0, terminal=total)
    assert (result.objective, result.grad) == (pytest.approx(9.4), 7)


@pytest.mark.parametrize("name", LOWERINGS)
def test_a_nan_is_located(name):
    with pytest.raises(tb.NonFiniteError, match="index 5"), np.errstate(invalid="ignore"):
        solve(name, lambda u, p, at: u + np.sqrt(p - at.t), 0.0, T, 0.6, terminal=total)


@pytest.mark.parametrize("chains", [1, 5])
def test_functions_at_extreme_arguments(chains):
    x = np.array([-1e100, -750, -30, -1e-300, 1e-310, 1e-20, 3, 700, 1e22])

    def step(u, p, at):
        y = u[0]
        rows = [np.exp(np.minimum(y, 300)), np.log(abs(y)), np.sin(y), np.tanh(y), abs(y) ** p]
        return np.array([y, *rows])

    states = step(np.array([x]), 0.7, None)
    problem = tb.Problem(tb.step(compile=True)(step), states * 1, np.arange(2 * chains + 1))
    method = tb.Sequential() if chains == 1 else tb.MGRIT(levels=2, coarsening=2)
    result = tb.solve(problem, 0.7, method)
    assert result.stats.engine == "llvm"
    np.testing.assert_allclose(result.final, states, rtol=4 * np.finfo(float).eps)


@pytest.mark.parametrize("name", LOWERINGS)
def test_a_table_ends_where_it_ends(name):
    table = 2.0 ** np.arange(8)
    with pytest.raises(IndexError, match="index 8 is out of bounds"):
        solve(name, lambda u, p, at: u + p * table[at.index + 1], 0.0, T, 1.0, terminal=total)
    result = solve(
        name, lambda u, p, at: u / 2 + p * table[at.index - 3], 0.0, T, 1.0, terminal=total
    )
    assert result.grad == np.roll(table, 3) @ 0.5 ** np.arange(7, -1, -1)


@pytest.mark.parametrize("chains", [3, 17, 37])
def test_lanes_that_are_left_over_have_no_effect(chains):
    check_step(
        "llvm", lambda u, p, at: np.log(u) / at.t + p / u + p, np.ones(2), 0.5, chains=chains
    )


@pytest.mark.slow
def test_a_long_loop_that_must_be_unrolled_is_left_to_numpy():
    def step(u, p, at):
        return functools.reduce(lambda x, _: x * p + 1e-5, range(21_000), u)

    problem = tb.Problem(step, 1.0, [0, 1], terminal=total)
    result = tb.solve(problem, 1.0, tb.Sequential(), check=False)
    assert result.stats.engine == "numpy" and "too many operations" in result.notes[0]
    assert result.grad == pytest.approx(21_000 + 1e-5 * 21_000 * 20_999 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["llvm", "numpy"])
def test_a_million_unknowns_are_left_to_numpy_only_if_the_step_holds_a_loop(engine):
    def step(u, p, at):
        for _ in range(12):
            u = (u + p * np.roll(u, 1)) / 2
        return u if engine == "llvm" else u + 0 * tb.root(lambda x: x**3 + x - u[0], 1.0)

    problem = tb.Problem(step, np.ones(10**6), [0, 1], terminal=total)
    result = tb.solve(problem, 1.0, tb.Sequential(), check=False)
    assert result.stats.engine == engine
    assert any("too large to compile" in note for note in result.notes) == (engine == "numpy")
    assert result.grad == pytest.approx(6e6)


def test_other_numbers_need_no_new_code(monkeypatch):
    def gradient(rate):
        return solve("llvm", lambda u, p, at: u + rate * p, 0.0, T, 1.0, terminal=total).grad

    gradient(0.1)
    monkeypatch.setattr(jit, "MachineCode", None)
    for rate in np.linspace(0.11, 0.4, 30):
        assert gradient(rate) == pytest.approx(8 * rate)


@pytest.mark.slow
def test_old_code_is_freed(monkeypatch):
    made, code = [], jit.MachineCode

    def noted(*args, **options):
        made.append(weakref.ref(new := code(*args, **options)))
        return new

    def solve_with(name, n):
        solve(name, lambda u, p, at: u[::-1] * p + p, np.ones(n), T, 1.0, terminal=total)

    monkeypatch.setattr(jit, "MachineCode", noted)
    solve_with("llvm", 101)
    for n in range(102, 170):
        solve_with("numpy", n)
    gc.collect()
    assert made and not any(ref() for ref in made)


def test_the_garbage_collector_may_free_code():
    script = """
        import gc
        from tapebraid._compiler.llvm import jit

        for thorough in (False, True) * 5:
            code = jit.MachineCode("define i64 @f() { ret i64 0 }", thorough=thorough)
            code.cycle = code
            del code
            gc.collect()
        print("alive")
    """
    assert run(script) == "alive\n"


def test_solves_in_several_threads():
    def gradient(k):
        problem = tb.Problem(lambda u, p, at: u + p**k, np.zeros(3), T, terminal=total)
        result = tb.solve(problem, 2.0, tb.Sequential())
        return result.stats.engine, result.grad

    powers = [2, 3, 2, 4] * 3
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gradient, powers))
    assert found == [("llvm", 24 * k * 2 ** (k - 1)) for k in powers]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_fork_after_a_solve_and_nothing_on_disk(tmp_path):
    script = """
        import multiprocessing
        import numpy as np
        import tapebraid as tb

        def gradient(k):
            step, t = lambda u, p, at: u + at.dt * p**k, np.linspace(0, 1, 2**16 + 1)
            problem = tb.Problem(step, 0.0, t, terminal=lambda u, p, at: u)
            result = tb.solve(problem, 2.0, tb.MGRIT(levels=2, coarsening=64), threads=2)
            return result.stats.engine, round(float(result.grad), 6)

        first = gradient(2)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print([first, *pool.map(gradient, [2, 3])])
    """
    places = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    assert (
        run(script, cwd=tmp_path, env=places) == "[('llvm', 4.0), ('llvm', 4.0), ('llvm', 12.0)]\n"
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("size", "runner"), [(16_000, "Compiled"), (200_000, "CompiledRoutine")])
def test_an_interrupt_ends_a_sweep_that_would_take_hours(size, runner):
    script = f"""
        import os, signal, threading
        import numpy as np
        import tapebraid as tb
        from tapebraid._compiler.llvm.routines import CompiledRoutine
        from tapebraid._engines.compiled.native import Compiled

        def step(u, p, at):
            for _ in range(10):
                u = np.sin(u + p)
            return u

        def run_and_interrupt(*args, run={runner}.run, timers=[], **options):
            if not timers:
                timers.append(threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]))
                timers[0].start()
            return run(*args, **options)

        {runner}.run = run_and_interrupt
        problem = tb.Problem(step, np.ones({size}), np.arange(4e6), terminal=lambda u, p, at: u[0])
        try:
            tb.solve(problem, 0.5, tb.Sequential(), check=False, memory=1e8)
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert run(script) == "interrupted\n"


def test_numpy_alone_gives_the_same_gradient():
    script = """
        import json, sys
        sys.modules.update(dict.fromkeys({absent}))
        import numpy as np
        import tapebraid as tb

        @tb.step
        def heat(u, p, at):
            v = u.copy()
            v[1:-1] += at.dt * p * (u[2:] - 2 * u[1:-1] + u[:-2])
            v[0] = np.sin(at.t)
            return v

        t = np.linspace(0, 10, 100_001)
        result = tb.solve(tb.Problem(heat, np.zeros(20), t, terminal=lambda u, p, at: u @ u), 0.5)
        print(json.dumps([result.stats.engine, float(result.grad)]))
    """
    u, p = np.zeros(20, complex), 0.5 + 1e-30j
    for t in np.linspace(0, 10, 100_001)[:-1]:
        u[1:-1] += 1e-4 * p * (u[2:] - 2 * u[1:-1] + u[:-2])
        u[0] = np.sin(t)
    for name, absent in (("llvm", []), ("numpy", ["llvmlite", "autograd", "scipy", "jax"])):
        found = json.loads(run(script.format(absent=absent)))
        assert found == [name, pytest.approx((u @ u).imag * 1e30, rel=1e-7)]
