"""Records a loop of the user's as a loop, by tracing its body once for all iterations.

What the body changes is carried from one iteration to the next. That is found by running the body:
each variable and array that a run has changed gets a symbol for the next run, until a run changes
nothing more.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.places import as_places
from tapebraid._compiler.array.store import Refusal, Store
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.joins import attempted, joined
from tapebraid._compiler.frontend.snapshots import (
    Absent,
    Owner,
    SavedState,
    Slot,
    for_reading,
    for_writing,
)
from tapebraid._compiler.frontend.variables import Aliases, VariableForm, keep_unchanged
from tapebraid._compiler.ir.control_flow import COUNT
from tapebraid._compiler.ir.core import CONSTANT, Node, Program, constant, placeholder
from tapebraid._compiler.ir.graph import between, replaced
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import OBJECT, Array
from tapebraid._compiler.primitives.integers import bounds
from tapebraid._compiler.schedule.cost import operations_run
from tapebraid._compiler.transforms.loops import UserLoop, extract_body
from tapebraid._compiler.transforms.updates import with_updates
from tapebraid._compiler.transforms.vectorize import vectorized

_MOST_RUNS = 8
"""What is carried has settled after three runs, unless variables hand their values down a line."""

_GUESSED_TRIPS = 8
"""How often a loop is assumed to run, if that depends on the values."""

_BEST_UNROLLED, _BEST_UNROLLED_ON_GRID, _MOST_FOLDED = 256, 4000, 100_000
"""A loop with so many operations in all is better unrolled.

The second is for large arrays, whose operations can be fused only outside loops. The third is for a
loop on constants, which unrolling computes once and for all.
"""
_LEAST_GRID = 2**14


class Iterations(NamedTuple):
    """A loop of the user's, from some iteration on."""

    iteration: Callable[[Array], Array]
    """Runs the iteration of this number. Returns whether to go on, apart from the `length`."""
    length: Array | None
    enters: Array
    """Whether the first iteration is run, apart from the `length`."""
    roots: Sequence[Any]
    """All from which the iterations can reach something that they change."""
    dead: Sequence[CellType]
    """The variables that do not matter between two iterations, or after the last."""


def record_loop(block: Callable[..., Any], loop: Iterations) -> bool | Exception:
    """Record the `loop` over the user's `block`, leave the state that follows it, and return True.

    If it is better unrolled, this returns False, and if it cannot be recorded, the reason. Nothing
    has then been changed.
    """
    for cell in loop.dead:
        cell.cell_contents = Absent.DEAD
    return attempted(block, lambda before: _Carried(loop, before).record(), loop.roots)


class _BodyRun(NamedTuple):
    """One run of the body, as a graph from its `state` to its `ends`."""

    counter: Node
    state: list[Node]
    ends: list[Node]
    goes_on: Node
    fault: tuple[Node, Node]
    """Whether there has been a fault: before the iteration, and after it."""


