"""Symbolic tracing: turns a function into a program that holds for all values of its arguments."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.frontend.branches import (
    MOST_PATHS,
    TooManyBranches,
    explore,
)
from tapebraid._compiler.frontend.cache_guards import CacheGuards
from tapebraid._compiler.frontend.counters import Counters
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.refusals import STALE, Variable
from tapebraid._compiler.frontend.scope import Key, Scope
from tapebraid._compiler.frontend.scratch import ScratchArrays
from tapebraid._compiler.frontend.stand_ins import user_scope
from tapebraid._compiler.frontend.variables import MayAlias, require_unchanged
from tapebraid._compiler.ir.core import CONSTANT, Node, Program, placeholder
from tapebraid._compiler.ir.dependence import pruned
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.passes import report_graph
from tapebraid._compiler.ir.recording import NeedsValue, Recording, TooLong, Untraceable
from tapebraid._compiler.ir.types import Array, ArrayType, NDArray
from tapebraid._compiler.transforms.rounding import exact_decisions
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.tree import Tree

MOST_OPERATIONS = 200_000

_FEW_PATHS, _FEW_OPERATIONS = 8, 2000
"""A function with more paths or operations than these is traced block by block."""


@lru_cache(maxsize=64)
def _interned(program: Program) -> Program:
    """The first of all equal programs. Caches then find it by identity, and not line by line."""
    return program


@dataclass(frozen=True)
class SymbolicTrace:
    """A function as ``program(*inputs, *constants) -> (*results, fault)``.

    The last output is true for the inputs at which the function would raise an error or print.
    """

    program: Program
    constants: Sequence[NDArray]
    """The values that the function has read. They are inputs, so that they can change without a
    new compilation."""
    effort: int
    """The number of nodes that were made, from which the time of tracing is estimated."""
    repeated: int
    """The further operations that a call of the function does, in loops that are not unrolled."""
    writes: bool
    """Whether the function writes to anything that outlasts the call."""
    reads: frozenset[Key]
    """The variables and arrays that it reads, and does not write to."""
    left_out: dict[Key, Variable]
    """Those that it changes from call to call. The program does not, as it has no need of them."""
    suspect: Variable | None
    """A work array whose stale entries lead to a fault, if they have an effect after all."""
    premises: CacheGuards
    """What must stay unchanged for the trace to be used again."""
    tolerance: tuple[float, float]
    """The loosest rtol and atol of its inner iterations."""
    lookalikes: tuple[Unusual, ...]
    """The array-like objects that the function has read, which were taken for plain arrays."""

    @property
    def nbytes(self) -> int:
        return self.premises.nbytes + sum(x.nbytes for x in self.constants)

    def __str__(self) -> str:
        return str(self.program)


class Traceable(NamedTuple):
    """How to call a function on symbolic inputs."""

    input_types: Sequence[ArrayType]
    call: Callable[[Scope, Sequence[Node]], Tree]
    """Builds the arguments from the input nodes, and calls the function through the scope."""
    leaves_of: Callable[[Tree], Sequence[Array]]
    """Checks what the function has returned, and lists its arrays."""
    carried: int
    """If the results are fed back as the first inputs of a next call, their number; else 0."""
    anchor: int
    """The input that differs from call to call. Loops are made to depend on it, so that they stay
    in the compiled code, and are never left to NumPy as work that is done only once."""
    fixable: Sequence[int]
    """The inputs that the caller will give as plain numbers, if the trace fails."""


def trace_symbolically(function: Traceable) -> SymbolicTrace:
    """Trace `function` once for all values of its inputs, or raise `Untraceable`.

    A short function is run as it is written: its loops are unrolled, and each path is followed to
    its end. Any other has its source rewritten, so that loops stay loops and branches are joined.
    If the function cannot be traced in that way, it may still be short enough for the first.
    """
    with suppress(TooManyBranches, TooLong, NeedsValue):
        return _attempt(function, _FEW_PATHS, _FEW_OPERATIONS)
    try:
        return _by_blocks(function)
    except TooLong:
        raise
    except Exception:
        with suppress(TooManyBranches, TooLong, NeedsValue):
            return _attempt(function, MOST_PATHS, MOST_OPERATIONS)
        raise


def _by_blocks(function: Traceable) -> SymbolicTrace:
    """A block after which the function depends on the identity of an array is left as it is."""
    left_alone: set[CodeType | None] = set()
    while True:
        try:
            return _attempt(function, MOST_PATHS, MOST_OPERATIONS, left_alone)
        except MayAlias as error:
            if error.block in left_alone:
                raise
            left_alone.add(error.block)


def _attempt(
    function: Traceable, paths: int, operations: int, left_alone: set[CodeType | None] | None = None
) -> SymbolicTrace:
    """A trace with at most so many `paths` and `operations`.

    If `left_alone` is given, all other blocks are recorded as a whole.
    """
    inputs = [placeholder(*kind) for kind in function.input_types]
    anchor = None if left_alone is None else inputs[function.anchor]
    fixable = [inputs[i] for i in function.fixable]
    with (
        Recording(symbolic=True, in_user_code=True) as recorded,
        EnvironmentLog(
            guarded=True, anchor=anchor, fixable=fixable, left_alone=left_alone or ()
        ) as log,
        np.errstate(all="ignore"),
    ):
        recorded.most_effort = operations
        scratch, counters = ScratchArrays(recorded), Counters(recorded, log)

        def run() -> list[Array]:
            with scratch, user_scope() as scope, counters.watching(scope):
                result = function.call(scope, inputs)
                if recorded.refusals:
                    raise recorded.refusals[0]
                scratch.note_names(scope)
                require_unchanged()
                return [traced(node_of(x)) for x in function.leaves_of(result)]

        try:
            leaves, fault = explore(run, paths)
            while scratch.forget() | counters.forget():
                recorded.effort = 0
                leaves, fault = explore(run, paths)
        except (TooManyBranches, TooLong, NeedsValue) as error:
            if log.obstacle is None or log.obstacle[0] == str(error):
                raise
            reason, place = log.obstacle
            why = f"{error}. A loop or a branch is unrolled because {reason}"
            raise type(error)(why, place) from None
        if log.has_joined_truths and recorded.needs_truths:
            raise Untraceable("it asks `is True` of a value that a loop or a branch has set")
        recorded.in_user_code = False
        *results, fault = scratch.resolved([*map(node_of, leaves), node_of(fault)])
        if counters.left_out:  # A loop that advances a counter must not count as using it.
            *results, fault = pruned([*results, fault])
        counters.require_unused([*results, fault])
        report_graph("trace", inputs, [*results, fault])
        outputs = exact_decisions(results, fault, set(inputs[: function.carried]))
        report_graph("exact rounding", inputs, outputs)
        program, constants = extract_program(inputs, outputs)
    if any(node.op is not CONSTANT for node in constants):
        raise Untraceable(STALE)
    writes = bool(log.written or recorded.originals)
    log.guards.require(not writes)
    return SymbolicTrace(
        program=_interned(program),
        constants=[node.value for node in constants],
        effort=len(recorded.known),
        repeated=log.repeated,
        writes=writes,
        reads=frozenset(log.read.difference(log.written)).union(
            (key, "") for key in recorded.captured if key not in recorded.originals
        ),
        left_out=counters.left_out | scratch.left_out,
        suspect=scratch.suspect,
        premises=log.guards,
        tolerance=recorded.tolerance,
        lookalikes=tuple(recorded.lookalikes),
    )
