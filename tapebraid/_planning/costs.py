"""A model of the seconds that a method takes on some ranks.

Each operation of a method advances some independent chains of steps: one in a sweep, and one for
each interval in a relaxation. Ranks share the chains, never the steps of one chain. So an iteration
keeps each rank **busy** for a while, and its sweep takes a further time to **fill** the pipeline,
from the first rank to the last. That time is paid in every iteration, or if the iterations are
pipelined, only once each way.

The default method is chosen by prices that never come from a clock, so the same problem always gets
the same method and the same digits. `predict_speedup` puts measured prices into the same model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tapebraid._engines.budget import SMALL
from tapebraid._engines.kernel import Prices
from tapebraid._engines.python.chebyshev import chebyshev_prices
from tapebraid._grid.gathering import HOP, MESSAGE, sweep_group
from tapebraid._methods.method import Method, Operation
from tapebraid._planning.pipeline import Convergence, Pace
from tapebraid._vectors.space import Data

_OPERATION = 2.7e-4
"""The library's own seconds for one operation of a grid."""
_SETUP = 5.5e-3
"""The library's seconds for the trial runs, and for judging whether an iteration has converged."""
_EXCHANGES = 12, 3
"""The sums over all ranks that any solve makes, and those that judge an iteration."""
_CHAIN, _ENTRY = 6e-8, 4e-9
"""The library's seconds in each pass: for each chain, and for each entry of a table in p."""
_BYTE = 1.5e-10
"""The library's seconds in each operation for each byte of a state, in copies, sums and norms."""
_CYCLES = 12
"""The iterations that MGRIT usually needs, for the state and for the adjoint each."""
_TRIAL_SLICES = 8
_KEPT_BYTES = 64
"""The adjoint of a compiled chain takes the steps again, unless a state is as small as this."""
_FEWEST_IN_LANES = 3
_MANY_RANKS, _LEAST_WAIT = 16, 1e-2
"""On fewer ranks, a wait of fewer seconds is not worth other iterations than one rank takes."""


class PassTime(NamedTuple):
    """The seconds of one pass of a method. Each is a pair: forwards and backwards."""

    busy: Data
    fill: Data


