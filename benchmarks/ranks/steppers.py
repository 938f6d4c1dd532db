"""PDEs as a scientist would step them, with no thought of parallel time.

Each function takes the number of steps, and gives a problem and its parameters.
"""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import tapebraid as tb
from tapebraid import models

from ..compiled import find_compiler


def _square(n):
    return np.meshgrid(*2 * [np.linspace(0, 1, n)], indexing="ij")


def _spot(n, x0, y0, sharpness):
    x, y = _square(n)
    return np.exp(-sharpness * ((x - x0) ** 2 + (y - y0) ** 2))


def conduction(steps, n=100):
    """Two heaters take turns on a plate that conducts better where it is hot. Explicit Euler.

    At the hottest spot, the step is at about 90% of its limit of stability.
    """
    dx = 1 / (n - 1)
    t = 0.19 * dx**2 * np.arange(steps + 1)
    left, right = (_spot(n, *at, 40)[1:-1, 1:-1] for at in ((0.3, 0.4), (0.7, 0.6)))
    wanted, end = 0.5 * _spot(n, 0.5, 0.5, 8), t[-1]

    def step(u, p, at):
        k = p["k"] * (1 + p["rise"] * u * u / (1 + u * u))
        down = (k[1:, 1:-1] + k[:-1, 1:-1]) * (u[1:, 1:-1] - u[:-1, 1:-1])
        across = (k[1:-1, 1:] + k[1:-1, :-1]) * (u[1:-1, 1:] - u[1:-1, :-1])
        flow = (down[1:] - down[:-1] + across[:, 1:] - across[:, :-1]) / (2 * dx**2)
        turn = np.sin(6 * np.pi * at.t / end)
        u[1:-1, 1:-1] += at.dt * (flow + p["power"] * ((1 + turn) * left + (1 - turn) * right))
        return u

    def misfit(u, p, at):
        return at.dt * np.mean((u - wanted) ** 2)

    return tb.Problem(step, np.zeros((n, n)), t, misfit), {"k": 1.0, "rise": 0.3, "power": 50.0}


