"""Plain states at known indices, kept after their tape is gone."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._comm.channel import Channel
from tapebraid._vectors.space import Data, Space

Indices = NDArray[np.int64]


class Trajectory:
    """This rank's states, in pieces that each hold evenly spaced points."""

    def __init__(self, *pieces: tuple[range, Data]) -> None:
        self._pieces = [piece for piece in pieces if piece[0]]

    def add(self, points: range, data: Data) -> None:
        self._pieces.append((points, data))

    def pieces(self) -> Iterable[tuple[range, Data]]:
        return self._pieces

    def in_order(self) -> Iterator[tuple[int, Data]]:
        """Each index with its state, as a block of one point."""
        places = sorted(
            (index, piece, row)
            for piece, (points, _) in enumerate(self._pieces)
            for row, index in enumerate(points)
        )
        for index, piece, row in places:
            yield index, self._pieces[piece][1][row : row + 1]

    def take(self, space: Space, wanted: Indices) -> tuple[NDArray[np.bool_], Data]:
        """A block for the sorted indices `wanted`, and which of its rows this rank could fill."""
        found, out = np.zeros(len(wanted), bool), space.empty(len(wanted))
        for points, data in self.pieces() if len(wanted) else ():
            held = as_indices(points)
            places = np.minimum(np.searchsorted(wanted, held), len(wanted) - 1)
            hit = wanted[places] == held
            out[places[hit]] = data if hit.all() else data[hit]
            found[places[hit]] = True
        return found, out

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
