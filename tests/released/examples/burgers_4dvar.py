"""4D-Var: the initial state of a Burgers flow, from noisy readings of a few sensors.

u_t + (u²/2)_x = ν u_xx on a ring. The readings are simulated, and some are lost. The unknown is
the whole initial field: u0 is a function of p. Writes burgers_4dvar.png.
"""

import sys

import autograd.numpy as np
import matplotlib.pyplot as plt
from numpy.random import default_rng

import tapebraid as tb

QUICK = "--quick" in sys.argv
POINTS, DT = (32, 0.0125) if QUICK else (96, 0.002)
VISCOSITY, NOISE = 0.02, 0.02
SENSORS = slice(0, POINTS, POINTS // 8)

x, dx = np.linspace(0, 1, POINTS, endpoint=False, retstep=True)


def tendency(u):
    left, right = np.roll(u, 1, axis=0), np.roll(u, -1, axis=0)
    return (left**2 - right**2) / (4 * dx) + VISCOSITY * (left - 2 * u + right) / dx**2


@tb.step(vectorized=True)
def midpoint(u, p, at):
    return u + at.dt * tendency(u + at.dt / 2 * tendency(u))


def prior(total, u0):
    """Add the background term, which prefers smooth fields where the sensors say nothing."""
    return total + np.sum((np.roll(u0, 1) - u0) ** 2) / dx


def simulate(u0):
    return tb.solve(tb.Problem(midpoint, u0, t), None, tb.Sequential()).states()


times = np.linspace(0.025, 0.4, 16)
t = tb.time_grid(times, DT)
truth = 0.5 + 0.5 * np.sin(2 * np.pi * x) + 0.3 * np.exp(-(((x - 0.65) / 0.08) ** 2))
flow = simulate(truth)

random = default_rng(0)
readings = flow[np.searchsorted(t, times)][:, SENSORS]
readings += NOISE * random.normal(size=readings.shape)
readings[random.uniform(size=readings.shape) < 0.1] = np.nan

misfit = tb.least_squares(t, times, readings, observe=SENSORS, weights=NOISE**-2)
problem = tb.Problem(midpoint, lambda u0: u0, t, misfit, postprocess=prior)
guess = np.full(POINTS, 0.5)
options = {"method": tb.Sequential()}  # this explicit step is unstable on coarser time grids
best = tb.minimize(problem, guess, gtol=1e-2 if QUICK else 1e-4, solve_options=options)
print(best)
for name, field in (("first guess", guess), ("analysis", best.p)):
    print(f"rms error of the {name}: {np.sqrt(np.mean((field - truth) ** 2)):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(x, truth, color="0.8", lw=5, label="truth")
left.plot(x, guess, "C1--", label="first guess")
left.plot(x, best.p, "C0", label="analysis")
left.set(xlabel="x", ylabel="u", title="Initial state")
left.legend()
figure.colorbar(right.pcolormesh(x, t, simulate(best.p)), label="u")
when, where = np.nonzero(np.isfinite(readings))
right.plot(x[SENSORS][where], times[when], "w.", ms=4)
right.set(xlabel="x", ylabel="t", title="Analysed flow, and the readings used")
figure.savefig("burgers_4dvar.png")
