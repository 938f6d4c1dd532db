"""The choice of method for ``method=None``: the plan that is expected to be fastest."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method, Outline
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.sequential import Sequential
from tapebraid._planning import plans
from tapebraid._planning.costs import Costs, Plan
from tapebraid._planning.pilot import Pilot

ITERATIVE: Method = MGRIT()
"""The default for a call that sets options of the iteration."""

_MARGIN = 1.3
"""By how much a plan must beat sequential stepping, as the model is rough."""
_REST = 15
_KINDS = plans.with_coarse_steps, plans.without_coarse_steps, plans.with_rough_steps
_TOO_FEW_CORES = "no time-parallel method is expected to be faster, for these steps on these cores"
_FAILED = "a time-parallel method has failed in the solves that led to the guess"


@dataclass(frozen=True)
class Chosen(Method):
    """Stands for its candidates, of which the last is sequential stepping."""

    plan: Plan
    rest: int = 0
    costs: Costs | None = None
    """Given if more ranks would have changed the choice."""

    def candidates(self, steps: int) -> Sequence[Method]:
        found = list(self.plan.method.candidates(steps))
        return found if found[-1].spacing(steps) > steps else [*found, Sequential()]

    def spacing(self, steps: int) -> int:
        return self.plan.method.spacing(steps)

    def iterate(self, grid: Grid, u: Block) -> Block:
        return self.plan.method.iterate(grid, u)

    def _outline(self, steps: int) -> Outline:
        plan, outline = self.plan, self.plan.method._outline(steps)
        return outline._replace(
            reason=plan.reason,
            budget=plan.iterations,
            reach=min(plan.reach, outline.reach),
            rest=self.rest,
            forecast=self.costs.forecast if self.costs else None,
        )


def default_method(pilot: Pilot, *, gradient: bool, rtol: float, rest: int) -> Method:
    """The same on all ranks. `rest` is what the guess has left; see `Outline`. Collective."""
    resting = Chosen(Plan(0, Sequential(), _FAILED), rest - 1)
    method: Method = pilot.agreed(resting if rest else _fastest(pilot, gradient, rtol))
    return method


def _fastest(pilot: Pilot, gradient: bool, rtol: float) -> Chosen:
    costs = Costs(pilot.steps, pilot.prices, pilot.ranks, pilot.workers, gradient)
    best = loop = Plan(costs.sequential / _MARGIN + costs.handing_on, Sequential(), "")
    why = _TOO_FEW_CORES
    if pilot.prices.tried and not pilot.periodic:
        for kind in _KINDS:
            for plan in kind(pilot, costs, rtol, best.seconds):
                best = min(best, plan, key=lambda plan: plan.seconds)
                why = plan.reason if isinstance(plan.method, Sequential) else why
            if why is plans.CHAOS or best.method._outline(pilot.steps).smooth:
                break
    elif not costs.is_trifling:
        best = min(best, costs.multigrid(), key=lambda plan: plan.seconds)
    if best is not loop:
        ratio = (costs.sequential + costs.handing_on) / best.seconds
        gain = f"it is expected to be {ratio:.2g} times as fast as sequential stepping"
        return Chosen(best._replace(reason=f"{best.reason}, and {gain}"), _REST)
    if why is plans.POOR_GUIDE and plans.would_converge(pilot):
        why = _TOO_FEW_CORES
    is_open = why is _TOO_FEW_CORES and costs.sequential > 0  # a step may do nothing at all
    return Chosen(loop._replace(reason=why), 0, costs if is_open else None)
