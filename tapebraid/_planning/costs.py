"""A model of the seconds that a method will take, by which the default is chosen.

It never looks at a clock, so the same problem always gets the same method and the same digits.
"""

import math
from typing import NamedTuple

from tapebraid._engines.kernel import Prices
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT

_PASS, _MESSAGE = 4e-4, 5e-5
"""The library's own seconds for each pass of each level, and for a message and its answer."""
SETUP = 5.5e-3
"""The library's seconds for the trial runs, and for judging whether an iteration has converged."""
_CHAIN, _ENTRY = 6e-8, 4e-9
"""The library's seconds in each pass: for each slice, and for each entry of a table in p."""
_CYCLES = 12
"""The iterations that MGRIT usually needs, for the state and for the adjoint each."""


class Proposal(NamedTuple):
    """A method with its expected seconds. For the other fields, see `Plan`."""

    seconds: float
    method: Method
    reason: str
    iterations: int | None = None
    reach: float = math.inf


class CostModel(NamedTuple):
    """Prices the passes over one grid on some workers."""

    steps: int
    prices: Prices
    ranks: int
    workers: int
    gradient: bool
    message: float = _MESSAGE
    most_points: float = math.inf
    """For how many C-points a rank has memory."""

    def _fits(self, spacing: int) -> bool:
        return self.steps // spacing // self.ranks + 1 <= self.most_points

    @property
    def sequential(self) -> float:
        return self.steps * self._both(self.prices.alone, 1, 1)

    @property
    def handing_on(self) -> float:
        """The seconds that sequential stepping loses by handing the state from rank to rank."""
        return 2 * _PASS * (1 + self.gradient) * (self.ranks - 1)

    @property
    def is_trifling(self) -> bool:
        """Whether the library's own time for MGRIT would be more than all steps take."""
        return self.sequential <= _CYCLES * _PASS

    @property
    def extra_reversals(self) -> float:
        """The expected number of further reverse passes, if the guess at the adjoint is poor.

        That is likely for a step that reads data, which may change abruptly within a slice.
        """
        return 0.2 if self.prices.autonomous else 1.0

    def sweep(self, steps: int) -> float:
        return steps * self.prices.alone[0]

    @property
    def _pass(self) -> float:
        return _PASS * (1 + (self.ranks > 1))  # On ranks, a chain is cut at each end of a stretch.

    @property
    def _exchange(self) -> float:
        """The seconds of a sum over all ranks, up a binomial tree and down again."""
        return self.message * math.log2(self.ranks)

    def _both(self, pair: tuple[float, float], forward: float, backward: float) -> float:
        """The seconds of so many steps each way, at the `pair` of prices."""
        return forward * pair[0] + self.gradient * backward * pair[1]

    def passes(self, stride: int, forward: float, backward: float, coarse: bool) -> float:
        """The seconds of so many `forward` and `backward` passes over slices of `stride` steps.

        With `coarse`, each pass also sweeps the coarse grid of their ends, as Parareal does.
        """
        if not self._fits(stride):
            return math.inf
        prices, chains = self.prices, self.steps // stride
        rounds = math.ceil(chains / (prices.width * self.workers)) * prices.width * stride
        seconds = SETUP + rounds * self._both(prices.wide, forward + self.gradient, backward)
        count = forward + self.gradient * backward
        seconds += count * (stride * prices.call + self._pass + 2 * self._exchange)
        seconds += count * (chains / self.ranks * _CHAIN + prices.tables * _ENTRY * (1 + coarse))
        if coarse:
            seconds += chains * self._both(prices.alone, forward + 1, backward + 1)
            seconds += count * (self._pass + 2 * self._exchange)
        return seconds

    def mgrit(self, method: MGRIT) -> float:
        if not self._fits(method.spacing(self.steps)):
            return math.inf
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

    def multigrid(self) -> Proposal:
        """The best hierarchy for these ranks: the more there are, the fewer levels pay."""
        methods = [MGRIT()]
        if self.ranks > 1:
            first = 2 ** round(math.log2(max(self.steps / self.workers / 64, 1)))
            methods += [
                MGRIT(coarsening=(m, 4, 4, 4), relaxation="F") for m in (8, 16) if m <= first
            ]
        best = min(methods, key=self.mgrit)
        return Proposal(self.mgrit(best), best, "its relaxation takes many steps at once")

    def forecast(self, ranks: int, message: float, measured: float) -> float:
        """A `Forecast` for MGRIT. The prices are scaled to the `measured` sequential seconds."""
        prices, scale = self.prices, measured / self.sequential
        alone, wide = ((scale * a, scale * b) for a, b in (prices.alone, prices.wide))
        prices = prices._replace(alone=alone, wide=wide, call=scale * prices.call)
        ranks = min(ranks, self.steps)
        there = self._replace(prices=prices, ranks=ranks, workers=ranks, message=message)
        return measured / there._replace(most_points=math.inf).multigrid().seconds
