"""What sequential stepping itself may lose, relative to the states. An iteration may stop there."""

import math
from typing import NamedTuple


class RoundOff(NamedTuple):
    """On a grid of `steps` steps, at the precision `eps`."""

    eps: float
    steps: int

    @property
    def whole(self) -> float:
        """A bound for a whole trajectory, along which round-off builds up like a random walk."""
        return 16 * self.eps * math.sqrt(self.steps)

    @property
    def likely(self) -> float:
        """`whole` without its safety margin. An error between the two may be the iteration's."""
        return self.whole / 8

    def interval(self, length: int) -> float:
        """A bound for `length` steps."""
        return 2 * self.eps * length

    def drift(self, length: int) -> float:
        """The error of each interval at which all of them, if alike, add up to 20 times `whole`."""
        return 20 * self.whole / (self.steps // length + 1)
