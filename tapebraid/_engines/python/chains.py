"""Chains written over a kernel's batches, for any engine that has no loop of its own."""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import Any

from tapebraid._engines.budget import Costs
from tapebraid._engines.chains import Bars, Chains, Destination, Indices, Keep
from tapebraid._engines.checkpoints import window_of
from tapebraid._engines.kernel import BATCH_BYTES, Kernel
from tapebraid._engines.times import Times, shifted
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space

_LONG = 16
"""From so many steps on, a few chains are quicker one after another than side by side."""


class _Tile(Chains):
    """Chains that fit one batch. It stores every state that it steps from."""

    def __init__(
        self, kernel: Kernel, times: Times, steps: int, p: Data, objective: Kernel | None
    ) -> None:
        self._kernel, self._times, self._steps, self._p = kernel, times, steps, p
        self._objective, self._space = objective, kernel.space
        self._visited: list[tuple[Times, Data]] = []
        self._reversing: tuple[Any, Kernel] | None = None
        """The kernel for `vjp`, after the list of states for which it holds."""
        state = max(self._space.nbytes, 1)
        self.costs, self.footprint = Costs(state, state), len(times) * steps * state

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        return ((times.index, u) for times, u in self._visited)

    def stored(self) -> Iterator[Data]:
        return (u for _, u in self._visited)

    def anticipate(self) -> None:
        if len(self._times) == len(self._visited) == 1:
            [(times, u)] = self._visited
            self._kernel, self._reversing = self._kernel.holding(u, times, self._p), None

    def _reverser(self) -> Kernel:
        """Coarse chains, and those side by side, are reversed in each pass of an iteration."""
        times, count = self._times, len(self._times)
        overlap = count > 1 and self._steps * times.stride > abs(times.index.step)
        if overlap or (count == 1 and not times.level) or not times.stride:
            return self._kernel
        if self._reversing is None or self._reversing[0] is not self._visited:
            self._reversing = self._visited, self._kernel.for_many_reversals()
        return self._reversing[1]

    def for_reading(self) -> Chains:
        twin = copy(self)
        twin._reversing = None
        return twin

    def _counted(self, times: Times) -> tuple[slice, Times] | None:
        """Which rows of the states at `times` the objective is summed at, and what it is told."""
        first = int(times.index[0] == 0)
        if self._objective is None or first == len(times):
            return None
        return slice(first, None), times.for_objective(times.index[first:])

    def _sum(self, u: Data, times: Times) -> float:
        if self._objective is None or (counted := self._counted(times)) is None:
            return 0.0
        rows, seen = counted
        values = SCALARS.empty(len(seen))
        self._objective.apply(u[rows], seen, self._p, values)
        return float(values.sum())

    def _sum_vjp(self, u: Data, times: Times, seed: float, u_bar: Data, p_bar: Data) -> None:
        if seed and self._objective is not None and (counted := self._counted(times)):
            rows, seen = counted
            seeds = SCALARS.zeros(len(seen)) + seed
            self._objective.vjp(u[rows], seen, self._p, seeds, u_bar[rows], p_bar)

    def _sum_jvp(self, u: Data, times: Times, du: Data, dp: Data) -> float:
        if self._objective is None or (counted := self._counted(times)) is None:
            return 0.0
        rows, seen = counted
        values = SCALARS.zeros(len(seen))
        self._objective.jvp(u[rows], seen, self._p, du[rows], dp, values)
        return float(values.sum())

    def _each_step(self) -> Iterator[tuple[Times, Data]]:
        """For each step in turn, the times and states of all chains."""
        return iter(self._visited)

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        space, total = self._kernel.target, 0.0
        for j, (times, u) in enumerate(self._each_step()):
            total += self._sum_jvp(u, times, du, dp)
            before, du = du, space.zeros(len(u))
            self._kernel.jvp(u, times, self._p, before, dp, du)
            if dg is not None:
                space.accumulate(du, 1, dg[:, j])
            if dstates is not None:
                space.accumulate(dstates[:, j], 1, du)
        if dends is not None:
            space.accumulate(dends, 1, du)
        return total


