"""How opaque states are stored: as the buffers that the user's `VectorSpace.pack` returns.

Only the problem's own space can unpack them, so they stay packed until a solve uses the file.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._engines.chains import Indices
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory
from tapebraid._restart.archive import Members
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space


def describe(space: Space) -> dict[str, Any]:
    """The dtype and shape of the packed zero vector, by which opaque spaces are compared."""
    [zero] = space.pack(space.zeros(1))
    return {"kind": "opaque", "dtype": zero.dtype.name, "shape": list(zero.shape)}


def encode(name: str, buffers: Sequence[Data]) -> dict[str, Data]:
    """The members for `buffers`: all their entries in a row, and the shape of each buffer."""
    forms = {(buffer.dtype, buffer.ndim) for buffer in buffers}
    if len(forms) > 1 or buffers[0].dtype.hasobject:
        found = ", ".join(sorted(f"{ndim}-D {dtype}" for dtype, ndim in forms))
        raise TypeError(
            "To be saved, every state must pack to numbers of one dtype and one number of axes, "
            f"but pack returned {found}."
        )
    return {
        f"{name}/packed": np.concatenate([buffer.ravel() for buffer in buffers]),
        f"{name}/shapes": np.array([buffer.shape for buffer in buffers], np.int64),
    }


class Buffers(Trajectory):
    """States that are unpacked only when they are asked for, so each rank unpacks only its own."""

    def __init__(self, name: str, points: range, arrays: Members) -> None:
        super().__init__()
        flat, shapes = arrays[f"{name}/packed"], arrays[f"{name}/shapes"]
        if len(shapes) != len(points):
            raise ValueError(f"{name} has {len(shapes)} points in place of {len(points)}")
        ends = np.cumsum(shapes.prod(axis=1))
        if flat.shape != (ends[-1],) or (shapes < 0).any():
            raise ValueError(f"the shapes of {name} do not fit its {flat.size} packed entries")
        flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
        parts = zip(points, np.split(flat, ends[:-1]), shapes, strict=True)
        self._buffers = {index: part.reshape(shape) for index, part, shape in parts}

    def take(self, space: Space, wanted: Indices) -> tuple[NDArray[np.bool_], Data]:
        found, out = np.isin(wanted, list(self._buffers)), space.empty(len(wanted))
        out[found] = space.unpack([self._buffers[index] for index in wanted[found].tolist()])
        return found, out


@dataclass(frozen=True)
class PackedSnapshot(Snapshot):
    """A snapshot of opaque states.

    Its `space` is a placeholder until `fitted` gives the real one.
    """

    packing: str = ""
    """What `words` says of the space that wrote the file."""

    def fitted(self, t: Data, space: Space, p_space: ArraySpace) -> Snapshot:
        ours = words(describe(space)) if isinstance(space, OpaqueSpace) else repr(space)
        if ours != self.packing:
            raise self.misfit("state", self.packing, ours)
        return Snapshot.fitted(replace(self, space=space), t, space, p_space)


def words(packing: dict[str, Any]) -> str:
    """The result of `describe` as a phrase, for comparisons and for error messages."""
    return f"an opaque vector that packs to {packing['dtype']}{packing['shape']}"
