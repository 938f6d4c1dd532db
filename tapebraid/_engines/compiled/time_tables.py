"""The time points at which a trace tabulates the calls that depend on the time alone."""

from collections.abc import Sequence

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.traced import traced
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._engines.times import Times, on_grid

_DT, _T_NEXT = 1, 3
"""The numbers of two columns."""


class TablePoints:
    """All the points of the grid at which a function is called as it is at `times`.

    Attributes
    ----------
    is_used : bool
        Whether the trace has any table, and so holds only where `covers` says.
    """

    def __init__(self, times: Times) -> None:
        self._grid, self._stride = times.grid, times.stride
        self._dt = times.dt if isinstance(times.dt, float) else None
        self._points = _points_like(times)
        self.is_used = self._reads_step = False

    @property
    def stride(self) -> int | None:
        """The stride of the steps that the tables serve, or None if they serve all."""
        return None if self._stride == 1 and not self._reads_step else self._stride

    def covers(self, times: Times) -> bool:
        """Whether the tables hold at `times`."""
        if times.grid is not self._grid and not np.array_equal(times.grid, self._grid):
            return False
        dt = times.dt if isinstance(times.dt, float) else None
        is_same_step = times.stride == self._stride and (dt == self._dt or not times.stride)
        return times.index[0] in self._points and (is_same_step or self.stride is None)

    def columns(self) -> Sequence[NDArray]:
        """t, dt, the index and t_next at each point."""
        points = self._points
        # An objective is told that dt is 0 at index 0.
        first = int(not self._stride and points[0] == 0)
        parts = [on_grid(self._grid, 0.0, points[:1], 0, 0)] * first
        if later := points[first:]:
            parts.append(on_grid(self._grid, self._dt, later, self._stride, 0))
        fields = [(x.t, np.broadcast_to(x.dt, len(x)), np.array(x.index), x.t_next) for x in parts]
        return [np.concatenate(column) for column in zip(*fields, strict=True)]

    def row(self, inputs: Sequence[Node], read: set[int]) -> Array:
        """The row for the traced time point `inputs`, in a table that has `read` these columns."""
        self.is_used = True
        self._reads_step |= not read.isdisjoint((_DT, _T_NEXT))
        points = self._points
        row = traced(inputs[2]) - points.start
        if points.step > 1:
            require(row % points.step == 0)
            row = row // points.step
        if len(points) == 1:
            require(row == 0)
        return row


def _points_like(times: Times) -> range:
    first, last, stride = times.index[0], len(times.grid) - 1, times.stride
    if stride:
        return range(0, last - stride + 1, 1 if first % stride else stride)
    # A terminal objective needs only its own point. Index 0 does not tell the dt of the others.
    return range(first, first + 1) if first == 0 or first == last > 1 else range(last + 1)
