"""What the driver is told to try."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tapebraid._methods.method import Method
from tapebraid._methods.sequential import Sequential

Forecast = Callable[[int, float, float], float]
"""``(ranks, seconds of a message, seconds of the sequential steps) -> speed-up``"""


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
    forecast: Forecast | None = None
    """Given if a parallel method would have been chosen on more ranks."""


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
            return found
        raise TypeError(
            f"{type(owner).__name__}.candidates must return a list of one or more methods, such "
            f"as [self, tb.Sequential()], not {found!r}."
        )

    return [
        m for one in listed(method) for m in ([one] if type(one) is type(method) else listed(one))
    ]
