"""Estimates the work in a program, the size of its code, and the cycles that one run takes.

For the cycles, the program is taken to be iterated, with each result feeding the next run. One such
chain alone must wait for each operation before it can use the result. Many chains side by side, one
in each lane of a vector, hide that latency and are limited only by the number of operations.
"""

import math
from typing import NamedTuple

from tapebraid._compiler.ir.control_flow import Scan, While
from tapebraid._compiler.ir.core import Item, Op, Program
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.primitives.callback import NumpyCallback
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.exact import LIBM, Libm
from tapebraid._compiler.primitives.gather import Gather

_CALL, _CALLED_ENTRY = 30_000, 60
"""The cycles that a callback to Python takes, and that its library takes for each entry."""
_TRIPS = 2
"""How often a ``while`` loop, such as Newton's, is assumed to run."""
_PASSES = 3
"""How often the body of a loop is assumed to run."""
_MOST_ENTRIES = 4 * 10**7
"""The most array entries, over all operations. Compiling takes time in proportion to them."""
_COSTLY = 5
"""The work for each entry of a costly operation, where that of any other is 1."""


def arithmetic_cost(program: Program) -> int:
    """Roughly the number of operations on single entries in one run of `program`."""
    total = 0
    for op, args, shape, _ in program.body:
        if op.subprograms:
            total += _PASSES * sum(map(arithmetic_cost, op.subprograms))
        elif op.pointwise or isinstance(op, Gather):
            total += math.prod(shape)
        elif args and not isinstance(op, (StaticGather, Rearrange)):
            largest = max(math.prod(shape), *(abs(program.types[i].size) for i in args))
            total += largest * (_COSTLY if op.costly else 1)
    return total


def is_too_large(program: Program) -> bool:
    """Whether its tables of indices would take too long to compile."""
    return sum(math.prod(line.shape) for line in program.all_instructions()) > _MOST_ENTRIES


def unrolled(program: Program, limit: int) -> int:
    """Roughly the number of instructions in the code, if arrays of up to `limit` entries are
    unrolled.

    An unrolled operation takes one for each entry, and a loop over a larger array takes about six.
    """
    total = 0
    for op, args, shape, _ in program.body:
        size = max([math.prod(shape), *(program.types[i].size for i in args[:1])])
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


def pace(program: Program, limit: int, carried: int = 1) -> CycleCounts:
    """Those of an expanded program, whose first `carried` outputs feed its first inputs.

    Arrays of more than `limit` entries are handled by loops.
    """
    ready = [0.0 if i < carried else -math.inf for i in range(len(program.inputs))]
    operations = in_loops = 0.0
    for op, args, shape, _ in program.body:
        wait = 0.0
        if isinstance(op, (While, Scan)):
            count = op.carried if isinstance(op, Scan) else len(op.body.outputs)
            trips = op.length if isinstance(op, Scan) else _TRIPS
            inner = pace(op.body, limit, count)
            # A loop whose results do not depend on its state stands for a branch. Such a branch is
            # seldom taken, and counts as nothing.
            trips *= isinstance(op, Scan) or inner.latency > 0
            operations, wait = operations + trips * inner.operations, trips * inner.latency
        elif isinstance(op, NumpyCallback):
            wait = _CALL + _CALLED_ENTRY * max((program.types[i].size for i in args), default=0)
            operations += wait
        elif args and not isinstance(op, (StaticGather, Item)):
            size = math.prod(shape)
            if not (op.pointwise or isinstance(op, Gather)):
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
    if name in ("divide", "sqrt") or isinstance(op, Gather):
        return 8, 14
    return (60, 50) if name in LIBM else (1, 2.5)
