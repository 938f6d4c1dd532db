"""The plan of a solve. For ``method=None`` it is the one that is expected to be fastest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from tapebraid._comm.channel import Channel
from tapebraid._engines.schedules import agreed, anywhere
from tapebraid._grid.allowance import most_points, states_per_point
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT
from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import CHEBYSHEV
from tapebraid._planning import proposals
from tapebraid._planning.costs import CostModel
from tapebraid._planning.pilot import Pilot
from tapebraid._planning.plan import PERIODIC_ANDERSON, SEQUENTIAL, Plan, candidates, plan_of
from tapebraid._planning.proposals import Proposal
from tapebraid._vectors.arrays import ArraySpace

T = TypeVar("T")

_MARGIN = 1.3
"""By how much a plan must beat sequential stepping, as the model is rough."""
_COOLDOWN = 15
_POINTS_FOR_TRIALS = 4
"""The trials hold about as many states as a method with so many C-points does."""
_RANKS_FOR_CALLS = 8
"""From so many ranks on, trials may call a function that is not compiled."""
_MOST_ATTEMPTS = 3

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
    earlier: Plan | None,
) -> Plan:
    """The plan for the user's `method`, or for None the default. Collective.

    `iterative` asks for MGRIT as the default. `cooldown` is how many more warm-started solves are
    to stay sequential, because a parallel method has failed in an earlier one. `earlier` is the
    plan by which the guess was solved.
    """
    channel, steps = bound.channel, bound.timeline.steps
    method = MGRIT() if method is None and iterative else method
    if method is not None:
        plan = plan_of(method, steps)
        if channel.size == 1:
            return plan
        channel.require_same(method=[_fingerprint(m, steps) for m in (method, *plan.methods)])
        plan = replace(plan, costs=_of_first_rank(channel, cost_model(bound, gradient)))
    else:
        channel.require_same(method=[None])
        costs = replace(cost_model(bound, gradient), most_points=_most_points(bound, gradient))
        settled = None
        if cooldown:
            settled = Plan(SEQUENTIAL.methods, _FAILED, cooldown=cooldown - 1)
        elif earlier is not None and earlier.expected and earlier.costs == costs:
            settled = replace(earlier, reason="the guess was solved that way")
        settled, costs = _of_first_rank(channel, (settled, costs))
        plan = settled or _fastest(costs, propose(Pilot(bound), costs, rtol, channel))
    bound.step_seconds = plan.costs.prices.alone[0] if plan.costs else 0.0
    return plan


def _of_first_rank(channel: Channel, value: T) -> T:
    """Ranks may differ in their engines and their cores, and so in their prices. Collective."""
    return channel.allreduce([] if channel.rank else [value])[0]


def cost_model(bound: BoundProblem, gradient: bool) -> CostModel:
    prices, space = bound.step.prices(bound.once, bound.p, bound.objective), bound.space
    workers = bound.channel.size, bound.threads
    gathers = isinstance(space, ArraySpace)
    return CostModel(
        bound.timeline.steps, space.planned_bytes, prices, *workers, gradient, gathers=gathers
    )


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


def _to_beat(costs: CostModel) -> float:
    return costs.sequential / _MARGIN + costs.handing_on


def propose(pilot: Pilot, costs: CostModel, rtol: float, channel: Channel) -> list[Proposal]:
    """What the trials find, and the reasons for what they refuse. The ranks share them. Collective.

    A Chebyshev step costs many calls, so it is tried only if it could beat the step's own.
    """
    to_beat, found = _to_beat(costs), list[Proposal]()
    if costs.most_points < _POINTS_FOR_TRIALS or to_beat <= costs.setup:
        return []
    if pilot.periodic or not (costs.prices.allows_trials or costs.ranks >= _RANKS_FOR_CALLS):
        return [] if costs.is_trifling else [proposals.multigrid(costs)]

    def is_decided(among: Sequence[Proposal]) -> bool:
        return any(
            x.reason == proposals.CHAOS or x.method._outline(pilot.steps).smooth for x in among
        )

    for coarse in (None, CHEBYSHEV):
        to_beat = min([to_beat, *(proposal.seconds for proposal in found)])
        if is_decided(found) or not (
            trials := proposals.trials(pilot, costs, rtol, coarse, to_beat)
        ):
            continue
        own = list[Proposal]()
        for trial in trials[channel.rank :: channel.size]:
            if not is_decided(own):
                own += trial(min([to_beat, *(proposal.seconds for proposal in own)]))
        found += channel.allreduce(own)
    return found


def winners(costs: CostModel, found: Sequence[Proposal]) -> list[Proposal]:
    """Those that beat sequential stepping, the fastest first."""
    if any(proposal.reason == proposals.CHAOS for proposal in found):
        return []
    return sorted((x for x in found if x.seconds < _to_beat(costs)), key=lambda x: x.seconds)


def _fastest(costs: CostModel, found: Sequence[Proposal]) -> Plan:
    if ranked := winners(costs, found):
        return _parallel_plan(costs, ranked)
    why, reasons = _TOO_FEW_CORES, [proposal.reason for proposal in found]
    if costs.most_points < _POINTS_FOR_TRIALS:
        why = _TOO_LITTLE_MEMORY
    elif proposals.CHAOS in reasons:
        why = proposals.CHAOS
    elif proposals.POOR_GUIDE in reasons and not any(proposal.expected for proposal in found):
        why = proposals.POOR_GUIDE
    return Plan(SEQUENTIAL.methods, why, costs=costs, is_default=True)


def _parallel_plan(costs: CostModel, ranked: Sequence[Proposal]) -> Plan:
    """The fastest method, a few that may converge if it does not, and sequential stepping."""
    (best, *others), steps = ranked, costs.steps
    attempts = [best]
    for other in others if best.expected else ():
        coarse, stride = (outline := other.method._outline(steps)).coarse, outline.stride
        tried = (x.method._outline(steps) for x in attempts)
        if other.expected and all(x.coarse != coarse or x.stride > 3 * stride for x in tried):
            attempts.append(other)
    attempts = attempts[:_MOST_ATTEMPTS]
    methods = [method for attempt in attempts for method in candidates(attempt.method, steps)]
    if methods[-1].spacing(steps) <= steps:
        methods += SEQUENTIAL.methods
    gain = (costs.sequential + costs.handing_on) / best.seconds
    reason = (
        f"{best.reason}, and it is expected to be {gain:.2g} times as fast as sequential stepping"
    )
    plan = Plan(
        methods,
        reason,
        reach=min(best.reach, best.method._outline(steps).reach),
        cooldown=_COOLDOWN,
        costs=costs,
        expected=[(x.method, x.expected) for x in attempts if x.expected],
        is_default=True,
    )
    return replace(plan, budget=best.iterations) if best.iterations else plan
