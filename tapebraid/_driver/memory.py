"""Refusing what cannot fit into memory, before any time is spent on it."""

from tapebraid._arguments import whole_number
from tapebraid._comm.headroom import free_bytes
from tapebraid._driver.options import Goal, Request
from tapebraid._engines.budget import (
    SMALL,
    WORKING_STATES,
    Costs,
    in_units,
    require_one_state,
    room_for,
    shortage,
)
from tapebraid._engines.schedules import agreed, anywhere
from tapebraid._grid.allowance import require_room, states_per_point
from tapebraid._methods.method import Method
from tapebraid._model.coarse import calls_of
from tapebraid._model.inputs import Inputs
from tapebraid._planning.plan import candidates
from tapebraid._vectors.space import Space


def refuse_early(inputs: Inputs, request: Request, goal: Goal, ranks: int) -> None:
    """Raise a MemoryError for a solve that cannot fit, whatever its functions turn out to store."""
    space, steps, memory = inputs.space, inputs.timeline.steps, request.budget
    if memory is None and not anywhere(space, (steps + WORKING_STATES) * space.nbytes > SMALL):
        return

    def for_stepping() -> int:
        if memory is not None:
            require_one_state(memory, steps, space.nbytes)
        # A linear step stores nothing, so only the states for the work itself are certain.
        return room_for(None, steps, Costs(space.nbytes, 0))

    agreed(space, for_stepping)
    if request.method is not None:
        require_blocks(candidates(request.method, steps)[0], steps, space, ranks, goal, memory)


def require_blocks(
    method: Method, steps: int, space: Space, ranks: int, goal: Goal, memory: int | None
) -> int:
    """The bytes that an iteration of `method` holds in blocks on a rank; or a MemoryError."""
    spacing = whole_number(
        method.spacing(steps), f"What {type(method).__name__}.spacing returns", 1
    )
    if spacing > steps:
        return 0
    outline = method._outline(steps)
    each = states_per_point(gradient=goal.gradient, anderson=goal.anderson, depth=outline.depth)
    stages = 2 * (calls_of(outline.coarse, outline.stride) - 1)  # each with its cotangent
    blocks = ((steps // spacing // ranks + 1) * each + stages) * space.nbytes

    def require() -> int:
        require_room(repr(method), blocks, space.nbytes, memory)
        return 0

    if memory is not None or anywhere(space, blocks > SMALL):
        agreed(space, require)
    return blocks


def require_states(space: Space, count: int, ranks: int) -> None:
    """Raise a MemoryError unless `count` states can be gathered and copied for the user."""
    needed = (2 + 2 * (ranks > 1)) * count * space.nbytes
    if needed > SMALL and needed > (free := free_bytes()):
        remedy = (
            "Ask for fewer, as with result.states(slice(None, None, 100)), or give tb.solve a "
            "function on_state, which sees one state at a time."
        )
        what = f"{count} states of {in_units(space.nbytes)} and a copy of them"
        raise shortage(what, needed, free, remedy)
