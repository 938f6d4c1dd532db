"""Orders the rows of successive nests, so that they stay in the cache and threads can share them.

Several nests, also of different runs, cross the grid together, each a few rows behind the last: a
row is then used many times while it is in the cache. This is known as time skewing. The rows are
taken to form a circle, which covers periodic grids too, and each thread gets one arc. A nest may
need rows that an earlier one makes in the next arc, so each nest stops a little further from the
ends of the arc than the one before. Once all threads are done, each fills one of the seams that
are left. So threads meet twice for a whole group of nests. This is known as trapezoidal tiling.

The order never changes a result, since each point is computed once, by the same code.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

from tapebraid._compiler.nests.buffers import Task
from tapebraid._compiler.nests.frames import GridFrame
from tapebraid._compiler.nests.nest import Memory, Nest

BLOCK_POINTS = 2048
"""A nest goes on for about so many points before the next has its turn."""
NEAR_BYTES, FAR_BYTES = 3 * 2**18, 3 * 2**22
"""The rows in use should fit a core's own cache. For the first few runs, the shared one will do."""
_FEW_RUNS = 6


class Stretch(NamedTuple):
    """The rows `start` to `stop` of a task. Row r is due when the front reaches r + `lag`.

    A task that `is_whole` has just one such row, and then does all its own.
    """

    task: Task
    start: int
    stop: int
    lag: int
    is_whole: bool = False


class Share(NamedTuple):
    """The work of one thread. Its front moves through `fronts`, and all that is due is done."""

    stretches: Sequence[Stretch]
    fronts: range = range(0, 1 << 40, 1 << 40)


Phase = list[Share]
"""Shares that can run at the same time, once all earlier phases are done."""


class _Touch(NamedTuple):
    """A nest at the position r touches the rows r + `low` to r + `high` of `memory`."""

    memory: Memory
    low: int
    high: int
    writes: bool


def _is_whole(nest: Nest) -> bool:
    """Whether it is done in one go, at a single position, and not row by row."""
    return nest.frame.is_small or nest.is_serial


_known: WeakKeyDictionary[Nest, tuple[int, list[_Touch]]] = WeakKeyDictionary()


def _touches(nest: Nest) -> tuple[int, list[_Touch]]:
    """The position of a nest that is done whole, and all that a nest touches."""
    return _known.get(nest) or _known.setdefault(nest, _find_touches(nest))


def _find_touches(nest: Nest) -> tuple[int, list[_Touch]]:
    on_grid = [
        x for x in nest.loads if getattr(x.memory, "size", 0) > 4 * math.prod(nest.frame.loops)
    ]
    position = on_grid[0].rows[0] if on_grid else 0
    found: dict[tuple[Memory, bool], list[tuple[int, int]]] = defaultdict(list)
    for writes, accesses in enumerate((nest.loads, nest.stores)):
        for x in accesses:
            first, last = (position, position) if _is_whole(nest) else x.needed
            by = None if _is_whole(nest) else x.shift
            found[x.memory, bool(writes)].append(by or (x.rows[0] - last, x.rows[1] - first))
    return position, [
        _Touch(memory, low, high, writes)
        for (memory, writes), ranges in found.items()
        for low, high in _merged(ranges)
    ]


