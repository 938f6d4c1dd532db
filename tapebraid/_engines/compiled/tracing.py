"""Traces a step or an objective, to a program that holds for all its calls on one level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import traced
from tapebraid._compiler.frontend.lookups import TupleLookups
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.frontend.symbolic import SymbolicTrace, Traceable, trace_symbolically
from tapebraid._compiler.frontend.tabulation import Tabulator
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import Place
from tapebraid._compiler.ir.recording import NeedsValue, Untraceable, current
from tapebraid._compiler.ir.types import Array, ArrayType
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.foreign import tabulating
from tapebraid._engines.compiled.python_numbers import OnNumbers
from tapebraid._engines.compiled.time_tables import TablePoints
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.tree import Tree

_CLOCK = [ArrayType((), np.dtype(kind)) for kind in (float, float, np.int64, float)]
"""The types of t, dt, index and t_next."""
_DT, _INDEX = -3, -2
_DTYPES = frozenset(map(np.dtype, ("f4", "f8", "c8", "c16")))


@dataclass(frozen=True)
class Trace(SymbolicTrace):
    """A step or an objective as a program.

    The program is ``(*u, *p, t, dt, index, t_next, *constants) -> (*result, fault)``. There u, p
    and the result are lists of leaves, and a leaf of p that is per step has only this step's row.
    """

    any_level: bool
    """Whether the function has not looked at `at.level`, so that the trace serves all levels."""
    side_effect: Place | None
    """A line that only the function itself can run, such as one that prints."""
    points: TablePoints | None
    """Where its tables hold, if it has tabulated any calls that depend on the time alone."""

    def covers(self, times: Times) -> bool:
        return self.points is None or self.points.covers(times)


class Signature(NamedTuple):
    """What a function is traced for."""

    rules: Rules
    space: ArraySpace
    """The space of the state that it takes."""
    target: ArraySpace
    """The space of its result."""
    parameters: Parameters
    times: Times
    """One point at which it is called. That tells the level, the grid and whether dt is uniform."""
    raising: tuple[str, ...]
    """The kinds of floating-point error that `np.errstate` turns into exceptions around the solve.
    """


class _WatchedLevel:
    """Holds the number of the level, and remembers whether the function has asked for it."""

    def __init__(self, number: int) -> None:
        self._number, self.is_read = number, False

    def read(self) -> int:
        self.is_read = True
        return self._number


class _WatchedTimePoint(TimePoint):
    """A time point whose last field holds a `_WatchedLevel`, but reads as the plain number."""

    @property
    def level(self) -> int:
        held: Any = super().level
        # A copy made by `_replace` holds the plain number.
        return held.read() if isinstance(held, _WatchedLevel) else int(held)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.t, self.dt, self.index, self.level))

    def __getitem__(self, key: Any) -> Any:
        return tuple(self)[key]


def trace(signature: Signature, dt: float | None = None) -> Trace:
    """Trace the function for all states, parameters and times, or raise `Untraceable`.

    If `dt` is given, the function sees that number in place of a symbol, and the trace holds for
    that size of step alone.
    """
    rules, space, target, parameters, times, raising = signature
    p_space, watched_level = parameters.space, _WatchedLevel(times.level)
    uniform = isinstance(times.dt, float)
    points = None if times.grid is None else TablePoints(times)
    tables = None if points is None else Tabulator(points.columns, points.row)
    if not {leaf.dtype for x in (space, target, p_space) for leaf in x.leaves} <= _DTYPES:
        raise Untraceable("its values are neither in single nor in double precision")
    # The masks say which leaves the function is given as Python's numbers.
    function, (in_u, in_p) = rules.call, ((False,) * len(x.leaves) for x in (space, p_space))
    if isinstance(function, OnNumbers):
        (in_u, in_p), function = function.masks, function.function
    side_effects: list[Place | None] = []

    def given(node: Node, timed: bool = True, weak: bool = False) -> Array:
        """A vectorized function is traced on a batch of one time point."""
        if timed and rules.vectorized:
            return traced(node)[..., None].copy()
        return traced(node, weak=weak)

    def argument(node: Node, timed: bool, is_number: bool) -> Array:
        x = given(node, timed, is_number)
        x.lenient = is_number
        return x

    def call(scope: Scope, inputs: Sequence[Node]) -> Tree:
        nonlocal side_effects
        side_effects = current.get().side_effects
        *leaves, t, step, index, t_next = inputs
        u, p = leaves[: len(in_u)], leaves[len(in_u) :]
        at = _WatchedTimePoint(
            given(t, weak=True),
            given(step, not uniform, True) if dt is None else dt,
            given(index, weak=True),
            watched_level,  # type: ignore[arg-type]
            t_next=given(t_next, weak=True),
        )
        state = space.structure.build(map(argument, u, [True] * len(u), in_u))
        q = p_space.structure.build(map(argument, p, parameters.by_row, in_p))
        errors: dict[str, Any] = dict.fromkeys(raising, "raise")
        tabulate = None if tables is None else partial(tables.call, [t, step, index, t_next])
        batch = batch_of(1 if rules.vectorized else None)
        with batch, np.errstate(**errors), tabulating(tabulate):
            return scope.call(function, [space.structure, p_space.structure], [state, q], [at])

    types = [ArrayType(leaf.shape, leaf.dtype) for leaf in space.leaves]
    for leaf, by_row in zip(p_space.leaves, parameters.by_row, strict=True):
        types.append(ArrayType(leaf.shape[by_row:], leaf.dtype))
    leaves_of = partial(_conformed, target=target, axis=(1,) * rules.vectorized)
    carried = len(space.leaves) if space is target else 0
    made = _with_lookups(
        Traceable([*types, *_CLOCK], call, leaves_of, carried, _INDEX, [_DT] * uniform)
    )
    points = points if points is not None and points.is_used else None
    any_level, side_effect = not watched_level.is_read, next(iter(side_effects), None)
    return Trace(**vars(made), any_level=any_level, side_effect=side_effect, points=points)


def _with_lookups(function: Traceable) -> SymbolicTrace:
    """Trace `function`, and once more if it may have failed by indexing a tuple."""
    with TupleLookups() as tuples:
        try:
            return trace_symbolically(function)
        except NeedsValue:
            if not tuples.has_plain:
                raise
        tuples.all = True
        return trace_symbolically(function)


def _conformed(result: Any, target: ArraySpace, axis: tuple[int, ...]) -> list[Array]:
    """The leaves of `result` in the types of `target`, or the error that a plain call would get.

    `axis` is the batch axis that the result of a vectorized function has at its end.
    """
    leaves = []
    for leaf, x in zip(target.leaves, map(as_array, target.structure.leaves(result)), strict=True):
        leaf.conform(np.broadcast_to(np.zeros((), x.dtype), x.shape), leaf.shape + axis)
        leaves.append(cast(x, leaf.dtype).reshape(leaf.shape))
    return leaves
