"""The choice of method for ``method=None``, by a model of cost.

Each plan is priced by the passes that it is expected to need. Those come from the trials of a
`Pilot`, which are made only for a plan that would win if they went well.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._grid.pilot import Defect, Pilot, Prices
from tapebraid._methods.method import Method, Outline
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.parareal import Parareal
from tapebraid._methods.sequential import Sequential
from tapebraid._methods.shooting import LinearShooting, Relaxation

_MARGIN = 1.25
"""By how much a plan must beat sequential stepping, as the model is rough."""
_PASS, _MESSAGE = 4e-4, 5e-5
"""The library's own seconds for each pass of each level, and for a message and its answer."""
_SETUP = 3e-3
"""Its seconds for the trials, and for judging whether an iteration has converged."""
_CYCLES = 12
"""What MGRIT usually needs, for the state and for the adjoint each."""
_FEWEST = 2, 5
"""The passes each way that show an error to be small, where it does not come down to round-off."""
_SLOWEST = 0.45
"""The solver gives up on an iteration that leaves more than half of the error."""
_STRIDES = (1000, 248, 120, 60, 30)
_ELSEWHERE = 3
"""How much worse a coarse step is taken to be than where it was tried."""
_UNSURE = 0.5
"""The chance of a further pass backwards, as the adjoint of a rough objective cannot be guessed."""
_TRIAL = 400
"""A trial takes one part in this many of the steps."""
_CHAOS = "small errors grow too much here for parallel-in-time, as in chaos"
_POOR_GUIDE = "a coarse step is too poor a guide here for parallel-in-time to pay"
_TOO_FEW_CORES = "no time-parallel method is expected to be faster, for these steps on these cores"


class Plan(NamedTuple):
    seconds: float
    method: Method
    reason: str
    iterations: int | None = None
    reach: float = math.inf
    smooth: bool = False


@dataclass(frozen=True)
class Chosen(Method):
    """Stands for its candidates, of which the last is sequential stepping."""

    first: Method
    reason: str
    iterations: int | None
    reach: float
    smooth: bool
    costs: "Costs | None" = None
    """Given if more ranks would have changed the choice."""

    def candidates(self, steps: int) -> Sequence[Method]:
        found = list(self.first.candidates(steps))
        return found if found[-1].spacing(steps) > steps else [*found, Sequential()]

    def spacing(self, steps: int) -> int:
        return self.first.spacing(steps)

    def iterate(self, grid: Grid, u: Block) -> Block:
        return self.first.iterate(grid, u)

    def _outline(self, steps: int) -> Outline:
        outline, forecast = self.first._outline(steps), self.costs and self.costs.forecast
        return outline._replace(
            reason=self.reason,
            budget=self.iterations,
            reach=min(self.reach, outline.reach),
            smooth=self.smooth,
            forecast=forecast,
        )


class Costs(NamedTuple):
    """Prices the passes over one grid on some workers."""

    steps: int
    prices: Prices
    ranks: int
    workers: int
    gradient: bool
    message: float = _MESSAGE

    @property
    def sequential(self) -> float:
        return self.steps * self._both(self.prices.alone, 1, 1)

    @property
    def _pass(self) -> float:
        return _PASS * (1 + (self.ranks > 1))  # chains are cut at each end

    @property
    def _exchange(self) -> float:
        """Up a tree of all ranks and down again."""
        return self.message * math.log2(self.ranks)

    def _both(self, pair: tuple[float, float], forward: float, backward: float) -> float:
        return forward * pair[0] + self.gradient * backward * pair[1]

    def passes(self, stride: int, forward: float, backward: float, coarse: bool) -> float:
        """With a chain for each `stride` steps, and perhaps a sweep over their ends."""
        prices, chains = self.prices, self.steps // stride
        rounds = math.ceil(chains / (prices.width * self.workers)) * prices.width * stride
        seconds = _SETUP + rounds * self._both(prices.wide, forward + self.gradient, backward)
        count = forward + self.gradient * backward
        seconds += count * (stride * prices.call + self._pass + 2 * self._exchange)
        if coarse:
            seconds += chains * self._both(prices.alone, forward + 1, backward - 1)
            seconds += count * (self._pass + 2 * self._exchange)
        return seconds

    def mgrit(self, method: MGRIT) -> float:
        outline, prices = method._outline(self.steps), self.prices
        swept, cycles = self.steps // outline.stride, _CYCLES * (1 + self.gradient)
        shared = (method.cost(self.steps) - swept) / self.workers
        calls = method.cost(self.steps, self.steps) - swept
        waits = 4 * self._exchange + 3 * self.message * outline.depth * (self.ranks > 1)
        seconds = shared * self._both(prices.wide, 1 + self.gradient, 1) + swept * self._both(
            prices.alone, 1, 1
        )
        passes = 2 * outline.depth * self._pass
        fixed = cycles * (calls * prices.call + passes + waits) + outline.depth * prices.retrace
        return _CYCLES * seconds + fixed

    def multigrid(self) -> Plan:
        """The best hierarchy for these ranks: the more there are, the fewer levels pay."""
        methods = [MGRIT()]
        if self.ranks > 1:
            first = 2 ** round(math.log2(max(self.steps / self.workers / 64, 1)))
            methods += [
                MGRIT(coarsening=(m, 4, 4, 4), relaxation="F") for m in (8, 16) if m <= first
            ]
        best = min(methods, key=self.mgrit)
        return Plan(self.mgrit(best), best, "its relaxation takes many steps at once")

    def forecast(self, ranks: int, message: float, measured: float) -> float:
        """See `Outline`. The prices are scaled to what was measured."""
        prices, scale = self.prices, measured / self.sequential
        alone, wide = ((scale * a, scale * b) for a, b in (prices.alone, prices.wide))
        prices = prices._replace(alone=alone, wide=wide, call=scale * prices.call)
        ranks = min(ranks, self.steps)
        there = self._replace(prices=prices, ranks=ranks, workers=ranks, message=message)
        return measured / there.multigrid().seconds


