"""Gathers the iterates of a solve from its ranks, and writes them to a restart file."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel, connect
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._restart import archive, nests, packed
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space


def write(
    path: Any,
    snapshot: Snapshot,
    p: Data,
    objective: float | None,
    comm: Any,
    extra: Mapping[str, Data] | None = None,
) -> None:
    """Save the iterates in `snapshot`, with the block `p` and the value J of their solve.

    It is collective over `comm`. Only rank 0 writes, and it adds its own `extra` arrays.
    """
    with connect(comm, "result.save") as channel, channel.together():
        path = archive.as_path(path)
        channel.require_same(path=[path])
        space, count = snapshot.space, len(snapshot.t)
        parts = {
            "state": (snapshot.iterate, snapshot.spacing),
            "adjoint": (snapshot.adjoint, snapshot.spacing),
        }
        if (stride := _sample_stride(snapshot, channel)) is not None:
            parts["samples"] = (snapshot.states, stride)
        arrays = {"t": snapshot.t, **nests.encode("p", snapshot.p_space, p)}
        spacings = {}
        for name, (trajectory, spacing) in parts.items():
            if members := _collect(channel, name, space, trajectory, range(0, count, spacing)):
                arrays.update(members)
                spacings[name] = spacing
        statics: dict[str, Data] = {}
        if isinstance(space, ArraySpace):
            state = nests.describe(space, statics)
        else:  # On every rank, as the user's pack may be collective in space.
            state = packed.describe(space)
        if channel.rank == 0:
            extra = {name: np.asarray(array) for name, array in (extra or {}).items()}
            header = {
                "state": state,
                "p": nests.describe(snapshot.p_space, statics),
                "objective": objective,
                "levels": snapshot.levels,
                "spacing": {"state": snapshot.spacing, **spacings},
                "extra": list(extra),
            }
            arrays.update({f"extra/{i}": array for i, array in enumerate(extra.values())})
            archive.replace(path, {"header": np.array(json.dumps(header)), **arrays, **statics})


def _sample_stride(snapshot: Snapshot, channel: Channel) -> int | None:
    """The spacing of the extra states to save beside the C-points, or None to save none.

    They are needed where the C-points are few, as with `Sequential`. A solve with another method
    steps from the saved states to its own C-points, and from about √N states that is both quick and
    parallel. A run that recomputes its states has not kept these, and may have no memory for them.
    """
    stride = math.isqrt(len(snapshot.t) - 1)
    sparse = snapshot.spacing > 2 * stride
    return (
        stride if sparse and not channel.allreduce(snapshot.states.is_checkpointed, max) else None
    )


def _collect(
    channel: Channel, name: str, space: Space, trajectory: Trajectory, points: range
) -> dict[str, Data]:
    """Gather the states of `trajectory` at `points`, as members of the file. Collective.

    The result is empty on all ranks but 0, and there too if any of the states is missing.
    """
    held = [as_indices(own) for own, _ in trajectory.pieces()]
    mine = np.unique(np.concatenate([np.zeros(0, np.int64), *held]))
    mine = mine[mine % points.step == 0]
    message = (mine, space.pack(trajectory.take(space, mine)[1]))
    if channel.rank:
        channel.send(message, 0)
        return {}
    indices, blocks = zip(message, *map(channel.recv, range(1, channel.size)), strict=True)
    if not np.array_equal(np.concatenate(indices), as_indices(points)):
        return {}
    if isinstance(space, ArraySpace):
        return nests.encode(name, space, np.concatenate(blocks))
    return packed.encode(name, [buffer for block in blocks for buffer in block])
