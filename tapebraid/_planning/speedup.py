"""A model of the time that the same iterations would take on other ranks.

Each operation of a method advances some independent chains of steps: one in a sweep, one for each
interval in a relaxation. Ranks share the chains, never the steps of one chain. So a sweep stays
serial and gains a message at every boundary, while a relaxation's batches shrink until their
fixed cost is all that is left.
"""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from tapebraid._engines.kernel import Spent
from tapebraid._grid.partition import sweep_group
from tapebraid._planning.measured import MeasuredCosts, Usage, total
from tapebraid._planning.plan import Forecast

NODE = 5e-5
"""The library's own seconds around one call of a kernel, with its share of the tape."""
HANDLING = 2e-5
"""The library's own seconds for sending and receiving one message."""
CALL = 2e-4
"""The seconds of a call of compiled code, however few steps it takes, with caches gone cold."""
_LONG = 8
"""A sweep needs this many points in each call for its time to show the cost of a point."""
_DIRECTIONS = (("apply", "scan"), ("adjoint", "scan_adjoint"))


class Price(NamedTuple):
    """A function's seconds, on one level and in one direction."""

    fixed: float
    """For each batch."""
    point: float
    """For each point in a batch."""
    single: float
    """For each point in a sweep."""
    batch_points: int
    chained: bool = False

    def lockstep(self, chains: int, length: float) -> float:
        """The time in which one rank advances `chains` chains by `length` steps each."""
        if self.chained:
            return self.fixed + NODE + length * max(self.single, chains * self.point)
        if chains == 1 or (chains <= 4 and length >= 16):  # these are swept one by one
            return chains * (NODE + length * self.single)
        return length * self.batches(chains)

    def batches(self, points: int) -> float:
        return -(-points // self.batch_points) * self.fixed + points * self.point + NODE


def speedup(
    costs: MeasuredCosts,
    ranks: Any,
    latency: float,
    bandwidth: float,
    forecast: Forecast | None = None,
) -> Any:
    """The time of sequential stepping, over that of the solve on each of `ranks`.

    `forecast` is that of the solve's `Plan`.
    """
    counts = _checked(ranks, latency, bandwidth)
    message = HANDLING + latency + costs.nbytes / bandwidth
    inside = costs.step.everything.seconds + costs.objective.everything.seconds
    if forecast is not None:
        values = np.reshape([forecast(int(n), message, inside) for n in counts.flat], counts.shape)
    elif costs.spacing > costs.steps:  # the solve is itself sequential, and ranks take turns
        alone = costs.serial + costs.rest + inside
        sweeps = sum(_spent(costs.step, direction, 0).points > 0 for direction in _DIRECTIONS)
        values = alone / (alone + sweeps * (np.minimum(counts, costs.steps) - 1.0) * message)
    else:
        times = [_parallel(costs, int(n), message, HANDLING + latency) for n in counts.flat]
        values = _sequential(costs) / np.reshape(times, counts.shape)
    return values if counts.ndim else float(values)


def _sequential(costs: MeasuredCosts) -> float:
    """One sweep in each direction that the solve took, and the objective at every point."""
    seconds = costs.serial
    for direction in _DIRECTIONS:
        if _spent(costs.step, direction, 0).points:
            seconds += costs.steps * _price(costs.step, direction, 0).single
            # An objective that is compiled with the step is hardly called by itself.
            points = min(_spent(costs.objective, direction, 0).points, costs.steps + 1)
            seconds += _price(costs.objective, direction, 0).batches(points)
    return seconds


def _parallel(costs: MeasuredCosts, ranks: int, message: float, hop: float) -> float:
    """`message` is the time of one that carries a state, and `hop` of one in a reduction."""
    step, intervals = costs.step, -(-costs.steps // costs.spacing)
    calls = step.everything.calls + costs.objective.everything.calls
    shared = max(costs.rest - calls * NODE, 0.0)  # the calls are counted anew below
    seconds = costs.serial + shared / min(ranks, intervals)
    seconds += costs.reductions * 2 * math.ceil(math.log2(min(ranks, costs.steps))) * hop
    for direction in _DIRECTIONS:
        for (level, chains, steps), count in costs.passes.items():
            # A tape may be played any number of times, and the first guess is never played.
            forward = _spent(step, _DIRECTIONS[0], level).points
            if repeats := count * _spent(step, direction, level).points / max(forward, 1):
                price = _price(step, direction, level)
                sweep = chains == 1 and costs.gathers
                group = sweep_group(ranks, steps, costs.nbytes) if sweep else 1
                seconds += repeats * _pass(price, level, chains, steps, -(-ranks // group), message)
                if group > 1:  # to and from a group's first rank, through a tree
                    moved = (message - hop) * steps * group / ranks
                    seconds += repeats * 2 * (math.log2(group) * (hop + NODE) + moved)
        price, share = _price(costs.objective, direction, 0), -(-intervals // ranks)
        rounds, width = (costs.spacing, share) if share > 4 else (share, costs.spacing)
        once = rounds * price.batches(width)
        seconds += once * _spent(costs.objective, direction, 0).points / (costs.steps + 1)
    return seconds


def _pass(price: Price, level: int, chains: int, steps: int, ranks: int, message: float) -> float:
    length = steps / chains
    seconds = price.lockstep(-(-chains // ranks), length)
    if ranks > chains:  # each chain is handed from rank to rank, and each makes a call
        return seconds + min(ranks / chains - 1, length) * (message + price.lockstep(1, 0))
    if ranks > 1:  # one chain runs in from the rank before; on the finest level, by one step
        seconds += message + price.lockstep(1, length / 2 if level else 1)
    return seconds


def _spent(usage: Usage, direction: tuple[str, str], level: int) -> Spent:
    return total(usage.of(operation, level) for operation in direction)


def _price(usage: Usage, direction: tuple[str, str], level: int) -> Price:
    if not usage.fixed:
        _, points, seconds = _spent(usage, direction, level)
        return Price(0.0, seconds / max(points, 1), seconds / max(points, 1), 1)
    batch, scan = direction
    fixed, point = _batch_costs(usage, batch, level)
    swept = [n for op, n in usage.spent if op == scan]
    long = [n for n in swept if usage.of(scan, n).points >= _LONG * usage.of(scan, n).calls]
    if long:
        # A level that was never swept is like the nearest that was, unless its states are larger.
        nearest = min(long, key=lambda n: abs(n - level))
        spent = usage.of(scan, nearest)
        if usage.chained:
            single = _per_step(spent)
        else:
            theirs = _batch_costs(usage, batch, nearest)[1] or point
            single = spent.seconds / spent.points + max(point - theirs, 0.0)
    else:
        _, points, seconds = total(usage.of(scan, n) for n in swept)
        single = min(fixed + point, seconds / points if points else math.inf)
    return Price(fixed, point or single, single, usage.batch_points, usage.chained)


def _per_step(spent: Spent) -> float:
    """The seconds of a compiled step. At most half of the time is put down to the calls."""
    return max(spent.seconds - spent.calls * CALL, spent.seconds / 2) / max(spent.points, 1)


def _batch_costs(usage: Usage, operation: str, level: int) -> tuple[float, float]:
    """Seconds for each batch and for each point that add up to the time spent."""
    calls, points, seconds = spent = usage.of(operation, level)
    if usage.chained:  # even the quickest call may have taken thousands of steps
        return CALL, _per_step(spent)
    if not points:
        return usage.fixed.get(operation, 0.0), 0.0
    # The quickest call held a point too: for a large state, that is nearly all of its time.
    quickest = min(usage.fixed.get(operation, 0.0), seconds / calls)
    point = (seconds - calls * quickest) / (points - calls) if points > calls else seconds / points
    return max(quickest - point, 0.0), point


def _checked(ranks: Any, latency: Any, bandwidth: Any) -> np.ndarray:
    counts = np.asarray(ranks)
    if counts.size and counts.dtype.kind not in "iu":
        raise TypeError(f"ranks must be a whole number or an array of them, not {ranks!r}.")
    if (counts < 1).any():
        raise ValueError(f"ranks must be at least 1, not {ranks!r}.")
    if not (isinstance(latency, numbers.Real) and 0 <= float(latency) < math.inf):
        raise ValueError(f"latency must be seconds, 0 or more, such as 2e-6, not {latency!r}.")
    if not (isinstance(bandwidth, numbers.Real) and float(bandwidth) > 0):
        raise ValueError(f"bandwidth must be bytes per second, such as 1e10, not {bandwidth!r}.")
    return counts