ITERATIVE: Method = MGRIT()
"""The default for a call that sets options of the iteration."""


def default_method(pilot: Pilot, *, gradient: bool, rtol: float) -> Method:
    """The same on all ranks. Collective."""
    method: Method = pilot.agreed(_fastest(pilot, gradient, rtol))
    return method


def _fastest(pilot: Pilot, gradient: bool, rtol: float) -> Chosen:
    costs = Costs(pilot.steps, pilot.prices, pilot.ranks, pilot.workers, gradient)
    handing_on = 2 * _PASS * (1 + gradient) * (pilot.ranks - 1)
    best = Plan(costs.sequential / _MARGIN + handing_on, Sequential(), "")
    why = _TOO_FEW_CORES
    is_tried = pilot.prices.tried and not pilot.periodic
    for plans in (_with_coarse_steps, _without, _with_rough_steps) if is_tried else ():
        for plan in () if why is _CHAOS or best.smooth else plans(pilot, costs, rtol, best.seconds):
            best = min(best, plan, key=lambda plan: plan.seconds)
            why = plan.reason if isinstance(plan.method, Sequential) else why
    if not is_tried and costs.sequential > _CYCLES * _PASS:
        best = min(best, costs.multigrid(), key=lambda plan: plan.seconds)
    if why is _POOR_GUIDE and not best.reason and _convergence(pilot, 4)[1] < _SLOWEST:
        why = _TOO_FEW_CORES
    if best.reason:
        ratio = (costs.sequential + handing_on) / best.seconds
        gain = f"{ratio:.2g} times as fast as sequential stepping"
        why = f"{best.reason}, and it is expected to be {gain}"
    is_open = why is _TOO_FEW_CORES and costs.sequential > 0  # a step may do nothing at all
    return Chosen(best.method, why, *best[3:], costs if is_open else None)


def _refused(reason: str) -> Plan:
    return Plan(math.inf, Sequential(), reason)


def _more(error: float, rate: float, floor: float) -> int:
    """The iterations that bring `error` down to `floor`."""
    return max(math.ceil(math.log(max(error, floor) / floor) / -math.log(max(rate, 1e-12))), 0)


