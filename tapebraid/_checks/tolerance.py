"""Tells the error of a wrong adjoint from that of an inner iteration that stops early.

The adjoint of an exact solve is not quite the derivative of a solve to a tolerance. But that
error is of second or higher order in dt, and jumps where an iteration is added or dropped. The
error of a wrong term is smooth in dt, and as a rule of first order.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from itertools import islice, pairwise

from tapebraid._checks.directions import norm
from tapebraid._checks.lines import Gauge, Line
from tapebraid._checks.probe import Sample


class Trend(Enum):
    """How an adjoint's error varies with dt."""

    UNKNOWN = auto()
    FIRST_ORDER = auto()
    HIGHER_ORDER = auto()
    JUMPS = auto()


def is_iterative(line: Line, gauge: Gauge, gap: float) -> bool:
    """Whether the adjoint is odd in the bar but, like a Krylov solve, additive only to `gap`."""
    target, x, y = gauge.target, gauge.bar, gauge.another()
    claim = line.claim(x)
    defect = max(
        abs(claim + line.claim(y) - line.claim(target.combine((1, x), (1, y)))),
        abs(claim - line.claim(target.combine((1024, x))) / 1024),
    )
    even = abs(claim + line.claim(target.combine((-1, x))))
    return even < 0.1 * defect and gap < 30 * defect


def trend(line: Line, gauge: Gauge, h: float, doubt: float, *, upwards: bool) -> Trend:
    """Follow the error, measured with step `h` to within `doubt`, as dt is halved.

    With `upwards`, an error of higher order is followed to larger dt too, while it stays small.
    """
    bars = [gauge.bar, gauge.another(), gauge.another()]

    def errors_from(factor: float, ratio: float) -> Iterator[tuple[float, float, bool]]:
        while True:
            scaled = line.with_dt(factor)
            try:
                slope, value = scaled.difference(h)
                idle = not gauge.distance(value, scaled.at(h).point.u)
                gaps = [scaled.claim(bar) - gauge.target.dot(bar, slope) for bar in bars]
            except Exception:
                return
            yield math.hypot(*gaps), gauge.size(slope), idle
            factor *= ratio

    errors: list[float] = []
    for error, _, idle in islice(errors_from(1.0, 0.5), 9):
        errors.append(error)
        if idle or _jumps(errors, doubt):  # an idle step took no iteration at all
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
        if error > (0.03 if line.is_step else 0.3) * size:  # beyond, iterations may diverge
            break
        below = error
    return Trend.HIGHER_ORDER


def jumps_when_larger(line: Line, gauge: Gauge, h: float, doubt: float) -> bool:
    """An absolute tolerance may never bind on a small state, so try one of about unit size."""
    space, (u, times) = line.probe.space, line.point
    size = norm(space, u)
    if not 0 < size < 0.1:
        return False
    factor = min(1 / size, 1e3)
    d = line.d if line.in_p else space.combine((factor, line.d))
    larger = replace(line, point=Sample(space.combine((factor, u)), times), d=d)
    return trend(larger, gauge, h, factor * doubt, upwards=True) is Trend.JUMPS


def _jumps(errors: Sequence[float], doubt: float) -> bool:
    """Whether the last term lies far above where the two before it pointed."""
    if len(errors) < 3:
        return False
    a, b, c = errors[-3:]
    return c > 10 * doubt and c * a > 2.5 * b * b
