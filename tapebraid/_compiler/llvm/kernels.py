"""Writes the code of a loop nest: one function for each variant of it.

A kernel is ``kernel(addresses, slots, first, stop, bounds)``. It computes the rows from `first` up
to `stop`, and along its other loops the ranges in `bounds`. Its buffer n lies at
``addresses[slots[n]]``. It returns 1 if a watched number that it has stored is not finite.
Nothing is stored in a buffer that is only kept, if its address is 0.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import reduce
from operator import attrgetter
from typing import Any

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided, whole
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.llvm import elementary
from tapebraid._compiler.llvm.arithmetic import Arithmetic
from tapebraid._compiler.llvm.builder import Element, FunctionBuilder, Integer, Vector, element
from tapebraid._compiler.llvm.emit import INDEX, held_as
from tapebraid._compiler.llvm.integers import IntegerOps
from tapebraid._compiler.llvm.masked import Mask, MaskedMemory
from tapebraid._compiler.llvm.memory import folded
from tapebraid._compiler.nests.buffers import Routine
from tapebraid._compiler.nests.nest import Nest, Output, Region, Subscript, Term
from tapebraid._compiler.nests.regions import Variant, contains
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.reductions import neutral_of

_SIGNATURE = "(ptr %addresses, ptr %slots, i64 %first, i64 %stop, ptr %bounds)"
_AHEAD = 512
"""How many doubles ahead memory is asked for."""


class KernelWriter:
    """`needs` collects the declarations that the code needs, as for a `FunctionBuilder`."""

    def __init__(
        self,
        nest: Nest,
        variant: Variant,
        width: int,
        routine: Routine,
        needs: dict[str, str],
    ) -> None:
        self._nest, self._variant, self._routine = nest, variant, routine
        self._f = f = FunctionBuilder(needs)
        self._width = width
        self._v = Vector(f, width if nest.frame.shape else 1)
        self._arithmetic, self._memory = Arithmetic(), MaskedMemory(self._v)
        self._integers = IntegerOps(self._v, INDEX)
        self._bases = {
            memory: f.value(f"load ptr, ptr {f.offset('%addresses', self._number('%slots', n))}")
            for n, memory in enumerate(nest.memories)
        }
        self._watch = f.slot(self._v.of("i64"), "zeroinitializer")
        # Numbers are loaded ahead of the loops. LLVM cannot know that no store changes them.
        self._numbers = {
            term: self._as_dtype(self._v.load(self._start(term.access), 0), term)
            for term in nest.terms
            if term.access and not (term.table or any(term.access.strides))
            if term.access.valid == (whole(nest.frame.loops),)
        }

    def _number(self, table: str, n: int) -> str:
        return self._f.value(f"load i64, ptr {self._f.offset(table, n)}")

    def _start(self, access: Subscript) -> str:
        return self._f.offset(self._bases[access.memory], access.offset)

    def _as_dtype(self, x: Element, term: Term) -> Element:
        return self._v.to_truth(x) if term.dtype.kind == "b" else x

    def text(self, name: str) -> str:
        f, v, count = self._f, self._v, len(self._nest.frame.loops)
        bounds = [("%first", "%stop")]
        bounds += [
            (self._number("%bounds", n), self._number("%bounds", n + 1))
            for n in range(0, 2 * count - 2, 2)
        ]
        with ExitStack() as loops:
            self._row = [
                f.affine(low, loops.enter_context(f.loop(f.affine(high, low, -1))), 1)
                for low, high in bounds[:-1]
            ]
            self._write_row(bounds[-1])
        kind = v.of("i64")
        seen = f.value(
            f"icmp ne {kind} {f.value(f'load {kind}, ptr {self._watch}')}, zeroinitializer"
        )
        f.do(f"ret i64 {f.value(f'zext i1 {v.any(seen)} to i64')}")
        wide = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        return f.text(f'i64 @{name}{_SIGNATURE} alignstack(64) "stackrealign" {wide}')

    def _write_row(self, columns: tuple[str, str]) -> None:
        f, v, outputs = self._f, self._v, self._nest.outputs
        self._row_offsets: dict[tuple[int, ...], Integer] = {}
        for access in (*self._nest.loads, *self._nest.stores):
            if (strides := access.strides[:-1]) not in self._row_offsets:
                pairs = zip(self._row, strides, strict=True)
                self._row_offsets[strides] = reduce(lambda a, b: f.affine(a, *b), pairs, 0)  # type: ignore[arg-type,return-value]
        # What a whole row adds to one place is collected in a register first.
        self._totals = {
            x: f.slot(v.real) for x in outputs if x.combine and not x.access.strides[-1]
        }
        for output, total in self._totals.items():
            v.store(total, _neutral(output))
        for low, high in self._variant.columns or [columns]:
            vectors: Integer = f.affine(high, low, -1)
            is_known = isinstance(vectors, int)
            vectors = (
                int(vectors) // v.width if is_known else f.value(f"udiv i64 {vectors}, {v.width}")
            )
            with f.loop(vectors) as i:
                self._write_point(f.affine(low, i, v.width), low)
        for output, total in self._totals.items():
            self._add_row(output, v.load(total))

    def _add_row(self, output: Output, total: Element) -> None:
        f, one = self._f, Vector(self._f, 1)
        inside = reduce(
            lambda a, b: f.value(f"or i1 {a}, {b}"),
            map(self._has_row, output.access.valid),
            "false",
        )
        with f.when(inside):
            x = folded(self._v, total, 1, lambda v, a, b: self._combined(v, output, a, b))
            place = self._address(output.access, 0)
            one.store(place, self._combined(one, output, one.load(place), x))

    def _combined(self, v: Vector, output: Output, a: Element, b: Element) -> Element:
        assert output.combine is not None
        held = held_as(output.term.dtype)
        return self._arithmetic.emit(v, Ufunc(output.combine), [a, b], [held] * 2, held)

    def _address(self, access: Subscript, column: Integer) -> str:
        at = self._f.affine(self._row_offsets[access.strides[:-1]], column, access.strides[-1])
        return self._f.offset(self._start(access), at)

    # Tests

    def _has_row(self, box: Box) -> str:
        f, found = self._f, "true"
        for i, (low, high), n in zip(self._row, box, self._nest.frame.loops, strict=False):
            if (low, high) != (0, n):
                test = f.value(f"icmp ult i64 {f.affine(-low, i, 1)}, {high - low}")
                found = f.value(f"and i1 {found}, {test}")
        return found

    def _mask(self, region: Region) -> Mask:
        """In which lanes the current point is inside `region`."""
        if region not in self._masks:
            self._masks[region] = self._new_mask(region)
        return self._masks[region]

    def _new_mask(self, region: Region) -> Mask:
        v, row = self._v, self._variant.row
        if row is not None:
            columns = int(self._first_column) + np.arange(v.width)
            lanes = np.zeros(v.width, bool)
            for *_, (low, high) in (box for box in region if contains(box, row)):
                lanes |= (low <= columns) & (columns < high)
            if lanes.all() or not lanes.any():
                return bool(lanes[0])
            return f"<{', '.join(f'i1 {int(x)}' for x in lanes)}>"
        if not region or whole(self._nest.frame.loops) in region:
            return bool(region)
        if len(region) > 1:
            return reduce(
                lambda a, b: v.binary("or", a, b, v.truth), (self._mask((b,)) for b in region)
            )
        low, high = region[0][-1]
        length = self._f.value(f"select i1 {self._has_row(region[0])}, i64 {high - low}, i64 0")
        past = self._integers.binary("sub", self._lanes, low)
        return self._integers.binary("icmp ult", past, v.spread(length, "i64"))

    # One vector of points

    def _write_point(self, column: Integer, first_column: Integer) -> None:
        v = self._v
        self._masks: dict[Region, Mask] = {}
        self._first_column = first_column
        if self._variant.row is None:
            steps = f"<{', '.join(f'i64 {i}' for i in range(v.width))}>"
            self._lanes = self._integers.binary("add", v.spread(column, "i64"), steps)
        outputs = [x for x in self._nest.outputs if self._mask(x.access.valid) is not False]
        needed = {x.term for x in outputs}
        for term in reversed(self._nest.terms):
            if term in needed:
                needed.update(
                    term.args if term.regions is None else (x for _, x in self._options(term))
                )
        values: dict[Term, Element] = {}
        for term in self._nest.terms:
            if term in needed:
                values[term] = self._value(term, values, column)
        loads = [term.access for term in values if term.access and not term.table]
        self._prefetch([*loads, *(x.access for x in outputs)], column)
        for output in outputs:
            x = values[output.term]
            self._store(output, v.to_real(x) if output.term.dtype.kind == "b" else x, column)

    def _prefetch(self, accesses: Sequence[Subscript], column: Integer) -> None:
        """Ask for the rows that come next, of the buffers that are not in any cache."""
        cold = (x for x in accesses if x.memory in self._routine.cold and x.strides[-1] == 1)
        leading = {x.memory: x for x in sorted(cold, key=attrgetter("offset"))}
        for access in leading.values() if self._variant.row and isinstance(column, str) else ():
            self._memory.prefetch(self._f.offset(self._address(access, column), _AHEAD))

    def _options(self, term: Term) -> list[tuple[Mask, Term]]:
        """The arguments that a choice may take here, each with the lanes in which it does."""
        found: list[tuple[Mask, Term]] = []
        for region, arg in zip([*(term.regions or ()), None], term.args, strict=False):
            mask = True if region is None else self._mask(region)
            if mask is True:
                return [(True, arg)] if region is not None else [*found, (True, arg)]
            found += [(mask, arg)] * (mask is not False)
        return found

    def _value(self, term: Term, values: dict[Term, Element], column: Integer) -> Element:
        v = self._v
        if term in self._numbers:
            return self._numbers[term]
        if term.regions is not None:
            found: Any = element(0, term.dtype)
            for mask, arg in reversed(self._options(term)):
                found = v.select(
                    mask, values[arg], found, v.truth if term.dtype.kind == "b" else v.real
                )
            return found
        args = [values[arg] for arg in term.args]
        if term.op is not None:
            return self._applied(term, term.op, args)
        if term.access is None:
            return element(term.constant, term.dtype)
        if term.table is None:
            place, mask = self._address(term.access, column), self._mask(term.access.valid)
            return self._as_dtype(self._memory.load(place, term.access.strides[-1], mask), term)
        return self._as_dtype(self._looked_up(term.access, *term.table, args), term)

    def _applied(self, term: Term, op: Op, args: list[Element]) -> Element:
        """An elementary function gets the same bits in every kernel: those of its vector form."""
        v, dtypes = self._v, [x.dtype for x in term.args]
        is_elementary = isinstance(op, Ufunc) and op.function.__name__ in elementary.NAMES
        if not is_elementary or op.exact or dtypes[0].kind != "f":
            return self._arithmetic.emit(v, op, args, dtypes, term.dtype)
        wide = Vector(self._f, self._width)
        args = [wide.name(x if v.width > 1 else wide.spread(x)) for x in args]
        x = self._arithmetic.emit(wide, op, args, dtypes, term.dtype)
        return x if v.width > 1 else wide.lanes(x)[0]

    def _looked_up(
        self, access: Subscript, view: Strided, reach: Box, index: list[Element]
    ) -> Element:
        integers = self._integers
        places: Integer = view.offset
        for x, stride, (low, high) in zip(index, view.strides, reach, strict=True):
            clipped = integers.minimum(integers.maximum(integers.unpack(x), low), high - 1)
            places = integers.binary("add", places, integers.binary("mul", clipped, stride))
        return self._memory.gather(self._start(access), str(places), True)

    def _store(self, output: Output, x: Element, column: Integer) -> None:
        f, v, access = self._f, self._v, output.access
        mask = self._mask(access.valid)
        if output in self._totals:
            total, x = self._totals[output], v.select(mask, x, _neutral(output))
            v.store(total, self._combined(v, output, v.load(total), x))
            return
        place, stride = self._address(access, column), access.strides[-1]
        if output.combine is not None:
            x = self._combined(v, output, self._memory.load(place, stride, mask), x)
        if access.memory not in self._routine.only_kept:
            self._memory.store(place, stride, mask, x)
        else:
            with f.when(f.value(f"icmp ne ptr {self._bases[access.memory]}, null")):
                self._memory.store(place, stride, mask, x, past_cache=access.is_own)
        if access.memory in self._routine.watched:
            # x - x has no bit set unless x is NaN or infinite.
            kind, gap = v.of("i64"), v.select(mask, v.binary("fsub", x, x), 0.0)
            seen = self._integers.binary(
                "or", self._integers.unpack(gap), f.value(f"load {kind}, ptr {self._watch}")
            )
            f.do(f"store {kind} {seen}, ptr {self._watch}")


def _neutral(output: Output) -> Element:
    assert output.combine is not None
    dtype = output.term.dtype
    return element(neutral_of(output.combine, dtype), held_as(dtype))
