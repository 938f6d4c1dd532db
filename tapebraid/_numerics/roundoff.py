"""Tells an iteration that has stalled because of round-off from one that has failed."""

from typing import Any

import numpy as np

from tapebraid._numerics.points import Function, Mask, Point, Vector, at_both
from tapebraid._numerics.settings import Precision


def is_roundoff(
    on: Point,
    precision: Precision,
    residual: Function,
    x: Vector,
    r: Vector,
    step: Vector,
    scale: Vector,
) -> Mask:
    """Whether the residual `r` at `x` is only round-off in a function that has a root there.

    `scale` estimates the size of each equation's terms, but cancellation can make it far too small:
    near x = 0, exp(x) - 1 has terms of size 1, and is a staircase with steps of eps. So the
    residual is sampled on both sides of x along `step`, far enough away that round-off does not
    matter. Near a root it is then nearly linear, and `r` is small against its rise. Near a minimum
    of the residual that is no root, it is curved or flat.
    """
    reach = 100 * (precision.half * abs(x) + precision.noise)
    direction = step / abs(step).max(axis=0)
    wide = direction / abs(direction / reach).max(axis=0)
    ahead, behind = at_both(on, residual, x + wide, x - wide)
    rise = abs(ahead - behind)
    straight = (abs(ahead + behind - 2 * r) <= rise / 4) & (abs(r) <= rise / 50)
    return (straight | (abs(r) <= precision.noise * scale)).all(axis=0)


def least_gap(dtype: Any) -> float:
    """The least relative gap between eigenvalues at which eigenvectors can be differentiated.

    Their derivatives divide by the gap, so below this they would be mostly round-off.
    """
    return float(np.finfo(dtype).eps ** 0.6)
