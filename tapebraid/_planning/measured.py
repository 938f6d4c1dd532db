"""The costs of one solve, as plain numbers that are the same on every rank."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

from tapebraid._engines.kernel import Kernel, Spent
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.arrays import ArraySpace


def total(parts: Iterable[Spent]) -> Spent:
    return Spent(*map(sum, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Usage:
    """The work done by one of the user's functions."""

    spent: Mapping[tuple[str, int], Spent] = field(default_factory=dict)
    """By (operation, level)."""
    fixed: Mapping[str, float] = field(default_factory=dict)
    """By operation, what a batch costs however small it is. Empty if there are no batches."""
    batch_points: int = 1
    chained: bool = False
    """Whether one call takes all the steps of its chains."""

    def of(self, operation: str, level: int) -> Spent:
        return self.spent.get((operation, level), Spent())

    @property
    def everything(self) -> Spent:
        return total(self.spent.values())

    def __add__(self, other: "Usage") -> "Usage":
        keys = sorted({*self.spent, *other.spent})
        fixed = {**self.fixed, **other.fixed}
        return Usage(
            {key: total([self.of(*key), other.of(*key)]) for key in keys},
            {name: min(cost, self.fixed.get(name, cost)) for name, cost in fixed.items()},
            max(self.batch_points, other.batch_points),
            self.chained or other.chained,
        )


@dataclass(frozen=True)
class MeasuredCosts:
    """Seconds and counts are summed over the ranks, unless stated."""

    steps: int
    spacing: int
    nbytes: int
    """The size of a state."""
    passes: Mapping[tuple[int, int, int], int]
    """How often the method ran each (level, independent chains, steps in all)."""
    step: Usage
    objective: Usage
    reductions: int
    serial: float
    """Setting up and checking, on the slowest rank."""
    rest: float
    """All else but waiting: sums of vectors, transfers, the tape."""
    gathers: bool = False
    """Whether a sweep may be left to a few of the ranks."""

    def __add__(self, other: "MeasuredCosts") -> "MeasuredCosts":
        return replace(
            self,
            step=self.step + other.step,
            objective=self.objective + other.objective,
            serial=max(self.serial, other.serial),
            rest=self.rest + other.rest,
        )


def costs_of(
    bound: BoundProblem, *, spacing: int, reductions: int, seconds: float, serial: float
) -> MeasuredCosts:
    """From this rank's counters, after `seconds` of which `serial` were serial. Collective.

    Tracing and compiling are serial too, and are not part of `serial`.
    """
    step = reduce(operator.add, map(_usage, bound.steps.values()))
    objective = Usage() if bound.objective is None else _usage(bound.objective)
    serial += bound.compile_seconds
    inside = sum(spent.seconds for usage in (step, objective) for spent in usage.spent.values())
    rest = max(seconds - bound.channel.waited - serial - inside, 0.0)
    sizes = bound.timeline.steps, spacing, bound.space.nbytes
    gathers = all(isinstance(space, ArraySpace) for space, _ in bound.steps)
    return bound.channel.allreduce(
        MeasuredCosts(
            *sizes, dict(bound.passes), step, objective, reductions, serial, rest, gathers
        )
    )


def _usage(kernel: Kernel) -> Usage:
    if not kernel.pays_per_batch:
        return Usage(dict(kernel.work))
    quickest = dict(kernel.rules.quickest)
    return Usage(dict(kernel.work), quickest, kernel.batch_points, kernel.is_traced)
