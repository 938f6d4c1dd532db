"""Lays out the bodies of a sweep on a large grid as routines of loop nests."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.passes import report_pass
from tapebraid._compiler.ir.types import ArrayType, NDArray, Shape
from tapebraid._compiler.llvm.expand import expand
from tapebraid._compiler.llvm.routines import carrier
from tapebraid._compiler.nests import cost
from tapebraid._compiler.nests.axes import Axes
from tapebraid._compiler.nests.buffers import Routine
from tapebraid._compiler.nests.components import Split, Splitter
from tapebraid._compiler.nests.fields import (
    Applied,
    Dense,
    Field,
    Given,
    Reduced,
    Uniform,
    Viewed,
    behind,
    is_zero,
)
from tapebraid._compiler.nests.frames import frames_for
from tapebraid._compiler.nests.fusion import fused
from tapebraid._compiler.nests.nest import Memory
from tapebraid._compiler.primitives.callback import real_parts, real_types
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._compiler.schedule.cost import is_too_large
from tapebraid._engines.compiled.bodies import Body
from tapebraid._vectors.threads import copy_into

_REAL = np.dtype(float)
_MOST_WASTE = 8
"""If nests take over so many times the step's own operations, tables of indices are quicker."""


class Component(NamedTuple):
    """Where a field belongs: in the real array `number` of some list, at `key`."""

    number: int
    shape: Shape
    """The unfolded shape in which that array is indexed."""
    key: Any
    field: Field


class BodyFields(NamedTuple):
    """The fields of one body.

    What a step takes from the one before is the row, followed by the sums so far. Its own inputs
    are the index, the seed and the restored fields. It leaves behind the saved fields if it runs
    forwards, and its scatters if it runs backwards.
    """

    row: list[Component]
    sums: list[Component]
    following: list[Field]
    given: list[Field]
    kept: list[Component]


