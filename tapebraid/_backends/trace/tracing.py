"""From a user's function to a program that holds for all its calls on one level."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tapebraid._backends.batch import batch_of
from tapebraid._backends.parameters import Parameters
from tapebraid._backends.rules import Rules
from tapebraid._backends.timepoint import TimePoint
from tapebraid._backends.trace.array import as_array, node_of, traced
from tapebraid._backends.trace.branches import explore
from tapebraid._backends.trace.graph import (
    CONSTANT,
    Array,
    Node,
    Recording,
    Untraceable,
    placeholder,
    recording,
)
from tapebraid._backends.trace.operations.elementwise import cast
from tapebraid._backends.trace.program import Program, close
from tapebraid._backends.trace.scope import Scope
from tapebraid._vectors.arrays import ArraySpace

MOST_OPERATIONS = 200_000
_DTYPES = frozenset(map(np.dtype, ("f4", "f8", "c8", "c16")))


@dataclass(frozen=True)
class Trace:
    """``program(*u, *p, t, dt, index, t_next, *constants) -> (*result, fault)``

    u, p and the result are leaves, and p has only this step's row of those that are per step.
    Where `fault` is true, the function would raise an error or print.
    """

    program: Program
    constants: Sequence[Any]
    scratch: bool
    """Whether the function writes to arrays that outlast the call."""

    def __str__(self) -> str:
        return str(self.program)


class Signature(NamedTuple):
    """What a function is traced for."""

    rules: Rules
    space: ArraySpace
    target: ArraySpace
    parameters: Parameters
    level: int
    uniform: bool


def trace(signature: Signature, dt: float | None = None) -> Trace:
    """Run the function on symbols. Given `dt`, it sees that number and the trace holds for it."""
    rules, space, target, parameters, level, uniform = signature
    p_space = parameters.space
    if not {leaf.dtype for s in (space, target, p_space) for leaf in s.leaves} <= _DTYPES:
        raise Untraceable("its values are neither in single nor in double precision")
    with recording(symbolic=True) as recorded, np.errstate(all="ignore"):
        u = [placeholder(leaf.shape, leaf.dtype) for leaf in space.leaves]
        p = [
            placeholder(leaf.shape[by_row:], leaf.dtype)
            for leaf, by_row in zip(p_space.leaves, parameters.by_row, strict=True)
        ]
        t, step, index, t_next = clock = [placeholder((), kind) for kind in "ddqd"]
        axis = (1,) * rules.vectorized

        def given(node: Node, timed: bool = True, weak: bool = False) -> Array:
            if timed and axis:
                return traced(node)[..., None].copy()
            return traced(node, weak=weak)

        def run() -> list[Array]:
            at = TimePoint(
                given(t, weak=True),
                given(step, not uniform, True) if dt is None else dt,
                given(index, weak=True),
                level,
                t_next=given(t_next, weak=True),
            )
            state = space.structure.build(map(given, u))
            q = p_space.structure.build(map(given, p, parameters.by_row))
            with batch_of(1 if axis else None):
                return _conformed(_run(recorded, rules.call, state, q, at), target, axis)

        leaves, fault = explore(run)
        outputs = [node_of(x) for x in (*leaves, fault)]
    program, constants = close([*u, *p, *clock], outputs)
    if any(node.op is not CONSTANT for node in constants):
        raise Untraceable(STALE)
    if len(program.body) > MOST_OPERATIONS:
        raise Untraceable(f"it takes more than {MOST_OPERATIONS} operations")
    return Trace(_interned(program), [node.value for node in constants], bool(recorded.originals))


@lru_cache(maxsize=64)
def _interned(program: Program) -> Program:
    """The first of equal programs, so that caches need not compare it line by line again."""
    return program


STALE = (
    "it uses a traced value kept from another call. Do not cache what depends on the state or the "
    "parameters: compute it in each call"
)


def _run(recorded: Recording, function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` once, and leave no mark on what it reads."""
    recorded.overlays = {}
    try:
        with Scope() as scope:
            result = scope.adapt(function)(*args)
            kept = scope.changed(commit=False)
    finally:
        changed = False
        for key, original in recorded.originals.items():
            array = recorded.captured[key]
            changed |= key not in recorded.overlays and not np.array_equal(array, original, True)
            array[...] = original
    if recorded.refusals:
        raise recorded.refusals[0]
    if kept or changed:
        raise Untraceable(f"it keeps state from call to call: it changes {kept or 'an array'}")
    return result


def _conformed(result: Any, target: ArraySpace, axis: tuple[int, ...]) -> list[Array]:
    leaves = []
    for leaf, x in zip(target.leaves, map(as_array, target.structure.leaves(result)), strict=True):
        leaf.conform(np.broadcast_to(np.zeros((), x.dtype), x.shape), leaf.shape + axis)
        leaves.append(cast(x, leaf.dtype).reshape(leaf.shape))
    return leaves


def agree(
    found: Sequence[Any], expected: Sequence[Any], given: Sequence[Any], is_step: bool = False
) -> bool:
    """Whether two results differ by no more than round-off. A step is judged by its change."""
    eps = max(float(np.finfo(np.result_type(x, 1.0)).eps) for x in (*given, *expected, 1.0))
    for i, (x, y) in enumerate(zip(found, expected, strict=True)):
        x, y = np.ravel(x), np.ravel(y)
        finite = np.isfinite(y)
        if x.shape != y.shape or not np.array_equal(finite, np.isfinite(x)):
            return False
        if finite.any():
            change = y - np.ravel(given[i]) if is_step else y
            allowed = 1e3 * eps * abs(y[finite]).max() + math.sqrt(eps) * abs(change[finite]).max()
            if abs(x - y)[finite].max() > allowed:
                return False
    return True
