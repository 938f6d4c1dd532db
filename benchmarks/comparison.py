"""A row of the table: two sides, what is asked of them, and whether their answers agree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from .harness import Runs, Side
from .sample import Answer


@dataclass(frozen=True)
class Goal:
    """A number made from the two sides' median figures, and the bound on it, if any.

    The number is ``ours[figure] / theirs[per]``, its inverse if `faster`, or ``ours[figure]``
    itself if `per` is None. It should be at least `bound` if `faster`, and else at most.
    """

    unit: str
    bound: float | None
    figure: str = "seconds"
    per: str | None = "seconds"
    faster: bool = False

    def value(self, ours: Mapping[str, float], theirs: Mapping[str, float]) -> float:
        """The measured number; NaN if its denominator was too small to measure."""
        top, bottom = ours[self.figure], theirs[self.per] if self.per else 1.0
        if self.faster:
            top, bottom = bottom, top
        return top / bottom if bottom else math.nan

    def met(self, value: float) -> bool | None:
        """Whether ``value`` is within the bound; None where there is no bound."""
        if self.bound is None:
            return None
        return value >= self.bound if self.faster else value <= self.bound


def as_fast(bound: float | None = None) -> Goal:
    """Their time over ours."""
    return Goal("× as fast", bound, faster=True)


def the_time(bound: float | None = None, per: str = "seconds") -> Goal:
    """Our time over theirs, or over another of their figures."""
    return Goal("× the time", bound, per=per)


def the_memory(bound: float | None = None) -> Goal:
    """Our memory over theirs, each without what the process held before the work."""
    return Goal("× the memory", bound, "added_mib", "added_mib")


def peak_memory(bound: float | None = None) -> Goal:
    """The peak resident memory of our whole process."""
    return Goal(" MiB", bound, "peak_mib", None)


@dataclass(frozen=True)
class Row:
    """One comparison.

    Attributes
    ----------
    name
        What selects it on the command line.
    work, against
        The table's words for `ours` and `theirs`.
    goals
        A line of the table each.
    checks
        Pairs of sides whose answers must agree. By default, `ours` and `theirs`.
    tolerance
        The largest relative difference of two answers that agree, in the 2-norm.
    same_iterations
        Whether the two sides must also take equally many iterations.
    """

    name: str
    work: str
    ours: Side
    against: str
    theirs: Side
    goals: list[Goal]
    checks: list[tuple[Side, Side]] = field(default_factory=list)
    tolerance: float = 1e-8
    same_iterations: bool = False

    def sides(self) -> list[Side]:
        """Every side that the row needs."""
        return [self.ours, self.theirs, *(side for pair in self.checks for side in pair)]


@dataclass
class Verdict:
    """What became of a row. Only a row with the status ``"measured"`` has `values`, one per goal.

    The other statuses are ``"not run"``, which is no fault, ``"failed"`` and ``"wrong"``; `note`
    says why.
    """

    status: str
    note: str = ""
    difference: float | None = None
    values: list[float] = field(default_factory=list)


def difference(found: Answer, expected: Answer) -> float:
    """The largest relative difference over the names both have; infinite if they do not compare."""
    errors = []
    for name in found.keys() & expected.keys():
        if len(found[name]) != len(expected[name]):
            return math.inf
        error = math.dist(found[name], expected[name]) / (math.hypot(*expected[name]) or 1.0)
        errors.append(math.inf if math.isnan(error) else error)
    return max(errors, default=math.inf)


def judge(row: Row, results: Mapping[Side, Runs]) -> Verdict:
    """Check every sample's answer, and only then work out the row's numbers."""
    needed = [results.get(side, Runs()) for side in row.sides()]
    for runs in needed:
        if runs.error:
            return Verdict("failed", runs.error)
    for runs in needed:
        if not runs.samples:
            return Verdict("not run", runs.missing or "interrupted")
    worst = max(
        difference(found.answer, expected.answer)
        for side, witness in row.checks or [(row.ours, row.theirs)]
        for found in results[side].samples
        for expected in results[witness].samples
    )
    if worst > row.tolerance:
        return Verdict("wrong", f"answers differ by {worst:.1e}, over {row.tolerance:g}", worst)
    ours, theirs = results[row.ours].medians(), results[row.theirs].medians()
    if row.same_iterations and ours["iterations"] != theirs["iterations"]:
        note = f"{ours['iterations']:g} iterations against {theirs['iterations']:g}"
        return Verdict("wrong", note, worst)
    return Verdict("measured", "", worst, [goal.value(ours, theirs) for goal in row.goals])
