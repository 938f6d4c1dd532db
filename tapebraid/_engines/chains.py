"""The one way to run steps, which every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tapebraid._engines.budget import Costs
from tapebraid._vectors.space import Data

Indices = NDArray[np.int64]
"""Sorted indices of time points on the finest grid."""

Destination = tuple[Data, bool]
"""A block for a cotangent, and whether to add to it. If not, every entry must be written."""


class Bars(NamedTuple):
    """The cotangents of chains: three that a reversal is given, and three that it gives."""

    total: float
    """That of the objective's sum."""
    states: Data | None
    ends: Data | None
    u: Destination
    g: Destination | None
    p: Data
    """It is always added to."""


class Keep(IntEnum):
    """What a forward run must leave possible. Each level includes those before it."""

    NOTHING = 0
    LANDMARKS = 1
    """Reading `landmarks`, which must then include the `kept_landmarks` on the way."""
    STATES = 2
    """Reading the states that were stepped from."""
    DERIVATIVES = 3
    """`vjp` and `jvp`."""


class Chains(ABC):
    """k independent chains of m steps u ← Φ(u, p) + g.

    An objective may be summed along the way, at every state that is stepped from. Chains with an
    objective are on the finest level and have no forcing g.

    `u` and `ends` are blocks of k states. `g` and `states` have shape (k, m, ...), with an entry
    for the point at which each step arrives. None stands for zero, or for a result that is not
    wanted. Derivatives have the shapes of the values that they belong to.
    """

    counts_index_zero = False
    """Whether the sum includes the objective at index 0, which is told that dt is 0."""
    is_checkpointed = False
    """Whether `states` has to take every step again, from the first."""
    steps_in_place = False
    """Whether `forward` needs room for only a few states, if it keeps no more than landmarks."""

    # What `Kernel.chains` tell of their memory, before they run

    footprint = 0
    """The bytes that they must store for their derivatives."""
    cached = 0
    """The bytes that they store besides, to spare the reversal some steps. It is bounded."""
    costs = Costs(0, 0)
    """Those of a single chain after `store_all`."""

    def store_all(self) -> None:
        """Have a single chain store all that its reversal needs, so that it takes no step again."""
        return None

    # Running

    @abstractmethod
    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        """Step from `u`, fill `states` and `ends`, and return the sum of the objective."""

    @abstractmethod
    def resume(self, u: Data) -> None:
        """Prepare for `vjp` or `jvp` as `forward` would, without forcing and without results."""

    def anticipate(self) -> None:
        """Do now, and keep, what `vjp` would have to compute before it can use its cotangents."""
        return None

    @abstractmethod
    def vjp(self, bars: Bars) -> None:
        """Reverse the steps."""

    @abstractmethod
    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        """Add to `dstates` and `dends`, and return the tangent of the objective's sum."""

    @abstractmethod
    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        """The states that were stepped from, in pieces: all, or at least those `wanted`."""

    @abstractmethod
    def stored(self) -> Iterator[Data]:
        """The arrays that it keeps alive."""

    def in_order(self) -> Iterator[tuple[int, Data]]:
        """Each of `states` as a block of one point, with its index, in order of time."""
        for points, block in self.states():
            yield from ((index, block[row : row + 1]) for row, index in enumerate(points))

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        """Some states from all along the chains, by the cheapest means."""
        return self.states()

    def for_reading(self) -> "Chains":
        """A copy that keeps only what `states` needs."""
        return copy(self)
