"""Decides which fields are stored, and groups those into loop nests that compute all the others.

The fields are visited from the last to the first, so that all readers of a field are known when it
is reached. A field that is read at one place for each point is computed inside the nests that read
it. One that is read at several, as by a stencil, is stored unless it is cheaper to compute again.
Stages count backwards from the outputs: a field is stored in the last stage that is early enough
for its readers, and all fields of one stage and one frame share a nest.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided, hull, volume
from tapebraid._compiler.ir.types import Shape
from tapebraid._compiler.nests.fields import (
    Applied,
    Dense,
    Field,
    Given,
    IndexMap,
    LibraryCall,
    Patched,
    Reduced,
    Taken,
    Uniform,
    Vertex,
    Viewed,
    as_shift,
    behind,
    composed,
    preimage,
    shift,
)
from tapebraid._compiler.nests.frames import GridFrame
from tapebraid._compiler.nests.nest import Memory, Nest, Output, Term
from tapebraid._compiler.nests.subscripts import Subscripts, own_index, region, span
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.exact import LIBM, Libm
from tapebraid._compiler.primitives.reductions import neutral_of

_STORE = 4.0
"""The work of storing an entry, where that of loading one is 1."""
_HEAVY = 8.0
"""From so much work on, a field is computed where it is and not where a roll takes it."""
_MINOR_SHARE = 8
"""A read of less than one in so many entries, as at a boundary, is too small to count as work."""
_MOST_COPIES = 8
"""The code for a field is written out for at most so many different reads."""


class _Home(NamedTuple):
    """What the fields of one nest have in common."""

    stage: int
    frame: GridFrame
    role: object = None
    """Keeps apart the small nests that may run ahead of the large ones, or after them."""


class _Read(NamedTuple):
    """A nest reads the entry `at` of a field."""

    home: _Home
    at: IndexMap


def fused(
    outputs: Sequence[Field], fed_back: Sequence[Field], frames: Mapping[Shape, GridFrame]
) -> list[Nest | LibraryCall]:
    """What has to run, in order, for all `outputs` to be stored.

    Those that are `fed_back` are the state of the next run. No output is a `Uniform` or `Viewed`.
    """
    return _Fuser(outputs, fed_back, frames).actions()


class _Fuser:
    def __init__(
        self, outputs: Sequence[Field], fed_back: Sequence[Field], frames: Mapping[Shape, GridFrame]
    ) -> None:
        self._frames, self._graph = frames, behind(outputs)
        self._urgent = set(behind(fed_back))
        self._varying: set[Vertex] = set()
        self._work: dict[Vertex, float] = {}
        for x in self._graph:
            is_source = isinstance(x, LibraryCall) or (isinstance(x, Given) and x.varies)
            if is_source or not self._varying.isdisjoint(x.operands):
                self._varying.add(x)
            self._work[x] = self._work_of(x)
        self._reads: dict[Field, dict[_Read, tuple[Term, Box]]] = defaultdict(dict)
        """For each read of a field: the term that stands for it, and where that is needed."""
        self._ready_by: dict[Vertex, int] = dict.fromkeys(outputs, 0)
        """For all that must lie in memory, the last stage in which it can be made."""
        self._nests: dict[_Home, Nest] = {}
        self._calls: list[tuple[int, LibraryCall]] = []

    def actions(self) -> list[Nest | LibraryCall]:
        for x in reversed(self._graph):
            if isinstance(x, Field):
                self._field(x)
            elif isinstance(x, Dense):
                self._dense(x)
            elif isinstance(x, LibraryCall):
                self._calls.append((self._ready_by[x], x))
                for arg in x.args:
                    self._before(arg, self._ready_by[x])
        for nest in self._nests.values():
            nest.terms.reverse()
        staged: list[tuple[int, Nest | LibraryCall]] = [
            *self._calls,
            *((home.stage, nest) for home, nest in self._nests.items()),
        ]
        return [action for _, action in sorted(staged, key=lambda pair: -pair[0])]

    def _before(self, x: Vertex, stage: int) -> None:
        """Note that `x` must lie in memory when this `stage` begins."""
        self._ready_by[x] = max(self._ready_by.get(x, 0), stage + 1)

    def _read(self, x: Field, home: _Home, at: IndexMap, needed: Box) -> Term:
        """The term for a read of `x`. It is filled in when `x` is reached."""
        at = at if x.shape else ()
        read = _Read(home, as_shift(at, needed) if len(at) == len(needed) else at)
        term, before = self._reads[x].get(read) or (Term(x.dtype), needed)
        self._reads[x][read] = term, hull(before, needed)
        return term

    def _nest(self, home: _Home) -> Nest:
        return self._nests.setdefault(home, Nest(home.frame, isinstance(home.role, Reduced)))

    def _home(self, x: Vertex, stage: int, shape: Shape) -> _Home:
        frame = self._frames[shape]
        role = (x in self._varying, x in self._urgent) if frame.is_small else None
        return _Home(stage, frame, role)

    def _store(self, x: Field, home: _Home, memory: Memory, view: Strided) -> None:
        """Let a nest store `x` in a `view` of `memory`."""
        at, box = own_index(home.frame, view.shape), home.frame.box(view.shape)
        access = Subscripts(home.frame, self._frames).of(memory, view, at, box)
        self._nest(home).outputs.append(Output(self._read(x, home, at, box), access))

    def _view(self, x: Field) -> tuple[Memory, Strided]:
        return (
            (x.array, x.view) if isinstance(x, Viewed) else (x, self._frames[x.shape].view(x.shape))
        )

    def _dense(self, x: Dense) -> None:
        if x.call is not None:
            self._before(x.call, self._ready_by[x] - 1)
        for source, view in x.fields:
            self._store(source, self._home(x, self._ready_by[x], view.shape), x, view)

    def _field(self, x: Field) -> None:
        reads = self._reads[x]
        is_loaded = isinstance(x, (Given, Viewed, Reduced))
        own = None
        if isinstance(x, Viewed):
            self._before(
                x.array, max([self._ready_by.get(x, 0) - 1, *(r.home.stage for r in reads)])
            )
        elif isinstance(x, Reduced):
            self._reduction(x)
        elif isinstance(x, Patched) and x in self._ready_by and self._is_worth_pushing(x):
            self._push(x)
            is_loaded = True
        elif not is_loaded and (x in self._ready_by or self._is_worth_storing(x)):
            own, is_loaded = self._stored(x), True
        for read, (term, needed) in list(reads.items()):
            if is_loaded and read != own:
                subscripts = Subscripts(read.home.frame, self._frames)
                term.access = subscripts.of(*self._view(x), read.at, needed)
            else:
                self._define(term, x, read, needed)
            self._nest(read.home).terms.append(term)

    def _stored(self, x: Field) -> _Read:
        """Give `x` to a nest to store. Returns the read by which that nest computes it."""
        home = self._home(x, 0, x.shape)
        at = own_index(home.frame, x.shape)
        stages = [self._ready_by.get(x, 0)]
        for read in self._reads[x]:
            stages.append(
                read.home.stage + (read != _Read(home._replace(stage=read.home.stage), at))
            )
        home = home._replace(stage=max(stages))
        self._store(x, home, *self._view(x))
        return _Read(home, at)

    def _stage_before_readers(self, x: Field) -> int:
        return max([self._ready_by.get(x, 0), *(read.home.stage + 1 for read in self._reads[x])])

    def _push(self, x: Patched) -> None:
        """Store a rolled field from where its entries are computed, each in its shifted place.

        Several fields that are computed together and then rolled apart, as in a lattice Boltzmann
        step, thus share one nest.
        """
        home = self._home(x, self._stage_before_readers(x), x.shape)
        subscripts, at = Subscripts(home.frame, self._frames), own_index(home.frame, x.shape)
        for boxes, source, index in x.patches:
            back = composed(shift([-c.start for c in index]), at)
            for box in (preimage(box, back, span(home.frame)) for box in boxes):
                assert box is not None
                access = subscripts.of(*self._view(x), back, box)._replace(
                    valid=region(home.frame, [box])
                )
                self._nest(home).outputs.append(Output(self._read(source, home, at, box), access))

    def _reduction(self, x: Reduced) -> None:
        stage = self._stage_before_readers(x)
        home = self._home(x, stage, x.arg.shape)
        home = home._replace(role=x) if 0 in x.axes else home
        at, box = own_index(home.frame, x.arg.shape), home.frame.box(x.arg.shape)
        access = Subscripts(home.frame, self._frames).total(x)
        self._nest(home).outputs.append(
            Output(self._read(x.arg, home, at, box), access, x.function)
        )
        neutral = Uniform((), x.dtype, neutral_of(x.function, x.dtype))
        self._store(neutral, self._home(neutral, stage + 1, x.shape), *self._view(x))
        self._field(neutral)

    def _define(self, term: Term, x: Field, read: _Read, needed: Box) -> None:
        """Let `term` compute the entry of `x` that is read."""
        home, at = read
        if isinstance(x, Uniform):
            term.constant = x.value
        elif isinstance(x, Applied):
            term.args = [self._read(arg, home, at, needed) for arg in x.args]
            term.op, term.regions = x.op, None if x.op else []
        elif isinstance(x, Taken):
            memory, view = self._view(x.source)
            self._before(x.source, home.stage)
            term.args = [self._read(index, home, at, needed) for index in x.indices]
            term.access = Subscripts(home.frame, self._frames).anywhere(memory, x.reach, needed)
            term.table = view, x.reach
        elif isinstance(x, Patched):
            self._choice(term, x, read, needed)

    def _choice(self, term: Term, x: Patched, read: _Read, needed: Box) -> None:
        (home, at), found = read, []
        for boxes, source, index in x.patches:
            inside = [
                box for box in (preimage(box, at, needed) for box in boxes) if box is not None
            ]
            if inside:
                bounds = inside[0]
                for box in inside:
                    bounds = hull(bounds, box)
                arg = self._read(source, home, composed(index, at), bounds)
                # The test may hold beyond what is needed. Tests are then more often the same.
                test = region(home.frame, (preimage(box, at, span(home.frame)) for box in boxes))
                found.append((len(test), test, arg))
        # The patch that would take the longest test is chosen where no other is.
        found.sort(key=lambda each: each[0])
        term.args, term.regions = [arg for *_, arg in found], [test for _, test, _ in found[:-1]]

    # What is worth storing

    def _work_of(self, x: Vertex) -> float:
        """The work for one entry of `x`, if nothing on the way to it is stored."""
        if not isinstance(x, Field) or not x.shape:
            return 0.0
        if isinstance(x, Patched):
            shares = (sum(map(volume, b)) * self._work[source] for b, source, _ in x.patches)
            return sum(shares) / x.size
        if isinstance(x, Applied):
            return min(_own_work(x) + sum(self._work[arg] for arg in x.args), 1e6)
        return 8.0 if isinstance(x, Taken) else 1.0

    def _is_worth_pushing(self, x: Patched) -> bool:
        is_shifted = all(at == shift([c.start for c in at]) for *_, at in x.patches)
        is_rolled = x.only_moves and x.patches[0].source.shape == x.shape and is_shifted
        return is_rolled and self._work[x] > _HEAVY

    def _is_worth_storing(self, x: Field) -> bool:
        reads = {read: volume(needed) for read, (_, needed) in self._reads[x].items()}
        if isinstance(x, Uniform) or (isinstance(x, Patched) and len(x.patches) == 1):
            return False
        if len(reads) > _MOST_COPIES or any(count > 2 * x.size for count in reads.values()):
            return True
        if self._frames[x.shape].is_small and x not in self._varying:
            return any(read.home != self._home(x, read.home.stage, x.shape) for read in reads)
        if _passes_reads_on(x):
            return False
        count = sum(count * _MINOR_SHARE > x.size for count in reads.values())
        work = self._work[x] if x.shape else np.inf
        return count > 1 and count * work > work + _STORE + count


def _own_work(x: Applied) -> float:
    name = x.op.function.__name__ if isinstance(x.op, (Ufunc, Libm)) else ""
    return 4.0 if name in ("divide", "sqrt") else 16.0 if name in LIBM else 0.25


def _passes_reads_on(x: Field) -> bool:
    """Whether `x` is so close to one other field that it is better to store that one, if any."""
    if isinstance(x, Patched):
        return x.only_moves
    is_unary = isinstance(x, Applied) and sum(bool(arg.shape) for arg in x.args) == 1
    return is_unary and isinstance(x, Applied) and _own_work(x) < 1
