"""Traces even a short function block by block, as a long one is."""

from contextlib import contextmanager
from unittest import mock

from tapebraid._compiler.frontend import loops, symbolic
from tapebraid._compiler.ir.control_flow import Loop


@contextmanager
def by_blocks(*, unrolls=False):
    """Gives the list of the programs that are traced. A trace that fails is not tried otherwise.

    Unless it `unrolls`, a loop stays a loop however little it does.
    """
    programs, attempt = [], symbolic._attempt

    def only_by_blocks(function, paths, operations, left_alone=None):
        if left_alone is None:
            raise symbolic.TooManyBranches("it is to be traced block by block")
        trace = attempt(function, paths, operations, left_alone)
        programs.append(trace.program)
        return trace

    with (
        mock.patch.object(symbolic, "_attempt", only_by_blocks),
        mock.patch.object(loops, "_BEST_UNROLLED", loops._BEST_UNROLLED * unrolls),
    ):
        yield programs


def loops_in(program):
    return [line.op for line in program.all_instructions() if isinstance(line.op, Loop)]
