"""Comparing an adjoint with finite differences, along one direction.

In the usual case one central difference agrees with the adjoint, which takes three calls. If it
does not, the adjoint is called wrong only when all of the following hold:

- Differences with many step sizes agree with each other, but not with the adjoint.
- The same is seen at a second point on the line, so that a kink cannot be the cause.
- The error does not behave like that of an inner iteration which stops at a tolerance.

These tests move the arguments, and so may leave the function's domain. A call that raises is
therefore no fault, but neither is it evidence for the adjoint.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise

import numpy as np

from tapebraid._checks.directions import Random
from tapebraid._checks.lines import Gauge, Line
from tapebraid._checks.tolerance import Trend, is_iterative, jumps_when_larger, trend
from tapebraid._vectors.space import Data

NEARBY = 0.013
"""How far to move along a line in order to get off a kink, relative to the argument's size."""
_OFFSETS = (NEARBY, 0.11, -0.009)
"""Where to look for a second point. A positive offset leads away from zero, so it comes first."""
_CLOSE_OFFSETS = (NEARBY / 10, NEARBY / 100)
"""Where to look if the function's domain is too narrow for those."""
_UNDEFINED = "the function is undefined nearby"


class Verdict(Enum):
    RIGHT = "right"
    FLAT = "flat"
    """Neither the function nor its adjoint responds to the argument here."""
    UNSURE = "unsure"
    WRONG = "wrong"


@dataclass(frozen=True)
class Finding:
    """The result of one comparison.

    `claimed` and `measured` are two values for ⟨bar, J d⟩, where J d is the derivative along the
    line. The rule under test gives the first, and the method that `witness` names gives the second.
    """

    verdict: Verdict
    line: Line
    claimed: float = math.nan
    measured: float = math.nan
    size: float = math.nan
    """The scale of those two values, as `Gauge.size` gives it."""
    h: float = math.nan
    """The step of the finite difference."""
    doubt: float = math.nan
    """A bound on the error of `measured`."""
    difference: tuple[Data, ...] = ()
    """What `Line.difference` gave for the step `h`."""
    note: str = ""
    loose: bool = False
    """Whether the gap may come from an inner iteration with a loose tolerance."""
    witness: str = "finite differences"

    @property
    def gap(self) -> float:
        return abs(self.claimed - self.measured)

    @property
    def error(self) -> float:
        return self.gap / max(self.size, abs(self.claimed)) if self.gap else 0.0


