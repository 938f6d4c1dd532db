"""Recover a drug's clearance and volumes from two schedules of infusions. Writes dosing.png.

The data are made up, by SciPy, with 5% of noise. Each infusion starts and stops at a break, so
the jumps cost no accuracy.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import tapebraid as tb
from tapebraid import plot

TRUTH = {"clearance": 4.0, "exchange": 6.0, "blood": 15.0, "tissue": 40.0}  # in L/h and L
SCHEDULES = [
    {"dose": 300.0, "every": 12.0, "lasting": 0.5},  # in mg and h
    {"dose": 900.0, "every": 24.0, "lasting": 3.0},
]
TIMES = np.array([0.25, 0.75, 1.5, 2.5, 4, 6, 9, 11.5, 13, 16, 23, 25, 28, 32, 37, 42, 48])


def rate(t, y, p):
    """The concentrations in blood and in tissue."""
    infusion = p["dose"] / p["lasting"] if t % p["every"] < p["lasting"] else 0.0
    flow = p["exchange"] * (y[0] - y[1])
    return [(infusion - p["clearance"] * y[0] - flow) / p["blood"], flow / p["tissue"]]


def experiment(schedule, rng):
    starts = np.arange(0, 48, schedule["every"])
    breaks = [*starts, *(starts + schedule["lasting"])]
    y, blood = [0, 0], {}
    for a, b in pairwise(np.union1d(breaks, TIMES)):
        y = solve_ivp(rate, (a + 1e-9, b - 1e-9), y, args=(TRUTH | schedule,), rtol=1e-8).y[:, -1]
        blood[b] = y[0]
    data = np.array([blood[t] for t in TIMES]) * rng.normal(1, 0.05, len(TIMES))
    return tb.Experiment(
        [0, 0], TIMES, data, observe=0, sigma=0.05 * data, breaks=breaks, fixed=schedule
    )


rng = np.random.default_rng(1)
runs = [experiment(schedule, rng) for schedule in SCHEDULES]
best = tb.fit(tb.ode(rate), runs, dict.fromkeys(TRUTH, 10.0), log=True)
print(best)
for name, value in TRUTH.items():
    print(f"{name} is {(best.p[name] - value) / best.stderr[name]:+.1f} errors from {value}")

axes = None
for i, schedule in enumerate(SCHEDULES):
    axes = plot.fit(best, i, axes, labels=["{dose:g} mg every {every:g} h".format(**schedule)])
axes[0].set_ylabel("mg/L in blood")
axes[0].figure.savefig("dosing.png")
