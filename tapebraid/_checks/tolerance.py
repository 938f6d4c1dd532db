"""Telling the error of a wrong adjoint from that of an inner iteration that stops early.

An implicit step solves its equation only to a tolerance, while its adjoint is usually written for
the exact solution, so the two do not quite match. That error is of second or higher order in dt,
and jumps where the number of iterations changes. The error of a wrong term is smooth in dt, and as
a rule of first order.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from itertools import islice, pairwise

import numpy as np

from tapebraid._checks.directions import norm
from tapebraid._checks.lines import Gauge, Line
from tapebraid._checks.probe import Sample
from tapebraid._vectors.space import Data


class Trend(Enum):
    """How an adjoint's error varies with dt."""

    UNKNOWN = auto()
    FIRST_ORDER = auto()
    HIGHER_ORDER = auto()
    JUMPS = auto()


def is_iterative(line: Line, gauge: Gauge, gap: float) -> bool:
    """Whether the adjoint holds an iterative linear solve whose error can explain `gap`.

    A Krylov solve is not quite linear in its right-hand side. Negating the cotangent negates the
    result exactly, but sums and multiples of cotangents are only respected to the tolerance.
    """

    def claim(*terms: tuple[float, Data]) -> float:
        try:
            return line.claim(gauge.target.combine(*terms))
        except Exception:  # A solver may give up on a large cotangent. NaN excuses nothing below.
            return math.nan

    x, y = gauge.bar, gauge.another()
    base = claim((1, x))
    of_sum = abs(base + claim((1, y)) - claim((1, x), (1, y)))
    defect = np.fmax(of_sum, abs(base - claim((1024, x)) / 1024))
    return bool(abs(base + claim((-1, x))) < 0.1 * defect and gap < 30 * defect)


def trend(line: Line, gauge: Gauge, h: float, doubt: float, *, upwards: bool) -> Trend:
    """How the adjoint's error changes as dt is halved again and again.

    The error is measured by finite differences with the step `h`, which are accurate to `doubt`.
    With `upwards`, an error of higher order is followed to larger dt too, while it stays small.
    """
    bars = [gauge.bar, gauge.another(), gauge.another()]

    def errors_from(factor: float, ratio: float) -> Iterator[tuple[float, float, bool]]:
        """For dt times factor, factor · ratio, ...: the error, its scale, and whether f(u) = u."""
        while True:
            scaled = line.with_dt(factor)
            try:
                slope, value = scaled.difference(h)
                idle = not gauge.distance(value, scaled.at(h).point.u)
                gaps = [scaled.claim(bar) - gauge.target.dot(bar, slope) for bar in bars]
            except Exception:  # The function need not accept a dt that is not on its grid.
                return
            yield math.hypot(*gaps), gauge.size(slope), idle
            factor *= ratio

    errors: list[float] = []
    for error, _, idle in islice(errors_from(1.0, 0.5), 9):
        errors.append(error)
        if idle or _jumps(errors, doubt):  # A step that returns u took no iteration at all.
            return Trend.JUMPS
        if len(errors) == 2 and error == errors[0]:
            return Trend.UNKNOWN
        slow = all(b > 0.4 * a for a, b in pairwise(errors[-4:]))
        if len(errors) >= 4 and slow and error > 3 * doubt:
            return Trend.FIRST_ORDER
    if len(errors) < 2:
        return Trend.UNKNOWN
    last = max([1, *(k for k, error in enumerate(errors) if error > 10 * doubt)])
    if errors[last] > errors[last - 1] / 3:
        return Trend.FIRST_ORDER
    below = errors[0]
    for error, size, _ in islice(errors_from(2.0, 2.0), 8 if upwards else 0):
        if error < 2.2 * below:
            return Trend.JUMPS
        if error > (0.03 if line.is_step else 0.3) * size:  # With larger dt, it may diverge.
            break
        below = error
    return Trend.HIGHER_ORDER


def jumps_when_larger(line: Line, gauge: Gauge, h: float, doubt: float) -> bool:
    """Whether the error jumps with dt once a small state is scaled up to about unit size.

    On a small state, the first iteration may meet an absolute tolerance for every dt. The number
    of iterations then never changes, and no jump can be seen.
    """
    space, (u, times) = line.probe.space, line.point
    size = norm(space, u)
    if not 0 < size < 0.1:
        return False
    factor = min(1 / size, 1e3)
    d = line.d if line.in_p else space.combine((factor, line.d))
    larger = replace(line, point=Sample(space.combine((factor, u)), times), d=d)
    return trend(larger, gauge, h, factor * doubt, upwards=True) is Trend.JUMPS


def _jumps(errors: Sequence[float], doubt: float) -> bool:
    """Whether the last error lies far above the geometric extrapolation of the two before it."""
    if len(errors) < 3:
        return False
    a, b, c = errors[-3:]
    return c > 10 * doubt and c * a > 2.5 * b * b
