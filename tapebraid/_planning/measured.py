"""The costs of one solve, as plain numbers that are the same on every rank."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tapebraid._engines.kernel import Kernel
from tapebraid._model.model import Model
from tapebraid._vectors.arrays import ArraySpace


class Spent(NamedTuple):
    calls: int = 0
    points: int = 0
    seconds: float = 0.0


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
class Costs:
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

    def __add__(self, other: "Costs") -> "Costs":
        return replace(
            self,
            step=self.step + other.step,
            objective=self.objective + other.objective,
            serial=max(self.serial, other.serial),
            rest=self.rest + other.rest,
        )


def costs_of(
    model: Model, *, spacing: int, nbytes: int, reductions: int, seconds: float, serial: float
) -> Costs:
    """From this rank's counters, after `seconds` of which `serial` were serial. Collective.

    Tracing and compiling are serial too, and are not part of `serial`.
    """
    step = sum(map(_usage, model.steps.values()), Usage())
    objective = Usage() if model.objective is None else _usage(model.objective)
    serial += model.compile_seconds
    inside = step.everything.seconds + objective.everything.seconds
    rest = max(seconds - model.channel.waited - serial - inside, 0.0)
    steps, passes = model.timeline.steps, dict(model.passes)
    mine = Costs(steps, spacing, nbytes, passes, step, objective, reductions, serial, rest)
    gathers = all(isinstance(space, ArraySpace) for space in model.steps)
    return model.channel.allreduce(replace(mine, gathers=gathers))


def _usage(kernel: Kernel) -> Usage:
    work, rules = kernel.work, kernel.rules
    spent = {key: Spent(work.calls[key], work.points[key], s) for key, s in work.seconds.items()}
    if not kernel.pays_per_batch:
        return Usage(spent)
    return Usage(spent, dict(rules.quickest), kernel.batch_points, kernel.is_traced)
