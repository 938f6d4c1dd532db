"""Writes the code for one run of an expanded program.

A small array is unrolled: each entry is a value of its own, which LLVM can keep in a register. A
large array lies in memory and is computed by a loop, into which the operations that feed it are
fused. Values are referred to by their numbers in the program.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Item, Literal, Op, Program
from tapebraid._compiler.ir.static_gather import POSITION, SHIFT, StaticGather, positions
from tapebraid._compiler.ir.types import DType, NDArray, Shape
from tapebraid._compiler.llvm.arithmetic import Arithmetic
from tapebraid._compiler.llvm.builder import Element, Integer, Vector, element
from tapebraid._compiler.llvm.integers import IntegerOps, to_carriers
from tapebraid._compiler.llvm.memory import Arena, Buffer, Combine, Storage
from tapebraid._compiler.primitives.callback import NumpyCallback
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.gather import Gather, ScatterAdd, StaticScatterAdd
from tapebraid._compiler.primitives.reductions import Reduce, neutral_of
from tapebraid._compiler.schedule.fusion import Fusion

REAL, INDEX = np.dtype(float), np.dtype(np.int64)
FAILED = 2
"""The status that the function returns if a callback has failed, or it was interrupted."""


Operand = tuple[Buffer, Shape, int, DType]
"""Where an argument or a result of a callback lies: its buffer, shape, lanes and dtype."""
CallSite = tuple[NumpyCallback, list[Operand], list[Operand]]
"""A callback with its arguments and its results."""


@dataclass
class Target:
    """What all the programs share that are written into one function with one number of lanes.

    The function must have the parameters ``%callback``, which is called with the number of a
    `CallSite`, and ``%frame``, whose first integer a callback sets when it has succeeded.
    """

    arena: Arena
    limit: int
    """The size of the largest array that is unrolled."""
    calls: list[CallSite]
    """The callbacks that have been written so far."""
    arithmetic: Arithmetic = field(default_factory=Arithmetic)

    def combining(self, ufunc: np.ufunc, dtype: DType = REAL) -> Combine:
        """The code that combines two entries of `dtype` by `ufunc`, in their form in memory."""
        held = held_as(dtype)
        return lambda v, a, b: self.arithmetic.emit(v, Ufunc(ufunc), [a, b], [held] * 2, held)


def held_as(dtype: DType) -> Any:
    """The dtype of an entry in memory, where truth values and all floats are doubles."""
    return dtype if dtype.kind in "iu" else REAL


class Cell:
    """A variable that carries an array from one iteration of a loop to the next.

    A large array has a `buffer`. A small one has a slot on the stack for each entry.
    """

    def __init__(self, target: Target, size: int, dtype: DType, buffer: Buffer | None) -> None:
        self._v = target.arena.v
        self._kind = self._v.truth if dtype.kind == "b" else self._v.real
        self.buffer = buffer
        self._slots = [self._v.f.slot(self._kind) for _ in range(0 if self.buffer else size)]

    def read(self) -> Storage:
        return self.buffer or [self._v.f.value(f"load {self._kind}, ptr {s}") for s in self._slots]

    def put(self, entries: Sequence[Element], mask: Element = True) -> None:
        """Store the `entries` of a small array, in the lanes where `mask` is true."""
        v = self._v
        for slot, new, old in zip(self._slots, entries, self.read(), strict=True):
            v.f.do(f"store {self._kind} {v.name(v.select(mask, new, old, self._kind))}, ptr {slot}")


class Frame:
    """The values of one run of a program. Making a frame writes the code that computes them.

    Outputs that are fused are the exception: their loops are written by `write` or `assign`, once
    it is known where they go. Call `close` after that, to release the frame's memory.
    """

    def __init__(
        self, target: Target, program: Program, inputs: Sequence[Storage], writable: Sequence[int]
    ) -> None:
        """It may update the inputs `writable` in place. Loops are left to `LoopFrame`."""
        self._target, self._program = target, program
        self._arena, self._v, self._f = target.arena, target.arena.v, target.arena.f
        self._fusion = fusion = Fusion(program, target.limit)
        self._sizes, self._dtypes = fusion.sizes, [dtype for _, dtype in program.types]
        self._values: list[Any] = [*inputs, *[None] * len(program.body)]
        self._owned: dict[Any, Buffer] = {}
        self._borrowed: dict[Any, Any] = {i: inputs[i] for i in writable}
        """Like `_owned`, the buffers that it may overwrite. But these are not its to release."""
        self._scratch: list[Buffer] = []
        for i, (op, args, _, _) in enumerate(program.body, len(inputs)):
            if i not in fusion.fused:
                self._values[i] = self._emit(i, op, args)
                self._release(fusion.dead[i])

    def close(self) -> None:
        self._release(list(self._owned))

    def _release(self, dead: Sequence[Any]) -> None:
        for buffer in [*self._scratch, *(self._owned.pop(i) for i in dead if i in self._owned)]:
            self._arena.release(buffer)
        self._scratch = []

    def _new(self, key: Any, size: int) -> Buffer:
        self._owned[key] = self._arena.allocate(size)
        return self._owned[key]

    def _for_update(self, i: int, key: Any, args: Sequence[int], position: int) -> Buffer:
        """A buffer under `key` with an argument of instruction `i`, for that to overwrite.

        It is the argument's own, if nothing else reads that from now on.
        """
        arg = args[position]
        if arg in self._fusion.dead[i] and args.count(arg) == 1:
            for held in (self._owned, self._borrowed):
                if arg in held:
                    held[key] = held.pop(arg)
                    return held[key]
        self.write(arg, dest := self._new(key, self._sizes[arg]))
        return dest

    # Reading and writing values

    def entries(self, i: int) -> list[Element]:
        """All the entries of value `i`, which must not be fused."""
        return [self._entry(i, n) for n in range(self._sizes[i])]

    def is_zero(self, i: int) -> bool:
        """Whether value `i` is a constant that is zero throughout."""
        known = getattr(self._values[i], "known", None)
        return known is not None and not known.any()

    def _entry(self, i: int, n: int) -> Element:
        return self._arena.entry(self._values[i], n, self._dtypes[i])

    def buffer(self, i: int, *, in_arena: bool = False) -> Buffer:
        """Value `i` in memory. If that takes a copy, the copy lasts until the next instruction.

        With `in_arena`, a value that lies in other memory is copied to the arena too.
        """
        value = self._values[i]
        if isinstance(value, Buffer) and (value.base == self._arena.base or not in_arena):
            return value
        copy = self._arena.allocate(self._sizes[i])
        self.write(i, copy)
        self._scratch.append(copy)
        return copy

    def write(
        self, i: int, dest: Buffer, combine: Combine | None = None, *, watched: bool = False
    ) -> None:
        """Store value `i` in `dest`, or `combine` it with what is there.

        With `watched`, the loop for a large value also checks that its entries are finite.
        """
        size, arena, v = self._sizes[i], self._arena, self._v
        if size <= self._target.limit:
            for n, x in enumerate(self.entries(i)):
                x = v.to_real(x) if self._dtypes[i].kind == "b" else x
                pointer = arena.pointer(dest, n)
                v.store(pointer, combine(v, v.load(pointer), x) if combine else x)
            return
        op, args = self._instruction(i) if self._values[i] is None else (None, ())
        if not isinstance(op, StaticGather) or op.has_one_source:
            self._loop(i, None, size, dest, None, combine, watched=watched)
            return
        for arg, (filled, given) in zip(args, op.parts, strict=True):
            self._loop(arg, given, len(given), dest, filled, combine, watched=watched)
        if len(zeros := np.flatnonzero(op.codes.array < 0)):
            arena.loop(len(zeros), [], lambda v, _: 0.0, dest, zeros, combine)

    def assign(
        self,
        cells: Sequence[Cell],
        values: Sequence[int],
        mask: Element = True,
        watched: bool = False,
    ) -> None:
        """Store the `values` in the `cells` as if all at once, in the lanes where `mask` is true.

        A value whose loop reads one of the cells goes to a temporary first, so that it sees the old
        contents.
        """
        arena, held = self._arena, [cell.buffer for cell in cells if cell.buffer]
        keep = None if mask is True else lambda v, old, new: v.select(mask, new, old)
        small = [(c, self.entries(i)) for c, i in zip(cells, values, strict=True) if not c.buffer]
        direct, copies = [], []
        for cell, i in zip(cells, values, strict=True):
            if cell.buffer is None or self._values[i] is cell.buffer:
                continue
            if any(self._values[j] is old for j in self._fusion.behind(i) for old in held):
                copies.append((cell.buffer, self._new(cell, self._sizes[i]), self._sizes[i]))
                self.write(i, copies[-1][1], watched=watched)
            else:
                direct.append((cell.buffer, i))
        for dest, i in direct:
            self.write(i, dest, keep, watched=watched)
        for dest, source, size in copies:
            arena.copy(dest, source, size, keep)
        for cell, entries in small:
            cell.put(entries, mask)
            for x in entries if watched else ():
                arena.watch(self._v, x)

    def scatter_add(
        self, places: int, values: int, table: str, size: int, lanes: Integer | None
    ) -> None:
        """Add the value `values` to the `table` of `size` entries, at the value `places`.

        If `lanes` is a number, so many lanes add to one table that they share. If it is None, the
        table has an entry for each lane, like any other buffer.
        """
        f, one, width = self._f, Vector(self._f, 1), self._v.width
        where, what = (self._arena.pointer(self.buffer(i, in_arena=True)) for i in (places, values))
        add = self._target.combining(np.add, self._dtypes[values])
        with f.loop(self._sizes[places]) as n, f.loop(width if lanes is None else lanes) as lane:
            here = f.affine(lane, n, width)
            [place] = clipped(one, one.load(f.offset(where, here)), size)
            pointer = f.offset(table, f.affine(lane, place, width) if lanes is None else place)
            one.store(pointer, add(one, one.load(pointer), one.load(f.offset(what, here))))

    # Fused loops

    def _instruction(self, i: int) -> tuple[Op, tuple[int, ...]]:
        return self._program.body[i - len(self._program.inputs)][:2]

    def _loop(
        self,
        i: int,
        given: NDArray | None,
        count: int,
        dest: Buffer,
        places: NDArray | None,
        combine: Combine | None,
        neutral: Element = 0.0,
        watched: bool = False,
    ) -> None:
        """Write the loop ``dest[places] = value[given]``, over `count` entries of value `i`.

        The fused values behind `i` are first flattened into a list of steps, each of which writes
        the code for one term. The arena then plays those steps for each kind of run.
        """
        reads: list[tuple[Buffer, Any]] = []
        steps: list[Callable[[Vector, list[Element], list[Element]], Element]] = []
        made: dict[tuple[int, int], tuple[int, Any]] = {}

        def term(i: int, index: Any) -> int:
            if (i, id(index)) not in made:
                step = self._step(i, index, term, reads)
                made[i, id(index)] = step if isinstance(step, int) else len(steps), index
                steps.extend([] if isinstance(step, int) else [step])
            return made[i, id(index)][0]

        def compute(v: Vector, loaded: list[Element]) -> Element:
            done: list[Element] = []
            for step in steps:
                done.append(step(v, loaded, done))
            x = v.to_real(done[last]) if self._dtypes[i].kind == "b" else done[last]
            if watched:
                self._arena.watch(v, x)
            return x

        last = term(i, given)
        self._arena.loop(count, reads, compute, dest, places, combine, neutral)

    def _step(self, i: int, index: Any, term: Callable[[int, Any], int], reads: list[Any]) -> Any:
        """The step that computes the entries `index` of value `i` inside a loop.

        It takes the vector, the entries loaded for `reads`, and the results of the earlier steps.
        ``term(value, index)`` adds the steps for an argument, and gives the number of the last. If
        no new step is needed, this returns such a number.
        """
        dtype, (shape, _) = self._dtypes[i], self._program.types[i]

        def load(buffer: Buffer, places: Any) -> Any:
            reads.append((buffer, places))
            n = len(reads) - 1
            return lambda v, loaded, _: v.to_truth(loaded[n]) if dtype.kind == "b" else loaded[n]

        def at(places: Any) -> Any:
            return places.ravel() if index is None else places.ravel()[index]

        if self._values[i] is not None:
            if self._sizes[i] > 1:
                return load(self.buffer(i), index)
            x, kind = self._entry(i, 0), "i1" if dtype.kind == "b" else "double"
            return lambda v, *_: x if v.width == self._v.width else v.spread(x, kind)
        op, args = self._instruction(i)
        if isinstance(op, StaticGather):
            codes = at(op.codes.array)
            if op.has_one_source:
                return term(args[0], codes)
            # All the sources are in the arena, whose first entry is zero. So the choice between
            # them is only a matter of the address, and one load serves for all.
            starts = np.array([self.buffer(arg, in_arena=True).offset for arg in args] + [0])
            places = np.where(codes < 0, 0, starts[codes >> SHIFT] + (codes & POSITION))
            return load(Buffer(self._arena.base, 0), places)
        if isinstance(op, Gather):
            table, place = self.buffer(args[0]), term(args[1], index)
            return lambda v, _, done: self._gather(v, table, args[0], done[place])
        terms = []
        for arg in args:
            whole = self._sizes[arg] in (1, self._sizes[i])
            own = self._program.types[arg][0]
            terms.append(term(arg, index if whole else at(np.broadcast_to(positions(own), shape))))
        return lambda v, _, done: self._apply(v, i, op, args, [done[n] for n in terms])

    def _apply(
        self, v: Vector, i: int, op: Op, args: Sequence[int], x: Sequence[Element]
    ) -> Element:
        dtypes = [self._dtypes[arg] for arg in args]
        return self._target.arithmetic.emit(v, op, x, dtypes, self._dtypes[i])

    def _gather(self, v: Vector, table: Buffer, i: int, index: Element) -> Element:
        """Load from the `table` of value `i`, at the `index` that each lane has."""
        f, first = self._f, self._arena.pointer(table)
        width = 1 if table.uniform else self._v.width
        places = [
            f.offset(first, f.affine(lane % width, place, width))
            for lane, place in enumerate(clipped(v, index, self._sizes[i]))
        ]
        x = v.joined([f.value(f"load double, ptr {place}") for place in places])
        return v.to_truth(x) if self._dtypes[i].kind == "b" else x

    # Instructions

    def _emit(self, i: int, op: Op, args: tuple[int, ...]) -> Any:
        """Write instruction `i`. Returns its `Storage`, or a list of those if it has several
        results.
        """
        size, arena = self._sizes[i], self._arena
        if isinstance(op, Literal):
            known = op.value.array.ravel()
            first = arena.pools.add("%constants", to_carriers(known))
            return Buffer("%constants", first, True, None, known)
        if isinstance(op, Item):
            for held in (self._owned, self._borrowed):
                if (key := (args[0], op.position)) in held:
                    held[i] = held.pop(key)
            return self._values[args[0]][op.position]
        if isinstance(op, NumpyCallback):
            return self._callback(i, op, args)
        if isinstance(op, (Reduce, StaticScatterAdd)):
            return self._reduction(i, op, args[0])
        if isinstance(op, ScatterAdd):
            arena.fill(dest := self._new(i, size), size, 0.0)
            self.scatter_add(args[1], args[0], arena.pointer(dest), size, None)
            return dest
        if size > self._target.limit:
            self.write(i, dest := self._new(i, size))
            return dest
        if isinstance(op, StaticGather):
            zero = element(0, self._dtypes[i])
            codes = op.codes.array.ravel().tolist()
            return [zero if c < 0 else self._entry(args[c >> SHIFT], c & POSITION) for c in codes]
        if isinstance(op, Gather):
            table = self.buffer(args[0])
            return [self._gather(self._v, table, args[0], x) for x in self.entries(args[1])]
        shape, columns = self._program.types[i][0], []
        for arg in args:
            entries, own = self.entries(arg), self._program.types[arg][0]
            spread = np.broadcast_to(positions(own), shape).flat if own != shape else range(size)
            columns.append([entries[n] for n in spread])
        return [self._apply(self._v, i, op, args, x) for x in zip(*columns, strict=True)]

    def _reduction(self, i: int, op: Reduce | StaticScatterAdd, arg: int) -> Storage:
        size, (shape, dtype) = self._sizes[i], self._program.types[arg]
        if isinstance(op, Reduce):
            ufunc = op.function
            kept = np.expand_dims(positions(self._program.types[i][0]), op.axes)
            places = np.broadcast_to(kept, shape).ravel()
        else:
            ufunc, places = np.add, op.places.array.ravel()
        if max(size, self._sizes[arg]) > self._target.limit:
            neutral = element(neutral_of(ufunc, dtype), held_as(dtype))
            combine = self._target.combining(ufunc, dtype)
            self._arena.fill(dest := self._new(i, size), size, neutral)
            self._loop(arg, None, len(places), dest, places, combine, neutral)
            return dest
        totals: list[Element] = [None] * size
        for place, x in zip(places, self.entries(arg), strict=True):
            old = totals[place]
            totals[place] = (
                x if old is None else self._apply(self._v, i, Ufunc(ufunc), [i, i], [old, x])
            )
        return [element(0, dtype) if x is None else x for x in totals]

    def _callback(self, i: int, op: NumpyCallback, args: tuple[int, ...]) -> list[Storage]:
        f, width, types = self._f, self._v.width, self._program.types
        given = []
        for arg in args:
            value = self._values[arg]
            is_invariant = isinstance(value, Buffer) and value.origin is not None
            buffer = value if is_invariant else self.buffer(arg, in_arena=True)
            given.append((buffer, types[arg][0], width, types[arg][1]))
        kinds = op.result_types()
        results = [self._new((i, n), kind.size) for n, kind in enumerate(kinds)]
        # A callback cannot return an error, so it sets this flag once it has succeeded.
        f.do("store i64 0, ptr %frame")
        f.do(f"call void %callback(i64 {len(self._target.calls)})")
        f.leave_if(f.value(f"icmp eq i64 {f.value('load i64, ptr %frame')}, 0"), FAILED)
        pairs = zip(results, kinds, strict=True)
        places = [(buffer, shape, width, dtype) for buffer, (shape, dtype) in pairs]
        self._target.calls.append((op, given, places))
        return list(results)


def clipped(v: Vector, index: Element, size: int) -> list[Integer]:
    """The integer in each lane of `index`, clipped to a table of `size` entries.

    A negative size stands for a table of unknown length, which is clipped only at zero.
    """
    integers = IntegerOps(v, INDEX)
    place = integers.maximum(integers.unpack(index), 0)
    return v.lanes(integers.minimum(place, size - 1) if size > 0 else place, "i64")
