"""What one solve has cost, as plain numbers that are the same on every rank."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

from tapebraid._engines.kernel import Kernel, Prices, Spent
from tapebraid._model.bound import BoundProblem

_DIRECTIONS = (("apply", "scan"), ("adjoint", "scan_adjoint"))
"""The operations of a kernel, forwards and backwards: on a batch, and on a single chain."""
_CALL = 1e-4
"""The seconds of a call of compiled code, however few steps it takes."""
_LONG = 8
"""A single chain needs so many steps in each call for its time to show the cost of a step."""


def total(parts: Iterable[Spent]) -> Spent:
    return Spent(*map(sum, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Usage:
    """The work done by some of the user's functions."""

    spent: Mapping[tuple[str, int], Spent] = field(default_factory=dict)
    """By (operation, level)."""
    fixed: Mapping[str, float] = field(default_factory=dict)
    """By operation, the quickest call on a batch, if the function is vectorized and not traced."""

    def of(self, operation: str, level: int) -> Spent:
        return self.spent.get((operation, level), Spent())

    @property
    def seconds(self) -> float:
        return total(self.spent.values()).seconds

    def __add__(self, other: "Usage") -> "Usage":
        keys = sorted({*self.spent, *other.spent})
        fixed = {**self.fixed, **other.fixed}
        return Usage(
            {key: total([self.of(*key), other.of(*key)]) for key in keys},
            {name: min(cost, self.fixed.get(name, cost)) for name, cost in fixed.items()},
        )


@dataclass(frozen=True)
class Measured:
    """Seconds and counts are summed over the ranks, unless stated."""

    step: Usage
    objective: Usage
    """Where it is not compiled into the step."""
    others: float
    """The seconds of all other functions, such as transfers."""
    compiling: float
    """On the slowest rank."""

    def __add__(self, other: "Measured") -> "Measured":
        sums = self.step + other.step, self.objective + other.objective, self.others + other.others
        return Measured(*sums, max(self.compiling, other.compiling))

    @property
    def levels(self) -> set[int]:
        return {level for _, level in self.step.spent}

    def prices(self, level: int, modelled: Prices, threads: int) -> Prices:
        """Those of the steps of one level, from its own time alone.

        A level may have taken its steps only side by side, or only in sequence. The `modelled`
        prices then tell how the other way compares.
        """
        alone, wide, fixed = [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]
        for way, (side_by_side, in_sequence) in enumerate(_DIRECTIONS):
            batch, chain = self.step.of(side_by_side, level), self.step.of(in_sequence, level)
            has_lanes = modelled.width > 1 and modelled.alone[way] > 0
            gain = modelled.wide[way] / modelled.alone[way] if has_lanes else 1.0
            if batch.points > batch.calls and side_by_side in self.step.fixed:
                fixed[way] = min(self.step.fixed[side_by_side], batch.seconds / batch.calls)
                wide[way] = (batch.seconds - batch.calls * fixed[way]) / (
                    batch.points - batch.calls
                )
                alone[way] = _per_step(chain, 0.0) if chain.points else fixed[way]
            else:
                call = _CALL * modelled.allows_trials
                has_chain = chain.points >= _LONG * chain.calls > 0 or not batch.points
                wide[way] = _per_step(batch, call) * (threads if modelled.threaded else 1)
                alone[way] = _per_step(chain, call) if has_chain else wide[way] / (gain or 1.0)
                wide[way] = wide[way] if batch.points > chain.points / 4 else alone[way] * gain
            if not level:
                own = sum(self.objective.of(name, 0).seconds for name in _DIRECTIONS[way])
                each = own / max(batch.points + chain.points, 1)
                alone[way], wide[way] = alone[way] + each, wide[way] + each
        call = max(fixed) or modelled.call * (not modelled.allows_trials)
        return modelled._replace(alone=(alone[0], alone[1]), wide=(wide[0], wide[1]), call=call)


def _per_step(spent: Spent, call: float) -> float:
    """The seconds of a step. At most half of the time is put down to the calls."""
    return max(spent.seconds - spent.calls * call, spent.seconds / 2) / max(spent.points, 1)


def measured_on(bound: BoundProblem) -> Measured:
    """This rank's part."""
    steps = list(bound.steps.values())
    objective = Usage() if bound.objective is None else _usage(bound.objective)
    others = (x for x in bound.kernels if x not in (*steps, bound.objective, bound.terminal))
    return Measured(
        replace(reduce(operator.add, map(_usage, steps)), fixed=_usage(bound.step).fixed),
        objective,
        sum(_usage(kernel).seconds for kernel in others),
        bound.compile_seconds,
    )


def _usage(kernel: Kernel) -> Usage:
    has_batches = kernel.pays_per_batch and not kernel.is_traced
    return Usage(dict(kernel.work), dict(kernel.rules.quickest) if has_batches else {})
