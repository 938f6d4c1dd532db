"""The Taylor test: J(x + h d) - J(x) - h ⟨∇J, d⟩ must vanish faster than h."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from tapebraid._check.report import Status

_RTOL = 1e-5


class Ray(NamedTuple):
    """J along a direction, as functions of the distance."""

    value: Callable[[float], float]
    slope: Callable[[float], float]
    """According to the gradient."""
    eps: float
    """The relative error of a value."""


def taylor(ray: Ray) -> tuple[Status, str]:
    """The verdict, with its reason. A failure must recur nearby, or else it is a kink."""
    status, detail = _from(ray, 0.0)
    if status == "ok":
        return status, detail
    try:
        nearby, reason = _from(ray, 0.013)
    except Exception:
        return status, detail
    if nearby == "ok":
        return "ok", f"{reason}, at a point nearby: J is not smooth at the point itself"
    return (status, detail) if status == "FAIL" else (nearby, reason)


def _from(ray: Ray, start: float) -> tuple[Status, str]:
    """The order alone would fail a linear J, so the limit of the quotients decides."""
    base, claimed = ray.value(start), ray.slope(start)
    largest, count = (4e-3, 9) if ray.eps < 1e-9 else (0.2, 6)
    quotients: list[float] = []
    noise = 0.0
    best = (math.inf, math.nan)  # the doubt of a limit, and the limit
    for h in (largest / 4**k for k in range(count)):
        try:
            value = ray.value(start + h)
        except Exception:
            quotients.clear()
            continue
        quotients.append((value - base) / h)
        if len(quotients) < 3:
            continue
        noise = 8 * ray.eps * max(abs(base), abs(value)) / h
        coarse, limit = ((4 * b - a) / 3 for a, b in pairwise(quotients[-3:]))
        doubt = abs(coarse - limit) + noise
        best = min(best, (doubt, limit))
        # Where the gradient is zero, the curvature gives the scale.
        scale = max(abs(claimed), abs(limit), 10 * abs(quotients[-2] - quotients[-1]))
        sharp = doubt <= (1e-4 if ray.eps < 1e-9 else 0.03) * scale
        if abs(limit - claimed) <= 0.1 * _RTOL * scale + doubt and sharp:
            return "ok", _order(quotients, claimed, noise)
    doubt, limit = best
    if not math.isfinite(doubt):
        return "unsure", "J is undefined nearby"
    if not claimed and not any(quotients):
        return "ok", "J does not depend on it, and the gradient is zero"
    gap, scale = abs(limit - claimed), max(abs(limit), abs(claimed))
    # Steps too long to see a fine ripple agree among themselves, but not with the shortest.
    steady = bool(quotients) and abs(quotients[-1] - limit) < 0.3 * gap + 10 * noise
    if gap > _RTOL * scale + 10 * doubt and doubt < 0.1 * scale and steady:
        return "FAIL", (
            f"the remainder is of first order: along a test direction the gradient gives "
            f"{claimed:.8g}, but J has the slope {limit:.8g}"
        )
    if max(gap, doubt) < 1e-3 * scale:
        return "ok", f"slope right to {max(gap, doubt) / scale:.0e}"
    return "unsure", "J is too rough, or changes too little, for its slope to be measured"


def _order(quotients: list[float], claimed: float, noise: float) -> str:
    before, last = (abs(quotient - claimed) for quotient in quotients[-2:])
    if min(before, last) <= noise:
        return "remainder at round-off"
    return f"remainder of order {1 + math.log(before / last, 4):.2f}"
