"""Estimates the work of a routine, to tell when loop nests are a poor form for a program."""

from tapebraid._compiler.ir.boxes import is_large, volume
from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.nests.buffers import Routine
from tapebraid._compiler.nests.frames import LINE
from tapebraid._compiler.nests.nest import Nest
from tapebraid._compiler.nests.regions import cells
from tapebraid._compiler.primitives.gather import StaticScatterAdd

_MOST_ON_PARTS = 400
"""With more operations on small parts of a grid, a program is likely a Python loop over rows."""
_MOST_TERMS, _MOST_IN_ONE = 30_000, 4000
"""The most terms that compile in a few seconds: in all nests, and in one."""
_SPECIAL, _GENERAL, _LOOKUP = 0.5, 2.0, 10.0
"""The work of a term in a kernel without tests, in the general kernel, and of an indirect load."""
_MOVE, _CALL = 40.0, 1e5
"""The work of moving an entry by NumPy, and of the call itself."""


def suits_nests(program: Program) -> bool:
    """Whether an expanded program is free of inner loops, and of large irregular sums."""
    on_grid = sum(is_large(line.shape) for line in program.body)
    on_parts = sum(kind.size > 32 and not is_large(kind.shape) for kind in program.types)
    if on_parts > max(_MOST_ON_PARTS, 2 * on_grid) or any(0 in x.shape for x in program.types):
        return False
    return not any(
        op.subprograms or (isinstance(op, StaticScatterAdd) and is_large(op.places.array.shape))
        for op, _, _, _ in program.body
    )


def compiles_quickly(routine: Routine) -> bool:
    terms = [len(action.terms) for action in routine.actions if isinstance(action, Nest)]
    return sum(terms) <= _MOST_TERMS and max(terms, default=0) <= _MOST_IN_ONE


def work(routine: Routine) -> float:
    """In operations on single entries. Calls that any other form would make too are left out."""
    total = 0.0
    for action in routine.actions:
        if isinstance(action, Nest):
            lookups = _LOOKUP * sum(term.table is not None for term in action.terms)
            for variant, box in cells(action, LINE):
                each = len(action.terms) * (_SPECIAL if variant.row else _GENERAL)
                total += volume(box) * (each + lookups)
        elif isinstance(action.op, Rearrange):
            total += _CALL + _MOVE * action.results[0].kind.size
    return total
