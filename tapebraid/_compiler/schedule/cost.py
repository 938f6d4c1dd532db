"""Counts the work in a program, and the size of the code that it would become."""

import math

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.primitives.gather import Gather

_PASSES = 3
"""How often the body of a loop is assumed to run."""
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
        elif args and not isinstance(op, StaticGather):
            largest = max(math.prod(shape), *(abs(program.types[i].size) for i in args))
            total += largest * (_COSTLY if op.costly else 1)
    return total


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
