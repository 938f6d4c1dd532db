"""Writes the code for loops, their tapes, and updates in place.

With several lanes, a loop goes on while any lane is active. A mask keeps the others from changing,
and every lane gets an entry on the tape in every iteration.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from tapebraid._compiler.ir.control_flow import (
    FIRST_CARRIED,
    TAPE,
    Loop,
    Repetition,
    Scan,
    Unwind,
)
from tapebraid._compiler.ir.core import Op, Program
from tapebraid._compiler.ir.types import ArrayType
from tapebraid._compiler.llvm.builder import Element, FunctionBuilder, Vector
from tapebraid._compiler.llvm.emit import FAILED, INDEX, Cell, Frame, Target, clipped
from tapebraid._compiler.llvm.integers import IntegerOps
from tapebraid._compiler.llvm.memory import Buffer, Storage
from tapebraid._compiler.primitives.gather import Put
from tapebraid._compiler.schedule.cost import arithmetic_cost

TAPE_FULL = 8
"""The status that the function returns if its tape is too short."""

_BETWEEN_POLLS = 2**22
"""So many operations, which take a few milliseconds, pass between two looks for an interrupt."""


class LoopRuntime:
    """What all the loops of one function share: the memory for tapes, and the way to be stopped.

    The arguments are integers of the function. They are the addresses of the start and the end of
    that memory, and that of a function which returns 0 if the run is to be given up.
    """

    def __init__(self, f: FunctionBuilder, start: str, end: str, poll: str) -> None:
        self._f, self._end, self._poll = f, end, poll
        self._top, self._fuel = f.slot("i64"), f.slot("i64", str(_BETWEEN_POLLS))
        f.do(f"store i64 {start}, ptr {self._top}")
        self.has_tape = self.polls = False

    def reserve(self, nbytes: int) -> str:
        """The address of so many new bytes on the tape."""
        f, self.has_tape = self._f, True
        address = f.value(f"load i64, ptr {self._top}")
        top = f.affine(address, nbytes, 1)
        f.leave_if(f.value(f"icmp ugt i64 {top}, {self._end}"), TAPE_FULL)
        f.do(f"store i64 {top}, ptr {self._top}")
        return address

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """Free what the code of the block puts on the tape."""
        top = self._f.value(f"load i64, ptr {self._top}")
        yield
        self._f.do(f"store i64 {top}, ptr {self._top}")

    def spend(self, op: Repetition, lanes: int) -> None:
        """Count one iteration of `op` in so many `lanes`, and look for an interrupt when due."""
        f, cost = self._f, lanes * (1 + arithmetic_cost(op.body))
        if op.is_bounded and cost * op.typical < _BETWEEN_POLLS:
            return
        self.polls = True
        fuel = f.affine(f.value(f"load i64, ptr {self._fuel}"), -min(cost, _BETWEEN_POLLS), 1)
        f.do(f"store i64 {fuel}, ptr {self._fuel}")
        with f.when(f.value(f"icmp slt i64 {fuel}, 0")):
            f.do(f"store i64 {_BETWEEN_POLLS}, ptr {self._fuel}")
            goes_on = f.value(f"call i64 {f.value(f'inttoptr i64 {self._poll} to ptr')}() cold")
            f.leave_if(f.value(f"icmp ne i64 {goes_on}, 1"), FAILED)


class _TapeEntry:
    """The layout of what one iteration puts on the tape.

    A tape is known by the address of its last entry. The entries follow one another, unless those
    of inner loops lie between them. Each then ends with the address of the one before.
    """

    def __init__(self, v: Vector, types: Sequence[ArrayType]) -> None:
        self._f, self._is_linked = v.f, TAPE in types
        *self._starts, size = accumulate((kind.size for kind in types), initial=0)
        self._link = size * v.width
        self.nbytes = 8 * (self._link + self._is_linked)

    def _pointer(self, address: str) -> str:
        return self._f.value(f"inttoptr i64 {address} to ptr")

    def buffers(self, address: str) -> list[Buffer]:
        pointer = self._pointer(address)
        return [Buffer(pointer, start) for start in self._starts]

    def link(self, address: str, before: str) -> None:
        if self._is_linked:
            self._f.do(
                f"store i64 {before}, ptr {self._f.offset(self._pointer(address), self._link)}"
            )

    def before(self, address: str) -> str:
        if not self._is_linked:
            return self._f.value(f"sub i64 {address}, {self.nbytes}")
        return self._f.value(f"load i64, ptr {self._f.offset(self._pointer(address), self._link)}")


class LoopFrame(Frame):
    """A `Frame` for a program that may have loops.

    Parameters
    ----------
    mask
        The lanes for which this run counts.
    writable
        The inputs whose memory it may update in place.
    """

    def __init__(
        self,
        target: Target,
        runtime: LoopRuntime,
        program: Program,
        inputs: Sequence[Storage],
        mask: Element = True,
        writable: Sequence[int] = (),
    ) -> None:
        self._runtime, self._mask = runtime, mask
        self._integers = IntegerOps(target.arena.v, INDEX)
        super().__init__(target, program, inputs, writable)

    def _emit(self, i: int, op: Op, args: tuple[int, ...]) -> Any:
        if isinstance(op, Put):
            return self._put(i, op, args)
        if isinstance(op, Loop):
            return self._forwards(i, op, args)
        if isinstance(op, Unwind):
            return self._backwards(i, op, args)
        if isinstance(op, Scan):
            return self._scan(i, op, args)
        return super()._emit(i, op, args)

    def _put(self, i: int, op: Put, args: tuple[int, ...]) -> Buffer:
        f, v, arena = self._f, self._v, self._arena
        (array, index, values), dest = args, self._for_update(i, i, args, 0)
        add, first = self._target.combining(np.add, self._dtypes[i]), arena.pointer(dest)

        def store(place: Element, x: Element) -> None:
            places = enumerate(clipped(v, place, self._sizes[array]))
            pointers = [f.offset(first, f.affine(lane, n, v.width)) for lane, n in places]
            if op.adds or self._mask is not True:
                old = v.joined([f.value(f"load double, ptr {pointer}") for pointer in pointers])
                x = v.select(self._mask, add(v, old, x) if op.adds else x, old)
            list(map(Vector(f, 1).store, pointers, v.lanes(x)))

        if self._sizes[index] <= self._target.limit:
            for place, x in zip(self.entries(index), self.entries(values), strict=True):
                store(place, v.to_real(x) if self._dtypes[values].kind == "b" else x)
            return dest
        given = self.buffer(index), self.buffer(values)
        with f.loop(self._sizes[index]) as n:
            store(*(v.load(arena.pointer(x, n), int(not x.uniform)) for x in given))
        return dest

    def _cells(self, i: int, args: Sequence[int], carried: Sequence[int], key: int) -> list[Cell]:
        """Cells that hold the `carried` ones of the `args` of instruction `i`.

        Their memory is owned under the `key` and the number of the cell.
        """
        cells = []
        for n, position in enumerate(carried):
            size, dtype = self._sizes[args[position]], self._dtypes[args[position]]
            is_large = size > self._target.limit
            buffer = self._for_update(i, (key, n), args, position) if is_large else None
            cells.append(Cell(self._target, size, dtype, buffer))
            if not is_large:
                cells[-1].put(self.entries(args[position]))
        return cells

    def _iteration(
        self,
        op: Repetition,
        args: Sequence[int],
        cells: list[Cell],
        counter: str,
        active: Element,
        taped: Sequence[Buffer] = (),
    ) -> "LoopFrame":
        """Write the body of `op`. The caller ends the iteration with `_hand_on`."""
        self._runtime.spend(op, self._v.width)
        k = self._integers.pack(self._v.spread(counter, "i64"))
        invariants = [self._values[n] for n in args[FIRST_CARRIED + op.carried :]]
        inputs = [[k], *(cell.read() for cell in cells), *invariants, *taped]
        writable = [1 + n for n, cell in enumerate(cells) if cell.buffer]
        mask = True if self._v.width == 1 else active
        return LoopFrame(self._target, self._runtime, op.body, inputs, mask, writable)

    def _hand_on(self, cells: list[Cell]) -> None:
        self.assign(cells, self._program.outputs[: len(cells)], self._mask)
        self.close()

    def _both(self, a: Element, b: Element) -> Element:
        return b if a is True else self._v.binary("and", a, b, self._v.truth)

    def _forwards(self, i: int, op: Loop, args: tuple[int, ...]) -> list[Storage]:
        f, v, integers = self._f, self._v, self._integers
        count = integers.unpack(self._entry(args[1], 0))
        # A constant count is the same in all lanes, which then need no mask of their own.
        is_uniform = not op.is_tested and not isinstance(self._entry(args[1], 0), str)
        cells, entry = self._cells(i, args, op.overwritable, i), _TapeEntry(v, op.taped_types)
        counter, last, trips = f.slot("i64"), f.slot("i64", "0"), f.slot(v.of("i64"))
        f.do(f"store i64 0, ptr {counter}")
        f.do(f"store {v.of('i64')} zeroinitializer, ptr {trips}")
        k = active = ""

        def test() -> str:
            nonlocal k, active
            k, active = f.value(f"load i64, ptr {counter}"), self._mask
            if op.is_counted:
                active = self._both(active, integers.compare("less", v.spread(k, "i64"), count))
            if op.is_tested:
                active = self._both(active, cells[0].read()[0])
            return v.any(active)

        with f.repeat(test):
            frame = self._iteration(op, args, cells, k, self._mask if is_uniform else active)
            if op.taped_types:
                address = self._runtime.reserve(entry.nbytes)
                list(map(frame.write, op.body.outputs[op.carried :], entry.buffers(address)))
                entry.link(address, f.value(f"load i64, ptr {last}"))
                f.do(f"store i64 {address}, ptr {last}")
            frame._hand_on(cells)
            done = str(f.affine(k, 1, 1))
            f.do(f"store i64 {done}, ptr {counter}")
            old = f.value(f"load {v.of('i64')}, ptr {trips}")
            new = integers.select(active, v.spread(done, "i64"), old)
            f.do(f"store {v.of('i64')} {new}, ptr {trips}")
        ends = [f.value(f"load {v.of('i64')}, ptr {trips}")]
        ends += [v.spread(f.value(f"load i64, ptr {last}"), "i64")] * bool(op.taped_types)
        return [*(cell.read() for cell in cells), *([integers.pack(x)] for x in ends)]

    def _backwards(self, i: int, op: Unwind, args: tuple[int, ...]) -> list[Storage]:
        f, v, integers = self._f, self._v, self._integers
        tape, trips = (integers.unpack(self._entry(arg, 0)) for arg in args[:FIRST_CARRIED])
        trips = integers.select(self._mask, trips, 0) if self._mask is not True else trips
        most, *others = v.lanes(trips, "i64")
        for lane in others:
            most = IntegerOps(Vector(f, 1), INDEX).maximum(most, lane)
        cells, entry = self._cells(i, args, op.overwritable, i), _TapeEntry(v, op.taped_types)
        cursor = f.slot("i64")
        f.do(f"store i64 {v.lanes(tape, 'i64')[0]}, ptr {cursor}")
        with f.when(f.value(f"icmp sgt i64 {most}, 0")), f.loop(most) as done:
            k, address = (
                f.affine(f.affine(-1, most, 1), done, -1),
                f.value(f"load i64, ptr {cursor}"),
            )
            active = integers.compare("less", v.spread(k, "i64"), trips)
            with self._runtime.releasing():
                frame = self._iteration(op, args, cells, str(k), active, entry.buffers(address))
                frame._hand_on(cells)
            f.do(f"store i64 {entry.before(address)}, ptr {cursor}")
        return [cell.read() for cell in cells]

    def _scan(self, i: int, op: Scan, args: tuple[int, ...]) -> list[Storage]:
        f, arena, n, end = self._f, self._arena, op.carried, op.carried + op.scanned
        length, outputs = op.length, op.body.outputs
        rows = [(self.buffer(arg), self._sizes[arg] // length) for arg in args[n:end]]
        sizes = [kind.size for kind in op.body.results[n:]]
        results = [self._new((i, k), length * size) for k, size in enumerate(sizes)]
        cells = self._cells(i, args, range(n), -i)
        with f.loop(length) as count:
            j = f.affine(length - 1, count, -1) if op.reverse else count
            given = [arena.shifted(x, f.affine(0, j, size)) for x, size in rows]
            state, others = [cell.read() for cell in cells], [self._values[k] for k in args[end:]]
            frame = LoopFrame(self._target, self._runtime, op.body, [*state, *given, *others])
            for k, dest, size in zip(outputs[n:], results, sizes, strict=True):
                frame.write(k, arena.shifted(dest, f.affine(0, j, size)))
            frame._hand_on(cells)
        return list(results)
