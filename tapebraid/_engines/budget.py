"""How much memory a long chain gets, and where it sets its checkpoints within that.

A **stretch** is a run of steps for which an engine stores all that it needs to reverse them. A
chain that is longer than its room allows is reversed stretch by stretch, the last first, and each
is reached by stepping again from a **checkpoint**, which is a stored state. A checkpoint takes room
from all that comes after it, so the stretches grow as the reversal frees the checkpoints.
"""

from bisect import bisect_left
from math import comb, isqrt
from typing import NamedTuple

from tapebraid._comm.headroom import free_bytes

SMALL = 2**26
"""So many bytes are stored without asking whether the process can afford them."""
WORKING_STATES = 15
"""About how many states a solve needs besides those that it stores, for its ends and its bars."""
_LEAST_DEFAULT = 2**25
"""Below this, a smaller default would cost time and save no memory to speak of."""
_LEAST_TAPE = 2**23
"""So much of a tape is working memory, as a step's temporary arrays are, whatever the budget."""
_MOST_REPEATS = 32
"""A solve that would take its steps more often than this is refused, unless the user has asked."""


class Costs(NamedTuple):
    """What a chain stores, in bytes."""

    state: int
    """For one checkpoint."""
    step: int
    """For each step of a stretch. It may be more or less than a state, or 0."""


def fits_checkpoint(room: int, costs: Costs) -> bool:
    """Whether `room` holds a checkpoint, and a stretch of at least one step behind it."""
    return room >= costs.state + costs.step


def steps_to_checkpoint(steps: int, room: int, costs: Costs) -> int:
    """How far to advance without storing, with `room` bytes free beyond the state at the start.

    It is 0 if all `steps` can be stored now. Otherwise a checkpoint is due after so many steps, and
    the caller asks again for the rest, with the room that is left. But unless `fits_checkpoint`,
    no checkpoint is set there, and the rest is the last stretch. `room` must hold one step.

    No schedule takes its most repeated step less often. If that is twice, none takes fewer steps
    in all either, and otherwise the best takes typically one in a hundred fewer.
    """
    if steps * costs.step <= room:
        return 0
    if not fits_checkpoint(room, costs):
        return steps - room // costs.step
    times = repeats(steps, room, costs)
    if times == 2:  # Long stretches need few checkpoints, and so leave most room for the last one.
        return min(room // costs.step, steps - (room - costs.state) // costs.step)
    # The steps before the checkpoint are taken once now, so they have one repeat less to spend. As
    # many of them as possible should spend two less, and the rest must be within reach.
    before = _capacity(room, times - 2, costs, steps)
    return max(before, steps - _capacity(room - costs.state, times, costs, steps))


def repeats(steps: int, room: int, costs: Costs) -> int:
    """How often some step has to be taken, in a run forwards and its reversal."""
    for few in (1, 2):
        if _capacity(room, few, costs, steps) == steps:
            return few
    return bisect_left(range(steps), steps, 3, key=lambda r: _capacity(room, r, costs, steps))


def _capacity(room: int, times: int, costs: Costs, enough: int) -> int:
    """The most steps, up to `enough`, that can be reversed if none is taken more `times`.

    It solves L(m, r) = L(m - state, r) + L(m, r - 1) with L(m, 1) = m // step. Where no checkpoint
    fits, the first term is one more stretch. The sum is arranged to have its largest terms first.
    """
    state, step = costs
    if enough * step <= room:
        return enough
    if times == 1:
        return room // step
    most = (room - step) // state  # So many checkpoints fit at once.
    total = (room - most * state) // step * comb(most + times - 1, most + 1)
    if step < state:  # By the number of checkpoints that lie before a stretch.
        terms = (comb(j + times - 2, j) * ((room - j * state) // step) for j in range(most + 1))
    else:  # By the number of stretches that have a k-th step.
        depths = ((room - k * step) // state for k in range(1, room // step + 1))
        terms = (comb(depth + times - 1, depth) for depth in depths)
    for term in terms:
        if (total := total + term) >= enough:
            return enough
    return total


def room_for(memory: int | None, steps: int, costs: Costs) -> int:
    """The bytes that a chain may store, given the user's `memory`; or a MemoryError.

    It is never more than all steps need, nor more than the process can spare.
    """
    whole = steps * costs.step
    if memory is None:
        room = whole if whole <= SMALL else min(_default_room(steps, costs), whole)
    else:
        require_one_state(memory, steps, costs.state)
        # What a single step saves beyond a state is working memory, as its temporary arrays are.
        room = min(memory + max(costs.step - costs.state, 0), whole)
    if room + WORKING_STATES * costs.state <= 2 * SMALL:
        return room
    free = free_bytes()
    if (spare := spare_bytes(free, costs.state)) >= room:
        return room
    if spare < (least := _room_to_repeat(steps, _MOST_REPEATS, costs)) and spare < room:
        needed = WORKING_STATES * costs.state + min(least, room) * 4 // 3
        raise shortage(f"{steps} steps of a state of {in_units(costs.state)}", needed, free)
    return spare


def require_one_state(memory: int, steps: int, state: int) -> None:
    if memory < state:
        enough = _room_to_repeat(steps, 2, Costs(state, state))
        raise MemoryError(
            f"memory={memory} is too little, since it counts bytes and one state takes "
            f"{in_units(state)}. Give at least memory={state}, or leave it out. About "
            f"memory={enough} is needed to take none of the {steps} steps more than twice."
        )


def tape_bytes(wanted: int, memory: int | None) -> int:
    """The room for the tape of the loops in one step, of which so many bytes are `wanted`."""
    return wanted if memory is None else min(wanted, max(memory, _LEAST_TAPE))


def longer_tape(full: int, memory: int | None) -> int:
    """The room to try after a tape of so many bytes was `full`; or a MemoryError."""
    if (room := tape_bytes(4 * full, memory)) <= full:
        raise MemoryError(
            f"memory={memory} is too little: the adjoint of the loops in one step has to store "
            f"more than {in_units(full)}. Give more memory, or let the loops end sooner. "
            "tb.root and tb.fixed_point store nothing of their iterations."
        )
    if room > SMALL and (room := min(room, (free := free_bytes()) * 3 // 4)) <= full:
        raise shortage("the adjoint of the loops in one step", 2 * full, free)
    return room


def spare_bytes(free: int, state: int) -> int:
    """How much of the `free` bytes may go to stored states. It is negative if none can be stepped.

    A quarter is left for the temporary arrays of the user's functions.
    """
    return (free - WORKING_STATES * state) * 3 // 4


def _default_room(steps: int, costs: Costs) -> int:
    """About 2√N states, and enough that no step is taken more than twice."""
    return max(2 * isqrt(steps) * min(costs), _room_to_repeat(steps, 2, costs), _LEAST_DEFAULT)


def _room_to_repeat(steps: int, times: int, costs: Costs) -> int:
    """About the least room with which no step is taken more than so many `times`."""
    low, high = costs.step, steps * costs.step
    while low < high:
        middle = (low + high) // 2
        suffices = _capacity(middle, times, costs, steps) == steps
        low, high = (low, middle) if suffices else (middle + 1, high)
    return high


def shortage(
    what: str,
    needed: int,
    free: int,
    remedy: str = "Use a smaller state, or give the process more memory.",
) -> MemoryError:
    """The error for something that the process has no memory for."""
    return MemoryError(
        f"About {in_units(needed)} of memory is needed for {what}, but this process has only "
        f"{in_units(free)} left. {remedy}"
    )


def in_units(count: int) -> str:
    """A number of bytes, as one would say it."""
    for unit, size in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count} bytes"
