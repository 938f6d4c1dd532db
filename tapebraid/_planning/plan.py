"""What the driver is told to try."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.sequential import Sequential
from tapebraid._planning.costs import CostModel
from tapebraid._planning.pipeline import TYPICAL, Convergence, Pace


@dataclass(frozen=True)
class Plan:
    """Methods to try in turn, until one converges. It is the same on every rank."""

    methods: Sequence[Method]
    reason: str | None = None
    """Why the first comes first. None if the user has left no choice."""
    budget: int = 60
    """The most iterations to spend before the last method."""
    reach: float = math.inf
    """How far p may move, relatively, before the method's own guess beats the last solution."""
    cooldown: int = 0
    """How many warm-started solves stay sequential, if this one ends by stepping sequentially."""
    costs: CostModel | None = None
    """Given for the default method, and for any on several ranks."""
    expected: Sequence[tuple[Method, Convergence]] = ()
    """How trials have shown some of the methods to converge."""
    is_default: bool = False
    """Whether the planner has chosen it, and might choose otherwise for other ranks."""

    def pace(self, method: Method) -> Pace | None:
        """How to pipeline the iterations of `method`; None if that would not pay."""
        if self.costs is None:
            return None
        typical = TYPICAL if isinstance(method._outline(self.costs.steps).coarse, str) else None
        expected = next((found for tried, found in self.expected if tried is method), typical)
        return self.costs.pace(method._operations(self.costs.steps), expected)


SEQUENTIAL = Plan([Sequential()])
PERIODIC_ANDERSON = 10
"""The depth of Anderson acceleration for a periodic problem, where the solver has the choice."""


def plan_of(method: Method, steps: int) -> Plan:
    """The plan for a method that the user has named."""
    methods, outline = candidates(method, steps), method._outline(steps)
    has_choice = len(methods) > 1 or methods[0] is not method
    return Plan(methods, outline.reason if has_choice else None, reach=outline.reach)


def candidates(method: Method, steps: int) -> list[Method]:
    """Those of `method`. One of another class, such as ``MGRIT()``, stands for its own."""

    def listed(owner: Method) -> Sequence[Method]:
        found = owner.candidates(steps)
        if isinstance(found, Sequence) and found and all(isinstance(m, Method) for m in found):
            if isinstance(owner, MGRIT) and type(owner).candidates is MGRIT.candidates:
                return [*found[:-1], *owner._then_chebyshev(steps), found[-1]]
            return found
        raise TypeError(
            f"{type(owner).__name__}.candidates must return a list of one or more methods, such "
            f"as [self, tb.Sequential()], not {found!r}."
        )

    return [
        m for one in listed(method) for m in ([one] if type(one) is type(method) else listed(one))
    ]