def _merged(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    found: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if found and low <= found[-1][1] + 1:
            low, high = found[-1][0], max(high, found.pop()[1])
        found.append((low, high))
    return found


def _nest(task: Task) -> Nest:
    assert isinstance(task.action, Nest)
    return task.action


def phases(tasks: Sequence[Task], threads: int) -> list[Phase]:
    """An order for `tasks`, all of which are nests, that gives the same as one after the other."""
    first, rest = _movable(tasks)
    last, rest = (x[::-1] for x in _movable(rest[::-1]))
    found = _in_turn(first)
    while rest:
        by_rows = (_nest(task).frame for task in rest if not _is_whole(_nest(task)))
        if (frame := next(by_rows, None)) is None:
            return found + _in_turn(rest + last)
        group = _Group(frame, threads)
        count = sum(1 for _ in takewhile(group.take, rest))
        found, rest = (
            found + (group.phases() if count else _in_turn(rest[:1])),
            rest[max(count, 1) :],
        )
    return found + _in_turn(last)


def _movable(tasks: Sequence[Task]) -> tuple[list[Task], list[Task]]:
    """The small tasks that can go ahead of all the others, and those others."""
    moved, rest = list[Task](), list[Task]()
    read, written = set[int](), set[int]()
    for task in tasks:
        nest = _nest(task)
        own = [(task.slots[x.memory], x.writes) for x in _touches(nest)[1]]
        if nest.frame.is_small and not any(s in written or (w and s in read) for s, w in own):
            moved.append(task)
            continue
        rest.append(task)
        for slot, writes in own:
            (written if writes else read).add(slot)
    return moved, rest


def _in_turn(tasks: Sequence[Task]) -> list[Phase]:
    return [[Share([Stretch(task, 0, 1, 0, True) for task in tasks])]] if tasks else []


class _Margins(NamedTuple):
    """How many rows a task leaves out at the start of an arc, and at its end."""

    start: int
    end: int


class _Group:
    """Tasks that cross the grid together."""

    def __init__(self, frame: GridFrame, threads: int) -> None:
        self._frame, self._threads, self._rows = frame, threads, frame.loops[0]
        self._block = max(BLOCK_POINTS // math.prod(frame.loops[1:]), 1)
        self._tasks: list[tuple[Task, _Margins]] = []
        self._seen: dict[int, list[tuple[_Touch, _Margins]]] = defaultdict(list)
        """By slot, all that has touched it, with the margins of that task."""
        self._lags: dict[int, tuple[int, int, int]] = {}
        """By slot: the first and last row behind the front that is in use, and a row's bytes."""

    def take(self, task: Task) -> bool:
        """Add `task` to the group, unless it has to wait until the group is done."""
        nest, rows, start, end = _nest(task), self._rows, 0, 0
        position, touches = _touches(nest)
        fits = position < rows if _is_whole(nest) else nest.frame == self._frame
        if not fits or self._is_full(task.run):
            return False
        for touch in touches:
            for other, margins in self._seen[task.slots[touch.memory]]:
                if touch.writes or other.writes:
                    low, high = touch.low - other.high, touch.high - other.low
                    turns = round((low + high) / (2 * rows)) * rows
                    start = max(start, margins.start - low + turns)
                    end = max(end, margins.end + high - turns)
        if 2 * (start + end) > rows // self._threads:
            return False
        self._note(task, touches, _Margins(start, end))
        return True

    def _note(self, task: Task, touches: Sequence[_Touch], margins: _Margins) -> None:
        self._tasks.append((task, margins))
        for touch in touches:
            slot = task.slots[touch.memory]
            self._seen[slot].append((touch, margins))
            size = getattr(touch.memory, "size", 0)
            if touch.high - touch.low < 16 and abs(touch.low) < 16:
                low, high = margins.end - touch.high, margins.end - touch.low
                old = self._lags.get(slot, (low, high, 0))
                row = 8 * size // self._rows
                self._lags[slot] = min(low, old[0]), max(high, old[1]), row

    def _is_full(self, run: int) -> bool:
        """Whether the rows in use would outgrow the cache with a further run."""
        if not self._tasks or run == self._tasks[-1][0].run:
            return False
        runs = run - self._tasks[0][0].run
        used = sum((high - low + self._block) * row for low, high, row in self._lags.values())
        return used * (runs + 1) / runs > (FAR_BYTES if runs < _FEW_RUNS else NEAR_BYTES)

    def phases(self) -> list[Phase]:
        rows = self._rows
        count = min(self._threads, rows)
        arcs = list(pairwise(rows * i // count for i in range(count + 1)))
        bodies = [
            Share(
                [
                    x
                    for task, m in self._tasks
                    for x in _stretch(task, a + m.start, b - m.end, m.end)
                ],
                range(a, b, self._block),
            )
            for a, b in arcs
        ]
        seams = [
            Share(
                [
                    x
                    for task, m in self._tasks
                    for start, stop in ((b - m.end, b), (b % rows, b % rows + m.start))
                    for x in _stretch(task, start, stop, 0)
                ]
            )
            for _, b in arcs
        ]
        return [phase for phase in (bodies, seams) if any(share.stretches for share in phase)]


def _stretch(task: Task, start: int, stop: int, lag: int) -> Iterator[Stretch]:
    """What `task` does at the positions `start` to `stop`, if anything."""
    nest = _nest(task)
    if not _is_whole(nest):
        if start < stop:
            yield Stretch(task, start, stop, lag)
    elif start <= (position := _touches(nest)[0]) < stop:
        yield Stretch(task, position, position + 1, lag, True)