def _with_coarse_steps(pilot: Pilot, costs: Costs, rtol: float, bound: float) -> Iterator[Plan]:
    """Parareal, with the length of slice at which its coarse steps cost the least in all."""
    samples, tried = pilot.start, [(1, Defect(0.0, 0.0))]

    def planned(stride: int) -> Plan:
        (state, slope), floor = pilot.defect(stride, samples), pilot.round_off.interval(stride)
        reason = f"one coarse step is as good as {stride} fine ones to {max(state, pilot.eps):.0e}"
        # What is lost in the trial's own round-off is told from the last, for a step of order 4.
        noise, (longer, last) = 4 * pilot.eps * math.sqrt(stride), tried[-1]
        shrunk = min(stride / longer, 1) ** 5
        state = state if state > noise else min(state, last.state * shrunk)
        slope = slope if slope > 100 * noise else max(min(slope, last.slope * shrunk), state)
        tried.append((stride, Defect(state, slope)))
        state, slope = _ELSEWHERE * state, _ELSEWHERE * slope
        rate = slope * pilot.steps / stride * pilot.growth
        if not (rate < 0.1 and state < 0.1):
            return _refused(_POOR_GUIDE)
        forward = 1 + _more(state, rate, floor)
        backward = 1 + _more(slope, rate, floor)
        method = Parareal(-(-pilot.steps // stride))
        while method.spacing(pilot.steps) % 2:
            method = Parareal(method.slices + 1)
        seconds = costs.passes(stride, forward, backward + _UNSURE, True)
        return Plan(
            seconds, method, reason, max(forward, backward) + 4, state * method.slices, True
        )

    @cache
    def is_hopeless() -> bool:
        return not pilot.defect(strides[-1], samples).slope * pilot.steps < 0.1 * strides[-1]

    strides = [_fitting(stride, pilot.steps) for stride in _STRIDES if 8 * stride < pilot.steps]
    hopes = [costs.passes(m, 1, 1 + _UNSURE, True) + 4 * pilot.prices.retrace for m in strides]
    for i, stride in enumerate(strides):
        if hopes[i] >= bound:
            continue
        plan = planned(stride)
        if samples is pilot.start and plan.seconds < bound:
            if plan.seconds > min(hopes[i + 1 :], default=math.inf):
                continue  # shorter steps may do better, and the survey is made only once
            samples = pilot.survey(stride) or samples
            if pilot.growth * pilot.eps * math.sqrt(pilot.steps) >= rtol / 100:
                yield _refused(_CHAOS)
                return
            plan = _refused(_POOR_GUIDE) if samples is pilot.start else planned(stride)
        if plan.seconds < bound:
            bound = plan.seconds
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


def _with_rough_steps(pilot: Pilot, costs: Costs, rtol: float, bound: float) -> Iterator[Plan]:
    """Parareal for many workers, where it pays to iterate until a rough coarse step has done."""
    strides = [2**n for n in range(2, (pilot.steps // 16).bit_length())]
    hopes = [costs.passes(stride, *_FEWEST, True) + pilot.prices.retrace for stride in strides]
    enough = next((i for i, hope in enumerate(hopes) if hope < 1.3 * min(hopes)), -1)
    for stride, hope in reversed([*zip(strides, hopes, strict=True)][: enough + 1]):
        if hope >= bound:
            return
        state, rate = _convergence(pilot, stride)
        if not rate < _SLOWEST:
            yield _refused(_POOR_GUIDE)
            continue
        forward, backward = (n + _more(state, rate, rtol) for n in _FEWEST)
        seconds = costs.passes(stride, forward, backward, True)
        reason = f"each iteration should cut the error to {max(rate, 1e-9):.0e} of itself"
        yield Plan(seconds, Parareal(-(-pilot.steps // stride)), reason, 3 * backward)
        bound = min(bound, seconds)


def _convergence(pilot: Pilot, stride: int) -> tuple[float, float]:
    """Parareal's first error, and what an iteration leaves of one that decays or that adds up."""
    state, slope = pilot.straying(stride)
    return state, max(1.5 * slope, state * pilot.steps / (8 * stride) * pilot.growth)


def _without(pilot: Pilot, costs: Costs, rtol: float, bound: float) -> Iterator[Plan]:
    """Relaxation for a system that forgets its past, and shooting for a linear one."""
    unit, trial = pilot.prices.width * pilot.workers, pilot.steps // _TRIAL
    longest = pilot.steps // unit
    if not (trial and longest and costs.passes(longest, 1, 1 + _UNSURE, False) * 1.1 < bound):
        return
    left, bend = pilot.response(trial)
    if left < 1e-2:
        memory = 1.5 * trial * math.log(pilot.eps) / math.log(max(left, pilot.eps))
        slices = unit * min(max(int(longest / memory / 16), 1), 4 * pilot.ranks)
        count = 1 + memory * slices / pilot.steps
        seconds = costs.passes(pilot.steps // slices, count, count + _UNSURE, False)
        reason = f"the system forgets its past within {memory:.0f} steps"
        yield Plan(seconds, Relaxation(slices, round(memory)), reason, math.ceil(count) + 3)
    elif bend < min(1e3 * pilot.eps * math.sqrt(trial), 1e-9) and left < 1e3:
        slices = unit * 2
        jacobians = costs._replace(gradient=True).passes(longest // 2, 1, pilot.size, False)
        seconds = costs.passes(longest // 2, 2, 2, False) + jacobians - _SETUP
        yield Plan(seconds, LinearShooting(slices), "the system is linear", 8)
