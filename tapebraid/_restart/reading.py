"""Reads a restart file into an object that a solve takes as its guess."""

import json
from functools import partial
from typing import Any

from tapebraid._arguments import whole_number
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.timeline import Timeline
from tapebraid._restart import archive, nests, packed
from tapebraid._vectors.arrays import SCALARS


class Restart:
    """The contents of a restart file; see `load`."""

    def __init__(self, path: str, arrays: archive.Members) -> None:
        header = json.loads(arrays["header"].item())
        self.t = Timeline(arrays["t"]).t
        p_space = nests.space_of(header["p"], arrays, wide=True)
        self.p: Any = p_space.value(nests.decode("p", p_space, 1, arrays))
        self.objective = None if header["objective"] is None else float(header["objective"])
        self._extra = {name: arrays[f"extra/{i}"] for i, name in enumerate(header["extra"])}
        self._path = path

        state = header["state"]
        opaque = state["kind"] == "opaque"
        space = SCALARS if opaque else nests.space_of(state, arrays)
        spacing = {name: whole_number(m, "spacing", 1) for name, m in header["spacing"].items()}
        if max(spacing.values()) >= 2**63:
            raise ValueError("a spacing exceeds 64 bits")

        def trajectory(name: str) -> Trajectory:
            if name not in spacing:
                return Trajectory()
            points = range(0, len(self.t), spacing[name])
            if opaque:
                return packed.Buffers(name, points, arrays)
            return Trajectory((points, nests.decode(name, space, len(points), arrays)))

        iterate = trajectory("state")
        make = partial(packed.PackedSnapshot, packing=packed.words(state)) if opaque else Snapshot
        self._snapshot: Snapshot = make(
            self.t,
            space,
            p_space,
            spacing["state"],
            whole_number(header["levels"], "levels", 0),
            iterate,
            trajectory("adjoint"),
            trajectory("samples") if "samples" in spacing else iterate,
            spacing.get("samples", spacing["state"]),
            f"The restart file {path}",
        )

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.10g}"
        return f"<Restart file {self._path}: {len(self.t) - 1} steps{objective}>"


def load(path: Any) -> Restart:
    """Read a file written by `Result.save` or ``minimize(checkpoint=...)``.

    Call it on every rank. The file is never changed.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    object
        To pass to `solve` as `guess`, with any method and on any number of ranks. It is checked
        against the problem there. It has the saved parameters `p`, the `objective` (a float or
        None) and the times `t`, of shape (N + 1,).

    Raises
    ------
    OSError
        If the file is missing or cannot be opened.
    ValueError
        If it is truncated, damaged, not a restart file, or of a newer version.
    """
    path = archive.as_path(path)
    return archive.read(path, partial(Restart, path))
