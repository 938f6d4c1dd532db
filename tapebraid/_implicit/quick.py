"""The easy case of `newton` for one point, with as few NumPy calls as can be.

A sequential sweep solves 1e5 tiny systems from good guesses, and its time goes to overhead.
"""

from collections.abc import Callable
from math import isfinite, sqrt
from typing import Any

import numpy as np

from tapebraid._implicit.differences import increments
from tapebraid._implicit.newton import TARGET, patience
from tapebraid._implicit.points import POINT, Function
from tapebraid._implicit.settings import Precision, Settings


def quick_newton(precision: Precision, settings: Settings, f: Function, x: Any, r: Any) -> Any:
    """The root of f near `x`, where f is `r`; or None, unless whole steps converge briskly."""
    n, half, tiny = len(x), precision.half, precision.tiny
    target, steps = TARGET * precision.eps, patience(n)
    loose, size = settings.rtol or settings.atol, None
    for _ in range(settings.max_iter):
        if size is None:
            values = x.tolist()
            columns, y = np.empty((n, n), x.dtype), x.copy()
            if loose or not all(values):
                shifted = x + increments(precision, settings, x)
            else:
                shifted = np.array([v + half * abs(v) for v in values], x.dtype)
            for j, value in enumerate(values):
                y[j] = shifted[j]
                columns[j] = f(y)
                y[j] = value
            jacobian = (columns - r).T / (shifted - x)
            inverse, size = _invert(jacobian), abs(jacobian)
            step = inverse.dot(r)
            ratios = r / (size.dot(abs(x)) + tiny)
            error = min(sqrt(ratios.dot(ratios) / n), 1.0)
        x = x - step
        r = f(x)
        step, magnitude = inverse.dot(r), abs(x)
        scale = size.dot(magnitude) + tiny
        ratios = r / scale
        last, error = error, sqrt(ratios.dot(ratios) / n)
        if error <= target:
            if not isfinite(sum(scale.tolist())):
                return None
            return x - step if step.dot(step) <= half * x.dot(x) else x
        if not error < last / 2:
            return None
        if error * (error / last) ** steps > target:
            size = None
        elif loose and (abs(step) <= settings.atol + settings.rtol * magnitude).all():
            return x - step
    return None


def quick_scalar(
    precision: Precision, settings: Settings, f: Callable[..., Any], args: Any, x: Any, r: Any
) -> Any:
    """`quick_newton` to round-off for one float64, without arrays. `f` is the user's own."""
    target, steps, tiny = TARGET * precision.eps, patience(1), precision.tiny
    slope = None
    for _ in range(settings.max_iter):
        if slope is None:
            shifted = x + precision.half * (abs(x) or 1.0)
            if not isinstance(ahead := f(shifted, *args), float):
                return None
            slope = (ahead - r) / (shifted - x)
            error = min(abs(r) / (abs(slope * x) + tiny), 1.0)
        if not (slope and isfinite(slope)):
            return None
        x = x - r / slope
        if not isinstance(r := f(x, *args), float):
            return None
        last, error = error, abs(r) / (abs(slope * x) + tiny)
        if error <= target:
            return x - r / slope if isfinite(x) else None
        if not error < last / 2:
            return None
        if error * (error / last) ** steps > target:
            slope = None
    return None


def _invert(matrix: Any) -> Any:
    if len(matrix) == 2:
        (a, b), (c, d) = matrix.tolist()
        if det := a * d - b * c:
            return np.array([[d / det, -b / det], [-c / det, a / det]], matrix.dtype)
    return POINT.invert(matrix)
