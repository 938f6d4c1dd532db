"""The verdict of finite differences on an adjoint, along one line.

Three calls settle the usual case. A disagreement counts only when differences with many step
sizes agree among themselves, it is seen again at a generic point nearby, where no kink or
boundary lies, and it does not behave like the error of an inner iteration.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise

import numpy as np

from tapebraid._checks.directions import Random
from tapebraid._checks.lines import Gauge, Line
from tapebraid._checks.tolerance import Trend, is_iterative, jumps_when_larger, trend
from tapebraid._vectors.space import Data

NEARBY = 0.013
_OFFSETS = (NEARBY, 0.11, -0.009)
"""Generic points on the line. Forwards comes first: it leads into the function's domain."""


class Verdict(Enum):
    RIGHT = "right"
    FLAT = "flat"
    """Neither the function nor its adjoint responds to the argument here."""
    UNSURE = "unsure"
    WRONG = "wrong"


@dataclass(frozen=True)
class Finding:
    """`claimed` and `measured` are ⟨bar, slope⟩, by the adjoint and by the `witness`."""

    verdict: Verdict
    line: Line
    claimed: float = math.nan
    measured: float = math.nan
    size: float = math.nan
    h: float = math.nan
    doubt: float = math.nan
    """A bound on the error of `measured`."""
    note: str = ""
    loose: bool = False
    """Whether the gap is put down to an inner iteration."""
    witness: str = "finite differences"

    @property
    def gap(self) -> float:
        return abs(self.claimed - self.measured)

    @property
    def error(self) -> float:
        return self.gap / max(self.size, abs(self.claimed)) if self.gap else 0.0


class Differences:
    """Judges adjoints. An error passes if, added up over the probe's reach, it is below `rtol`.

    `others` are results of the function, from which opaque bars can be made.
    """

    def __init__(self, rtol: float, others: Sequence[Data], rng: Random) -> None:
        self.rtol, self.others, self.rng = rtol, others, rng

    def judge(self, line: Line, *, strict: bool) -> Finding:
        """Unless `strict`, the state may be near rest, where an inner iteration does least."""
        first = self._compare(line)
        if first.verdict in (Verdict.RIGHT, Verdict.FLAT):
            return first
        if first.verdict is Verdict.UNSURE and first.gap <= first.doubt and not first.note:
            return replace(first, note="its effect is lost in round-off")
        wrong = [first] if first.verdict is Verdict.WRONG else []
        for s in _OFFSETS:
            finding = self._compare(line.at(s))
            if finding.verdict in (Verdict.RIGHT, Verdict.FLAT):
                return replace(finding, note="right nearby; not smooth at the point itself")
            if finding.verdict is Verdict.WRONG:
                wrong.append(finding)
            if len(wrong) == 2:
                if not self._may_be_loose(finding, strict):
                    return wrong[0]
                note = f"off by {finding.error:.0e}, perhaps by the tolerance of an inner iteration"
                return replace(finding, verdict=Verdict.UNSURE, note=note, loose=True)
        note = first.note or "finite differences do not agree among themselves"
        return replace(first, verdict=Verdict.UNSURE, note=note)

    def _compare(self, line: Line) -> Finding:
        """The adjoint beside differences, at the start of `line`."""
        probe = line.probe
        h = 4 * probe.eps ** (1 / 3)
        try:
            slope, value = line.difference(h)
            gauge = Gauge(probe, value, slope, self.others, self.rng)
            claimed = line.claim(gauge.bar)
        except Exception:
            return Finding(Verdict.UNSURE, line, note="the function is undefined nearby")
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
            return replace(finding, verdict=Verdict.UNSURE, note="the function is undefined nearby")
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
        """Differences with many steps. Each is doubted by its distance from its neighbours."""
        line, eps = finding.line, finding.line.probe.eps
        steps = np.geomspace(0.05, 1e-7, 9) if eps < 1e-10 else np.geomspace(0.3, 1e-3, 7)
        slopes: list[tuple[float, Data]] = []
        for h in steps.tolist():
            try:
                slopes.append((h, line.difference(h)[0]))
            except Exception:
                continue
        if len(slopes) < 3:
            return []
        gaps = [gauge.distance(x[1], y[1]) for x, y in pairwise(slopes)]
        return [
            replace(
                finding,
                measured=gauge.read(slope),
                size=gauge.size(slope),
                h=h,
                doubt=max(gaps[max(i - 1, 0) : i + 1]) + noise / h,
            )
            for i, (h, slope) in enumerate(slopes)
        ]

    def _may_be_loose(self, finding: Finding, strict: bool) -> bool:
        """Whether a consistent disagreement may come from an inner iteration that stops early."""
        line, probe = finding.line, finding.line.probe
        share = finding.error * (probe.reach if line.is_step else 1)
        steps = probe.space is probe.target and bool(np.all(line.point.times.dt))
        try:
            slope, value = line.difference(finding.h)
            gauge = Gauge(probe, value, slope, self.others, self.rng)
            if finding.claimed == 0:
                return False
            if finding.error < 0.1 and is_iterative(line, gauge, finding.gap):
                return True
        except Exception:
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
