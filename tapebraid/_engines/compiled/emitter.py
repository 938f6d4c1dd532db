"""Writes the machine-code function that runs a body over many time steps.

A chain is a sequence of steps from one starting state. The function takes any number of chains
through the same number of steps, in groups that have one chain in each lane of a vector.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Program, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.passes import report_pass
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.ir.types import ArrayType
from tapebraid._compiler.llvm.builder import FunctionBuilder, Integer, Vector
from tapebraid._compiler.llvm.emit import INDEX, REAL, CallSite, Cell, Target
from tapebraid._compiler.llvm.integers import IntegerOps
from tapebraid._compiler.llvm.loops import LoopFrame, LoopRuntime
from tapebraid._compiler.llvm.memory import Arena, Buffer, Pools, Storage
from tapebraid._compiler.primitives.callback import real_types
from tapebraid._engines.compiled.bodies import Body
from tapebraid._engines.compiled.lanes import Move, move_rows

FIELDS = (
    *("flag", "count", "steps", "first", "gap", "stride", "stack", "sums", "kept", "every"),
    *("tape", "tape.end", "poll"),
    *(f"{array}{part}" for array in ("start", "end", "add", "keep") for part in ("", ".c", ".j")),
)
"""The first 64-bit integers of the frame, through which the function gets its arguments.

- "flag" is set by a callback that has succeeded.
- "count" chains take "steps" steps each. Step j of chain c has the time index
  first + c × gap + j × stride.
- "stack" is the address of the values saved for the adjoint, or 0. "sums" is that of the totals.
- "tape", "tape.end" and "poll" are the addresses for the `LoopRuntime`.
- "start" and "end" hold the first and the last row of each chain. "add" holds a row to add at each
  step, and "keep" receives some of the rows on the way. Each of the four has an address, which is
  0 if the array is absent, and its strides in doubles by chain (".c") and by step (".j").
- "kept" is the first step whose row goes to "keep", and the next follows "every" steps later.