class Differences:
    """Judges adjoints by finite differences.

    A relative error passes if it is below `rtol`. For the state of a step the limit is `rtol`
    divided by the number of steps, because those errors add up. `others` are results of the
    function, from which cotangents are made if the results are opaque.
    """

    def __init__(self, rtol: float, others: Sequence[Data], rng: Random) -> None:
        self.rtol, self.others, self.rng = rtol, others, rng

    def judge(self, line: Line, *, strict: bool) -> Finding:
        """The verdict on the derivative at the start of `line`.

        Near a steady state an inner iteration may stop at once, and its error then looks like that
        of a wrong term. So pass `strict` only for a point at which the state is known to change.
        """
        first = self._compare(line)
        if first.verdict in (Verdict.RIGHT, Verdict.FLAT):
            return first
        if first.verdict is Verdict.UNSURE and first.gap <= first.doubt and not first.note:
            return replace(first, note="its effect is lost in round-off")
        found = [first]
        for s in _OFFSETS + _CLOSE_OFFSETS:
            if s in _CLOSE_OFFSETS and not _needs_closer_point(found, s):
                break
            found.append(finding := self._compare(line.at(s)))
            if finding.verdict in (Verdict.RIGHT, Verdict.FLAT):
                return replace(finding, note="right nearby; not smooth at the point itself")
            wrong = [each for each in found if each.verdict is Verdict.WRONG]
            if len(wrong) == 2:
                if not self._may_be_loose(finding, strict):
                    return wrong[0]
                note = f"off by {finding.error:.0e}, perhaps by the tolerance of an inner iteration"
                return replace(finding, verdict=Verdict.UNSURE, note=note, loose=True)
        note = first.note or "finite differences do not agree among themselves"
        return replace(first, verdict=Verdict.UNSURE, note=note)

    def _compare(self, line: Line) -> Finding:
        """Compare the adjoint with finite differences at one point, the start of `line`."""
        probe = line.probe
        h = _first_step(line)
        try:
            slope, value = line.difference(h)
            gauge = Gauge(probe, value, slope, self.others, self.rng)
            claimed = line.claim(gauge.bar)
        except Exception:
            return Finding(Verdict.UNSURE, line, note=_UNDEFINED)
        size = gauge.size(slope)
        noise = probe.eps * (gauge.size(value) + size)
        allowed = self.rtol / (probe.reach if line.is_step else 1) * size
        finding = Finding(Verdict.RIGHT, line, claimed, gauge.read(slope), size, h, noise / h)
        if not size and not claimed:
            return replace(finding, verdict=Verdict.FLAT)
        if finding.gap <= allowed + noise / h and noise / h <= 0.01 * size:
            return finding

        ladder = self._ladder(finding, gauge, noise)
        if not ladder:
            return replace(finding, verdict=Verdict.UNSURE, note=_UNDEFINED)
        # `best` is the most trustworthy difference, and `near` the one that favours the adjoint.
        best = min(ladder, key=lambda each: each.doubt)
        near = min(ladder, key=lambda each: each.gap + each.doubt)
        agreed = near.gap <= allowed + 2 * near.doubt and best.gap <= allowed + 10 * best.doubt
        if agreed and near.doubt <= 0.01 * near.size:
            return near
        supported = near.gap < 0.3 * best.gap and near.doubt < best.gap
        converged = best.doubt <= 0.1 * best.size + 10 * noise / best.h
        if best.gap <= allowed + 10 * best.doubt or supported or not converged:
            return replace(best, verdict=Verdict.UNSURE)
        return replace(best, verdict=Verdict.WRONG)

    def _ladder(self, finding: Finding, gauge: Gauge, noise: float) -> list[Finding]:
        """Differences for a range of step sizes, or none if fewer than three can be taken.

        The error of each is estimated by its distance from those with the neighbouring steps.
        """
        line, eps = finding.line, finding.line.probe.eps
        steps = np.geomspace(0.05, 1e-7, 9) if eps < 1e-10 else np.geomspace(0.3, 1e-3, 7)
        taken: list[tuple[float, tuple[Data, Data]]] = []
        for h in steps.tolist():
            with suppress(Exception):  # The larger steps may leave the function's domain.
                taken.append((h, line.difference(h)))
        if len(taken) < 3:
            return []
        gaps = [gauge.distance(x, y) for x, y in pairwise(slope for _, (slope, _) in taken)]
        return [
            replace(
                finding,
                measured=gauge.read(slope),
                size=gauge.size(slope),
                h=h,
                doubt=max(gaps[max(i - 1, 0) : i + 1]) + noise / h,
                difference=(slope, value),
            )
            for i, (h, (slope, value)) in enumerate(taken)
        ]

    def _may_be_loose(self, finding: Finding, strict: bool) -> bool:
        """Whether a consistent disagreement may come from an inner iteration that stops early."""
        line, probe = finding.line, finding.line.probe
        share = finding.error * (probe.reach if line.is_step else 1)
        steps = probe.space is probe.target and bool(np.all(line.point.times.dt))
        slope, value = finding.difference
        gauge = Gauge(probe, value, slope, self.others, self.rng)
        if finding.claimed == 0:  # A tolerance does not make a whole term vanish.
            return False
        if finding.error < 0.1 and is_iterative(line, gauge, finding.gap):
            return True
        found = Trend.UNKNOWN
        if steps:
            found = trend(line, gauge, finding.h, finding.doubt, upwards=strict)
        if found is Trend.HIGHER_ORDER:
            slight = share < 10 * self.rtol
            return not strict or slight or jumps_when_larger(line, gauge, finding.h, finding.doubt)
        if found is Trend.UNKNOWN:
            return finding.error < 10 * self.rtol and share < 100 * self.rtol
        return found is Trend.JUMPS


def _first_step(line: Line) -> float:
    """The step that balances a central difference's truncation error against its round-off."""
    return 4 * math.pow(line.probe.eps, 1 / 3)


def _needs_closer_point(found: Sequence[Finding], offset: float) -> bool:
    """Whether one point shows a wrong adjoint, and the function has failed at all the others.

    The `offset` must be large enough that a difference does not reach back across a kink.
    """
    verdicts = [each.verdict for each in found if each.note != _UNDEFINED]
    return verdicts == [Verdict.WRONG] and offset > 4 * _first_step(found[0].line)
