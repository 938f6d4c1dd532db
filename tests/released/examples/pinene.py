"""Fit five reaction rates to measurements of the thermal isomerisation of α-pinene.

The data were measured by Fuguitt and Hawkins (1947) and tabulated by Box et al. (1973); they are
part of the COPS benchmark, whose least sum of squares is 19.87217. Writes pinene.png.
"""

import sys

import autograd.numpy as np
import matplotlib.pyplot as plt

import tapebraid as tb

SPECIES = ("α-pinene", "dipentene", "allo-ocimene", "pyronene", "dimer")
# A time, and the percentage of each species.
TABLE = np.array(
    [
        [1230, 88.35, 7.3, 2.3, 0.4, 1.75],
        [3060, 76.4, 15.6, 4.5, 0.7, 2.8],
        [4920, 65.1, 23.1, 5.3, 1.1, 5.8],
        [7800, 50.4, 32.9, 6.0, 1.5, 9.3],
        [10680, 37.5, 42.7, 6.0, 1.9, 12.0],
        [15030, 25.9, 49.1, 5.9, 2.2, 17.0],
        [22620, 14.0, 57.4, 5.1, 2.6, 21.0],
        [36420, 4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)
times, data = TABLE[:, 0], TABLE[:, 1:]


def reactions(y, k):
    a, b, c, d, e = k[0] * y[0], k[1] * y[0], k[2] * y[2], k[3] * y[2], k[4] * y[4]
    return np.array([-a - b, a, b - c - d + e, c, d - e])


@tb.step(vectorized=True)
def runge_kutta(y, k, at):
    s1 = reactions(y, k)
    s2 = reactions(y + at.dt / 2 * s1, k)
    s3 = reactions(y + at.dt / 2 * s2, k)
    s4 = reactions(y + at.dt * s3, k)
    return y + at.dt / 6 * (s1 + 2 * s2 + 2 * s3 + s4)


t = tb.time_grid(times, dt=2500 if "--quick" in sys.argv else 300)
y0 = np.array([100.0, 0, 0, 0, 0])
problem = tb.Problem(runge_kutta, y0, t, tb.least_squares(t, times, data))
options = {"method": tb.Sequential()}  # so few steps gain nothing from MGRIT
best = tb.minimize(problem, np.full(5, 5e-5), bounds=(0, None), solve_options=options)
print(best)
print("rates × 1e5:", np.round(best.p * 1e5, 3))

fitted = tb.solve(problem, best.p, gradient=False, **options).states()
figure, ax = plt.subplots(layout="constrained")
for i, name in enumerate(SPECIES):
    ax.plot(t, fitted[:, i], color=f"C{i}", label=name)
    ax.plot(times, data[:, i], "o", color=f"C{i}")
ax.set(xlabel="time", ylabel="percent", title="Fit to the data of Fuguitt and Hawkins (1947)")
ax.legend(loc="upper center", ncols=3)
figure.savefig("pinene.png")