class _Lockstep(_Tile):
    """Each step of all chains is one batch."""

    def _times_of_step(self, j: int) -> Times:
        times = self._times
        return times.moved_to(shifted(times.index, j * times.stride)) if j else times

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        space, total = self._space, 0.0
        for j in range(self._steps):
            times = self._times_of_step(j)
            total += self._sum(u, times)
            is_last = j == self._steps - 1
            out = ends if is_last and ends is not None else space.empty(len(u))
            self._kernel.apply(u, times, self._p, out)
            if g is not None:
                space.accumulate(out, 1, g[:, j])
            if states is not None:
                space.assign(states[:, j], 1, out)
            if keep:
                self._visited.append((times, u))
            u = out
        return total

    def in_order(self) -> Iterator[tuple[int, Data]]:
        for i in range(len(self._times)):
            yield from ((times.index[i], u[i : i + 1]) for times, u in self._visited)

    def resume(self, u: Data) -> None:
        self._visited = [(self._times, u)]
        for j in range(1, self._steps):
            times, before = self._visited[-1]
            self._kernel.apply(before, times, self._p, u := self._space.empty(len(u)))
            self._visited.append((self._times_of_step(j), u))

    def vjp(self, bars: Bars) -> None:
        space, bar = self._space, bars.ends
        for j, (times, u) in reversed(list(enumerate(self._visited))):
            if bars.states is not None:
                own = bars.states[:, j]
                bar = own if bar is None else space.combine((1, bar), (1, own))
            if bars.g is not None:
                _deliver(space, (bars.g[0][:, j], bars.g[1]), bar)
            earlier, add = (space.empty(len(u)), False) if j else bars.u
            if bar is None:
                _deliver(space, (earlier, add), None)
            else:
                self._reverser().vjp(u, times, self._p, bar, earlier, bars.p, add)
            self._sum_vjp(u, times, bars.total, earlier, bars.p)
            bar = earlier


class _SingleChain(_Tile):
    """One chain. The step takes it in one call, and the objective takes its states as a batch."""

    _is_stretch = False

    def store_all(self) -> None:
        self._is_stretch = True

    def _scanned(self, u: Data, g: Data | None, steps: int) -> tuple[Times, Data]:
        """The times of all steps, and a block of `u` and the states after the first `steps`."""
        times, path = self._times.along(self._steps), self._space.zeros(steps + 1)
        path[:1] = u
        if g is not None:
            self._space.assign(path[1:], 1, g[0])
        self._kernel.scan(path, times[:steps], self._p)
        return times, path

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        times, path = self._scanned(u, g, self._steps)
        if states is not None:
            self._space.assign(states[0], 1, path[1:])
        if ends is not None:
            self._space.assign(ends, 1, path[-1:])
        if keep:
            self._visited = [(times, path[:-1])]
        return self._sum(path[:-1], times)

    def resume(self, u: Data) -> None:
        self._visited = [self._scanned(u, None, self._steps - 1)]

    def vjp(self, bars: Bars) -> None:
        """It goes back a batch at a time, so that it never holds a bar for every state."""
        space, [(times, u)], bar = self._space, self._visited, bars.ends
        for part in self._parts_backwards():
            count = part.stop - part.start
            path_bar = space.zeros(count + 1)
            if bars.states is not None:
                space.assign(path_bar[1:], 1, bars.states[0, part])
            if bar is not None:
                space.accumulate(path_bar[-1:], 1, bar)
            self._sum_vjp(u[part], times[part], bars.total, path_bar[:-1], bars.p)
            # If only the objective is seeded, nothing depends on the last step.
            count -= bars.states is None and bar is None
            taken = slice(part.start, part.start + count)
            self._reverser().scan_vjp(
                u[taken], times[taken], self._p, path_bar[: count + 1], bars.p
            )
            if bars.g is not None:
                _deliver(space, (bars.g[0][0, part], bars.g[1]), path_bar[1:])
            bar = path_bar[:1]
        _deliver(space, bars.u, bar)

    def _parts_backwards(self) -> Iterable[slice]:
        if self._is_stretch and isinstance(self._space, OpaqueSpace):  # Its objects may be large.
            size = window_of(self._space, BATCH_BYTES)
            return (slice(max(end - size, 0), end) for end in range(self._steps, 0, -size))
        return self._kernel.batches(self._steps, backwards=True)

    def _each_step(self) -> Iterator[tuple[Times, Data]]:
        [(times, u)] = self._visited
        return ((times[i : i + 1], u[i : i + 1]) for i in range(self._steps))


