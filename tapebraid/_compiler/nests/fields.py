"""Fields: arrays that have only long axes, and are defined entry by entry from other fields."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided, intersection, uncovered, whole
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.rearrange import steps_inside
from tapebraid._compiler.ir.recording import NODE_COUNTER
from tapebraid._compiler.ir.types import ArrayType, ConstantArray, DType, NDArray, Shape
from tapebraid._compiler.primitives.elementwise import Ufunc, Where


class Coordinate(NamedTuple):
    """``start + step × index[axis]``. With a step of 0 it is constant, and `axis` is not read."""

    start: int
    axis: int = 0
    step: int = 0


IndexMap = tuple[Coordinate, ...]
"""Says for each index of one array which entry of another is meant: a coordinate for each axis."""


def shift(by: Sequence[int]) -> IndexMap:
    return tuple([Coordinate(n, axis, 1) for axis, n in enumerate(by)])


def composed(outer: IndexMap, inner: IndexMap) -> IndexMap:
    """The map that applies `inner` and then `outer`."""

    def through(start: int, axis: int, step: int) -> Coordinate:
        if not step:
            return Coordinate(start)
        first, along, pace = inner[axis]
        return Coordinate(start + step * first, along, step * pace)

    return tuple([through(*coordinate) for coordinate in outer])


def preimage(box: Box, index: IndexMap, within: Box) -> Box | None:
    """The indices `within` a box that are mapped into `box`; None if there are none."""
    found = list(within)
    for bounds, (start, axis, step) in zip(box, index, strict=True):
        if step:
            low, high = steps_inside(start, step, found[axis][1], bounds)
            found[axis] = max(low, found[axis][0]), high
        elif not bounds[0] <= start < bounds[1]:
            return None
    return intersection(tuple(found), within)


@dataclass(eq=False)
class Vertex:
    """Anything in the graph of fields. It is younger than what it is computed from."""

    order: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.order = next(NODE_COUNTER)

    @property
    def operands(self) -> Sequence["Vertex"]:
        return ()


@dataclass(eq=False)
class Field(Vertex):
    """A field of shape () may stand wherever another shape is expected, and is then broadcast."""

    shape: Shape
    dtype: DType

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Uniform(Field):
    value: Any


@dataclass(eq=False)
class Given(Field):
    """A field that lies in memory before a run begins."""

    varies: bool = False
    """Whether it depends on earlier runs."""
    entries: NDArray | None = None
    """Its value, if it is a constant."""


@dataclass(eq=False)
class Applied(Field):
    """A pointwise operation. Without an `op`, it is a copy of its one argument."""

    op: Op | None
    args: tuple[Field, ...]

    @property
    def operands(self) -> Sequence[Vertex]:
        return self.args


class Patch(NamedTuple):
    """In these `boxes`, an entry is that of `source` at the place that `index` gives."""

    boxes: tuple[Box, ...]
    source: Field
    at: IndexMap


@dataclass(eq=False)
class Patched(Field):
    """A field that is pieced together from others. The patches cover it without overlap."""

    patches: tuple[Patch, ...]

    @property
    def operands(self) -> Sequence[Vertex]:
        return [patch.source for patch in self.patches]

    @property
    def only_moves(self) -> bool:
        """Whether all its entries come from one field, as in a slice or a roll."""
        return len(set(self.operands)) == 1


@dataclass(eq=False)
class Reduced(Field):
    """A sum, maximum or minimum of `arg` over `axes`.

    Without axes, `arg` is a vector, and each entry of the result belongs to one row of its frame.
    """

    function: np.ufunc
    arg: Field
    axes: tuple[int, ...]

    @property
    def operands(self) -> Sequence[Vertex]:
        return (self.arg,)


@dataclass(eq=False)
class Taken(Field):
    """``source[indices]``, with a field of integers for each axis. Those are clipped to `reach`."""

    source: Field
    indices: tuple[Field, ...]
    reach: Box

    @property
    def operands(self) -> Sequence[Vertex]:
        return self.source, *self.indices


@dataclass(eq=False)
class Dense(Vertex):
    """An ordinary array in C order, as a library takes and gives it.

    It is the result of a `call`, or is filled from `fields`, or else is an input of the program.
    Views of it count in doubles, so that a complex entry takes two places.
    """

    kind: ArrayType
    call: "LibraryCall | None" = None
    fields: Sequence[tuple[Field, Strided]] = ()

    @property
    def operands(self) -> Sequence[Vertex]:
        return [self.call] if self.call else [source for source, _ in self.fields]


@dataclass(eq=False)
class LibraryCall(Vertex):
    """An operation that NumPy evaluates, such as a Fourier transform."""

    op: Op
    args: Sequence[Dense]
    results: list[Dense] = field(default_factory=list)

    @property
    def operands(self) -> Sequence[Vertex]:
        return self.args


@dataclass(eq=False)
class Viewed(Field):
    """A field that is read in place from a dense array."""

    array: Dense
    view: Strided

    @property
    def operands(self) -> Sequence[Vertex]:
        return (self.array,)


def behind(outputs: Iterable[Vertex]) -> list[Vertex]:
    """`outputs` and all that they are computed from, in topological order."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        new = set(pending.pop().operands) - seen
        seen |= new
        pending += new
    return sorted(seen, key=attrgetter("order"))


