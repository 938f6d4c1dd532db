"""The lowering of a body on a large grid, as fused loop nests that threads share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.llvm.routines import CompiledRoutine, Outcome, carrier
from tapebraid._compiler.nests.nest import Memory
from tapebraid._compiler.primitives.callback import real_parts, real_types
from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._engines.compiled.bodies import Body, row_size
from tapebraid._engines.compiled.grid_plan import GridPlan, Slot
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job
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

    name = "llvm"
    lanes = 1

    def __init__(self, plan: GridPlan, body: Body) -> None:
        self._plan, self._body, self._layout = plan, body, plan.layouts[body]
        self._code = CompiledRoutine(plan.routines[body])
        self._longest = min(max(_CALL_COST // body.cost, 1), MOST_STEPS)

    # Between rows and fields

    def _parts(self, row: NDArray) -> list[NDArray]:
        """Flat views of `row`, for the real part and any imaginary part of each leaf."""
        parts = []
        for types in self._body.leaves:
            own, row = np.split(row, [row_size(types)])
            columns = own.reshape(sum(math.prod(shape) for shape, _ in types), -1)
            for shape, dtype in types:
                leaf, columns = np.split(columns, [math.prod(shape)])
                parts += list(leaf.T[: 1 + (dtype.kind == "c")])
        return parts

    def _pairs(
        self, slots: Sequence[Slot], arrays: Sequence[NDArray], buffers: Fields
    ) -> Iterator[tuple[NDArray, NDArray]]:
        """For each slot, its entries in one of the `arrays` and in its buffer."""
        for (number, shape, key, field), buffer in zip(slots, buffers, strict=False):
            yield arrays[number].reshape(shape)[key], self._plan.view(field, buffer)

    def load(self, row: NDArray | None, pool: BufferPool, threads: int) -> Fields:
        """The state that has this `row`, or zeros for None, and nothing summed yet."""
        plan, parts = self._plan, None if row is None else self._parts(row)
        return [
            plan.filled(
                field, 0 if parts is None else parts[number].reshape(shape)[key], pool, threads
            )
            for number, shape, key, field in self._layout.row
        ] + [plan.filled(slot.field, 0, pool, threads) for slot in self._layout.sums]

    def store(self, state: Fields, row: NDArray, threads: int) -> None:
        parts = self._parts(row)
        if sum(map(len, parts)) < len(row):  # A real leaf beside a complex one has zeros between.
            row[...] = 0
        for entries, field in self._pairs(self._layout.row, parts, state):
            copy_into(entries, field, threads)

    def _added(self, state: Fields, row: NDArray, pool: BufferPool) -> Fields:
        """`state` plus `row`, in new buffers, since the old ones may have been saved."""
        slots, plan = self._layout.row, self._plan
        pairs = zip(slots, self._pairs(slots, self._parts(row), state), strict=True)
        return [plan.filled(slot.field, a + b, pool, 1) for slot, (a, b) in pairs] + state[
            len(slots) :
        ]

    def sums(self, state: Fields) -> list[Any]:
        """The sums that `state` holds, in the types of the body's outputs."""
        body, layout = self._body, self._layout
        kinds = body.program.results[body.carried + body.saved :][: body.sums]
        found = [np.zeros(shape, carrier(dtype)) for shape, dtype in kinds]
        parts = [part for array in found for part in real_parts(array)]
        for entries, field in self._pairs(layout.sums, parts, state[len(layout.row) :]):
            entries[...] = field
        return found

    def is_faultless(self, state: Fields) -> bool:
        """Whether no forward step so far has had a fault, and the objective's sum is finite."""
        sums = zip(self._layout.sums, state[len(self._layout.row) :], strict=True)
        return all(not x[0] if slot.number else math.isfinite(x[0]) for slot, x in sums)

    def is_finite(self, state: Fields) -> bool:
        pairs = zip((*self._layout.row, *self._layout.sums), state, strict=True)
        return all(np.isfinite(self._plan.view(slot.field, x)).all() for slot, x in pairs)

    def deposit(self, scatters: Sequence[Fields], tables: Sequence[NDArray]) -> None:
        """Add to `tables` what some backward steps have left behind."""
        if not tables:
            return
        kinds = real_types(self._body.program.results[-2 * len(tables) :])
        arrays = [np.empty(shape, carrier(dtype)) for shape, dtype in kinds]
        pairs = [(arrays[x.number].reshape(x.shape)[x.key], x.field) for x in self._layout.kept]
        for buffers in scatters:
            for (entries, field), buffer in zip(pairs, buffers, strict=True):
                entries[...] = self._plan.view(field, buffer)
            for table, places, x in zip(tables, arrays[::2], arrays[1::2], strict=True):
                np.add.at(table, np.clip(places, 0, len(table) - 1), x)

    # Stepping

    def calls(self, indices: range) -> Iterator[range]:
        """`indices`, cut into the pieces that `take` can be given."""
        while indices:
            count = min(len(indices), self._longest)
            count -= count % _STEP_UNIT * (count > _STEP_UNIT)
            yield indices[:count]
            indices = indices[count:]

    def take(
        self,
        bound: GridBinding,
        state: Fields,
        indices: range,
        pool: BufferPool,
        *,
        seed: float = 0.0,
        saved: Sequence[Fields] = (),
        saves: bool = False,
    ) -> Outcome:
        """Take the steps with these `indices`, in their order.

        Forwards, `state` is left as it is. Backwards it is used up, and `saved` has what each step
        needs.
        """
        clock, seeds = np.arange(indices.start, indices.stop, indices.step), np.array([seed], float)
        given = np.empty((len(indices), len(self._layout.given)), np.int64)
        given[:, 0], given[:, 1] = address(clock) + 8 * np.arange(len(indices)), address(seeds)
        if backwards := self._body.backwards:
            given[:, 2:] = [list(map(address, buffers)) for buffers in saved]
        threads = min(bound.threads, max(self._body.cost // LEAST_SHARED, 1))
        options = {"keeps": saves or backwards, "consumes": backwards}
        return self._code.run(bound.fixed, state, given, pool, threads=threads, **options)

    # The interface of lowerings

    def run(self, bound: GridBinding, job: Job, seed: float, stack: Any) -> Done | None:
        pool, finite, sums = BufferPool(), True, list[Any]()
        tables = [np.zeros(size) for size in self._body.tables]
        saved = stack if self._body.backwards else [] if stack else None
        try:
            with np.errstate(all="ignore"):
                for c in range(len(job.indices)):
                    is_finite, own = self._chain(bound, job, c, seed, saved, tables, pool)
                    sums = list(map(np.add, sums, own)) if c else own
                    finite &= is_finite and bool(np.isfinite(job.end[c]).all())
        except NUMERICAL:
            return None
        sums += tables
        return Done(finite, sums, saved) if all(np.isfinite(x).all() for x in sums) else None

    def _chain(
        self,
        bound: GridBinding,
        job: Job,
        c: int,
        seed: float,
        saved: list[Fields] | None,
        tables: list[NDArray],
        pool: BufferPool,
    ) -> tuple[bool, list[Any]]:
        """Run chain `c` of a job. Returns whether its rows were finite, and its sums."""

        def arrive(j: int, state: Fields) -> Fields:
            state = state if job.add is None else self._added(state, job.add[c, j], pool)
            if job.keep is not None and j in kept:
                self.store(state, job.keep[c, kept.index(j)], bound.threads)
            return state

        first, backwards, kept = (
            job.indices.start + c * job.indices.step,
            self._body.backwards,
            job.kept_steps,
        )
        state, finite = self.load(job.start[c], pool, bound.threads), True
        stops = range(job.steps) if job.add is not None else kept
        cuts = sorted({0, job.steps, *(j + 1 for j in stops)})
        order = -1 if backwards else 1
        for start, stop in list(zip(cuts, cuts[1:], strict=False))[::order]:
            state = arrive(stop - 1, state) if backwards else state
            for steps in self.calls(range(start, stop)[::order]):
                indices = range(
                    *(first + j * job.stride for j in (steps.start, steps.stop)), order * job.stride
                )
                needs = [saved[c * job.steps + j] for j in steps] if backwards and saved else ()
                done = self.take(
                    bound, state, indices, pool, seed=seed, saved=needs, saves=saved is not None
                )
                state, finite = done.state, finite and done.finite
                if backwards:
                    self.deposit(done.kept, tables)
                elif saved is not None:
                    saved += done.kept
            state = state if backwards else arrive(stop - 1, state)
        self.store(state, job.end[c], bound.threads)
        return finite, self.sums(state)
