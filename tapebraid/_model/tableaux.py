"""The coefficients of Runge-Kutta schemes."""

from typing import NamedTuple


class Tableau(NamedTuple):
    """A Butcher tableau, whose stages are Y_i = y + dt Σ a_ij f(t + c_i dt, Y_j).

    The last row of `a` holds the weights b, and so gives the result of the step.
    """

    c: tuple[float, ...]
    a: tuple[tuple[float, ...], ...]
    implicit: bool = False
    """In an explicit scheme the first stage is y itself, and `a` begins with the second stage."""


_R = 6**0.5
TABLEAUX = {
    "euler": Tableau((0,), ((1,),)),
    "rk4": Tableau(
        (0, 1 / 2, 1 / 2, 1), ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
    ),
    "dopri5": Tableau(
        (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1),
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        ),
    ),
    "implicit-euler": Tableau((1,), ((1,),), implicit=True),
    "radau5": Tableau(
        ((4 - _R) / 10, (4 + _R) / 10, 1),
        (
            ((88 - 7 * _R) / 360, (296 - 169 * _R) / 1800, (-2 + 3 * _R) / 225),
            ((296 + 169 * _R) / 1800, (88 + 7 * _R) / 360, (-2 - 3 * _R) / 225),
            ((16 - _R) / 36, (16 + _R) / 36, 1 / 9),
        ),
        implicit=True,
    ),
}