def is_zero(x: Field) -> bool:
    return isinstance(x, Uniform) and not x.value


class FieldMaker:
    """Makes fields, simplifies them, and makes equal ones only once."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def _once(self, kind: type[Field], *parts: Any) -> Field:
        if (key := (kind, *parts)) not in self._known:
            self._known[key] = kind(*parts)
        found: Field = self._known[key]
        return found

    def constant(self, entries: NDArray) -> Field:
        key = ConstantArray(entries)
        if key not in self._known:
            shape, dtype = entries.shape, entries.dtype
            made = (
                Given(shape, dtype, entries=entries) if shape else Uniform((), dtype, entries[()])
            )
            self._known[key] = made
        found: Field = self._known[key]
        return found

    def zero(self, dtype: DType) -> Field:
        return self.constant(np.zeros((), dtype))

    def applied(self, op: Op, args: Sequence[Field], dtype: DType) -> Field:
        if all(isinstance(x, Uniform) for x in args):
            values = [np.asarray(x.value) for x in args if isinstance(x, Uniform)]
            with np.errstate(all="ignore"):
                return self.constant(np.asarray(op.evaluate(*values), dtype))
        if isinstance(op, Where) and isinstance(args[0], Uniform):
            return args[1] if args[0].value else args[2]
        if isinstance(op, Ufunc) and not op.exact and any(map(is_zero, args)):
            if op.derived:
                return self.zero(dtype)
            if op.function is np.add and all(x.dtype == dtype for x in args):
                return args[is_zero(args[0])]
        shape = max((x.shape for x in args), key=len)
        return self._once(Applied, shape, dtype, op, tuple(args))

    def patched(
        self, shape: Shape, dtype: DType, parts: Iterable[tuple[Box, Field, IndexMap]]
    ) -> Field:
        """The field that has these disjoint `parts`, and is zero elsewhere."""
        boxes: dict[tuple[Field, IndexMap], list[Box]] = {}
        for box, source, index in (x for part in parts for x in _seen_through(*part)):
            if not is_zero(source):
                own = index if source.shape else ()
                own = as_shift(own, box) if len(own) == len(shape) else own
                boxes.setdefault((source, own), []).append(box)
        filled = (box for own in boxes.values() for box in own)
        if rest := uncovered(whole(shape), filled):
            boxes[self.zero(dtype), ()] = rest
        if len(boxes) == 1:
            [(source, index)] = boxes
            if not source.shape or (source.shape, index) == (shape, shift([0] * len(shape))):
                return source
        patches = tuple([Patch(tuple(own), *key) for key, own in boxes.items()])
        return self._once(Patched, shape, dtype, patches)

    def reduced(self, function: np.ufunc, arg: Field, axes: tuple[int, ...]) -> Field:
        shape = tuple([n for axis, n in enumerate(arg.shape) if axis not in axes])
        return self._once(Reduced, shape, arg.dtype, function, arg, axes)

    def taken(self, source: Field, indices: Sequence[Field], reach: Box) -> Field:
        shape = max((x.shape for x in indices), key=len)
        return self._once(Taken, shape, source.dtype, source, tuple(indices), reach)

    def spread(self, x: Field, shape: Shape) -> Field:
        """`x` in this `shape`, which it may have only by broadcasting."""
        return x if x.shape == shape else self._once(Applied, shape, x.dtype, None, (x,))


def _seen_through(box: Box, source: Field, index: IndexMap) -> list[tuple[Box, Field, IndexMap]]:
    """A part of a patched field, in terms of the source's own source if that only moves it."""
    if not (isinstance(source, Patched) and source.only_moves and len(source.patches) <= 4):
        return [(box, source, index)]
    found = ((preimage(own, index, box), x) for x in source.patches for own in x.boxes)
    return [(own, x.source, composed(x.at, index)) for own, x in found if own is not None]


def as_shift(index: IndexMap, box: Box) -> IndexMap:
    """`index`, written as a shift along each axis on which `box` is one entry thick.

    On the box it means the same. But a read of ``u[4, j]`` that goes into entry (4, j) then looks
    like any other read of the entry itself, and shares its work.
    """
    return tuple(
        [
            Coordinate(c.start - low, axis, 1) if not c.step and high - low == 1 else c
            for axis, (c, (low, high)) in enumerate(zip(index, box, strict=True))
        ]
    )
