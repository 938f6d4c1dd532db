"""The time-parallel plans that may beat `to_beat` seconds, and the reasons why none does.

Each is priced by the passes that it is expected to need. Those come from the trials of a `Pilot`,
which are made only for a plan that would win if they went well.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache

from tapebraid._methods.parareal import Parareal
from tapebraid._methods.sequential import Sequential
from tapebraid._methods.shooting import LinearShooting, Relaxation
from tapebraid._planning.costs import SETUP, CostModel, Proposal
from tapebraid._planning.pilot import Defect, Pilot

_FEWEST = 2, 5
"""The fewest passes forwards and backwards that can confirm an error above round-off."""
_SLOWEST = 0.45
"""The solver gives up on an iteration that leaves more than half of the error."""
_STRIDES = (1000, 248, 120, 60, 30)
_ELSEWHERE = 3
"""A coarse step is assumed to be this many times less accurate than where it was tried."""
_TRIAL = 400
"""A trial run takes one step for every so many of the grid."""
CHAOS = "small errors grow too much here for parallel-in-time, as in chaos"
POOR_GUIDE = "a coarse step is too poor a guide here for parallel-in-time to pay"


def _refused(reason: str) -> Proposal:
    """A proposal that cannot win, and only carries the reason to step sequentially."""
    return Proposal(math.inf, Sequential(), reason)


def _iterations(error: float, rate: float, floor: float) -> int:
    """How many iterations bring `error` down to `floor`, if each multiplies it by `rate`."""
    return max(math.ceil(math.log(max(error, floor) / floor) / -math.log(max(rate, 1e-12))), 0)


def with_coarse_steps(
    pilot: Pilot, costs: CostModel, rtol: float, to_beat: float
) -> Iterator[Proposal]:
    """Parareal, with the length of slice at which its coarse steps cost the least in all."""
    strides = [_fitting(stride, pilot.steps) for stride in _STRIDES if 8 * stride < pilot.steps]
    best_cases = [
        costs.passes(m, 1, 1 + costs.extra_reversals, True) + 4 * pilot.prices.retrace
        for m in strides
    ]
    if min(best_cases, default=to_beat) >= to_beat:
        return
    samples, tried = pilot.start, [(1, Defect(0.0, 0.0))]

    def planned(stride: int) -> Proposal:
        (state, slope), floor = pilot.defect(stride, samples), pilot.round_off.interval(stride)
        reason = f"one coarse step is as good as {stride} fine ones to {max(state, pilot.eps):.0e}"
        # A defect below the trial's own round-off cannot be measured. Extrapolate it from that of
        # the last, longer stride, as for a scheme of order 4.
        noise, (longer, last) = 4 * pilot.eps * math.sqrt(stride), tried[-1]
        shrunk = min(stride / longer, 1) ** 5
        state = state if state > noise else min(state, last.state * shrunk)
        slope = slope if slope > 100 * noise else max(min(slope, last.slope * shrunk), state)
        tried.append((stride, Defect(state, slope)))
        state, slope = _ELSEWHERE * state, _ELSEWHERE * slope
        rate = slope * pilot.steps / stride * pilot.growth
        if not (rate < 0.1 and state < 0.1):
            return _refused(POOR_GUIDE)
        backward = 1 + _iterations(slope, rate, floor) + costs.extra_reversals
        slices = -(-pilot.steps // stride)
        while Parareal(slices).spacing(pilot.steps) % 2:
            slices += 1
        options = []
        for finer in (k for k in (1, 2, 4, 8) if not stride % k):
            error = state / finer**4
            forward = 1 + _iterations(error * slices, rate, _ELSEWHERE * pilot.round_off.likely)
            seconds = costs.passes(stride, forward, backward, True) + costs.sweep(finer * slices)
            method, budget = Parareal(slices, _finer=finer), math.ceil(max(forward, backward)) + 4
            options.append(Proposal(seconds, method, reason, budget, error * slices))
        return min(options, key=lambda plan: plan.seconds)

    @cache
    def is_hopeless() -> bool:
        return not pilot.defect(strides[-1], samples).slope * pilot.steps < 0.1 * strides[-1]

    for i, stride in enumerate(strides):
        if best_cases[i] >= to_beat:
            continue
        plan = planned(stride)
        if samples is pilot.start and plan.seconds < to_beat:
            if plan.seconds > min(best_cases[i + 1 :], default=math.inf):
                continue  # Shorter steps may do better, and the survey is made only once.
            samples = pilot.survey(stride) or samples
            if pilot.growth * pilot.eps * math.sqrt(pilot.steps) >= rtol / 100:
                yield _refused(CHAOS)
                return
            plan = _refused(POOR_GUIDE) if samples is pilot.start else planned(stride)
        if plan.seconds < to_beat:
            to_beat = plan.seconds
            yield plan
        elif plan.seconds == math.inf and is_hopeless():
            yield plan
            return


@lru_cache(maxsize=256)
def _fitting(stride: int, steps: int) -> int:
    """An even length near `stride` that leaves no short slice over, as that would run alone."""
    near = range(stride - stride // 10 * 2, stride + stride // 10 + 1, 2)
    # At a multiple of 512, the data of all lanes would share one set of the cache.
    exact = [m for m in near if not steps % m and m % 512]
    return min(exact, key=lambda m: abs(m - stride), default=stride)


def with_rough_steps(
    pilot: Pilot, costs: CostModel, rtol: float, to_beat: float
) -> Iterator[Proposal]:
    """Parareal with an inaccurate coarse step. It needs many iterations, and so many workers."""
    strides = [2**n for n in range(2, (pilot.steps // 16).bit_length())]
    best_cases = [costs.passes(stride, *_FEWEST, True) + pilot.prices.retrace for stride in strides]
    enough = next(
        (i for i, best_case in enumerate(best_cases) if best_case < 1.3 * min(best_cases)), -1
    )
    for stride, best_case in reversed([*zip(strides, best_cases, strict=True)][: enough + 1]):
        if best_case >= to_beat:
            return
        state, rate = _convergence(pilot, stride)
        if not rate < _SLOWEST:
            yield _refused(POOR_GUIDE)
            continue
        forward, backward = (n + _iterations(state, rate, rtol) for n in _FEWEST)
        seconds = costs.passes(stride, forward, backward, True)
        reason = f"each iteration should cut the error to {max(rate, 1e-9):.0e} of itself"
        yield Proposal(seconds, Parareal(-(-pilot.steps // stride)), reason, 3 * backward)
        to_beat = min(to_beat, seconds)


def would_converge(pilot: Pilot) -> bool:
    """Whether Parareal would converge with the short coarse steps that more cores afford."""
    return _convergence(pilot, 4)[1] < _SLOWEST


def _convergence(pilot: Pilot, stride: int) -> tuple[float, float]:
    """The error of Parareal's first guess, and the factor by which an iteration reduces it.

    The factor is the worse of two cases: errors that decay in time, and errors that add up.
    """
    state, slope = pilot.accumulated_defect(stride)
    return state, max(1.5 * slope, state * pilot.steps / (8 * stride) * pilot.growth)


def without_coarse_steps(
    pilot: Pilot, costs: CostModel, rtol: float, to_beat: float
) -> Iterator[Proposal]:
    """Relaxation for a system that forgets its past, and shooting for a linear one."""
    unit, trial = pilot.prices.width * pilot.workers, pilot.steps // _TRIAL
    longest = pilot.steps // unit
    if not (
        trial
        and longest
        and costs.passes(longest, 1, 1 + costs.extra_reversals, False) * 1.1 < to_beat
    ):
        return
    left, bend = pilot.response(trial)
    if left < 1e-2:
        memory = 1.5 * trial * math.log(pilot.eps) / math.log(max(left, pilot.eps))
        slices = unit * min(max(int(longest / memory / 16), 1), 4 * pilot.ranks)
        count = 1 + memory * slices / pilot.steps
        seconds = costs.passes(pilot.steps // slices, count, count + costs.extra_reversals, False)
        reason = f"the system forgets its past within {memory:.0f} steps"
        yield Proposal(seconds, Relaxation(slices, round(memory)), reason, math.ceil(count) + 3)
    elif bend < min(1e3 * pilot.eps * math.sqrt(trial), 1e-9) and left < 1e3:
        slices = unit * 2
        jacobians = costs._replace(gradient=True).passes(longest // 2, 1, pilot.size, False)
        seconds = costs.passes(longest // 2, 2, 2, False) + jacobians - SETUP
        yield Proposal(seconds, LinearShooting(slices), "the system is linear", 8, reach=0.0)