@dataclass(frozen=True)
class CostModel:
    """Prices the passes over one grid on some ranks."""

    steps: int
    nbytes: int
    """The size of a state."""
    prices: Prices
    """Those of a fine step with its objective."""
    ranks: int
    threads: int
    gradient: bool
    latency: float = 2e-6
    bandwidth: float = 1e10
    most_points: float = math.inf
    """For how many C-points a rank has memory."""
    gathers: bool = True
    """Whether a sweep may be left to a few of the ranks."""
    measured: Mapping[int, Prices] = field(default_factory=dict, hash=False)
    """By level, prices that take the place of those which are modelled."""

    @property
    def workers(self) -> int:
        return self.ranks * (self.threads if self.prices.threaded else 1)

    # Sequential stepping

    @property
    def sequential(self) -> float:
        """On one rank."""
        ahead, back = self.prices.alone
        again = self.repeats_steps(in_sequence=True)
        return self.steps * (ahead + self.gradient * (back + ahead * again))

    @property
    def handing_on(self) -> float:
        """The seconds that sequential stepping loses by handing the state from rank to rank."""
        hops = min(self.ranks, self.steps) - 1
        return hops * (1 + self.gradient) * self._hop + _EXCHANGES[0] * self._exchange

    def repeats_steps(self, *, in_sequence: bool) -> bool:
        """Whether the adjoint takes the steps again: in sequential stepping, or in an iteration."""
        if in_sequence:
            return self.steps * self.nbytes > SMALL
        return self.prices.allows_trials and self.nbytes > _KEPT_BYTES

    def sweep(self, steps: int) -> float:
        return steps * self.prices.alone[0]

    # Messages

    @property
    def _hop(self) -> float:
        return HOP + self.latency + self.nbytes * (1 / self.bandwidth + _BYTE)

    @property
    def _exchange(self) -> float:
        """The seconds of a sum over all ranks, up a binomial tree and down again."""
        return 2 * (MESSAGE + self.latency) * math.log2(self.ranks)

    @property
    def _decision(self) -> float:
        """The seconds in which the ranks judge an iteration. They exchange a few states for it."""
        wire = self.nbytes * (1 / self.bandwidth + _BYTE) * 2 * math.log2(self.ranks)
        return _EXCHANGES[1] * (self._exchange + wire)

    @property
    def setup(self) -> float:
        # Ranks share the trials.
        return _SETUP / min(self.ranks, 2) + _EXCHANGES[0] * self._exchange

    # One iteration

    def _prices_of(self, operation: Operation) -> Prices:
        if operation.level in self.measured:
            return self.measured[operation.level]
        prices = self.prices
        if operation.calls > 1:
            return chebyshev_prices(prices, operation.stride, held=operation.is_sweep)
        if self.repeats_steps(in_sequence=False) and not operation.is_sweep:
            alone, wide = ((a, a + b) for a, b in (prices.alone, prices.wide))
            return prices._replace(alone=alone, wide=wide)
        if operation.is_sweep and operation.level:
            return prices._replace(alone=(prices.alone[0], prices.again * prices.alone[1]))
        return prices

    def _operation(self, operation: Operation) -> PassTime:
        prices, ranks, length, steps = self._prices_of(operation), self.ranks, *operation[-2:]
        alone, wide = np.array(prices.alone), np.array(prices.wide)
        own = _OPERATION + prices.tables * _ENTRY
        if operation.is_sweep:
            group = sweep_group(ranks, steps, self.nbytes, alone[0]) if self.gathers else 1
            sweeping, each = min(-(-ranks // group), steps), alone + self.nbytes * _BYTE
            share = steps / sweeping
            own += 2 * math.log2(group) * (MESSAGE + self.latency)
            own += 2 * (group > 1) * share * self.nbytes * (1 / self.bandwidth + _BYTE)
            return PassTime(own + share * each, (steps - share) * each + (sweeping - 1) * self._hop)
        chains = -(-steps // length)
        side_by_side = -(-chains // self.workers)
        each = side_by_side * alone
        if side_by_side >= _FEWEST_IN_LANES:
            each = prices.call + -(-side_by_side // prices.width) * prices.width * wide
        own += -(-chains // ranks) * (_CHAIN + self.nbytes * _BYTE)
        # With more ranks than chains, each chain is handed from rank to rank.
        own += max(min(ranks / chains, length) - 1, 0) * self._hop
        return PassTime(own + length * each, np.zeros(2))

    def iteration(self, operations: Sequence[Operation]) -> PassTime:
        parts = [self._operation(operation) for operation in operations if operation.steps]
        return PassTime(*np.sum(parts or np.zeros((1, 2, 2)), axis=0))

    def pace(self, operations: Sequence[Operation], expected: Convergence | None) -> Pace | None:
        """None if waiting for all ranks after each iteration takes less than the iteration does."""
        if self.ranks == 1 or not any(operation.is_sweep for operation in operations):
            return None
        (busy, fill), ways = self.iteration(operations), slice(1 + self.gradient)
        wait = float((fill[ways] + self._decision).sum())
        if wait < busy[ways].sum() or (self.ranks < _MANY_RANKS and wait < _LEAST_WAIT):
            return None
        return Pace(wait / float(busy[ways].sum()), expected)

    # A whole solve

    def passes(
        self, operations: Sequence[Operation], forward: float, backward: float, pipelined: bool
    ) -> float:
        """The seconds of a solve that takes so many passes `forward` and `backward`."""
        busy, fill = self.iteration(operations)
        counts = np.array([forward, backward * self.gradient])
        waits = np.minimum(counts, 1) if pipelined else counts
        guess = self.iteration([operation for operation in operations if operation.is_sweep])
        first = guess.busy[0] + guess.fill[0] * (not pipelined)
        return float(self.setup + first + counts @ busy + waits @ (fill + self._decision))

    def fixed_passes(self, method: Method, forward: float, backward: float) -> float:
        """`passes` of a method that is expected to need so few that they are not pipelined."""
        return _fixed_passes(self, method, forward, backward) if self._fits(method) else math.inf

    def converging(self, operations: Sequence[Operation], counts: tuple[int, int]) -> float:
        """`passes` of an iteration that needs these `counts` of them, and pipelines if it pays."""
        if (pace := self.pace(operations, None)) is None:
            return self.passes(operations, *counts, False)
        backward = counts[1] + pace.margin - 1  # The guess at the adjoint spares a pass.
        return self.passes(operations, counts[0] + pace.margin, backward, True)

    def solving(self, method: Method, convergence: Convergence, rtol: float) -> float:
        if not self._fits(method):
            return math.inf
        return self.converging(method._operations(self.steps), convergence.passes(rtol))

    def trials(self, spacing: int) -> float:
        """About the seconds of the trials that lead to slices of `spacing` steps."""
        return self.sweep(_TRIAL_SLICES * spacing)

    def as_usual(self, method: Method) -> float:
        """For MGRIT where no trial can be made: the seconds if it converges as it usually does."""
        if not self._fits(method):
            return math.inf
        retracing = method._outline(self.steps).depth * self.prices.retrace
        return self.converging(method._operations(self.steps), (_CYCLES, _CYCLES)) + retracing

    def _fits(self, method: Method) -> bool:
        return self.steps // method.spacing(self.steps) // self.ranks + 1 <= self.most_points

    @property
    def is_trifling(self) -> bool:
        """Whether the library's own time for MGRIT would be more than all steps take."""
        return self.sequential <= _CYCLES * _OPERATION

    @property
    def extra_reversals(self) -> float:
        """The expected number of further reverse passes, if the guess at the adjoint is poor.

        That is likely for a step that reads data, which may change abruptly within a slice.
        """
        return 0.2 if self.prices.autonomous else 1.0


@lru_cache(maxsize=256)
def _fixed_passes(costs: CostModel, method: Method, forward: float, backward: float) -> float:
    """A short solve would otherwise spend a tenth of its time on the same sums each time."""
    return costs.passes(method._operations(costs.steps), forward, backward, False)