class _Carried:
    """What a loop changes, as far as that has been found."""

    def __init__(self, loop: Iterations, before: SavedState) -> None:
        self._loop, self._before, self._trace = loop, before, current.get()
        self._count = None if loop.length is None else node_of(np.asarray(0) + loop.length)
        self._memories: dict[int, Owner] = {}
        self._doubts: dict[int, Refusal] = {}
        self._forms: dict[Slot, VariableForm] = {}
        self._first: dict[Slot, Any] = {}
        """For each slot that is carried, its value ahead of the loop."""
        self._assigned: list[Any] = []
        """What the runs have left in those slots. A list there may have another name."""
        self._aliases = Aliases()
        self._repeated = 0
        """The operations that Python does in the inner loops of one iteration."""

    def record(self) -> bool:
        for _ in range(_MOST_RUNS):
            if (iteration := self._run()) is not None:
                return self._close(iteration)
        raise Untraceable("the types of its variables change from one iteration to the next")

    def _nodes(self) -> list[Node]:
        """What is carried, as it is now. A variable that has no value is taken for zeros."""
        nodes = [for_reading(owner).read(None) for owner in self._memories.values()]
        for slot, form in self._forms.items():
            zeros = (constant(np.zeros(x.shape, x.dtype)) for x in form.leaves)
            value = self._before.value(slot)
            nodes += zeros if isinstance(value, Absent) else form.nodes(value)
        return nodes

    def _owners(self) -> list[Owner | None]:
        owners: list[Owner | None] = []
        for slot, form in self._forms.items():
            value = self._before.value(slot)
            owners += [None] * len(form.leaves) if isinstance(value, Absent) else form.owners(value)
        return owners

    def _enter(self, nodes: Sequence[Node], written: dict[int, list[Node]]) -> None:
        """Give what is carried these `nodes`. For some memories it is known what was `written`."""
        given = iter(nodes)
        for n, (key, owner) in enumerate(self._memories.items()):
            store, node = for_writing(owner), next(given)
            # Of an array that outlasts the call, it matters which entries are left as they were.
            is_told = key in self._trace.captured and all(
                x.op is CONSTANT for x in written.get(n, [node])
            )
            for index in written[n] if is_told and n in written else ():
                inside = (index.value >= 0) & (index.value < node.size)
                places = as_places(index.value if inside.all() else index.value[inside], node.shape)
                store.write(places, Store(node).read(places))
            if not (is_told and n in written):
                store.write(None, node)
        for key, doubt in self._doubts.items():
            for_writing(self._before.owner(key)).doubt = doubt
        values = {slot: form.value(given) for slot, form in self._forms.items()}
        for slot, value in values.items():
            self._before.assign(slot, value)
        self._aliases.link(self._owners())
        keep_unchanged([*values.values(), *self._first.values(), *self._assigned])

    def _run(self) -> _BodyRun | None:
        """Run the body on symbols. Returns None if it has changed more than was known."""
        trace, log, before = self._trace, current_log.get(), self._before
        before.restore()
        counter, fault = placeholder(*COUNT), placeholder((), bool)
        most = np.inf if self._count is None else bounds(self._count)[1]
        trace.bounds[counter] = 0, min(max(most - 1, 0), 2**40)
        state = [placeholder(x.shape, x.dtype) for x in self._nodes()]
        self._enter(state, {})
        for slot, first in self._first.items():
            if isinstance(first, Absent):
                before.assign(slot, first)
        outer, repeated = (trace.faults, log.anchor), log.repeated
        trace.faults, log.anchor = [traced(fault)], counter
        trace.loop_depth += 1
        try:
            body = partial(self._loop.iteration, traced(counter, weak=True))
            [goes_on] = joined(body, self._loop.dead, True, SavedState(self._loop.roots))
            faults = [x for x in map(node_of, trace.faults) if not x.equals(0)]
        finally:
            trace.faults, log.anchor = outer
            trace.loop_depth -= 1
            self._repeated, log.repeated = log.repeated - repeated, repeated
        if self._has_found_more():
            return None
        later = node_of(reduce(np.logical_or, map(traced, faults)))
        return _BodyRun(counter, state, self._nodes(), node_of(goes_on), (fault, later))

    def _has_found_more(self) -> bool:
        """Add what the last run has changed to what is carried."""
        before, changes = self._before, self._before.changes()
        known = list(self._memories), len(self._doubts), dict(self._forms), len(self._aliases)
        for key, places in changes.places.items():
            if doubt := for_reading(before.owner(key)).doubt:
                self._doubts[key] = doubt
                self._memories.pop(key, None)
            elif places:
                self._memories[key] = before.owner(key)
        before.restore()
        for slot, value in changes.slots.items():
            first = before.value(slot)
            if value is Absent.UNBOUND:
                raise Untraceable("it deletes a variable in a loop")
            if first is Absent.UNBOUND and value is not Absent.DEAD and before.may_be_probed(slot):
                # All iterations would then find it missing, as only the first one should.
                raise Untraceable("it adds a key, an attribute or a variable in a loop")
            if value is not Absent.DEAD and value is not first:
                forms = [VariableForm.of(x) for x in (first, value) if not isinstance(x, Absent)]
                self._first[slot] = first
                self._assigned.append(value)
                self._forms[slot] = reduce(
                    VariableForm.unified, forms, self._forms.get(slot, forms[0])
                )
        self._aliases.note(self._owners(), before)
        before.restore(changes)
        self._aliases.note(self._owners(), before)
        return known != (list(self._memories), len(self._doubts), self._forms, len(self._aliases))

    def _close(self, iteration: _BodyRun) -> bool:
        """Record all iterations, unless the loop is better unrolled."""
        (counter, state, ends, goes_on, (fault, later)), trace = iteration, self._trace
        count, enters = self._count, node_of(self._loop.enters)
        self._before.restore()
        first = self._nodes()
        if later is fault:
            ends = replaced([*ends, goes_on], {fault: constant(False)}, counter.order)
            goes_on = ends.pop()
        else:
            state, first, ends = [*state, fault], [*first, constant(False)], [*ends, later]
        is_tested = count is None or not (goes_on.equals(1) and enters.equals(1))
        fixed = None if is_tested or count is None or count.value is None else int(count.value)
        *ends, goes_on = with_updates([counter, *state], [*ends, goes_on])
        whole = None if fixed is None else vectorized(counter, fixed, state, first, ends)
        if whole is not None:
            results, written = whole
        else:
            body, free = extract_body([counter, *state], [*ends, goes_on])
            is_constant = all(x.op is CONSTANT for x in (*first, *free, enters, count or enters))
            if _is_better_unrolled(body, fixed, is_constant):
                return False
            if fixed is None:  # Such a loop ends at a fault, which may be what would have ended it.
                is_sound = ~reduce(np.logical_or, trace.faults, np.False_)
                state, first = (
                    [placeholder((), bool), *state],
                    [node_of(is_sound & traced(enters)), *first],
                )
                goes_on = goes_on if later is fault else node_of(traced(goes_on) & ~traced(later))
                ends = [goes_on, *ends]
            *results, trips = self._recorded(counter, state, first, ends, fixed)
            results, written = results[fixed is None :], {}
            if fixed is None and any(x is Absent.UNBOUND for x in self._first.values()):
                trace.faults.append(traced(trips) == 0)
        if later is not fault:
            trace.faults.append(traced(results[-1]))
        own = len(between([counter, *state], ends))
        current_log.get().repeated += (fixed or _GUESSED_TRIPS) * (own + self._repeated)
        self._enter(results, written)
        return True

    def _recorded(
        self,
        counter: Node,
        state: list[Node],
        first: list[Node],
        ends: list[Node],
        fixed: int | None,
    ) -> list[Node]:
        """The results of the loop. Unless its count is `fixed`, the first value is its test."""
        log, count = current_log.get(), self._count
        most = np.inf if count is None else bounds(count)[1]
        typical = fixed or int(min(max(most, 1), _GUESSED_TRIPS))
        body, free = extract_body([counter, *state], ends)
        is_bounded = most <= _GUESSED_TRIPS * typical
        op = UserLoop(body, len(state), typical, is_bounded, count is not None, fixed is None)
        log.loops += 1
        # An equal loop on another path is not used again, for it runs only if that path is taken.
        return op.items(Node(op, (log.anchor, count or log.anchor, *first, *free), (), OBJECT))


def _is_better_unrolled(body: Program, count: int | None, is_constant: bool) -> bool:
    if count is None:
        return is_constant
    is_on_grid = not current.get().loop_depth and any(
        x.op.pointwise and np.prod(x.shape) >= _LEAST_GRID for x in body.body
    )
    most = _MOST_FOLDED if is_constant else _BEST_UNROLLED_ON_GRID if is_on_grid else _BEST_UNROLLED
    return count * operations_run(body) <= most
