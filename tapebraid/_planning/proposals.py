"""The time-parallel plans that may beat `to_beat` seconds, and the reasons why none does.

Each is priced by the passes that it is expected to need. Those come from the trials of a `Pilot`,
which are made only for a plan that would win if they went well.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

from tapebraid._grid.jacobians import MOST_UNKNOWNS
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.parareal import Parareal
from tapebraid._methods.sequential import Sequential
from tapebraid._methods.shooting import LinearShooting, Relaxation
from tapebraid._model.coarse import CHEBYSHEV, Coarse, in_words
from tapebraid._planning.costs import CostModel
from tapebraid._planning.pilot import Defect, Pilot
from tapebraid._planning.pipeline import TYPICAL, Convergence

_AT_BEST: dict[Coarse, Convergence] = {
    None: Convergence(0.0, 0.0),
    CHEBYSHEV: Convergence(1e-2, 0.05),
}
"""For each kind of coarse step, how Parareal converges if all goes well."""
_MOST_STRIDES = 5
_STRIDES = (1000, 248, 120, 60, 30)
_ELSEWHERE = 3
"""A coarse step is assumed to be this many times less accurate than where it was tried."""
_TRIAL = 400
"""A trial run takes one step for every so many of the grid."""
CHAOS = "small errors grow too much here for parallel-in-time, as in chaos"
POOR_GUIDE = (
    "no coarse step converges here: neither the step with a longer dt, nor a Chebyshev recurrence, "
    "which serves for diffusion and not for waves"
)


class Proposal(NamedTuple):
    """A method with its expected seconds. For the other fields, see `Plan`."""

    seconds: float
    method: Method
    reason: str
    iterations: int | None = None
    reach: float = math.inf
    expected: Convergence | None = None


Trial = Callable[[float], Iterator[Proposal]]
"""``to_beat -> proposals``. Trials are independent of each other, so that ranks can share them."""


def trials(
    pilot: Pilot, costs: CostModel, rtol: float, coarse: Coarse, to_beat: float
) -> list[Trial]:
    """Those with this kind of `coarse` step, the likeliest to win first."""
    kinds = with_accurate_steps, without_coarse_steps
    has_others = coarse is None and costs.prices.allows_trials
    found: list[Trial] = [partial(kind, pilot, costs, rtol) for kind in kinds if has_others]
    rough = sorted(_rough_steps(costs, coarse, rtol), key=lambda each: each[0])
    return found + [
        partial(with_rough_steps, pilot, costs, rtol, *x) for x in rough if x[0] < to_beat
    ]


def _refused(reason: str) -> Proposal:
    """A proposal that cannot win, and only carries the reason to step sequentially."""
    return Proposal(math.inf, Sequential(), reason)


_INACCURATE = _refused("a coarse step is too far from the fine ones to reach round-off at once")


def _iterations(error: float, rate: float, floor: float) -> int:
    """How many iterations bring `error` down to `floor`, if each multiplies it by `rate`."""
    return max(math.ceil(math.log(max(error, floor) / floor) / -math.log(max(rate, 1e-12))), 0)


def with_accurate_steps(
    pilot: Pilot, costs: CostModel, rtol: float, to_beat: float
) -> Iterator[Proposal]:
    """Parareal with a coarse step so good that a pass or two reach round-off."""
    strides = [_fitting(stride, pilot.steps) for stride in _STRIDES if 8 * stride < pilot.steps]
    best_cases = [
        costs.fixed_passes(Parareal(-(-pilot.steps // m)), 1, 1 + costs.extra_reversals)
        + 4 * costs.prices.retrace
        for m in strides
    ]
    if min(best_cases, default=to_beat) >= to_beat:
        return
    # A trial must not take much of what there is to gain.
    while strides and costs.sweep(20 * strides[0]) >= min(best_cases):
        del strides[0], best_cases[0]
    if not strides:
        return
    samples, tried = pilot.start, [(1, Defect(0.0, 0.0))]
    order = cache(partial(pilot.order, strides[0]))

    def planned(stride: int) -> Proposal:
        (state, slope), floor = pilot.defect(stride, samples), pilot.round_off.interval(stride)
        reason = (
            f"one coarse step, {in_words(None, stride)}, is as good as {stride} fine ones to "
            f"{max(state, pilot.eps):.0e}"
        )
        # A defect below the trial's own round-off cannot be measured. Extrapolate it from that of
        # the last, longer stride.
        noise, (longer, last) = 4 * pilot.eps * math.sqrt(stride), tried[-1]
        shrunk = (
            (stride / longer) ** (order() + 1) if stride < longer and state < 100 * noise else 1
        )
        state = state if state > noise else min(state, last.state * shrunk)
        slope = slope if slope > 100 * noise else max(min(slope, last.slope * shrunk), state)
        tried.append((stride, Defect(state, slope)))
        state, slope = _ELSEWHERE * state, _ELSEWHERE * slope
        rate = slope * pilot.steps / stride * pilot.growth
        if not (rate < 0.1 and state < 0.1):
            return _INACCURATE
        backward = 1 + _iterations(slope, rate, floor) + costs.extra_reversals
        slices = -(-pilot.steps // stride)
        while Parareal(slices).spacing(pilot.steps) % 2:
            slices += 1
        options = []
        for finer in (k for k in (1, 2, 4, 8) if not stride % k):
            error = state / finer ** order()
            forward = 1 + _iterations(error * slices, rate, _ELSEWHERE * pilot.round_off.likely)
            method, budget = Parareal(slices, _finer=finer), math.ceil(max(forward, backward)) + 4
            seconds = costs.fixed_passes(method, forward, backward) + costs.sweep(finer * slices)
            options.append(Proposal(seconds, method, reason, budget, error * slices))
        return min(options, key=lambda plan: plan.seconds)

    @cache
    def is_hopeless() -> bool:
        return not pilot.defect(strides[-1], samples).slope * pilot.steps < 0.1 * strides[-1]

    if costs.ranks > 1 and is_hopeless():  # The other ranks would wait for the longer trials.
        return
    for i, stride in enumerate(strides):
        if best_cases[i] >= to_beat:
            continue
        plan = planned(stride)
        if samples is pilot.start and plan.seconds < to_beat:
            if plan.seconds > min(best_cases[i + 1 :], default=math.inf):
                continue  # Shorter steps may do better, and the survey is made only once.
            samples = pilot.survey(stride) or samples
            if _is_chaotic(pilot, rtol):
                yield _refused(CHAOS)
                return
            plan = _INACCURATE if samples is pilot.start else planned(stride)
        if plan.seconds < to_beat:
            to_beat = plan.seconds
            yield plan
        elif plan.seconds == math.inf and (stride == strides[-1] or is_hopeless()):
            return


def _is_chaotic(pilot: Pilot, rtol: float) -> bool:
    return pilot.growth * pilot.eps * math.sqrt(pilot.steps) >= rtol / 100


@lru_cache(maxsize=256)
def _fitting(stride: int, steps: int) -> int:
    """An even length near `stride` that leaves no short slice over, as that would run alone."""
    near = range(stride - stride // 10 * 2, stride + stride // 10 + 1, 2)
    # At a multiple of 512, the data of all lanes would share one set of the cache.
    exact = [m for m in near if not steps % m and m % 512]
    return min(exact, key=lambda m: abs(m - stride), default=stride)


@lru_cache(maxsize=64)
def _rough_steps(costs: CostModel, coarse: Coarse, rtol: float) -> list[tuple[float, Parareal]]:
    """The slices that are worth a trial with this coarse step, each with its seconds at best.

    Their numbers fill the ranks and lanes evenly. Slices longer than is best for a typical rate of
    convergence are not tried: they would converge no faster, and their trials take the longest.
    """
    counts = sorted({round(costs.workers * 2.0**n) for n in range(-12, 20)})
    methods = [Parareal(n, coarse=coarse) for n in counts if 8 <= n <= costs.steps // 4]
    typical = [costs.solving(method, TYPICAL, rtol) for method in methods]
    first = next((i for i, seconds in enumerate(typical) if seconds <= 1.05 * min(typical)), 0)
    return [(costs.solving(m, _AT_BEST[coarse], rtol), m) for m in methods[first:][:_MOST_STRIDES]]


def with_rough_steps(
    pilot: Pilot, costs: CostModel, rtol: float, at_best: float, method: Parareal, to_beat: float
) -> Iterator[Proposal]:
    """An inaccurate coarse step. It needs many iterations, and so many workers."""
    coarse, stride = method.coarse, method.spacing(pilot.steps)
    if at_best + costs.prices.retrace * (coarse is None) >= to_beat:
        return
    found = pilot.convergence(coarse, stride, rtol)
    if found.rate == math.inf:
        yield _refused(POOR_GUIDE)
        return
    # Chaos shows only along the whole grid. A survey of it is made if it costs next to nothing.
    may_survey = pilot.has_time or costs.sweep(2 * method.slices) < at_best / 20
    if may_survey and coarse is None and costs.prices.allows_trials:
        has_failed = pilot.survey(stride) is None
        if has_failed or _is_chaotic(pilot, rtol):
            yield _refused(POOR_GUIDE if has_failed else CHAOS)
            return
    options: list[tuple[Method, Convergence]] = [(method, found)]
    for factor in (m for m in (4, 16) if stride >= 4 * m and costs.ranks > method.slices):
        deeper = MGRIT(3, (-(-stride // factor), factor), ("F", "FCF"), coarse=coarse)
        options.append((deeper, found))
    seconds, best, expected = min(
        ((costs.solving(*option, rtol), *option) for option in options), key=lambda each: each[0]
    )
    reason = (
        f"its coarse step, {in_words(coarse, stride)}, should cut the error to "
        f"{max(expected.rate, 1e-9):.0e} of itself in each iteration"
    )
    yield Proposal(seconds, best, reason, expected=expected)


def multigrid(costs: CostModel) -> Proposal:
    """The best hierarchy where no trial can be made: the more ranks, the fewer levels pay."""
    methods = [MGRIT()]
    if costs.ranks > 1:
        first = 2 ** round(math.log2(max(costs.steps / costs.workers / 64, 1)))
        methods += [MGRIT(coarsening=(m, 4, 4, 4), relaxation="F") for m in (8, 16) if m <= first]
    best = min(methods, key=costs.as_usual)
    return Proposal(costs.as_usual(best), best, "its relaxation takes many steps at once")


def without_coarse_steps(
    pilot: Pilot, costs: CostModel, rtol: float, to_beat: float
) -> Iterator[Proposal]:
    """Relaxation for a system that forgets its past, and shooting for a linear one."""
    unit, trial = costs.prices.width * costs.workers, pilot.steps // _TRIAL
    if not (trial and unit <= pilot.steps):
        return
    if costs.fixed_passes(Relaxation(unit), 1, 1 + costs.extra_reversals) * 1.1 >= to_beat:
        return
    longest = pilot.steps // unit
    left, bend = pilot.response(trial)
    if left < 1e-2:
        memory = 1.5 * trial * math.log(pilot.eps) / math.log(max(left, pilot.eps))
        slices = unit * min(max(int(longest / memory / 16), 1), 4 * costs.ranks)
        count = 1 + memory * slices / pilot.steps
        method: Method = Relaxation(slices, round(memory))
        seconds = costs.fixed_passes(method, count, count + costs.extra_reversals)
        reason = f"the system forgets its past within {memory:.0f} steps"
        yield Proposal(seconds, method, reason, math.ceil(count) + 3)
    elif bend < min(1e3 * pilot.eps * math.sqrt(trial), 1e-9) and left < 1e3:
        if pilot.size > MOST_UNKNOWNS:
            return
        method = LinearShooting(unit * 2)
        jacobians = replace(costs, gradient=True).fixed_passes(method, 1, pilot.size)
        seconds = costs.fixed_passes(method, 2, 2) + jacobians - costs.setup
        yield Proposal(seconds, method, "the system is linear", 8, reach=0.0)
