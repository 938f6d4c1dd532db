"""An existing C code, wrapped and not rewritten: its struct is the state.

c_stepper.c holds the stepper and its hand-written adjoint. This script compiles it with cc (or
$CC) into a temporary folder. Run it alone, or as: mpiexec -n 2 python examples/c_stepper.py
"""

import argparse
import ctypes
import gc
import os
import shlex
import subprocess
import tempfile
import weakref
from ctypes import c_double, c_int, c_long, c_void_p
from pathlib import Path

import numpy as np

import tapebraid as tb


def load():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), str(Path(folder, "rod.so"))
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run([*compiler, "-O2", "-shared", "-fPIC", "-o", built, source], check=True)
        library = ctypes.CDLL(built)
    rod, array = c_void_p, np.ctypeslib.ndpointer(np.float64, flags="C")
    for name, result, *arguments in [
        ("rods_alive", c_long),
        ("rod_new", rod, c_int),
        ("rod_free", None, rod),
        ("rod_read", None, rod, array),
        ("rod_write", None, rod, array),
        ("rod_sum", None, c_double, rod, c_double, rod),
        ("rod_dot", c_double, rod, rod),
        ("rod_step", None, rod, array, c_double),
        ("rod_step_adjoint", None, rod, array, c_double, rod, array),
    ]:
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    return library


lib = load()


class Rod:
    """Owns one struct, which is freed when Python drops the last reference."""

    def __init__(self, n):
        self.n = n
        self._as_parameter_ = lib.rod_new(n)  # what ctypes passes for a Rod
        if not self._as_parameter_:
            raise MemoryError(f"no room for a rod of {n} points")
        weakref.finalize(self, lib.rod_free, self._as_parameter_)


class Rods(tb.VectorSpace):
    def clone(self, u):
        return self.sum(1.0, u, 0.0, Rod(u.n))

    def sum(self, a, x, b, y):
        lib.rod_sum(a, x, b, y)
        return y

    def dot(self, x, y):
        return lib.rod_dot(x, y)

    def pack(self, u):
        buffer = np.empty(u.n)
        lib.rod_read(u, buffer)
        return buffer

    def unpack(self, buffer):
        u = Rod(len(buffer))
        lib.rod_write(u, buffer)
        return u


rods = Rods()


@tb.step
def step(u, p, at):
    lib.rod_step(u, p, at.dt)  # u is this call's own copy
    return u


@step.def_adjoint
def step_adjoint(u, p, at, bar):
    p_bar = np.empty(2)
    lib.rod_step_adjoint(u, p, at.dt, bar, p_bar)
    return bar, p_bar


@tb.objective
def heat(u, p, at):
    return at.dt * rods.dot(u, u) / (u.n + 1)


@heat.def_adjoint
def heat_adjoint(u, p, at, bar):
    return rods.sum(0.0, u, 2 * bar * at.dt / (u.n + 1), u), None


def rod_problem(points, steps):
    x = np.arange(1, points + 1) / (points + 1)
    u0 = rods.unpack(np.sin(np.pi * x) + 0.5 * np.sin(4 * np.pi * x))
    return tb.Problem(step, u0, np.linspace(0, 1, steps + 1), heat, space=rods)


def plain_loop(problem, p):
    """J as the C code alone computes it."""
    u, total = rods.clone(problem.u0), 0.0
    for dt in np.diff(problem.t):
        lib.rod_step(u, p, dt)
        total += dt * lib.rod_dot(u, u) / (u.n + 1)
    return total


def run(points, steps, show):
    problem, p = rod_problem(points, steps), np.array([0.1, 1.5])
    result = tb.solve(problem, p, comm=tb.world())
    shifts = 1e-6 * np.eye(2)
    slopes = [(plain_loop(problem, p + h) - plain_loop(problem, p - h)) / 2e-6 for h in shifts]
    show(f"J = {result.objective:.10f} after {result.iterations} iterations")
    show(f"dJ/d(nu, c) = {result.grad} from the adjoint")
    show(f"              {np.array(slopes)} from differences of a plain loop")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small grid")
    size = (31, 64) if parser.parse_args().quick else (1023, 1024)
    show = print if tb.world().rank == 0 else lambda text: None
    run(*size, show)
    gc.collect()
    show(f"structs left: {lib.rods_alive()}")
