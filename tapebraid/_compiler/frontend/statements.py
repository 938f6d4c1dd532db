"""What a function calls in place of ``if``, ``for`` and ``while``, once it has been rewritten.

Each takes the block of the statement as a function, and the names of the variables that do not
matter after it. If the statement cannot be recorded as a whole, it is run as Python would.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from types import CellType
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.frontend.joins import joined_if_possible
from tapebraid._compiler.frontend.lookups import subscript
from tapebraid._compiler.frontend.loops import Iterations, record_loop
from tapebraid._compiler.frontend.sequences import deferred, indexed, is_passive, items_of, sources
from tapebraid._compiler.frontend.snapshots import Absent, overlay_of, owner_of
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array

__all__ = [
    "DEAD",
    "NO",
    "YES",
    "branch",
    "choice",
    "deferred",
    "for_loop",
    "is_same",
    "items_of",
    "subscript",
    "truth",
    "while_loop",
]

DEAD, NO, YES = Absent.DEAD, np.False_, np.True_

_FEWEST_TRIPS = 8
"""A ``for`` with fewer iterations is always unrolled."""

_TRIES = 3
"""A loop is tried from each of its first iterations, which may differ from all the later ones."""


def _is_symbolic(x: Any) -> bool:
    return type(x) is Traced and x.size == 1 and x.node.value is None


def _is_undecided(flag: Any) -> bool:
    """Whether `flag` is symbolic, and the path in hand has not fixed its truth."""
    return _is_symbolic(flag) and flag.node not in current.get().decided


def _roots(*blocks: Any) -> list[CellType]:
    return [cell for block in blocks for cell in block.__closure__ or ()]


def _cells(block: Any, names: Sequence[str]) -> list[CellType]:
    cells = dict(zip(block.__code__.co_freevars, block.__closure__ or (), strict=True))
    return [cells[name] for name in names]


def choice(expression: Callable[[], Any], has_calls: bool) -> Any:
    """The value of an expression such as ``a if c else b``, or ``a and b``."""
    return joined_if_possible(expression, expression, _roots(expression) if has_calls else None)


def truth(expression: Callable[[], Any], has_calls: bool) -> Array:
    """The `choice` of whether an expression is true."""
    roots = _roots(expression) if has_calls else None
    return joined_if_possible(expression, lambda: YES if expression() else NO, roots)


def is_same(a: Any, b: Any) -> bool:
    """``a is b``. An array that a block has copied may stand for another one, and is refused."""
    if {type(a), type(b)} == {bool, Traced}:
        current.get().needs_truths = True
    if a is not b and all(type(x) is Traced and not x.scalar for x in (a, b)):
        one, other = (overlay_of(owner_of(x)) for x in (a, b))
        if one is not None:
            one.require_apart(other)
    return a is b


def branch(condition: Any, block: Callable[[bool], None], dead: Sequence[str]) -> None:
    """``block(bool(condition))``."""
    if _is_symbolic(condition):
        joined_if_possible(
            block, lambda: block(bool(condition)), _roots(block), _cells(block, dead)
        )
    else:
        block(bool(condition))


def for_loop(
    sequence: Any, block: Callable[[Any], None], stop: Sequence[str], dead: Sequence[str]
) -> None:
    """``block(item)`` for each item. `stop` names the variable that a ``break`` sets, if any."""
    roots, flags, cells = _roots(block), _cells(block, stop), _cells(block, dead)

    def has_stopped() -> Array:
        return flags[0].cell_contents if flags else NO

    def unless_stopped(item: Any) -> bool:
        """Run an iteration as Python would. Returns False if the loop has surely been left."""
        if _is_undecided(stopped := has_stopped()):
            joined_if_possible(
                block, lambda: None if stopped else block(item), [item, *roots], cells
            )
        elif not stopped:
            block(item)
        # An iterator must not be advanced after a break, so each path then ends the loop itself.
        return (_is_undecided(has_stopped()) and is_passive(sequence)) or not has_stopped()

    def recorded(done: int) -> bool | Exception:
        left = None if formula.length is None else formula.length - done

        def iteration(k: Array) -> Array:
            block(formula.item(k + done))
            return ~has_stopped()

        is_long = type(left) is not int or left >= _FEWEST_TRIPS
        reached = [*roots, *sources(sequence)]  # An item may be a view that is written to.
        return is_long and record_loop(
            block, Iterations(iteration, left, ~has_stopped(), reached, cells)
        )

    formula: Any = None
    if current.get().in_user_code:
        with suppress(TypeError, ValueError):
            formula = indexed(sequence)
    outcome = formula is not None and recorded(0)
    if isinstance(outcome, Exception) and _is_symbolic(formula.length):
        # Python cannot count to a symbolic number, so the first iterations are taken by formula.
        for done in range(1, _TRIES):
            if formula.length < done or not unless_stopped(formula.item(done - 1)):
                return
            if recorded(done) is True:
                return
    trace, trips = current.get(), None if formula is None or flags else formula.length
    effort = trace.effort
    for done, item in enumerate(() if outcome is True else items_of(sequence)):
        if 0 < done < _TRIES and outcome and (outcome := recorded(done)) is True:
            return
        if done >= _FEWEST_TRIPS and type(trips) is int:
            trace.foresee(trace.effort - effort, done / trips)
        if not unless_stopped(item):
            return


def while_loop(test: Callable[[], Any], block: Callable[[], None], dead: Sequence[str]) -> None:
    """``block()`` as long as ``test()`` holds."""
    roots = _roots(block, test)

    def holds() -> Array:
        value = test()
        return np.reshape(value != 0, ()) if _is_symbolic(value) else YES if value else NO

    def iteration(k: Array) -> Array:
        block()
        return holds()

    outcome: bool | Exception = False
    for done in count():
        enters = holds()
        # A loop on constants is unrolled, but its test may become symbolic later.
        is_due = done < _TRIES if outcome else done == 0 or _is_symbolic(enters)
        if is_due and current.get().in_user_code and (_is_symbolic(enters) or enters):
            outcome = record_loop(
                block, Iterations(iteration, None, enters, roots, _cells(block, dead))
            )
        if outcome is True or not enters:
            return
        block()