class Tiled(Chains):
    """More chains than fit one batch, or a few long ones. Each tile takes all its steps in turn."""

    def __init__(self, tiles: list[tuple[slice, Chains]]) -> None:
        self._tiles, self.footprint = tiles, sum(tile.footprint for _, tile in tiles)

    def forward(
        self, u: Data, g: Data | None, states: Data | None, ends: Data | None, keep: Keep
    ) -> float:
        return sum(
            tile.forward(u[rows], _part(g, rows), _part(states, rows), _part(ends, rows), keep)
            for rows, tile in self._tiles
        )

    def resume(self, u: Data) -> None:
        for rows, tile in self._tiles:
            tile.resume(u[rows])

    def vjp(self, bars: Bars) -> None:
        for rows, tile in reversed(self._tiles):
            states, ends = _part(bars.states, rows), _part(bars.ends, rows)
            u, g = (bars.u[0][rows], bars.u[1]), bars.g and (bars.g[0][rows], bars.g[1])
            tile.vjp(Bars(bars.total, states, ends, u, g, bars.p))

    def jvp(
        self, du: Data, dg: Data | None, dp: Data, dstates: Data | None, dends: Data | None
    ) -> float:
        return sum(
            tile.jvp(du[rows], _part(dg, rows), dp, _part(dstates, rows), _part(dends, rows))
            for rows, tile in self._tiles
        )

    def states(self, wanted: Indices | None = None) -> Iterator[tuple[range, Data]]:
        return (piece for _, tile in self._tiles for piece in tile.states(wanted))

    def landmarks(self) -> Iterator[tuple[range, Data]]:
        return (piece for _, tile in self._tiles for piece in tile.landmarks())

    def in_order(self) -> Iterator[tuple[int, Data]]:
        return (point for _, tile in self._tiles for point in tile.in_order())

    def stored(self) -> Iterator[Data]:
        return (data for _, tile in self._tiles for data in tile.stored())


def batched_chains(
    kernel: Kernel, times: Times, steps: int, p: Data, objective: Kernel | None
) -> Chains:
    """See `Kernel.chains`."""

    def tile(own: Times) -> Chains:
        # Even one step of the finest level may be part of sequential stepping, in which an infinite
        # slope is no error until it reaches p.
        is_fine_step = own.stride == 1 and kernel.target is kernel.space
        kind = _SingleChain if len(own) == 1 and (steps > 1 or is_fine_step) else _Lockstep
        return kind(kernel, own, steps, p, objective)

    count = len(times)
    if steps >= _LONG and count <= (4 if kernel.batched else steps):
        parts = [slice(i, i + 1) for i in range(count)]
    else:
        parts = list(kernel.batches(count))
    return tile(times) if len(parts) == 1 else Tiled([(x, tile(times[x])) for x in parts])


def _part(block: Data | None, rows: slice) -> Data | None:
    return None if block is None else block[rows]


def _deliver(space: Space, destination: Destination, bar: Data | None) -> None:
    """Add or write `bar` to its destination. None is zero."""
    block, add = destination
    if bar is not None:
        (space.accumulate if add else space.assign)(block, 1, bar)
    elif not add:
        block[...] = space.zeros(len(block))