def reaction(steps, n=48):
    """A population spreads and grows: implicit diffusion by SciPy's `splu`, explicit reaction."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).tolil()
    line[0, 0] = line[-1, -1] = -1.0
    laplacian = sparse.kronsum(line, line) * n**2
    seen = _spot(n, 0.6, 0.5, 6).ravel()

    @cache
    def factors(dt):
        return splu((sparse.identity(n * n) - 0.01 * dt * laplacian).tocsc())

    def step(u, p, at):
        return factors(at.dt).solve(u + at.dt * (p[0] * u * (1 - u) - p[1] * u))

    def misfit(u, p, at):
        return at.dt * np.mean((u - seen) ** 2)

    u0 = 0.01 + 0.5 * _spot(n, 0.3, 0.4, 30).ravel()
    return tb.Problem(step, u0, np.linspace(0, 4, steps + 1), misfit), np.array([2.0, 0.3])


@cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("diffusion.c"), Path(folder, "diffusion.so")
        flags = "-fopenmp-simd", "-shared", "-fPIC"
        subprocess.run([*find_compiler("CC", "cc"), *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    for function, arrays in ((library.step, 5), (library.step_adjoint, 6)):
        function.argtypes = [ctypes.c_int, *3 * [ctypes.c_double], *arrays * [ctypes.c_void_p]]
        function.restype = None
    return library


def in_c(steps, n=64):
    """Nonlinear diffusion by an explicit step in C, with a hand-written adjoint in C."""
    library, dx = _library(), 1 / (n - 1)
    t = 0.17 * dx**2 * np.arange(steps + 1)
    source, work, inner = _spot(n, 0.4, 0.5, 30), np.empty(n * n), np.zeros((n + 2) * n)

    def call(function, at, *arrays):
        heat = at.dt * (1 + np.sin(6 * np.pi * at.t / t[-1]))
        function(n, at.dt / dx**2, heat, 2 * at.dt, *(x.ctypes.data for x in arrays))

    @tb.step
    def step(u, p, at):
        call(library.step, at, p, source, u, work, following := np.empty_like(u))
        return following

    @step.def_adjoint
    def _(u, p, at, bar):
        call(library.step_adjoint, at, p, source, u, inner, bar, p_bar := np.empty(3))
        return bar, p_bar

    def misfit(u, p, at):
        return np.mean((u - 0.2) ** 2)

    return tb.Problem(step, np.zeros((n, n)), t, terminal=misfit), np.array([1.0, 0.1, 30.0])


def wake(steps):
    return models.wake(steps, "numpy"), 2.0


def waves(steps, n=64):
    """A membrane, by leapfrog. Nothing damps an error, so no coarse step is of use."""
    dx = 1 / n

    def step(state, speed, at):
        u, v = state
        around = sum(np.roll(u, by, axis) for by in (1, -1) for axis in (0, 1))
        v = v + at.dt * (speed / dx) ** 2 * (around - 4 * u)
        return u + at.dt * v, v

    def loudness(state, speed, at):
        return at.dt * state[0][n // 4, n // 2] ** 2

    u0 = _spot(n, 0.5, 0.5, 100), np.zeros((n, n))
    return tb.Problem(step, u0, 0.5 * dx * np.arange(steps + 1), loudness), 1.0


# These two were written after the solver had been tuned, and nothing was tuned on them.


def aquifer(steps, n=96):
    """Groundwater under seasonal rain and a well, by Boussinesq's equation and explicit Euler."""
    x, y = _square(n)
    soil = 1 + 0.3 * np.sin(7 * x) * np.cos(5 * y)
    well, probes = _spot(n, 0.65, 0.35, 300), (np.array([20, 48, 70]), np.array([60, 30, 75]))

    def step(h, p, at):
        around = np.pad(h * h / 2, 1, mode="edge")
        seepage = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
        rain = p["rain"] * (1 + np.cos(4 * np.pi * at.t / steps))
        h = h + at.dt * (p["k"] * soil * (seepage - 2 * h * h) + 1e-5 * (rain - p["pump"] * well))
        h[0] = 1.0  # a river
        return h

    def misfit(h, p, at):
        return np.sum((h[probes] - 1.05) ** 2) / steps

    problem = tb.Problem(step, np.ones((n, n)), np.arange(steps + 1.0), misfit)
    return problem, {"k": 0.14, "rain": 0.6, "pump": 40.0}


def reactor(steps, n=64):
    """A fuel burns in a slab that it heats: two fields, Heun's method, and a fixed step size."""
    dx = 1 / (n - 1)
    dt = 0.2 * dx**2

    def rates(heat, fuel, p):
        def diffusion(f):
            f = np.pad(f, 1, mode="edge")
            return (
                f[2:, 1:-1] + f[:-2, 1:-1] + f[1:-1, 2:] + f[1:-1, :-2] - 4 * f[1:-1, 1:-1]
            ) / dx**2

        burning = p[0] * fuel * np.exp(heat / (1 + 0.3 * heat))
        return diffusion(heat) + 2 * burning - p[1] * heat, 0.3 * diffusion(fuel) - burning

    def step(state, p, at):
        first = rates(*state, p)
        second = rates(*(f + dt * rate for f, rate in zip(state, first, strict=True)), p)
        return tuple(f + dt / 2 * (a + b) for f, a, b in zip(state, first, second, strict=True))

    def hot(state, p, at):
        return dt * np.mean(state[0] ** 2)

    u0 = _spot(n, 0.3, 0.6, 20), 0.5 + 0.5 * _spot(n, 0.7, 0.4, 5)
    return tb.Problem(step, u0, dt * np.arange(steps + 1), hot), np.array([0.15, 0.5])
