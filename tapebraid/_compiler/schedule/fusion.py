"""Decides which values get memory, and which are computed in the loop that reads them."""

import math
from collections import defaultdict
from typing import Any

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.primitives.gather import Gather, StaticScatterAdd
from tapebraid._compiler.primitives.reductions import Reduce

_WHOLE = "must lie in memory, in order"
"""Among the uses of a value, this marks a reader that needs the whole array in memory."""
_REPEATED = "is read many times over"
"""This marks a reader that reads entries more than once, as broadcasting does."""


class Fusion:
    """The plan for one program, in which arrays of more than `limit` entries are handled by loops.

    Such a value is fused if a single loop reads it, each entry once. It then needs no memory, and
    no work is repeated. A `StaticGather` only changes addresses, and so is fused into any number of
    loops.

    Attributes
    ----------
    sizes : list of int
        The number of entries of each value.
    fused : set of int
        The numbers of the fused values.
    reads : dict
        For each value, the values in memory or registers that computing it reads.
    dead : dict
        For each instruction, the values that nothing reads after it.
    """

    def __init__(self, program: Program, limit: int) -> None:
        self.sizes = sizes = [math.prod(shape) for shape, _ in program.types]
        self.fused: set[int] = set()
        first = len(program.inputs)
        updated = {line.args[i] for line in program.body for i in line.op.overwritable}
        # Going backwards, collect for each value the loops that read it.
        uses: dict[int, set[Any]] = defaultdict(set)
        for position, i in enumerate(program.outputs):
            uses[i].add(("output", position))
        for i, (op, args, _, _) in reversed(list(enumerate(program.body, first))):
            is_loop = sizes[i] > limit and (op.pointwise or isinstance(op, (StaticGather, Gather)))
            # A part of an array is read at once if the array will be updated, so that it is not
            # copied for the sake of that part.
            if any(arg in updated and sizes[arg] > sizes[i] for arg in args):
                uses[i].add(_WHOLE)
            once = len(uses[i]) == 1 and _REPEATED not in uses[i]
            if is_loop and _WHOLE not in uses[i] and (once or isinstance(op, StaticGather)):
                self.fused.add(i)
            mine = uses[i] if i in self.fused else {i}
            for n, arg in enumerate(args):
                if isinstance(op, (Reduce, StaticScatterAdd)):
                    uses[arg].add(i)
                elif isinstance(op, StaticGather):
                    # A gather from several sources is written with one loop for each, into which
                    # that source can be fused. But if another loop reads the gather, the sources
                    # must lie in memory.
                    is_last = i not in self.fused or (once and i in program.outputs)
                    free = is_loop and (op.has_one_source or is_last) and _REPEATED not in mine
                    free = free and len(op.parts[n][1]) <= sizes[arg]
                    uses[arg] |= {(use, i, n) for use in mine} if free else {_REPEATED}
                elif not is_loop or (isinstance(op, Gather) and n == 0):
                    uses[arg].add(_WHOLE)
                else:
                    uses[arg] |= mine if sizes[arg] == sizes[i] else {_REPEATED}
        self.reads: dict[int, set[int]] = {}
        last = {}
        for i, (_, args, _, _) in enumerate(program.body, first):
            self.reads[i] = set().union(*map(self.behind, args))
            if i not in self.fused:
                last.update(dict.fromkeys(self.reads[i], i))
        kept = set().union(*map(self.behind, program.outputs))
        self.dead: dict[int, list[int]] = defaultdict(list)
        for value, i in last.items():
            if value not in kept:
                self.dead[i].append(value)

    def behind(self, i: int) -> set[int]:
        """The values in memory or registers that reading value `i` touches."""
        return self.reads[i] if i in self.fused else {i}
