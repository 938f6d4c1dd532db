"""From a user's function to a program that holds for all its calls on one level."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import as_array, node_of, traced
from tapebraid._compiler.frontend.branches import MOST_PATHS, Apart, TooManyBranches, explore
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.ir.cache_guards import Premises
from tapebraid._compiler.ir.graph import (
    CONSTANT,
    Array,
    Node,
    Recording,
    Untraceable,
    ancestors,
    constant,
    placeholder,
    recording,
)
from tapebraid._compiler.ir.picking import Store
from tapebraid._compiler.ir.program import Program, close
from tapebraid._compiler.numpy.elementwise import cast
from tapebraid._compiler.transforms.rounding import exact_decisions
from tapebraid._engines.compiled.python_numbers import OnNumbers
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.own_types import Unusual

MOST_OPERATIONS = 200_000
_FEW_PATHS = 8
"""Beyond these, the branches of each helper are joined when it returns."""
_DTYPES = frozenset(map(np.dtype, ("f4", "f8", "c8", "c16")))


@dataclass(frozen=True)
class Trace:
    """``program(*u, *p, t, dt, index, t_next, *constants) -> (*result, fault)``

    u, p and the result are leaves, and p has only this step's row of those that are per step.
    Where `fault` is true, the function would raise an error or print.
    """

    program: Program
    constants: Sequence[Any]
    any_level: bool
    """Whether the function has not looked at the level."""
    effort: int
    """How many values tracing has made, which tells its cost."""
    writes: bool
    """Whether the function writes to anything that outlasts the call."""
    premises: Premises
    tolerance: tuple[float, float]
    """The loosest rtol and atol of its inner iterations."""
    lookalikes: tuple[Unusual, ...]
    """What the function has read that resembles an array, and was taken for a plain one."""

    @property
    def nbytes(self) -> int:
        return self.premises.nbytes + sum(x.nbytes for x in self.constants)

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
    raising: tuple[str, ...]
    """The floating-point errors that NumPy was told, around the solve, not to ignore."""


class _Level:
    """Gives the level, and remembers that it was asked for."""

    def __init__(self, number: int) -> None:
        self._number, self.is_read = number, False

    def read(self) -> int:
        self.is_read = True
        return self._number


class _Watched(TimePoint):
    """Holds a `_Level`, and shows its number."""

    @property
    def level(self) -> int:
        held: Any = super().level
        return held.read() if isinstance(held, _Level) else int(held)  # a copy holds the number

    def __iter__(self) -> Iterator[Any]:
        return iter((self.t, self.dt, self.index, self.level))

    def __getitem__(self, key: Any) -> Any:
        return tuple(self)[key]


def trace(signature: Signature, dt: float | None = None) -> Trace:
    """Run the function on symbols. Given `dt`, it sees that number and the trace holds for it."""
    spaces = signature.space, signature.target, signature.parameters.space
    if not {leaf.dtype for space in spaces for leaf in space.leaves} <= _DTYPES:
        raise Untraceable("its values are neither in single nor in double precision")
    with suppress(TooManyBranches):
        return _attempt(signature, dt, None)
    apart: set[Any] = set()
    while True:
        try:
            return _attempt(signature, dt, apart)
        except Apart as failure:
            apart.add(failure.code)


def _attempt(signature: Signature, dt: float | None, apart: set[Any] | None) -> Trace:
    rules, space, target, parameters, level, uniform, raising = signature
    p_space, axis, watched = parameters.space, (1,) * rules.vectorized, _Level(level)
    function, (in_u, in_p) = rules.call, ((False,) * len(x.leaves) for x in (space, p_space))
    if isinstance(function, OnNumbers):
        (in_u, in_p), function = function.masks, function.function
    with recording(symbolic=True, is_users=True) as recorded, np.errstate(all="ignore"):
        recorded.apart, scratch = apart, _Scratch(recorded)
        u = [placeholder(leaf.shape, leaf.dtype) for leaf in space.leaves]
        p = [
            placeholder(leaf.shape[by_row:], leaf.dtype)
            for leaf, by_row in zip(p_space.leaves, parameters.by_row, strict=True)
        ]
        t, step, index, t_next = clock = [placeholder((), kind) for kind in "ddqd"]

        def given(node: Node, timed: bool = True, weak: bool = False) -> Array:
            if timed and axis:
                return traced(node)[..., None].copy()
            return traced(node, weak=weak)

        def argument(node: Node, timed: bool, is_number: bool) -> Array:
            x = given(node, timed, is_number)
            x.lenient = is_number
            return x

        def run() -> list[Array]:
            at = _Watched(
                given(t, weak=True),
                given(step, not uniform, True) if dt is None else dt,
                given(index, weak=True),
                watched,  # type: ignore[arg-type]
                t_next=given(t_next, weak=True),
            )
            state = space.structure.build(map(argument, u, [True] * len(u), in_u))
            q = p_space.structure.build(map(argument, p, parameters.by_row, in_p))
            with batch_of(1 if axis else None), scratch, Scope() as scope:
                with np.errstate(**dict.fromkeys(raising, "raise")):  # type: ignore[arg-type]
                    result = scope.call(
                        function, [space.structure, p_space.structure], state, q, at
                    )
                if recorded.refusals:
                    raise recorded.refusals[0]
                if kept := scope.changed():
                    raise Untraceable(f"it keeps state from call to call: it changes {kept}")
                return [traced(node_of(x)) for x in _conformed(result, target, axis)]

        most = _FEW_PATHS if apart is None else MOST_PATHS
        leaves, fault = explore(run, most)
        if scratch.forget():
            leaves, fault = explore(run, most)
        recorded.is_users, carried = False, set(u if space is target else ())
        outputs = exact_decisions(list(map(node_of, leaves)), node_of(fault), carried)
        program, constants = close([*u, *p, *clock], outputs)
    unknown = [node for node in constants if node.op is not CONSTANT]
    if scratch.remembers(unknown):
        raise Untraceable(
            "it keeps state from call to call: it reads entries of an array that an earlier call "
            "wrote. Make them part of the state, or fill the array before it is read"
        )
    if unknown:
        raise Untraceable(STALE)
    if len(program.body) > MOST_OPERATIONS:
        raise Untraceable(f"it takes more than {MOST_OPERATIONS} operations")
    values = [node.value for node in constants]
    writes = bool(recorded.written or recorded.originals)
    recorded.premises.require(not writes)
    effort, any_level = len(recorded.known), not watched.is_read
    facts = any_level, effort, writes, recorded.premises, recorded.tolerance
    return Trace(_interned(program), values, *facts, tuple(recorded.lookalikes))


@lru_cache(maxsize=64)
def _interned(program: Program) -> Program:
    """The first of equal programs, so that caches need not compare it line by line again."""
    return program


STALE = (
    "it uses a traced value kept from another call. Do not cache what depends on the state or the "
    "parameters: compute it in each call"
)


class _Scratch:
    """The arrays that a function writes to and that outlast the call. Each run leaves no mark.

    A second run, in which all that the first wrote is unknown, shows if they serve as a memory.
    """

    def __init__(self, recorded: Recording) -> None:
        self._recorded = recorded
        self._written: dict[int, Any] = {}
        """By the id of an array, which entries of its memory."""
        self._forgotten: dict[int, Node] = {}
        self._unknown: set[Node] = set()
        self._left: list[Node] = []
        """What the second run has written."""

    def remembers(self, used: Sequence[Node]) -> bool:
        """Whether what is `used`, or what is written, comes from an earlier call."""
        return not self._unknown.isdisjoint(ancestors([*used, *self._left]))

    def forget(self) -> bool:
        """Whether there was anything to forget."""
        for key, written in self._written.items():
            store = Store(constant(self._recorded.captured[key].ravel("K")))
            self._unknown.add(anything := placeholder((), store.dtype))
            store.write(np.flatnonzero(written), anything)
            self._forgotten[key] = store.read(None)
        return bool(self._written)

    def __enter__(self) -> None:
        captured = self._recorded.captured
        self._recorded.overlays = {
            key: (captured[key], Store(node)) for key, node in self._forgotten.items()
        }

    def __exit__(self, *exception: Any) -> None:
        recorded = self._recorded
        for key in self._forgotten:
            store = recorded.overlays[key][1]
            self._left.append(store.read(np.flatnonzero(store.written())))
        for key, original in recorded.originals.items():
            array = recorded.captured[key]
            now, first = array.ravel("K"), original.ravel("K")
            written = (now != first) & ((now == now) | (first == first))
            if key in recorded.overlays:
                written |= recorded.overlays[key][1].written()
            if written.any():
                self._written[key] = written | self._written.get(key, False)
            array[...] = original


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
