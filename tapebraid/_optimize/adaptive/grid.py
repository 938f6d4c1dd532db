"""`adaptive_grid`: a grid from a tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tapebraid._comm.channel import connect
from tapebraid._model.bound import bind
from tapebraid._model.problem import Problem
from tapebraid._optimize.adaptive.control import Control, first_times
from tapebraid._optimize.adaptive.tolerances import AUTOMATIC, given_atol
from tapebraid._optimize.time_grid import checked_times


def adaptive_grid(
    step: Callable[..., Any],
    u0: Any,
    times: ArrayLike,
    p: Any,
    *,
    rtol: float = 1e-6,
    atol: ArrayLike = AUTOMATIC,
) -> NDArray[np.float64]:
    """A grid that holds all of `times`, and on which `step` meets the tolerances at this `p`.

    Each step is compared with two of half its size. A gradient is that of the grid held fixed.

    Parameters
    ----------
    step, u0
        As for `Problem`.
    times : array_like of shape (m,)
        The first is that of `u0`, and the last is the end. Include those at which an input jumps.
    p
        As for `solve`.
    rtol : float
    atol : float, or one for each entry of the state, optional
        The error of each step stays below ``atol + rtol * abs(u)``. Where these errors add up to
        more than that at `times`, each is made smaller, down to a thousandth of it. By default
        `atol` follows the units of the state: it begins at 1e-9 of the largest entry of `u0`, and
        is lowered for the entries that would otherwise miss `rtol` at `times`.

    Returns
    -------
    ndarray of shape (N + 1,)
    """
    given = checked_times(times).astype(float)
    knots = np.unique(given)[:: -1 if given[-1] < given[0] else 1]
    if len(knots) < 2 or knots[0] != given[0] or knots[-1] != given[-1]:
        raise ValueError(
            f"times must begin with the start, finish with another time, and have all others in "
            f"between. They go from {given[0]} to {given[-1]}, and lie between {given.min()} and "
            f"{given.max()}. np.unique(times) sorts them."
        )
    with connect(None, "tb.adaptive_grid") as channel, np.errstate(all="ignore"):
        bound = bind(Problem(step, u0, first_times(knots)), p, channel)
        control = Control(bound.step, knots, rtol, given_atol(atol))
        return control.settled(bound.u0, bound.p).t
