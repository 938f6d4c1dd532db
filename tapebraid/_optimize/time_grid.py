"""Time grids that hold given times, and the places of given times in a grid."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tapebraid._vectors.space import Data

_SLACK = 1e-6
"""Times that differ by less than this part of a step are the same."""


def time_grid(times: ArrayLike, dt: float, start: float = 0.0) -> NDArray[np.float64]:
    """A grid from `start` to the last of `times` that holds them all, in steps of at most `dt`.

    Each interval between two of the times is cut into equal steps, as few as possible. If the
    times all lie before `start`, the grid runs backwards to the earliest.

    Parameters
    ----------
    times : array_like of shape (m,)
        In any order, and they may repeat.
    dt : float
    start : float
        The time of the initial state.

    Returns
    -------
    ndarray of shape (N + 1,)
    """
    for name, value in (("dt", dt), ("start", start)):
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {value!r}.")
    given = checked_times(times)
    backwards = given.max() <= start and given.min() < start - _SLACK * abs(dt)
    if not (0 < (abs(dt) if backwards else dt) < math.inf and math.isfinite(start)):
        raise ValueError(f"dt must be positive and start finite, but they are {dt} and {start}.")
    sign, dt = -1 if backwards else 1, abs(float(dt))
    # Rounding to single precision must neither split one time in two nor add a step.
    coarse = given.dtype.itemsize < 8
    blur = min(float(np.spacing(abs(given).max())), dt / 100) if coarse else 0.0
    knots, first = np.unique(sign * given.astype(float)), sign * float(start)
    if knots[0] < first - _SLACK * dt - blur:
        raise ValueError(f"The time {knots[0]} lies before start={start}. Give an earlier start.")
    knots = np.concatenate([[first], knots[knots > first + blur]])
    # Of times that differ by round-off alone, such as 0.3 and 0.1 + 0.2, keep the first.
    knots = knots[np.diff(knots, prepend=-np.inf) > 4 * np.spacing(abs(knots).max())]
    if len(knots) < 2:
        raise ValueError(f"No time lies after start={start}, so there is no step to take.")
    counts = np.ceil((np.diff(knots) - blur) / dt * (1 - 1e-12)).astype(int).clip(1)
    pieces = map(np.linspace, knots[:-1], knots[1:], counts + 1)
    return np.asarray(sign * np.concatenate([knots[:1], *(piece[1:] for piece in pieces)]))


def locate(t: Data, times: ArrayLike) -> NDArray[np.intp]:
    """The index in the grid `t` of each of `times`."""
    given, sign = checked_times(times), np.sign(t[-1] - t[0])
    right = np.clip(np.searchsorted(sign * t, sign * given), 1, len(t) - 1)
    nearest = right - (abs(given - t[right - 1]) < abs(t[right] - given))
    step = abs(t[right] - t[right - 1])
    # If all times are exact in single precision, and not just whole numbers, they were given in it.
    single = abs(t).max() < 1e38 and (t == t.astype(np.float32)).all() and (t % 1).any()
    largest = abs(t).max().astype(np.float32 if single else float)
    round_off = 4 * np.maximum(np.spacing(abs(given)), np.spacing(largest))
    slack = np.clip(round_off, _SLACK * step, step / 10)
    off = np.flatnonzero(abs(t[nearest] - given) > slack)
    if len(off):
        i = off[0]
        others = f" Nor are {len(off) - 1} more." if len(off) > 1 else ""
        raise ValueError(
            f"times[{i}] = {given[i]} is not on the grid, whose nearest time is {t[nearest[i]]}."
            f"{others} tb.time_grid(times, dt) builds a grid that holds them all."
        )
    return np.asarray(nearest)


def checked_times(times: Any) -> Data:
    given = np.asarray(times)
    if given.dtype.kind not in "iuf":
        raise TypeError(f"times must hold real numbers, not {given.dtype} values.")
    if given.ndim != 1 or not len(given):
        raise ValueError(f"times must be a 1-D array of at least one time, not {given.shape}.")
    if not np.isfinite(given).all():
        i = int(np.argmin(np.isfinite(given)))
        raise ValueError(f"times must be finite, but times[{i}] is {given[i]}. Drop that row.")
    return given if given.dtype.kind == "f" else given.astype(float)
