"""Estimates the work in a program, the size of its code, and the cycles that one run takes.

For the cycles, the program is taken to be iterated, with each result feeding the next run. One such
chain alone must wait for each operation before it can use the result. Many chains side by side, one
in each lane of a vector, hide that latency and are limited only by the number of operations.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from tapebraid._compiler.ir.control_flow import Loop, Repetition, Scan
from tapebraid._compiler.ir.core import Instruction, Item, Op, Program
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.primitives.callback import NumpyCallback
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.exact import LIBM, Libm

_CALL, _CALLED_ENTRY = 30_000, 60
"""The cycles that a callback to Python takes, and that its library takes for each entry."""
_MOST_ENTRIES = 4 * 10**7
"""The most array entries, over all operations. Compiling takes time in proportion to them."""
_COSTLY = 5
"""The work for each entry of a costly operation, where that of any other is 1."""


def _entries(program: Program, line: Instruction) -> int:
    """The number of entries that an instruction makes, or changes in place."""
    if type(line.op) is Item:
        source = program.body[line.args[0] - len(program.inputs)].op
        return 0 if isinstance(source, Repetition) else math.prod(line.shape)
    return math.prod(program.types[line.args[1]].shape if line.op.is_indexed else line.shape)


def _trips(op: Op) -> int:
    return op.typical if isinstance(op, Repetition) else op.length if isinstance(op, Scan) else 1


@lru_cache(maxsize=256)
def arithmetic_cost(program: Program) -> int:
    """Roughly the number of operations on single entries in one run of `program`."""
    total = 0
    for line in program.body:
        op, entries = line.op, _entries(program, line)
        if op.subprograms:
            total += _trips(op) * sum(map(arithmetic_cost, op.subprograms))
        elif op.pointwise or op.is_indexed:
            total += entries
        elif line.args and not isinstance(op, (StaticGather, Rearrange)):
            largest = max(entries, *(abs(program.types[i].size) for i in line.args))
            total += largest * (_COSTLY if op.costly else 1)
    return total


@lru_cache(maxsize=256)
def operations_run(program: Program) -> int:
    """Roughly the number of instructions that one run of `program` carries out."""
    inner = (_trips(x.op) * operations_run(body) for x in program.body for body in x.op.subprograms)
    return len(program.body) + sum(inner)


def _all_entries(program: Program) -> int:
    inner = (_all_entries(body) for line in program.body for body in line.op.subprograms)
    return sum(_entries(program, line) for line in program.body) + sum(inner)


def is_too_large(program: Program) -> bool:
    """Whether its tables of indices would take too long to compile."""
    return _all_entries(program) > _MOST_ENTRIES


def unrolled(program: Program, limit: int) -> int:
    """Roughly the number of instructions in the code, if arrays of up to `limit` entries are
    unrolled.

    An unrolled operation takes one for each entry, and a loop over a larger array takes about six.
    """
    total = 0
    for line in program.body:
        op, args, size = line.op, line.args, _entries(program, line)
        size = size if op.is_indexed else max([size, *(program.types[i].size for i in args[:1])])
        if op.subprograms:
            total += sum(unrolled(inner, limit) for inner in op.subprograms)
        elif args:
            total += 6 if size > limit else 0 if isinstance(op, StaticGather) else size
    return total


def unrolling_limit(program: Program, most: int) -> int:
    """The largest size of array to unroll that keeps the code within `most` instructions, if any
    does.
    """
    return next((n for n in (32, 16, 8, 4) if unrolled(program, n) <= most), 2)


class CycleCounts(NamedTuple):
    """The estimates for one run of a program."""

    operations: float
    """The operations on single numbers, each weighted by how long it keeps the processor busy."""
    in_loops: float
    """The part of those that is in loops over large arrays, which even one chain can vectorise."""
    latency: float
    """The length of the critical path, from the carried inputs to the carried outputs."""

    def alone(self, width: int) -> float:
        """The cycles for one chain alone, if a vector register holds `width` numbers."""
        issued = self.operations - self.in_loops * (1 - 1 / width)
        return max(self.latency, issued / 2)

    def in_lanes(self, width: int) -> float:
        """The cycles for each chain, if many run side by side."""
        return self.operations / (2.2 * width)


def pace(program: Program, limit: int, carried: int = 1, first: int = 0) -> CycleCounts:
    """Those of an expanded program, whose first `carried` outputs feed its inputs from `first` on.

    Arrays of more than `limit` entries are handled by loops.
    """
    ready = [0.0 if 0 <= i - first < carried else -math.inf for i in range(len(program.inputs))]
    operations = in_loops = 0.0
    for line in program.body:
        (op, args, _, _), wait = line, 0.0
        if isinstance(op, (Repetition, Scan)):
            first = int(isinstance(op, Repetition))
            inner = pace(op.body, limit, op.carried, first)
            # A loop of the compiler's own whose results do not depend on its state stands for a
            # branch. Such a branch is seldom taken, and counts as nothing.
            trips = 0 if type(op) is Loop and not (op.is_counted or inner.latency) else _trips(op)
            operations, wait = operations + trips * inner.operations, trips * inner.latency
        elif isinstance(op, NumpyCallback):
            wait = _CALL + _CALLED_ENTRY * max((program.types[i].size for i in args), default=0)
            operations += wait
        elif args and not isinstance(op, (StaticGather, Item)):
            size = _entries(program, line)
            if not (op.pointwise or op.is_indexed):
                size = max(size, program.types[args[0]].size)
            weight, wait = _weight_and_latency(op)
            operations += weight * size
            in_loops += weight * size * (size > limit)
        ready.append(max((ready[i] for i in args), default=-math.inf) + wait)
    latency = max(ready[i] for i in program.outputs[:carried]) if carried else 0.0
    return CycleCounts(operations, in_loops, max(latency, 0.0))


def _weight_and_latency(op: Op) -> tuple[float, float]:
    """How long one entry keeps the processor busy, and how long it takes until it can be used."""
    name = op.function.__name__ if isinstance(op, (Ufunc, Libm)) else ""
    if name in ("divide", "sqrt") or op.is_indexed:
        return 8, 14
    return (60, 50) if name in LIBM else (1, 2.5)