After these come the addresses of the tables, of the seed, and of the invariants.
"""
POINTERS = ("frame", "arena", "uniform", "runs", "constants", "callback")
"""The parameters of the function: the frame, two arenas, the two `Pools`, and the callback."""
ROW_NOT_FINITE, SUM_NOT_FINITE = 1, 4
"""The bits of the status that the function returns, which is 0 if all is finite."""


class SweepEmitter:
    """Writes the `text` of ``sweep(*POINTERS)`` for a `body`, whose expanded form is `program`.

    The code has `width` lanes. With one lane, its loops over arrays take `across` entries at a
    time. Arrays of up to `limit` entries are unrolled.

    The function leaves `sum_size` totals at the start of "sums", and needs `sums_room` doubles
    there. Behind the totals it keeps two sets of partial sums, each with a number for every lane.
    The second set is for a last group of chains that does not fill the lanes: its spare lanes
    repeat the last chain, and must be left out of the totals.

    Attributes
    ----------
    fields : int
        The number of integers in the frame.
    sizes : tuple of int
        The doubles that the arenas "arena" and "uniform" need.
    pools, calls, runtime
        The constant data and the callbacks that the code refers to, and what its loops need.
    """

    def __init__(self, body: Body, program: Program, width: int, across: int, limit: int) -> None:
        def count(types: Sequence[ArrayType]) -> int:
            return len(real_types(types))

        results = body.program.results
        self._restored = count(body.program.inputs[3 : 3 + body.restored])
        self._saved = count(results[1 : 1 + body.saved])
        self._sums = count(results[1 + body.saved : 1 + body.saved + body.sums])
        self._body, self.pools = body, Pools()
        self.calls: list[CallSite] = []
        self._f = f = FunctionBuilder({})
        self._uniform = Arena(Vector(f, 1), "%uniform", self.pools, across)
        self._arena = Arena(Vector(f, width), "%arena", self.pools, across if width == 1 else 1)
        self._target = Target(self._arena, limit, self.calls)
        self.sum_size = sum(kind.size for kind in program.results[1 + self._saved :][: self._sums])
        self._totals_room = -(-self.sum_size // 8) * 8
        self.sums_room = self._totals_room + 2 * self.sum_size * width

        addresses = len(body.tables) + len(program.inputs) - self._restored - 2
        names: list[str | int] = [*FIELDS, *range(addresses)]
        self.fields = len(names)
        self._frame = {
            name: f.value(f"load i64, ptr {f.offset('%frame', i)}") for i, name in enumerate(names)
        }
        self.runtime = LoopRuntime(f, *(self._frame[x] for x in ("tape", "tape.end", "poll")))
        self._chains(*self._prepared(program, Target(self._uniform, limit, self.calls)))
        self.sizes = self._arena.size * width, self._uniform.size
        shared = "" if self.calls else " noalias"
        head = ", ".join(f"ptr{shared} %{name}" for name in POINTERS)
        # The stack is aligned, because spilling a register across two cache lines is slow enough to
        # take up to half of the time.
        aligned = 'alignstack(64) "stackrealign"'
        wide = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        text = f.text(f"i64 @sweep({head}) {aligned} {wide}")
        self.text = "\n".join([text, *f.needs.values()])
        report_pass("llvm", self.text)

    def _pointer(self, name: str | int) -> str:
        return self._f.value(f"inttoptr i64 {self._frame[name]} to ptr")

    def _given(self, name: str) -> AbstractContextManager[None]:
        """Wrap the code of a block in a test that the array `name` is present."""
        return self._f.when(self._f.value(f"icmp ne i64 {self._frame[name]}, 0"))

    def _prepared(self, program: Program, target: Target) -> tuple[Program, list[Storage]]:
        """Write the code for what is the same in all steps, ahead of the loops.

        The prelude has done most of that, but expansion makes more, such as the factors of a banded
        matrix. Returns the rest of `program`, and the invariants that it reads.
        """
        with Recording(symbolic=True):
            row, index, seed, *rest = inputs = [placeholder(*kind) for kind in program.inputs]
            varying, fixed = [row, index, *rest[: self._restored]], [seed, *rest[self._restored :]]
            step, needed = extract_program(varying, program.replay(inputs))
            once = extract_program(fixed, needed, since=0)[0]
        tables = len(self._body.tables)
        given = [Buffer(self._pointer(tables + n), 0, True, n) for n in range(len(fixed))]
        frame, values = LoopFrame(target, self.runtime, once, given), []
        for i, (shape, _) in zip(once.outputs, once.results, strict=True):
            if i < len(given):
                values.append(given[i])
            else:
                values.append(target.arena.allocate(math.prod(shape))._replace(uniform=True))
                frame.write(i, values[-1])
        return step, list(values)

    def _chains(self, step: Program, invariants: list[Storage]) -> None:
        """Write the loop over the groups of chains, and inside it the loop over the steps."""
        f, v, frame, backwards = self._f, self._arena.v, self._frame, self._body.backwards
        size, width, integers = step.inputs[0][0][0], v.width, IntegerOps(v, INDEX)
        staged = self._arena.allocate(size)
        row = Cell(self._target, size, REAL, staged if size > self._target.limit else None)

        def move(kind: Move, array: str, j: Integer = 0) -> None:
            """Move the current group's states to or from their rows for step `j` in `array`."""
            place = f.affine(f.affine(0, chain, frame[f"{array}.c"]), j, frame[f"{array}.j"])
            first, arena = f.offset(self._pointer(array), place), self._arena
            here = Buffer(first, 0) if width == 1 and not row.buffer else staged
            if kind == "store" and not row.buffer:
                arena.put(here, row.read(), REAL)
            if here is staged:
                how = kind if row.buffer or kind == "store" else "load"
                move_rows(arena, how, staged, size, first, frame[f"{array}.c"], last)
            if kind != "store" and not row.buffer:
                new = [arena.entry(here, i, REAL) for i in range(size)]
                row.put(
                    new if kind == "load" else list(map(v.binary, ["fadd"] * size, row.read(), new))
                )

        due, row_of_keep = f.slot("i64"), f.slot("i64")

        def arrive(j: Integer) -> None:
            """Apply "add" and "keep" to the state at the end of step `j`."""
            with self._given("add"):
                move("add", "add", j)
            with f.when(f.value(f"icmp eq i64 {j}, {f.value(f'load i64, ptr {due}')}")):
                kept = f.value(f"load i64, ptr {row_of_keep}")
                move("store", "keep", kept)
                f.do(f"store i64 {f.affine(kept, 1, -1 if backwards else 1)}, ptr {row_of_keep}")
                f.do(f"store i64 {f.affine(j, 1, frame['every'])}, ptr {due}")

        by_lane = f.offset(self._pointer("sums"), self._totals_room)
        if self.sum_size:
            with f.loop(2 * self.sum_size) as n:
                v.store(f.offset(by_lane, f.affine(0, n, width)), 0.0)
        groups = f.value(f"sdiv i64 {f.affine(width - 1, frame['count'], 1)}, {width}")
        with f.loop(groups) as group:
            chain = f.affine(0, group, width)
            left = f.affine(frame["count"], chain, -1)
            partial = f.value(f"icmp slt i64 {left}, {width}")
            lanes = f.value(f"select i1 {partial}, i64 {left}, i64 {width}")
            last = f.affine(-1, lanes, 1)
            second = f.value(f"select i1 {partial}, i64 {self.sum_size * width}, i64 0")
            sums = f.offset(by_lane, second)
            first = self._first_indices(chain, last)
            move("load", "start")
            f.do(f"store i64 {frame['kept']}, ptr {due}")
            f.do(f"store i64 {frame['kept'] if backwards else 0}, ptr {row_of_keep}")
            with f.loop(frame["steps"]) as count:
                j = f.affine(f.affine(-1, frame["steps"], 1), count, -1) if backwards else count
                if backwards:
                    arrive(j)
                later = v.spread(f.value(f"mul i64 {j}, {frame['stride']}"), "i64")
                index = integers.pack(integers.binary("add", first, later))
                slot = f.affine(
                    0, f.affine(j, group, frame["steps"]), self._body.saved_size * width
                )
                stack = f.offset(self._pointer("stack"), slot)
                self._step(step, row, index, invariants, stack, sums, lanes)
                if not backwards:
                    arrive(j)
            move("store", "end")
            self._watch(row, size)
        bad = "false"
        for lane_count, watch in self._arena.watches.items():
            each = Vector(f, lane_count)
            kind = each.of("i64")
            seen = f.value(
                f"icmp ne {kind} {f.value(f'load {kind}, ptr {watch}')}, zeroinitializer"
            )
            bad = f.value(f"or i1 {bad}, {each.any(seen)}")
        rows = f.value(f"select i1 {bad}, i64 {ROW_NOT_FINITE}, i64 0")
        f.do(f"ret i64 {f.affine(rows, self._add_up(by_lane), 1)}")

    def _add_up(self, by_lane: str) -> Integer:
        """Write the code that adds the partial sums of the lanes. Returns the status."""
        if not self.sum_size:
            return 0
        f, width, one = self._f, self._arena.v.width, Vector(self._f, 1)
        used, status = f.value(f"srem i64 {self._frame['count']}, {width}"), f.slot("i64", "0")
        with f.loop(self.sum_size) as n:
            total, first = f.offset(self._pointer("sums"), n), f.affine(0, n, width)
            one.store(total, 0.0)
            with f.loop(width) as lane:
                full = f.offset(by_lane, f.affine(first, lane, 1))
                last = one.load(f.offset(full, self.sum_size * width))
                last = one.select(f.value(f"icmp slt i64 {lane}, {used}"), last, 0.0)
                both = one.binary("fadd", one.load(full), last)
                one.store(total, one.binary("fadd", one.load(total), both))
            size = one.intrinsic("fabs", one.load(total))
            with f.when(one.binary("fcmp ueq", size, math.inf)):
                f.do(f"store i64 {SUM_NOT_FINITE}, ptr {status}")
        return f.value(f"load i64, ptr {status}")

    def _first_indices(self, chain: Integer, last: Integer) -> str:
        """The time index at which the chain in each lane starts, as a vector of i64."""
        v, frame = self._arena.v, self._frame
        integers, lane = IntegerOps(v, INDEX), v.joined(list(map(str, range(v.width))), "i64")
        first = self._f.affine(frame["first"], chain, frame["gap"])
        first, gap, last = (v.spread(str(x), "i64") for x in (first, frame["gap"], last))
        return integers.binary(
            "add", first, integers.binary("mul", integers.minimum(lane, last), gap)
        )

    def _watch(self, row: Cell, size: int) -> None:
        """Check that the final row is finite. A large row of a forward sweep is checked in each
        step.
        """
        arena = self._arena
        if row.buffer is None:
            for x in row.read():
                arena.watch(arena.v, x)
        elif self._body.backwards:

            def seen(v: Vector, x: list[Any]) -> Any:
                arena.watch(v, x[0])
                return x[0]

            arena.loop(size, [(row.buffer, None)], seen, row.buffer)

    def _step(
        self,
        step: Program,
        row: Cell,
        index: str,
        invariants: list[Storage],
        stack: str,
        sums: str,
        lanes: Integer,
    ) -> None:
        """Write one step: run the body, store what it saves, add its sums, and replace the row."""

        def packed(base: str, types: Sequence[ArrayType]) -> list[Buffer]:
            starts = np.cumsum([0, *(math.prod(shape) for shape, _ in types)]).tolist()
            return [Buffer(base, start) for start in starts[:-1]]

        restored = packed(stack, step.inputs[2 : 2 + self._restored])
        inputs = [row.read(), [index], *restored, *invariants]
        with self.runtime.releasing():
            frame = LoopFrame(
                self._target, self.runtime, step, inputs, writable=[0] * bool(row.buffer)
            )
        saved = slice(1, 1 + self._saved)
        summed = slice(saved.stop, saved.stop + self._sums)
        with self._given("stack"):
            list(map(frame.write, step.outputs[saved], packed(stack, step.results[saved])))
        for i, dest in zip(step.outputs[summed], packed(sums, step.results[summed]), strict=True):
            if not frame.is_zero(i):
                frame.write(i, dest, self._target.combining(np.add))
        deposits = step.outputs[summed.stop :]
        for n, size in enumerate(self._body.tables):
            frame.scatter_add(deposits[2 * n], deposits[2 * n + 1], self._pointer(n), size, lanes)
        frame.assign([row], step.outputs[:1], watched=not self._body.backwards)
        frame.close()
