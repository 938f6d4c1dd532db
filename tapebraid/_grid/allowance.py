"""The memory of an iterative method: its blocks of states, and what its chains may store beside.

Blocks cannot be computed again, so a method whose blocks do not fit is refused. Chains can: those
for which no room is left keep only their first states, and step again whenever they are read.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import isqrt

import numpy as np

from tapebraid._comm.headroom import free_bytes
from tapebraid._engines.budget import SMALL, WORKING_STATES, in_units, shortage, spare_bytes
from tapebraid._engines.chains import Bars, Chains, Indices, Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.python.chains import Tiled
from tapebraid._engines.schedules import agreed, anywhere
from tapebraid._engines.times import Times
from tapebraid._vectors.space import Data


def states_per_point(*, gradient: bool, anderson: int, depth: int) -> int:
    """About how many states an iteration on `depth` levels holds for each of its C-points.

    The numbers are measured peaks, for Parareal and for MGRIT.
    """
    coarse = 2 * min(max(depth - 1, 0), 2)
    return 8 + 4 * gradient + coarse + 5 * anderson * (1 + gradient) // 2


def most_points(memory: int | None, steps: int, state: int, each: int) -> int:
    """How many C-points of `each` states a rank may hold, if the user has named no method."""
    most = max(2 * SMALL, 2 * isqrt(steps) * state) if memory is None else memory - state
    if min(most, each * steps * state) + WORKING_STATES * state > 3 * SMALL:
        most = min(most, spare_bytes(free_bytes(), state))
    return max(most, 0) // max(each * state, 1)


def require_room(name: str, blocks: int, state: int, memory: int | None) -> None:
    """Refuse the method `name` if its `blocks` of so many bytes, and one more state, do not fit."""
    what = f"the {blocks // max(state, 1)} states of {in_units(state)} that {name} holds on a rank"
    remedy = "Use tb.Sequential(), fewer slices or a larger coarsening, or more ranks."
    if memory is not None and blocks + state > memory:
        raise MemoryError(
            f"memory={memory} is too little: at least memory={blocks + state} is needed for "
            f"{what}. {remedy}"
        )
    if (needed := blocks + WORKING_STATES * state) > 2 * SMALL and needed > (free := free_bytes()):
        raise shortage(what, needed, free, remedy)


def room_for_chains(memory: int | None, blocks: int, steps: int, state: int) -> int:
    """The bytes that the chains of one pass may store, beside `blocks` bytes of blocks.

    By default they may take as much as the blocks do, since stepping again would then save little.
    """
    room = max(SMALL, 2 * isqrt(steps) * state, blocks) if memory is None else memory - blocks
    if min(room, steps * state) + blocks + WORKING_STATES * state > 2 * SMALL:
        room = min(room, spare_bytes(free_bytes(), state) - blocks)
    return max(room, state)


class Allowance:
    """The `room` for the chains of one pass, which they take in the order in which they run.

    A quarter of it stays free, for the chains that have to step again. If the user has set
    `memory`, even the little that an engine stores only to be quicker counts.
    """

    def __init__(self, memory: int | None, room: int) -> None:
        self.memory, self._room, self._left = memory, room, room

    def chains(
        self,
        kernel: Kernel,
        times: Times,
        steps: int,
        p: Data,
        objective: Kernel | None,
        keep: Keep,
    ) -> Chains:
        """`Kernel.chains` without forcing, which store no more than is left."""
        whole, space, count = kernel.chains(times, steps, p, objective), kernel.space, len(times)
        if steps == 1:  # They step from a block that is there anyway.
            return whole
        needed = whole.footprint + (self.memory is not None) * whole.cached
        if not anywhere(space, needed > self._left - self._room // 4):
            self._left -= needed * bool(keep)
            return whole
        room = max(self._room // 4, space.nbytes)
        each = max(-(-(whole.footprint + whole.cached) // count), 1)
        together = agreed(space, lambda: min(room // each, count))
        bounded = kernel.chains if together else partial(kernel.bounded_chain, memory=room)
        make = partial(bounded, p=p, objective=objective)
        parts = [slice(i, i + (together or 1)) for i in range(0, count, together or 1)]
        tiled = Tiled([(x, _Forgetful(kernel, make, times[x], steps)) for x in parts])
        tiled.counts_index_zero, tiled.is_checkpointed = whole.counts_index_zero, True
        return tiled


class _Forgetful(Chains):
    """Chains without forcing that keep only their first states. `make` gives them anew."""

    def __init__(
        self, kernel: Kernel, make: Callable[[Times, int], Chains], times: Times, steps: int
    ) -> None:
        self._kernel, self._make = kernel, partial(make, times, steps)
        self._points, self._end = times.index, times.index[-1] + steps * times.stride

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        self._starts = u
        return self._make().forward(u, g, states, ends, Keep.NOTHING)

    def resume(self, u: Data) -> None:
        self._starts = u

    def _resumed(self) -> Chains:
        chains = self._make()
        chains.resume(self._starts)
        return chains

    def vjp(self, bars: Bars) -> None:
        self._resumed().vjp(bars)

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        return self._resumed().jvp(du, dg, dp, dstates, dends)

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        if wanted is None or np.ptp(np.searchsorted(wanted, [self._points[0], self._end])):
            with self._kernel.uncounted():
                chains = self._resumed()
            yield from chains.states(wanted)

    def in_order(self) -> Iterator[tuple[int, Data]]:
        with self._kernel.uncounted():
            chains = self._resumed()
        yield from chains.in_order()

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        yield self._points, self._starts

    def stored(self) -> Iterator[Data]:
        yield self._starts
