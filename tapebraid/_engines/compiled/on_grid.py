"""Runs a body on a large grid, as fused loop nests that threads share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.llvm.routines import CompiledRoutine, RoutineResult, carrier
from tapebraid._compiler.nests.nest import Memory
from tapebraid._compiler.primitives.callback import real_parts, real_types
from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._engines.compiled.bodies import Body, row_size
from tapebraid._engines.compiled.grid_plan import Component, GridPlan
from tapebraid._vectors.memory import address
from tapebraid._vectors.threads import copy_into

MOST_STEPS = 64
_CALL_COST = 2 * 10**9
"""The most steps and the most operations in one call, which does not look for interrupts."""
_STEP_UNIT = 8
"""A long call takes a multiple of so many steps, so that few itineraries have to be made."""
LEAST_SHARED = 10**5
"""The operations in a step that make it worth a further thread."""

Fields = list[NDArray]
"""A buffer for each of some fields."""


class GridBinding(NamedTuple):
    """What a run needs besides its state."""

    fixed: Mapping[Memory, NDArray]
    threads: int


class OnGrid:
    """A state is held as `Fields`: those of the row, and then the sums over the steps so far."""

    def __init__(self, plan: GridPlan, body: Body) -> None:
        self._plan, self.body, self._layout = plan, body, plan.layouts[body]
        self._code = CompiledRoutine(plan.routines[body])
        self._longest = min(max(_CALL_COST // body.cost, 1), MOST_STEPS)

    # Between rows and fields

    def _parts(self, row: NDArray) -> list[NDArray]:
        """Flat views of `row`, for the real part and any imaginary part of each leaf."""
        parts = []
        for types in self.body.leaves:
            own, row = np.split(row, [row_size(types)])
            columns = own.reshape(sum(math.prod(shape) for shape, _ in types), -1)
            for shape, dtype in types:
                leaf, columns = np.split(columns, [math.prod(shape)])
                parts += list(leaf.T[: 1 + (dtype.kind == "c")])
        return parts

    def _pairs(
        self, components: Sequence[Component], arrays: Sequence[NDArray], buffers: Fields
    ) -> Iterator[tuple[NDArray, NDArray]]:
        """For each component, its entries in one of the `arrays` and in its buffer."""
        for (number, shape, key, field), buffer in zip(components, buffers, strict=False):
            yield arrays[number].reshape(shape)[key], self._plan.view(field, buffer)

    def load(self, row: NDArray | None, pool: BufferPool, threads: int) -> Fields:
        """The state that has this `row`, or zeros for None, and nothing summed yet."""
        plan, parts = self._plan, None if row is None else self._parts(row)
        return [
            plan.filled(
                field, 0 if parts is None else parts[number].reshape(shape)[key], pool, threads
            )
            for number, shape, key, field in self._layout.row
        ] + [plan.filled(component.field, 0, pool, threads) for component in self._layout.sums]

    def store(self, state: Fields, row: NDArray, threads: int) -> None:
        parts = self._parts(row)
        if sum(map(len, parts)) < len(row):  # A real leaf beside a complex one has zeros between.
            row[...] = 0
        for entries, field in self._pairs(self._layout.row, parts, state):
            copy_into(entries, field, threads)

    def added(self, state: Fields, row: NDArray, pool: BufferPool) -> Fields:
        """`state` plus `row`, in new buffers, since the old ones may have been saved."""
        components, plan = self._layout.row, self._plan
        pairs = zip(components, self._pairs(components, self._parts(row), state), strict=True)
        return [
            plan.filled(component.field, a + b, pool, 1) for component, (a, b) in pairs
        ] + state[len(components) :]

    def sums(self, state: Fields) -> list[Any]:
        """The sums that `state` holds, in the types of the body's outputs."""
        body, layout = self.body, self._layout
        kinds = body.program.results[body.carried + body.saved :][: body.sums]
        found = [np.zeros(shape, carrier(dtype)) for shape, dtype in kinds]
        parts = [part for array in found for part in real_parts(array)]
        for entries, field in self._pairs(layout.sums, parts, state[len(layout.row) :]):
            entries[...] = field
        return found

    def is_faultless(self, state: Fields) -> bool:
        """Whether no forward step so far has had a fault, and the objective's sum is finite."""
        sums = zip(self._layout.sums, state[len(self._layout.row) :], strict=True)
        return all(not x[0] if component.number else math.isfinite(x[0]) for component, x in sums)

    def is_finite(self, state: Fields) -> bool:
        pairs = zip((*self._layout.row, *self._layout.sums), state, strict=True)
        return all(np.isfinite(self._plan.view(component.field, x)).all() for component, x in pairs)

    def _deposit(self, scatters: Sequence[Fields], tables: Sequence[NDArray]) -> None:
        """Add to `tables` what some backward steps have left behind."""
        kinds = real_types(self.body.program.results[-2 * len(tables) :])
        arrays = [np.empty(shape, carrier(dtype)) for shape, dtype in kinds]
        pairs = [(arrays[x.number].reshape(x.shape)[x.key], x.field) for x in self._layout.kept]
        for buffers in scatters:
            for (entries, field), buffer in zip(pairs, buffers, strict=True):
                entries[...] = self._plan.view(field, buffer)
            for table, places, x in zip(tables, arrays[::2], arrays[1::2], strict=True):
                np.add.at(table, np.clip(places, 0, len(table) - 1), x)

    # Stepping

    def calls(self, indices: range) -> Iterator[range]:
        """`indices`, cut into the pieces that one call may take."""
        while indices:
            count = min(len(indices), self._longest)
            count -= count % _STEP_UNIT * (count > _STEP_UNIT)
            yield indices[:count]
            indices = indices[count:]

    def advance(
        self,
        bound: GridBinding,
        state: Fields,
        indices: Sequence[int],
        pool: BufferPool,
        saved: list[Fields] | None,
    ) -> tuple[bool, Fields]:
        """Take the steps at `indices` from `state`, which is left as it is.

        What the adjoint of each needs is appended to `saved`, unless that is None. Returns whether
        all states were finite, and the last.
        """
        finite, state, kept = self._run(
            bound, state, indices, pool, 0.0, (), keeps=saved is not None
        )
        if saved is not None:
            saved += kept
        return finite, state

    def saved_without_stepping(self, state: Fields) -> Fields | None:
        """What the step from `state` would save, if that is only a part of `state` itself."""
        buffers = dict(zip((x.field for x in self._layout.row), state, strict=False))
        kept = [x.field for x in self._layout.kept]
        return [buffers[x] for x in kept] if buffers.keys() >= set(kept) else None

    def reverse(
        self,
        bound: GridBinding,
        bar: Fields,
        indices: Sequence[int],
        pool: BufferPool,
        seed: float,
        saved: Sequence[Fields],
        tables: Sequence[NDArray],
    ) -> Fields:
        """Reverse the steps at `indices`, in that order, and add their scatters to `tables`.

        `bar` is used up.
        """
        _, bar, scatters = self._run(bound, bar, indices, pool, seed, saved, keeps=True)
        if tables:
            self._deposit(scatters, tables)
        return bar

    def _run(
        self,
        bound: GridBinding,
        state: Fields,
        indices: Sequence[int],
        pool: BufferPool,
        seed: float,
        saved: Sequence[Fields],
        *,
        keeps: bool,
    ) -> RoutineResult:
        clock, seeds = np.array(indices, np.int64), np.array([seed], float)
        given = np.empty((len(indices), len(self._layout.given)), np.int64)
        given[:, 0], given[:, 1] = address(clock) + 8 * np.arange(len(indices)), address(seeds)
        if saved:
            given[:, 2:] = [list(map(address, buffers)) for buffers in saved]
        threads = min(bound.threads, max(self.body.cost // LEAST_SHARED, 1))
        return self._code.run(
            bound.fixed,
            state,
            given,
            pool,
            threads=threads,
            keeps=keeps,
            consumes=self.body.backwards,
        )
