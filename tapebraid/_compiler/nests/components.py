"""The pass that rewrites an expanded program as a graph of fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided, whole
from tapebraid._compiler.ir.core import Item, Literal, Op, Program
from tapebraid._compiler.ir.rearrange import Piece, Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import ArrayType, DType, Shape
from tapebraid._compiler.nests.axes import Axes
from tapebraid._compiler.nests.fields import (
    Coordinate,
    Dense,
    Field,
    FieldMaker,
    Given,
    IndexMap,
    LibraryCall,
    Reduced,
    Viewed,
)
from tapebraid._compiler.nests.frames import rows_of_vector
from tapebraid._compiler.nests.tables import from_table
from tapebraid._compiler.primitives.callback import NumpyCallback, real_types
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.gather import ANY_LENGTH, Gather
from tapebraid._compiler.primitives.reductions import Reduce

_Parts = dict[Shape, list[tuple[Box, Field, IndexMap]]]


@dataclass(eq=False)
class Split:
    """A real array as one field for each of its components. Its `shape` is unfolded."""

    shape: Shape
    dtype: DType
    make: Callable[[], Mapping[Shape, Field]]
    """Is called when the fields are first needed. A table that is only looked up needs none."""
    origin: tuple[Dense, int] | None = None
    """If it lies in a dense array: that array, and 1 if it is the imaginary part."""

    @cached_property
    def fields(self) -> Mapping[Shape, Field]:
        return self.make()

    @property
    def is_made(self) -> bool:
        return "fields" in vars(self)


class Splitter:
    """Splits the values of programs that share their `axes`."""

    def __init__(self, axes: Axes) -> None:
        self.axes, self.maker = axes, FieldMaker()

    def _each(self, kind: ArrayType, field: Callable[[Shape, Shape], Field]) -> Split:
        """The array whose fields are ``field(unfolded shape, component)``."""
        shape = self.axes.unfolded(kind.shape)
        return Split(
            shape, kind.dtype, lambda: {c: field(shape, c) for c in self.axes.components(shape)}
        )

    def given(self, kind: ArrayType, *, varies: bool, dense: Dense | None = None) -> list[Split]:
        """The one or two real parts of an input, which a library may read as the array `dense`."""
        parts = []
        for n, part in enumerate(real_types([kind])):
            parts.append(
                self._each(part, lambda s, _, d=part.dtype: Given(self.axes.long(s), d, varies))  # type: ignore[misc]
            )
            parts[-1].origin = (dense, n) if dense else None
        return parts

    def run(self, program: Program, inputs: Sequence[Split]) -> list[Split]:
        values: list[Any] = list(inputs)
        for op, args, shape, dtype in program.body:
            given, kinds = [values[i] for i in args], [program.types[i] for i in args]
            values.append(self._instruction(op, given, kinds, ArrayType(shape, dtype)))
            # Made in this order, no chain of lazy fields grows long.
            _ = isinstance(values[-1], Split) and not isinstance(op, Literal) and values[-1].fields
        return [values[i] for i in program.outputs]

    def _instruction(
        self, op: Op, x: list[Any], kinds: list[ArrayType], kind: ArrayType
    ) -> Split | list[Split]:
        maker, axes = self.maker, self.axes
        if isinstance(op, Item):
            results: list[Split] = x[0]
            return results[op.position]
        if isinstance(op, Literal):
            array = op.value.array
            return self._each(kind, lambda s, c: maker.constant(array.reshape(s)[axes.key(s, c)]))
        if isinstance(op, NumpyCallback):
            parts, shapes, grouped = iter(x), iter(kinds), []
            for dtype in op.dtypes:
                own = [(next(parts), next(shapes)) for _ in range(1 + (dtype.kind == "c"))]
                grouped.append(self._dense([a for a, _ in own], ArrayType(own[0][1].shape, dtype)))
            return self._call(op.op, grouped, op.types)
        found = None
        if op.pointwise:
            args = [
                self._broadcast(a, own.shape, kind.shape) for a, own in zip(x, kinds, strict=True)
            ]
            found = self._each(
                kind, lambda _, c: maker.applied(op, [a(c) for a in args], kind.dtype)
            )
        elif isinstance(op, Rearrange):
            found = self._rearranged(op.on(x), kind)
        elif isinstance(op, StaticGather):
            sources, codes = [(a.shape, a.fields) for a in x], op.codes.array
            found = self._each(
                kind,
                lambda s, c: from_table(
                    maker, axes, codes.reshape(s)[axes.key(s, c)], sources, kind.dtype
                ),
            )
        elif isinstance(op, Reduce):
            found = self._reduced(
                op.function, x[0], axes.unfolded_axes(kinds[0].shape, op.axes), kind
            )
        elif isinstance(op, Gather):
            found = self._looked_up(x[0], kinds[0], x[1], kind)
        dense = (self._dense([a], own) for a, own in zip(x, kinds, strict=True))
        return found or self._call(op, list(dense), [kind])[0]

    def _broadcast(self, x: Split, own: Shape, shape: Shape) -> Callable[[Shape], Field]:
        """The field of each component of `x`, once it is broadcast from its `own` shape."""
        if math.prod(own) == 1:
            [only] = x.fields.values()
            return lambda _: only
        if own != shape:
            strides = [0] * (len(shape) - len(own))
            strides += [s * (n > 1) for n, s in zip(own, Strided.of(own).strides, strict=True)]
            piece = Piece(x, Strided.of(shape), Strided(0, shape, tuple(strides)))
            spread = self._rearranged([piece], ArrayType(shape, x.dtype))
            assert spread is not None
            x = spread
        return x.fields.__getitem__

    def _rearranged(self, pieces: Sequence[Piece], kind: ArrayType) -> Split | None:
        """None if the pieces are not boxes that run along the axes of their sources."""
        axes, parts = self.axes, _Parts()
        shape = axes.unfolded(kind.shape)
        for arg, target, source in pieces:
            boxed = Piece(arg, *map(axes.unfolded_view, (target, source))).boxed(shape)
            if boxed is None or not self._add_parts(parts, shape, *boxed):
                return None
        return self._each(
            kind, lambda s, c: self.maker.patched(axes.long(s), kind.dtype, parts.get(c, ()))
        )

    def _add_parts(self, parts: _Parts, shape: Shape, box: Box, piece: Piece) -> bool:
        """Cut a piece along all axes that are short in the result or in the source."""
        is_short, source = self.axes.is_short, piece.arg
        if (walk := piece.source.walk(source.shape)) is None:
            return False
        moves = {axis: move for axis, move in enumerate(walk.moves) if move}
        if len({along for along, _ in moves.values()}) < len(moves):
            return False
        long = [axis for axis, n in enumerate(shape) if not is_short(n)]
        cut = [
            axis
            for axis in range(len(shape))
            if axis not in long or (axis in moves and is_short(source.shape[moves[axis][0]]))
        ]
        for chosen in product(*(range(*box[axis]) for axis in cut)):
            fixed, index = dict(zip(cut, chosen, strict=True)), list(map(Coordinate, walk.start))
            for axis, (along, step) in moves.items():
                first = walk.start[along] + step * (fixed.get(axis, 0) - box[axis][0])
                is_fixed = axis in fixed
                index[along] = (
                    Coordinate(first) if is_fixed else Coordinate(first, long.index(axis), step)
                )
            pairs = list(zip(index, source.shape, strict=True))
            field = source.fields[tuple([c.start for c, n in pairs if is_short(n)])]
            own = tuple([(fixed[a], fixed[a] + 1) if a in fixed else box[a] for a in long])
            component = tuple([i for axis, i in fixed.items() if axis not in long])
            part = own, field, tuple([c for c, n in pairs if not is_short(n)])
            parts.setdefault(component, []).append(part)
        return True

    def _reduced(self, function: np.ufunc, x: Split, over: list[int], kind: ArrayType) -> Split:
        maker, is_short = self.maker, self.axes.is_short
        short = [axis for axis, n in enumerate(x.shape) if is_short(n)]
        long = [axis for axis in range(len(x.shape)) if axis not in short]
        terms: dict[Shape, list[Field]] = {}
        for component, field in x.fields.items():
            kept = [i for axis, i in zip(short, component, strict=True) if axis not in over]
            terms.setdefault(tuple(kept), []).append(field)
        summed = tuple([i for i, axis in enumerate(long) if axis in over])

        def result(_: Shape, component: Shape) -> Field:
            combine = Ufunc(function)
            field = reduce(lambda a, b: maker.applied(combine, [a, b], x.dtype), terms[component])
            if not summed:
                return field
            field = maker.spread(field, self.axes.long(x.shape))
            if len(summed) < len(long):
                return maker.reduced(function, field, summed)
            # Each row is reduced by itself first. Threads can then share the rows, and the order
            # of the terms does not depend on how they do.
            if len(long) > 1:
                rows = maker.reduced(function, field, summed[1:])
            else:
                rows = Reduced((rows_of_vector(field.size),), x.dtype, function, field, ())
            return maker.reduced(function, rows, (0,))

        return self._each(kind, result)

    def _looked_up(self, table: Split, own: ArrayType, index: Split, kind: ArrayType) -> Split:
        dense, part = table.origin or (self._dense([table], own), 0)
        size = 2**62 if own.shape == ANY_LENGTH else own.size
        view = Strided(part, (size,), (1 + (dense.kind.dtype.kind == "c"),))
        flat = Viewed((size,), table.dtype, dense, view)
        return self._each(
            kind, lambda _, c: self.maker.taken(flat, [index.fields[c]], whole((size,)))
        )

    # Calls of libraries

    def _view(self, shape: Shape, component: Shape, part: int, parts: int) -> Strided:
        offset, long, strides = self.axes.view(shape, component)
        return Strided(offset * parts + part, long, tuple([s * parts for s in strides]))

    def _dense(self, parts: Sequence[Split], kind: ArrayType) -> Dense:
        """The array of this `kind` that has these real `parts`."""
        known = parts[0].origin[0] if parts[0].origin else None
        if (
            known
            and known.kind == kind
            and all(x.origin == (known, n) for n, x in enumerate(parts))
        ):
            return known
        fields = [
            (field, self._view(x.shape, component, n, len(parts)))
            for n, x in enumerate(parts)
            for component, field in x.fields.items()
        ]
        return Dense(kind, fields=fields)

    def _call(self, op: Op, args: Sequence[Dense], kinds: Sequence[ArrayType]) -> list[Split]:
        """The real parts of the results of `op`."""
        call, found = LibraryCall(op, args), []
        for kind in kinds:
            call.results.append(dense := Dense(kind, call))
            found += [self._part_of(dense, n) for n in range(len(real_types([kind])))]
        return found

    def _part_of(self, dense: Dense, n: int) -> Split:
        parts = real_types([dense.kind])

        def field(shape: Shape, component: Shape) -> Field:
            view = self._view(shape, component, n, len(parts))
            return Viewed(view.shape, parts[n].dtype, dense, view)

        found = self._each(parts[n], field)
        found.origin = dense, n
        return found
