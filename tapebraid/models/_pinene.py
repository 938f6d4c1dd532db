"""A fit of reaction rates to measured data."""

from __future__ import annotations

import numpy

import tapebraid as tb
from tapebraid.models._common import Array, array_library, grid

# Measured by Fuguitt and Hawkins (1947), as tabulated by Box et al. (1973) and used in the COPS
# benchmark. Each row is a time and the percentages of the five species.
MEASURED = numpy.array(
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
END = 36420
FEWEST_STEPS = END // 30  # 30 is the greatest common divisor of the times.
REACTIONS = ((0, 1), (0, 2), (2, 3), (2, 4), (4, 2))  # Reactant and product of each rate.


def pinene(steps: int = FEWEST_STEPS) -> tb.Problem:
    """The thermal isomerisation of α-pinene: five species, five first-order reactions.

    J is the sum of squared misfits to the measurements of Fuguitt and Hawkins (1947), as
    tabulated by Box et al. (1973). The state and the rates `p` both have shape (5,). The least J
    is 19.87217, at ``p = [5.926e-5, 2.963e-5, 2.047e-5, 27.447e-5, 3.998e-5]``.

    Parameters
    ----------
    steps : int
        The number of classical Runge-Kutta steps: a multiple of 1214, which puts every time of
        measurement on the grid.
    """
    t = grid(END, steps)
    if steps % FEWEST_STEPS:
        raise ValueError(
            f"steps must be a multiple of {FEWEST_STEPS}, so that the grid holds every time of "
            f"measurement, got {steps}"
        )
    np = array_library()

    # y' = A y, where A = changes · diag(p) · reactants.
    reactants, products = numpy.eye(5)[numpy.transpose(REACTIONS)]
    changes = (products - reactants).T

    indices = MEASURED[:, 0].astype(int) * steps // END
    data = numpy.zeros((5, steps + 1))
    data[:, indices] = MEASURED[:, 1:].T
    measured = numpy.zeros(steps + 1)
    measured[indices] = 1.0

    @tb.step(vectorized=True)
    def runge_kutta(y: Array, p: Array, at: tb.TimePoint) -> Array:
        # On a linear system the four stages add up to the Taylor polynomial of exp(dt A).
        matrix = np.dot(changes * p, reactants)
        result = y
        for order in (4, 3, 2, 1):
            result = y + at.dt / order * np.dot(matrix, result)
        return result

    @tb.objective(vectorized=True)
    def misfit(y: Array, p: Array, at: tb.TimePoint) -> Array:
        return measured[at.index] * np.sum((y - data[:, at.index]) ** 2, axis=0)

    return tb.Problem(runge_kutta, numpy.array([100.0, 0.0, 0.0, 0.0, 0.0]), t, misfit)
