"""Fit five reaction rates to measurements of the thermal isomerisation of α-pinene.

The data were measured by Fuguitt and Hawkins (1947) and tabulated by Box et al. (1973); they are
part of the COPS benchmark, whose least sum of squares is 19.87217. Writes pinene.png.
"""

import tapebraid as tb
from tapebraid import plot

SPECIES = ("α-pinene", "dipentene", "allo-ocimene", "pyronene", "dimer")
TIMES = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
PERCENTAGES = [
    [88.35, 7.3, 2.3, 0.4, 1.75],
    [76.4, 15.6, 4.5, 0.7, 2.8],
    [65.1, 23.1, 5.3, 1.1, 5.8],
    [50.4, 32.9, 6.0, 1.5, 9.3],
    [37.5, 42.7, 6.0, 1.9, 12.0],
    [25.9, 49.1, 5.9, 2.2, 17.0],
    [14.0, 57.4, 5.1, 2.6, 21.0],
    [4.5, 63.1, 3.8, 2.9, 25.7],
]


def reactions(t, y, k):
    a, b, c, d, e = k[0] * y[0], k[1] * y[0], k[2] * y[2], k[3] * y[2], k[4] * y[4]
    return [-a - b, a, b - c - d + e, c, d - e]


run = tb.Experiment([100, 0, 0, 0, 0], TIMES, PERCENTAGES)
best = tb.fit(tb.ode(reactions), run, [1e-4] * 5, log=True)
print(best)
plot.fit(best, labels=SPECIES)[0].figure.savefig("pinene.png")
