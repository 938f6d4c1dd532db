"""The plan of a solve. For ``method=None`` it is the one that is expected to be fastest."""

from dataclasses import replace

from tapebraid._engines.schedules import agreed, anywhere
from tapebraid._grid.allowance import most_points, states_per_point
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.sequential import Sequential
from tapebraid._model.bound import BoundProblem
from tapebraid._planning import proposals
from tapebraid._planning.costs import SETUP, CostModel, Proposal
from tapebraid._planning.pilot import Pilot
from tapebraid._planning.plan import PERIODIC_ANDERSON, SEQUENTIAL, Plan, candidates, plan_of

_MARGIN = 1.3
"""By how much a plan must beat sequential stepping, as the model is rough."""
_COOLDOWN = 15
_POINTS_FOR_TRIALS = 4
"""The trials hold about as many states as a method with so many C-points does."""
_KINDS = proposals.with_coarse_steps, proposals.without_coarse_steps, proposals.with_rough_steps

_TOO_FEW_CORES = "no time-parallel method is expected to be faster, for these steps on these cores"
_TOO_LITTLE_MEMORY = "a time-parallel method would store too many states"
_FAILED = "a time-parallel method has failed in the solves that led to the guess"


def make_plan(
    bound: BoundProblem,
    method: Method | None,
    *,
    gradient: bool,
    rtol: float,
    iterative: bool,
    cooldown: int,
) -> Plan:
    """The plan for the user's `method`, or for None the default. Collective.

    `iterative` asks for MGRIT as the default. `cooldown` is how many more warm-started solves are
    to stay sequential, because a parallel method has failed in an earlier one.
    """
    channel, steps = bound.channel, bound.timeline.steps
    method = MGRIT() if method is None and iterative else method
    channel.require_same(method=[method is None])
    if method is None:
        if cooldown:
            plan = Plan(SEQUENTIAL.methods, _FAILED, cooldown=cooldown - 1)
        else:
            plan = _fastest(Pilot(bound), gradient, rtol, _most_points(bound, gradient))
        # Ranks may differ in their engines or their round-off, and so in their choice.
        return channel.allreduce(plan, lambda first, other: first)
    plan = plan_of(method, steps)
    if channel.size > 1:
        channel.require_same(method=[_fingerprint(m, steps) for m in (method, *plan.methods)])
    return plan


def _fingerprint(method: Method, steps: int) -> list[object]:
    """What is known of a method by value. Other attributes may rightly differ between ranks."""
    plain = (type(None), bool, int, float, str, tuple)
    options = vars(method).values() if type(method).__module__.startswith("tapebraid.") else ()
    simple = [value for value in options if isinstance(value, plain)]
    return [type(method).__name__, method.spacing(steps), simple]


def _most_points(bound: BoundProblem, gradient: bool) -> int:
    """For how many C-points a rank has memory. Collective among the ranks that share a state."""
    steps, anderson = bound.timeline.steps, PERIODIC_ANDERSON * bound.periodic
    each = states_per_point(gradient=gradient, anderson=anderson, depth=3)
    most = most_points(bound.budget, steps, bound.space.nbytes, each)
    return agreed(bound.space, lambda: most) if anywhere(bound.space, most <= steps) else most


def _fastest(pilot: Pilot, gradient: bool, rtol: float, points: int) -> Plan:
    costs = CostModel(
        pilot.steps, pilot.prices, pilot.ranks, pilot.workers, gradient, most_points=points
    )
    to_beat = costs.sequential / _MARGIN + costs.handing_on
    best = loop = Proposal(to_beat, SEQUENTIAL.methods[0], "")
    why = _TOO_FEW_CORES
    if points < _POINTS_FOR_TRIALS:
        why = _TOO_LITTLE_MEMORY
    elif pilot.prices.allows_trials and not pilot.periodic:
        for kind in _KINDS if to_beat > SETUP else ():
            for proposal in kind(pilot, costs, rtol, best.seconds):
                best = min(best, proposal, key=lambda each: each.seconds)
                why = proposal.reason if isinstance(proposal.method, Sequential) else why
            if why is proposals.CHAOS or best.method._outline(pilot.steps).smooth:
                break
    elif not costs.is_trifling:
        best = min(best, costs.multigrid(), key=lambda each: each.seconds)
    if best is not loop:
        return _parallel_plan(
            best, (costs.sequential + costs.handing_on) / best.seconds, pilot.steps
        )
    if why is proposals.POOR_GUIDE and proposals.would_converge(pilot):
        why = _TOO_FEW_CORES
    more_ranks_may_pay = why is _TOO_FEW_CORES and costs.sequential > 0  # A step may do nothing.
    return Plan(SEQUENTIAL.methods, why, forecast=costs.forecast if more_ranks_may_pay else None)


def _parallel_plan(best: Proposal, gain: float, steps: int) -> Plan:
    """The method of `best`, with sequential stepping to fall back on."""
    methods = candidates(best.method, steps)
    if methods[-1].spacing(steps) <= steps:
        methods += SEQUENTIAL.methods
    reason = (
        f"{best.reason}, and it is expected to be {gain:.2g} times as fast as sequential stepping"
    )
    reach = min(best.reach, best.method._outline(steps).reach)
    plan = Plan(methods, reason, reach=reach, cooldown=_COOLDOWN)
    return replace(plan, budget=best.iterations) if best.iterations else plan
