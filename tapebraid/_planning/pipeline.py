"""How many iterations to expect, and so how long the bursts of a pipelined iteration are."""

import math
from typing import NamedTuple

FEWEST_ADJOINTS = 4
"""A burst of the adjoint plays each of two tapes at least twice."""
_SLOWEST, _FASTEST = 0.7, 1e-6
"""Bounds on the rate that is extrapolated."""
_LONGEST = 24


class Convergence(NamedTuple):
    """The relative error of an iterate, and the factor by which each iteration reduces it."""

    error: float
    rate: float

    def iterations(self, target: float) -> int:
        """How many bring the error down to `target`."""
        if not self.error > target:
            return 0
        rate = max(self.rate, _FASTEST) if self.rate < _SLOWEST else _SLOWEST
        return math.ceil(math.log(target / min(self.error, 1e3)) / math.log(rate))

    def passes(self, rtol: float) -> tuple[int, int]:
        """How many passes forwards and backwards find a gradient to `rtol`, and confirm it.

        An iteration measures the iterate that it starts from, and the gradient is taken on two
        tapes. The first pass backwards only finds the slopes of the objective, and the second
        sweeps them along the coarse grid.
        """
        count = self.iterations(rtol)
        return count + 2, count + FEWEST_ADJOINTS


TYPICAL = Convergence(0.1, 0.1)
"""That of Chebyshev steps on a diffusive problem, and the assumption where nothing is known."""


class Pace(NamedTuple):
    """The lengths of the bursts of one method on one set of ranks."""

    depth: float
    """How many iterations take as long as it does to stop, add up, and fill the pipeline again."""
    expected: Convergence | None = None

    @property
    def margin(self) -> int:
        """The iterations that a burst takes beyond those expected, lest another is needed."""
        return max(int(math.log2(self.depth)) - 1, 0)

    def from_error(self, error: float) -> "Pace":
        return self._replace(expected=(self.expected or TYPICAL)._replace(error=error))

    def first_states(self, rtol: float) -> int:
        count = min((self.expected or TYPICAL).passes(rtol)[0] + self.margin, _LONGEST)
        # On a mere assumption, it risks no more than a further burst would cost.
        return count if self.expected else min(count, 2 + math.ceil(self.depth))

    def more_states(self, now: Convergence, rtol: float) -> int:
        return min(now.iterations(rtol) + 1 + self.margin, _LONGEST)

    def adjoints(self, iterations: int) -> int:
        """The adjoint converges as the states do, which have needed so many `iterations`."""
        return min(iterations + FEWEST_ADJOINTS + self.margin, _LONGEST)

    def more_adjoints(self, now: Convergence, rtol: float) -> int:
        return self.more_states(now, rtol) + 1