class GridPlan:
    """For `bodies` that have one prelude: a forward and a backward body, or a tangent alone.

    `programs` are their expanded forms.
    """

    def __init__(self, bodies: Sequence[Body], programs: Sequence[Program]) -> None:
        self._splitter = Splitter(Axes(programs))
        self._dense = [Dense(kind) for kind in bodies[0].prelude.results]
        self._invariants = [
            part
            for x in self._dense
            for part in self._splitter.given(x.kind, varies=False, dense=x)
        ]
        self.layouts = {x: self._layout(x, own) for x, own in zip(bodies, programs, strict=True)}
        if len(bodies) == 2:
            self._save_only_what_is_read(*bodies)
        graph = behind(x for own in self.layouts.values() for x in _all_fields(own))
        shapes = [x.shape for x in graph if isinstance(x, Field) and not isinstance(x, Viewed)]
        shapes += [view.shape for x in graph if isinstance(x, Dense) for _, view in x.fields]
        shapes += [x.arg.shape for x in graph if isinstance(x, Reduced)]
        self.frames = frames_for(shapes)

    def _components(self, arrays: Sequence[Split]) -> Iterator[Component]:
        for number, x in enumerate(arrays):
            for index, field in x.fields.items():
                yield Component(number, x.shape, self._splitter.axes.key(x.shape, index), field)

    def _layout(self, body: Body, program: Program) -> BodyFields:
        def given(kinds: Sequence[ArrayType], varies: bool) -> list[Split]:
            return [x for kind in kinds for x in self._splitter.given(kind, varies=varies)]

        def take(count: int) -> list[Component]:
            parts = len(real_types(list(islice(kinds, count))))
            return list(self._components(list(islice(outputs, parts))))

        def stored(component: Component) -> Field:
            """A field with the value of the component's, which can have a buffer."""
            x, shape = component.field, self._splitter.axes.long(component.shape)
            is_foreign = isinstance(x, Given) and x not in state
            if is_foreign or isinstance(x, (Uniform, Viewed)) or x.shape != shape:
                return Applied(shape, x.dtype, None, (x,))
            return x

        n, types = body.carried, body.program.inputs
        rows, clock = given(types[:n], True), given(types[n : n + 2], False)
        restored = given(types[n + 2 : n + 2 + body.restored], True)
        outputs = iter(self._splitter.run(program, [*rows, *clock, *restored, *self._invariants]))
        kinds, row = iter(body.program.results), list(self._components(rows))
        state, following = {component.field for component in row}, dict[Field, None]()
        for x in map(stored, take(n)):
            following[Applied(x.shape, x.dtype, None, (x,)) if x in following else x] = None
        saved, sums = take(body.saved), []
        for component in take(body.sums):
            if not is_zero(component.field):
                total = Given(self._splitter.axes.long(component.shape), _REAL, varies=True)
                sums.append(component._replace(field=total))
                following[Applied(total.shape, _REAL, Ufunc(np.add), (total, component.field))] = (
                    None
                )
        kept = [x._replace(field=stored(x)) for x in saved + take(2 * len(body.tables))]
        own = [component.field for component in self._components([*clock, *restored])]
        return BodyFields(row, sums, list(following), own, kept)

    def _save_only_what_is_read(self, forward: Body, backward: Body) -> None:
        ahead, back = self.layouts[forward], self.layouts[backward]
        read = set(behind([*back.following, *(component.field for component in back.kept)]))
        pairs = [x for x in zip(ahead.kept, back.given[2:], strict=True) if x[1] in read]
        ahead.kept[:], back.given[2:] = [x for x, _ in pairs], [x for _, x in pairs]

    @cached_property
    def routines(self) -> dict[Body, Routine]:
        found = {}
        for body, (row, sums, following, given, kept) in self.layouts.items():
            state, left = (
                [component.field for component in (*row, *sums)],
                [component.field for component in kept],
            )
            actions = fused([*following, *left], following[: len(row)], self.frames)
            watched = set() if body.backwards else set(following[: len(row)])
            found[body] = Routine(actions, self.frames, state, following, given, left, watched)
            report_pass("nests", found[body])
        return found

    def nbytes(self, components: Sequence[Component]) -> int:
        """The memory that the buffers for these fields take."""
        return sum(
            8 * self.frames[x.shape].size for x in {component.field for component in components}
        )

    # Between arrays and buffers

    def view(self, field: Field, buffer: NDArray) -> NDArray:
        """The entries of `field`, which lies in `buffer`."""
        return self.frames[field.shape].view(field.shape).view(buffer.view(carrier(field.dtype)))

    def filled(self, field: Field, entries: Any, pool: BufferPool, threads: int) -> NDArray:
        """A new buffer for `field`, with these `entries`."""
        buffer = pool.take(self.frames[field.shape].size)
        copy_into(self.view(field, buffer), entries, threads)
        return buffer

    def bind(self, invariants: Sequence[NDArray], threads: int) -> Mapping[Memory, NDArray]:
        """What the routines share, from the results of the prelude."""
        needed = {x for routine in self.routines.values() for x in routine.fixed}
        arrays, pool = [x[..., 0] for x in invariants], BufferPool()
        bound: dict[Memory, NDArray] = {
            x: np.asarray(array, carrier(array.dtype), "C")
            for x, array in zip(self._dense, arrays, strict=True)
            if x in needed
        }
        parts = [part for array in arrays for part in real_parts(array)]
        for split, part in zip(self._invariants, parts, strict=True):
            for _, shape, key, field in self._components([split] * split.is_made):
                if field in needed:
                    bound[field] = self.filled(field, part.reshape(shape)[key], pool, threads)
        for x in needed:
            if isinstance(x, Given) and x.entries is not None:
                bound[x] = self.filled(x, x.entries, pool, threads)
        return bound


def grid_plan(bodies: Sequence[Body]) -> GridPlan | None:
    """The plan for `bodies`, unless they are better run as those of a small state are."""
    programs = [expand(body.program, as_tables=False) for body in bodies]
    if not all(map(cost.suits_nests, programs)):
        return None
    plan = GridPlan(bodies, programs)
    routines = plan.routines.values()
    if not all(map(cost.compiles_quickly, routines)):
        return None
    is_wasteful = sum(map(cost.work, routines)) > _MOST_WASTE * sum(body.cost for body in bodies)
    return None if is_wasteful and not any(is_too_large(body.program) for body in bodies) else plan


def _all_fields(layout: BodyFields) -> list[Field]:
    components = *layout.row, *layout.sums, *layout.kept
    return [*layout.following, *layout.given, *(component.field for component in components)]
