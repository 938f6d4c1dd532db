"""Turns an index map in the coordinates of a frame into addresses, regions and touched rows."""

import math
from collections.abc import Iterable, Mapping

from tapebraid._compiler.ir.boxes import Box, Strided, intersection, whole
from tapebraid._compiler.ir.types import Shape
from tapebraid._compiler.nests.fields import Coordinate, Dense, IndexMap, Reduced, preimage, shift
from tapebraid._compiler.nests.frames import CHUNK, GridFrame
from tapebraid._compiler.nests.nest import Memory, Region, Subscript


def own_index(frame: GridFrame, shape: Shape) -> IndexMap:
    """The map from the coordinates of `frame` to the indices of its field of this `shape`."""
    return shift([-low for low in frame.origin(shape)])


def span(frame: GridFrame) -> Box:
    """All coordinates that the loops over `frame` visit."""
    return whole((math.prod(frame.loops),) if len(frame.shape) == 1 else frame.padded)


def region(frame: GridFrame, boxes: Iterable[Box | None]) -> Region:
    """`boxes` of coordinates, in the indices of the loops. None stands for an empty box."""
    present = [box for box in boxes if box is not None]
    if len(frame.shape) != 1:
        return tuple([box or whole(frame.loops) for box in present])
    found = []
    for [(low, high)] in present:
        first, last = frame.rows(low, high - 1)
        for row in {first, last}:
            found.append(((row, row + 1), (low - row * CHUNK, high - row * CHUNK)))
        found.append(((first + 1, last), (0, CHUNK)))
    return tuple(filter(None, (intersection(box, whole(frame.loops)) for box in found)))


class Subscripts:
    """Makes the subscripts of a nest over `frame`. `frames` has the frame of each shape."""

    def __init__(self, frame: GridFrame, frames: Mapping[Shape, GridFrame]) -> None:
        self._frame, self._frames = frame, frames

    def of(self, memory: Memory, view: Strided, index: IndexMap, needed: Box) -> Subscript:
        """The entry `index` of a `view` of `memory`, for the coordinates that are `needed`."""
        frame, offset = self._frame, view.offset
        strides = [0] * len(frame.shape)
        for (start, axis, step), stride in zip(index, view.strides, strict=True):
            offset += start * stride
            if step:
                strides[axis] += step * stride
        if len(strides) < 2:
            strides = [CHUNK * sum(strides), sum(strides)]
        valid = region(frame, [preimage(whole(view.shape), index, span(frame))])
        access = Subscript(memory, offset, tuple(strides), valid, self._rows(needed), (0, 0))
        if isinstance(memory, Dense) or not memory.shape:
            return access
        home = self._frames[memory.shape]
        start, axis, step = index[0]
        start += home.origin(memory.shape)[0]
        ends = (
            sorted(start + step * i for i in (needed[axis][0], needed[axis][1] - 1))
            if step
            else [start] * 2
        )
        access = access._replace(rows=home.rows(*ends))
        if (axis, step) == (0, 1) and (len(home.shape) == 1) == (len(frame.shape) == 1):
            by = home.rows(start, start + (CHUNK - 1) * (len(home.shape) == 1))
            is_own = home == frame and index == own_index(frame, memory.shape)
            access = access._replace(shift=by, is_own=is_own)
        return access

    def _rows(self, needed: Box) -> tuple[int, int]:
        return self._frame.rows(needed[0][0], needed[0][1] - 1) if needed else (0, 0)

    def anywhere(self, memory: Memory, reach: Box, needed: Box) -> Subscript:
        """A load through a table of indices, all of which are within `reach`."""
        rows, frame = (0, 0), self._frame
        if not isinstance(memory, Dense):
            home = self._frames[memory.shape]
            low = home.origin(memory.shape)[0]
            rows = home.rows(low + reach[0][0], low + reach[0][1] - 1)
        everywhere = (whole(frame.loops),)
        return Subscript(memory, 0, (0,) * len(frame.loops), everywhere, self._rows(needed), rows)

    def total(self, result: Reduced) -> Subscript:
        """The entry of `result` that each entry of its argument is added to."""
        frame, home, own = self._frame, self._frames[result.shape], result.arg.shape
        box, view = frame.box(own), home.view(result.shape)
        kept = [c for axis, c in enumerate(own_index(frame, own)) if axis not in result.axes]
        access = self.of(result, view, tuple(kept) if result.axes else (Coordinate(0),), box)
        if not result.axes:
            access = access._replace(strides=(1, 0), rows=(0, home.loops[0] - 1))
        return access._replace(valid=region(frame, [box]), is_own=False)
