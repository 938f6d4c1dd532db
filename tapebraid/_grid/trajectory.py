"""Plain states at known indices, kept after their tape is gone."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import starmap
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._comm.channel import Channel
from tapebraid._engines.chains import Chains, Indices
from tapebraid._vectors.space import Data, Space


class Trajectory:
    """This rank's states, in pieces that each hold evenly spaced points.

    The others belong to chains, which may have to recompute them whenever they are read.
    """

    def __init__(self, *pieces: tuple[range, Data]) -> None:
        self._pieces = [piece for piece in pieces if piece[0]]
        self._chains: list[Chains] = []

    def __reduce__(self) -> Any:
        return Trajectory, tuple(self.pieces())

    def add(self, points: range, data: Data) -> None:
        self._pieces.append((points, data))

    def add_chains(self, chains: Chains) -> None:
        self._chains.append(chains.for_reading())

    def pieces(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        """All, or at least those that hold the sorted indices `wanted`."""
        yield from self._pieces
        for chains in self._chains:
            yield from chains.states(wanted)

    def in_order(self) -> Iterator[tuple[int, Data]]:
        """Each index with its state, as a block of one point."""

        def points(held: range, data: Data) -> Iterator[tuple[int, Data]]:
            return ((index, data[row : row + 1]) for row, index in enumerate(held))

        sources = [*starmap(points, self._pieces), *(chains.in_order() for chains in self._chains)]
        return heapq.merge(*sources, key=itemgetter(0))

    @property
    def is_checkpointed(self) -> bool:
        """Whether reading its states takes every step again."""
        return any(chains.is_checkpointed for chains in self._chains)

    def take(self, space: Space, wanted: Indices) -> tuple[NDArray[np.bool_], Data]:
        """A block for the sorted indices `wanted`, and which of its rows this rank could fill."""
        found, out = np.zeros(len(wanted), bool), space.empty(len(wanted))
        for points, data in self.pieces(wanted) if len(wanted) else ():
            held = as_indices(points)
            places = np.minimum(np.searchsorted(wanted, held), len(wanted) - 1)
            hit = wanted[places] == held
            out[places[hit]] = data if hit.all() else data[hit]
            found[places[hit]] = True
        return found, out

    def at_hand(self) -> Iterator[tuple[range, Data]]:
        """Pieces from all along this rank's stretch, which cost little to read."""
        yield from self._pieces
        for chains in self._chains:
            yield from chains.landmarks()

    def nearest(self, space: Space, wanted: range) -> tuple[range, Data]:
        """The points of `wanted` in this rank's stretch, each with the nearest state `at_hand`.

        A state need not be the one at its point. It only has to be typical of that time.
        """
        out, distances = space.empty(len(wanted)), [math.inf] * len(wanted)
        for points, data in self.at_hand():
            reach = max(points.step, wanted.step) // 2
            first = bisect_left(wanted, points[0] - reach)
            for i in range(first, bisect_right(wanted, points[-1] + reach)):
                row = min(max(round((wanted[i] - points[0]) / points.step), 0), len(points) - 1)
                if (distance := abs(points[row] - wanted[i])) < distances[i]:
                    out[i : i + 1], distances[i] = data[row : row + 1], distance
        found = [i for i, distance in enumerate(distances) if distance < math.inf]
        if not found:
            return range(0), out[:0]
        for i in range(found[0], found[-1]):  # A point may lie between two pieces.
            if distances[i] == math.inf:
                out[i : i + 1] = out[i - 1 : i]
        own = slice(found[0], found[-1] + 1)
        return wanted[own], out[own]

    def gather(self, channel: Channel, space: Space, wanted: Indices) -> Data | None:
        """The states at the sorted indices `wanted`, from whichever rank holds them. Collective.

        Ranks may want different indices. If one is held nowhere, all ranks get None.
        """
        found, out = self.take(space, wanted)
        missing: Any = channel.allreduce(wanted[~found], np.union1d)
        if len(missing):
            have, offered = self.take(space, missing)
            parts = channel.allgather((missing[have], space.pack(offered[have])))
            if not np.isin(missing, np.concatenate([indices for indices, _ in parts])).all():
                return None
            for indices, packed in parts:
                useful = np.isin(indices, wanted[~found])
                out[np.searchsorted(wanted, indices[useful])] = space.unpack(packed)[useful]
        return out


def as_indices(points: range) -> Indices:
    return np.arange(points.start, points.stop, points.step, dtype=np.int64)
