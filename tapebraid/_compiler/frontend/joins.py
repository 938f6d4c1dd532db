"""Joins the paths through a block of the user's code where the block ends.

The block is run once for each path, each time from a snapshot. Then every variable and array gets
the value that the conditions select, and the code after the block sees a single path. So the paths
of successive branches add up, and do not multiply.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from types import CellType
from typing import Any, TypeVar

import numpy as np

from tapebraid._compiler.array.places import Picked, Places, table_of
from tapebraid._compiler.array.store import Refusal
from tapebraid._compiler.frontend.branches import Paths, TooManyBranches
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.refusals import reason_of
from tapebraid._compiler.frontend.snapshots import (
    Absent,
    Changes,
    Owner,
    SavedState,
    Slot,
    for_reading,
    for_writing,
    overlay_of,
)
from tapebraid._compiler.frontend.variables import Aliases, MayAlias, VariableForm, keep_unchanged
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import caller, origin
from tapebraid._compiler.ir.recording import TooLong, Untraceable, current

T = TypeVar("T")

_MOST_SLICES = 8
"""The writes to a large array are joined slice by slice, if there are at most so many."""

_EFFORT = 20
"""A failed attempt counts as so many operations, so that nested ones end in bounded time."""


def attempted(
    block: Callable[..., Any], work: Callable[[SavedState], T], roots: Iterable[Any] | None
) -> T | Exception:
    """What `work` gives on a snapshot; or its error, with all that it has done undone.

    The caller then runs the user's `block` as it was written. If the error was that code's own, it
    comes again.
    """
    trace, log, before = current.get(), current_log.get(), None
    faults, refusals, outer = len(trace.faults), len(trace.refusals), log.block
    try:
        log.block = block.__code__
        if log.block in log.left_alone:
            raise MayAlias(log.block)
        return work(before := SavedState(roots or (), in_scope=roots is not None))
    except TooLong:
        raise
    except Exception as error:
        # Another block has to be left alone. Running this one again would only meet the same error.
        culprit = error.block if isinstance(error, MayAlias) else block.__code__
        if culprit is not block.__code__ and culprit not in log.left_alone:
            raise
        if before is not None:
            before.restore()
        if not isinstance(error, TooManyBranches):
            log.obstacle = reason_of(error), origin(error, None) or caller()
        del trace.faults[faults:], trace.refusals[refusals:]
        trace.spend(_EFFORT)
        return error
    finally:
        log.block = outer


def joined_if_possible(
    block: Callable[..., Any],
    run: Callable[[], Any],
    roots: Iterable[Any] | None,
    dead: Sequence[CellType] = (),
) -> Any:
    """`run`, which calls the user's `block`, is `joined`. Failing that, it follows a single path.

    `roots` lead to all that it can change. With None, it changes nothing.
    """
    # An error on some paths is the business of a handler, if there may be one.
    result = attempted(block, partial(joined, run, dead, not current.get().may_catch), roots)
    return run() if isinstance(result, Exception) else result[0]


def joined(
    block: Callable[[], Any], dead: Sequence[CellType], may_raise: bool, before: SavedState
) -> tuple[Any]:
    """Run `block` on all its paths from the state `before`, and leave the state that they select.

    Returns its result. The variables `dead` do not matter after the block. With `may_raise`, a path
    that raises an error counts as a fault.
    """
    trace, result = current.get(), before.result
    refusals, loops = len(trace.refusals), current_log.get().loops

    def path(is_first: bool) -> None:
        if not is_first:
            before.restore()
        result.cell_contents = block()
        if len(trace.refusals) > refusals:  # The user's code has caught it.
            raise trace.refusals[refusals]
        for cell in dead:
            cell.cell_contents = Absent.DEAD

    paths = Paths(path, lambda _: before.changes())
    if paths.errors and not may_raise:
        raise paths.errors[0]
    if paths.has_forked:
        trace.faults.append(_Meeting(before, paths, loops != current_log.get().loops).fault)
    else:
        trace.faults += paths.faults
    return (result.cell_contents,)


def _written(each: Iterable[Places | None]) -> Sequence[Places | None]:
    """The places at which to join a memory that has had writes to `each`."""
    each = list(each)
    if any(places is None for places in each):
        return [None]
    if len(each) <= _MOST_SLICES and any(isinstance(places, Picked) for places in each):
        return each
    tables = [table_of(places).ravel() for places in each if places is not None]
    return [np.unique(np.concatenate(tables))] if tables else []


class _Meeting:
    """Making one sets the state to the selection among the outcomes of `paths`."""

    def __init__(self, before: SavedState, paths: Paths[Any], has_loops: bool) -> None:
        self._before = before
        outcomes: list[Changes] = paths.outcomes
        values = {slot: list[Any]() for changes in outcomes for slot in changes.slots}
        doubts = dict[int, Refusal | None]()
        keys = dict.fromkeys(key for changes in outcomes for key in changes.memories)
        for changes in outcomes:
            before.restore(changes)
            for slot, each in values.items():
                each.append(before.value(slot))
            for key in keys:
                store = overlay_of(before.owner(key))
                doubts[key] = doubts.get(key) or (store.doubt if store else None)
        settled, self._forms = self._sorted(values, has_loops)
        self._parts = [
            (before.owner(key), places)
            for key in keys
            for places in _written(x for changes in outcomes for x in changes.places.get(key, ()))
            if not doubts[key]
        ]
        aliases, sides = Aliases(), []
        for changes in outcomes:
            before.restore(changes)
            sides.append(self._nodes())
            aliases.note(self._owners())

        before.restore()
        stores = [(for_reading(owner), places) for owner, places in self._parts]
        updated = [None if x.doubt else x.read(places) for x, places in stores]
        nodes, self.fault = paths.selected(sides, updated + [None] * (len(sides[0]) - len(updated)))
        found: Any = iter(nodes)
        for owner, places in self._parts:
            for_writing(owner).write(places, next(found))
        for key, doubt in doubts.items():
            for_writing(before.owner(key)).doubt = doubt
        new = {slot: form.value(found) for slot, form in self._forms.items()}
        for slot, value in (settled | new).items():
            before.assign(slot, value)
        aliases.link(self._owners())
        keep_unchanged([*new.values(), *(x for slot in new for x in values[slot])])

    @staticmethod
    def _sorted(
        values: dict[Slot, list[Any]], has_loops: bool
    ) -> tuple[dict[Slot, Any], dict[Slot, VariableForm]]:
        """The slots that need no selection with their values, and the others with their forms."""
        settled, forms = {}, {}
        for slot, each in values.items():
            alive = [x for x in each if x is not Absent.DEAD] or each
            # A value that a loop has made must be tied to the condition under which that runs.
            is_free = isinstance(alive[0], Absent) or not has_loops or len(alive) == len(each)
            if is_free and all(x is alive[0] for x in alive):
                settled[slot] = alive[0]
            elif any(x is Absent.UNBOUND for x in alive):
                raise Untraceable("it assigns a variable on only one side of a branch")
            else:
                forms[slot] = reduce(VariableForm.unified, map(VariableForm.of, alive))
        return settled, forms

    def _nodes(self) -> list[Node | None]:
        """What is to be selected, as it is now."""
        nodes: list[Node | None] = [for_reading(owner).read(x) for owner, x in self._parts]
        for slot, form in self._forms.items():
            value = self._before.value(slot)
            nodes += [None] * len(form.leaves) if value is Absent.DEAD else form.nodes(value)
        return nodes

    def _owners(self) -> list[Owner | None]:
        owners: list[Owner | None] = []
        for slot, form in self._forms.items():
            value = self._before.value(slot)
            owners += [None] * len(form.leaves) if value is Absent.DEAD else form.owners(value)
        return owners
