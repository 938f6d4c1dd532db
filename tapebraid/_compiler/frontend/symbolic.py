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
    CannotMergeBranches,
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
from tapebraid._compiler.ir.core import CONSTANT, Node, Program, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.passes import report_graph
from tapebraid._compiler.ir.recording import Recording, Untraceable
from tapebraid._compiler.ir.types import Array, ArrayType, NDArray
from tapebraid._compiler.transforms.rounding import exact_decisions
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.tree import Tree

MOST_OPERATIONS = 200_000
_FEW_PATHS = 8
"""If a function has more paths than this, the branches of its helpers are merged."""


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


def trace_symbolically(function: Traceable) -> SymbolicTrace:
    """Trace `function` once for all values of its inputs, or raise `Untraceable`.

    The first attempt follows every path to the end of the function. If there are too many paths,
    the next attempts merge the branches of each helper when it returns, so that the paths of
    successive helpers add up and do not multiply. A helper for which that fails is left unmerged.
    """
    with suppress(TooManyBranches):
        return _attempt(function, None)
    unmergeable: set[CodeType] = set()
    while True:
        try:
            return _attempt(function, unmergeable)
        except CannotMergeBranches as failure:
            unmergeable.add(failure.code)


def _attempt(function: Traceable, unmergeable: set[CodeType] | None) -> SymbolicTrace:
    with (
        Recording(symbolic=True, in_user_code=True) as recorded,
        EnvironmentLog(guarded=True, unmergeable=unmergeable) as log,
        np.errstate(all="ignore"),
    ):
        inputs = [placeholder(*kind) for kind in function.input_types]
        scratch, counters = ScratchArrays(recorded), Counters(recorded, log)

        def run() -> list[Array]:
            with scratch, user_scope() as scope, counters.watching(scope):
                result = function.call(scope, inputs)
                if recorded.refusals:
                    raise recorded.refusals[0]
                scratch.note_names(scope)
                return [traced(node_of(x)) for x in function.leaves_of(result)]

        most = _FEW_PATHS if unmergeable is None else MOST_PATHS
        leaves, fault = explore(run, most)
        while scratch.forget() | counters.forget():
            leaves, fault = explore(run, most)
        recorded.in_user_code = False
        *results, fault = scratch.resolved([*map(node_of, leaves), node_of(fault)])
        counters.require_unused([*results, fault])
        report_graph("trace", inputs, [*results, fault])
        outputs = exact_decisions(results, fault, set(inputs[: function.carried]))
        report_graph("exact rounding", inputs, outputs)
        program, constants = extract_program(inputs, outputs)
    if any(node.op is not CONSTANT for node in constants):
        raise Untraceable(STALE)
    if len(program.body) > MOST_OPERATIONS:
        raise Untraceable(f"it takes more than {MOST_OPERATIONS} operations")
    writes = bool(log.written or recorded.originals)
    log.guards.require(not writes)
    return SymbolicTrace(
        program=_interned(program),
        constants=[node.value for node in constants],
        effort=len(recorded.known),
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
