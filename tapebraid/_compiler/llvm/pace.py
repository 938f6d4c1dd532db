"""A model of how long one pass through a program takes, in cycles of the processor.

A lone chain waits for each result before it can use it. Chains in lanes do not wait, and are
limited by the number of operations alone.
"""

import math
from typing import NamedTuple

from tapebraid._compiler.ir.picking import Pick
from tapebraid._compiler.ir.program import Program
from tapebraid._compiler.llvm.arithmetic import LIBM
from tapebraid._compiler.llvm.expand import Call
from tapebraid._compiler.transforms.loops import Loop, Scan

_DIVIDING = ("divide", "sqrt", "take")
_CALL = 30_000
_TRIPS = 2
"""Of a loop, such as Newton's."""


class Pace(NamedTuple):
    operations: float
    """On single numbers, each weighted by how long it keeps the processor busy."""
    in_loops: float
    """Those of them that a lone chain takes a vector at a time."""
    latency: float
    """The longest wait from the first input to the first output."""

    def alone(self, width: int) -> float:
        issued = self.operations - self.in_loops * (1 - 1 / width)
        return max(self.latency, issued / 2)

    def in_lanes(self, width: int) -> float:
        return self.operations / (2.2 * width)


def pace(program: Program, limit: int, carried: int = 1) -> Pace:
    ready = [0.0 if i < carried else -math.inf for i in range(len(program.inputs))]
    operations = in_loops = 0.0
    for op, args, shape, _ in program.body:
        size, wait, name = math.prod(shape), 0.0, str(op).partition("\n")[0].removeprefix("exact ")
        if isinstance(op, (Loop, Scan)):
            count = op.carried if isinstance(op, Scan) else len(op.body.outputs)
            trips = program.types[args[count]][0][0] if isinstance(op, Scan) else _TRIPS
            inner = pace(op.body, limit, count)
            # A loop whose passes do not build on each other is a branch, and seldom taken.
            trips *= isinstance(op, Scan) or inner.latency > 0
            operations, wait = operations + trips * inner.operations, trips * inner.latency
        elif isinstance(op, Call):
            operations, wait = operations + _CALL, _CALL
        elif args and not (isinstance(op, Pick) or name.startswith("item")):
            size = max(size, math.prod(program.types[args[0]][0]) if not op.pointwise else 0)
            size = math.prod(shape) if name == "take" else size
            weight, wait = (8, 14) if name in _DIVIDING else (60, 50) if name in LIBM else (1, 2.5)
            operations += weight * size
            in_loops += weight * size * (size > limit)
        ready.append(max((ready[i] for i in args), default=-math.inf) + wait)
    latency = max(ready[i] for i in program.outputs[:carried]) if carried else 0.0
    return Pace(operations, in_loops, max(latency, 0.0))
