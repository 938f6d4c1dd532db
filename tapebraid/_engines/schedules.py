"""Where a long chain sets its checkpoints: within a number of states, or within a budget."""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

from tapebraid._engines.budget import Costs, room_for, steps_to_checkpoint
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Space


class Timetable(NamedTuple):
    ahead: Callable[[int, int], int]
    """``(steps, held) ->`` how far to advance, or 0 if so many steps are to be reversed now.

    `held` checkpoints are in use besides the chain's first state. They include the one in hand.
    """
    stores_stretches: bool
    """Whether there is room to store all that the reversal of those steps needs."""


def within_slots(slots: int, segment: int) -> Timetable:
    """Griewank's binomial schedule, in segments that are each reversed by one call of the engine.

    With a `segment` of one step, the number of steps is the least possible.
    """

    def ahead(steps: int, held: int) -> int:
        segments = -(-steps // segment)
        return segment * _split(segments, slots - held) if segments > 1 else 0

    return Timetable(ahead, False)


def _split(steps: int, slots: int) -> int:
    """How far to step before the next checkpoint, so that reversal recomputes the least.

    With s slots, and no step taken more than r times, C(s + r, s) steps can be reversed.
    """
    if slots == 1:
        return steps - 1
    repeats = 1
    while comb(slots + repeats, slots) < steps:
        repeats += 1
    far = steps - comb(slots + repeats - 1, slots - 1)
    return max(far, comb(slots + repeats - 2, slots), 1)


def within_budget(memory: int | None, steps: int, costs: Costs, space: Space) -> Timetable:
    """The schedule for the user's `memory`, or a MemoryError."""
    if isinstance(space, OpaqueSpace):  # Bytes differ between the ranks that share such a state.
        room, costs = (
            agreed(space, lambda: room_for(memory, steps, costs) // costs.step),
            Costs(1, 1),
        )
    else:
        room = room_for(memory, steps, costs)

    def ahead(steps: int, held: int) -> int:
        left = room - held * costs.state
        # Where no checkpoint fits, the state in hand begins the last stretch.
        return steps_to_checkpoint(steps, left, costs) if left >= costs.step else 0

    return Timetable(ahead, True)


def anywhere(space: Space, flag: bool) -> bool:
    """Whether `flag` is set on any rank that holds a part of these states. Collective among them.

    Such ranks must take the same steps in the same order, though their parts may differ in size.
    """
    return (isinstance(space, OpaqueSpace) and space.anywhere(flag)) or flag


def agreed(space: Space, count: Callable[[], int]) -> int:
    """The least `count` among the ranks that share these states, or a MemoryError on them all."""
    if not isinstance(space, OpaqueSpace):
        return count()
    try:
        own = count()
    except MemoryError:
        space.anywhere(True)
        raise
    if space.anywhere(False):
        raise MemoryError("Another rank has too little memory for its part of the states.")
    low, high = 0, 1
    while not anywhere(space, own < high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if anywhere(space, own < middle) else (middle, high)
    return low
