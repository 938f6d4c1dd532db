"""Tells an iteration that has stalled on round-off from one that has failed."""

from typing import Any

import numpy as np

from tapebraid._numerics.points import Function, Point, at_both
from tapebraid._numerics.settings import Precision


def is_roundoff(
    on: Point, precision: Precision, residual: Function, x: Any, r: Any, step: Any, scale: Any
) -> Any:
    """Whether the residual `r` at `x` is mere noise on a smooth trend that crosses zero there.

    Cancellation hides the true size of an equation's terms from its `scale`: near x = 0,
    exp(x) - 1 is a staircase with steps of eps. Seen from further off along `step`, such a
    residual is straight, and `r` is a small part of its rise. Where there is no root, it is bent
    or flat.
    """
    reach = 100 * (precision.half * abs(x) + precision.noise)
    direction = step / abs(step).max(axis=0)
    wide = direction / abs(direction / reach).max(axis=0)
    ahead, behind = at_both(on, residual, x + wide, x - wide)
    rise = abs(ahead - behind)
    straight = (abs(ahead + behind - 2 * r) <= rise / 4) & (abs(r) <= rise / 50)
    return (straight | (abs(r) <= precision.noise * scale)).all(axis=0)


def least_gap(dtype: Any) -> float:
    """The relative distance of eigenvalues below which round-off spoils their vectors' slopes."""
    return float(np.finfo(dtype).eps ** 0.6)
