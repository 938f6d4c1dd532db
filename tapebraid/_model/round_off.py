"""What sequential stepping itself may lose, relative to the states. An iteration may stop there."""

import math
from typing import NamedTuple


class RoundOff(NamedTuple):
    """On a grid of `steps` steps, at the precision `eps`."""

    eps: float
    steps: int

    @property
    def whole(self) -> float:
        """It builds up along a trajectory like a random walk."""
        return 16 * self.eps * math.sqrt(self.steps)

    @property
    def likely(self) -> float:
        """`whole` has a margin, within which an error may still be the iteration's own."""
        return self.whole / 8

    def interval(self, length: int) -> float:
        return 2 * self.eps * length

    def drift(self, length: int) -> float:
        """For an interval, if the errors of all intervals are alike and so add up."""
        return 20 * self.whole / (self.steps // length + 1)
