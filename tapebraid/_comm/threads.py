"""Ranks simulated by threads that take turns, each with a logical clock.

This is an aid for tests and for scaling studies. It runs nothing in parallel.
"""

import gc
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from tapebraid._comm.interrupts import Interrupts
from tapebraid._comm.transport import Alarm, Lane, Transport, deadlock

T = TypeVar("T")


class ThreadRank(Transport):
    """One simulated rank. Pass it wherever a communicator is expected.

    Its clock advances by the processor time that its own thread uses. A message arrives
    ``latency + bytes / bandwidth`` after it was sent, and its receiver waits until then.
    """

    def __init__(self, rank: int, world: "_ThreadWorld") -> None:
        self.rank, self.size = rank, world.size
        self._world = world
        self._inbox: dict[tuple[int, Lane], deque[tuple[float, Any]]] = defaultdict(deque)
        self._alarms = 0
        self._wakeup = threading.Condition(world.turn)
        self._offset = 0.0

    @property
    def clock(self) -> float:
        """Simulated seconds. Only this rank's own thread may read it."""
        return time.thread_time() + self._offset

    def _set_clock(self, now: float) -> None:
        self._offset = now - time.thread_time()

    def post(self, message: Any, dest: int, lane: Lane) -> None:
        world, now = self._world, self.clock
        peer = world.ranks[dest]
        arrival = now + world.latency + _nbytes(message) / world.bandwidth
        peer._inbox[self.rank, lane].append((arrival, message))
        peer._alarms += lane == Lane.ALARM
        world.waiting.pop(dest, None)
        peer._wakeup.notify()
        self._set_clock(now)

    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        world, now = self._world, self.clock
        queue = self._inbox[source, lane]
        while not queue:
            if alert and self._alarms:
                raise Alarm
            world.waiting[self.rank] = source
            if world.stuck():
                chain = [self.rank]
                while chain[-1] in world.waiting and chain[-1] not in chain[:-1]:
                    chain.append(world.waiting[chain[-1]])
                del world.waiting[self.rank]
                raise deadlock(chain)
            self._wakeup.wait()
        arrival, message = queue.popleft()
        self._alarms -= lane == Lane.ALARM
        self._set_clock(max(now, arrival))
        return message

    def alarmed(self) -> bool:
        return self._alarms > 0

    def close(self, *, orderly: bool) -> None:
        pass


class _ThreadWorld:
    """What the simulated ranks share. Only the rank that holds the lock `turn` runs."""

    def __init__(self, size: int, latency: float, bandwidth: float) -> None:
        self.size, self.latency, self.bandwidth = size, latency, bandwidth
        self.turn = threading.Lock()
        # Maps each blocked rank to the rank that it waits for.
        self.waiting: dict[int, int] = {}
        self.running = size
        self.ranks = [ThreadRank(rank, self) for rank in range(size)]

    def stuck(self) -> bool:
        """Whether every rank that has not finished is waiting, which is a deadlock."""
        return len(self.waiting) == self.running


class LoneRank(Transport):
    """A world of one rank, which can send only to itself."""

    rank, size = 0, 1

    def __init__(self) -> None:
        self._inbox: dict[Lane, deque[Any]] = defaultdict(deque)
        self.interrupts = Interrupts()

    def post(self, message: Any, dest: int, lane: Lane) -> None:
        self._inbox[lane].append(message)

    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        if not self._inbox[lane]:
            raise deadlock([0, 0])
        return self._inbox[lane].popleft()

    def alarmed(self) -> bool:
        return False

    def close(self, *, orderly: bool) -> None:
        pass


def run_ranks(
    size: int,
    program: Callable[[ThreadRank], T],
    *,
    latency: float = 0.0,
    bandwidth: float = math.inf,
) -> list[T]:
    """What ``program(comm)`` returns on each of `size` simulated ranks. Raises the first error."""
    world = _ThreadWorld(size, latency, bandwidth)
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}

    def run(comm: ThreadRank) -> None:
        with world.turn:
            comm._set_clock(0.0)
            try:
                results[comm.rank] = program(comm)
            except BaseException as error:
                errors[comm.rank] = error
            world.running -= 1
            # If all that remain are waiting, wake one of them to report the deadlock.
            if world.running and world.stuck():
                world.ranks[min(world.waiting)]._wakeup.notify()

    threads = [threading.Thread(target=run, args=(comm,), daemon=True) for comm in world.ranks]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if errors:
        raise next(iter(errors.values()))
    return [results[rank] for rank in range(size)]


def time_ranks(
    size: int, program: Callable[[ThreadRank], T], *, latency: float, bandwidth: float
) -> tuple[T, float]:
    """What `program` returns on rank 0, and the simulated seconds until the last rank is done."""
    gc.collect()
    collecting = gc.isenabled()
    # A garbage collection goes through the objects of all ranks, but would be timed on one of them.
    gc.disable()
    try:
        ends = run_ranks(
            size, lambda comm: (program(comm), comm.clock), latency=latency, bandwidth=bandwidth
        )
    finally:
        if collecting:
            gc.enable()
    return ends[0][0], max(clock for _, clock in ends)


def _nbytes(message: Any) -> int:
    if isinstance(message, (list, tuple)):
        return sum(map(_nbytes, message))
    return message.nbytes if isinstance(message, np.ndarray) else 8
