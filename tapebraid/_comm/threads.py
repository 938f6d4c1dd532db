"""Ranks simulated by threads that take turns, each with a clock of its own.

This is for scaling studies and for tests. It runs nothing in parallel.
"""

import gc
import math
import pickle
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextvars import copy_context
from typing import Any, NamedTuple, TypeVar

from tapebraid._arguments import network, whole_number
from tapebraid._comm.cores import SIMULATED_RANKS
from tapebraid._comm.transport import Alarm, Lane, Transport, deadlock
from tapebraid._errors import TapebraidError

T = TypeVar("T")

MOST_RANKS = 4096
_HANDOVER = 1e-4
"""Up to so many seconds of other threads are those of the rank before, as it goes to sleep."""


class _Clock:
    """The simulated seconds of one rank. Only its own thread may call this.

    While it runs, it advances by the processor time of that thread and of all others, such as
    those of a solve or of BLAS. They work for this rank, since all other ranks are asleep.
    """

    def __init__(self) -> None:
        self.now = self._own = self._others = 0.0
        self.is_running = False

    def start(self) -> None:
        # The process's time is slow to read among many threads, so it is read outside of the turn.
        whole, self._own = time.process_time(), time.thread_time()
        self._others, self.is_running = whole - self._own, True

    def stop(self) -> None:
        self.now += time.thread_time() - self._own
        self.is_running = False
        others = time.process_time() - time.thread_time() - self._others
        self.now += others * (others > _HANDOVER)


class _Message(NamedTuple):
    arrival: float
    pickled: bytes
    arrays: list[pickle.PickleBuffer]


class ThreadRank(Transport):
    """One simulated rank. Pass it wherever tapebraid takes a communicator.

    Messages are pickled as they are for MPI, at the cost of the two ranks. One arrives
    ``latency + bytes / bandwidth`` after it was sent, and its receiver waits until then.
    """

    def __init__(self, rank: int, world: "_ThreadWorld") -> None:
        self.rank, self.size = rank, world.size
        self._world, self._clock = world, _Clock()
        self._inbox: dict[tuple[int, Lane], deque[_Message]] = defaultdict(deque)
        self._alarms = 0

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"<simulated rank {self.rank} of {self.size}>"

    def connected(self) -> "ThreadRank":
        if self._world.has_ended:
            raise TapebraidError(
                "These simulated ranks have ended. Make collective calls, such as result.states(), "
                "inside the function that tb.simulate calls, and return what you need from it."
            )
        return self

    def post(self, message: Any, dest: int, lane: Lane) -> None:
        world, arrays = self._world, list[pickle.PickleBuffer]()
        pickled = pickle.dumps(message, 5, buffer_callback=arrays.append)
        nbytes = len(pickled) + sum(array.raw().nbytes for array in arrays)
        world.require_running()
        self._clock.stop()
        peer = world.ranks[dest]
        arrival = self._clock.now + world.latency + nbytes / world.bandwidth
        peer._inbox[self.rank, lane].append(_Message(arrival, pickled, arrays))
        peer._alarms += lane == Lane.ALARM
        if lane == Lane.ALARM or world.waiting.get(dest) == (self.rank, lane):
            world.wake(dest)
        self._clock.start()

    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        self._clock.stop()
        try:
            queue = self._inbox[source, lane]
            while not queue:
                if alert and self._alarms:
                    raise Alarm
                self._world.sleep(self.rank, source, lane)
            arrival, pickled, arrays = queue.popleft()
            self._alarms -= lane == Lane.ALARM
            self._clock.now = max(self._clock.now, arrival)
        finally:
            self._clock.start()
        return pickle.loads(pickled, buffers=arrays)

    def alarmed(self) -> bool:
        self._world.require_running()
        return self._alarms > 0

    def close(self, *, orderly: bool) -> None:
        pass


class _ThreadWorld:
    """What the simulated ranks share. One runs at a time, until it has to wait or has finished."""

    def __init__(self, size: int, latency: float, bandwidth: float) -> None:
        self.size, self.latency, self.bandwidth = size, latency, bandwidth
        self.ranks = [ThreadRank(rank, self) for rank in range(size)]
        self.waiting: dict[int, tuple[int, Lane]] = {}
        """For each rank that sleeps, the source and the lane of the message that it waits for."""
        self.is_interrupted = self.has_ended = False
        self.collected = 0.0
        """The seconds of garbage collections, which go through the objects of all ranks at once."""
        self._own = threading.local()
        self._ready = deque(range(size))
        self._turns = [threading.Semaphore(0) for _ in range(size)]

    def collecting(self, phase: str, info: object) -> None:
        """Move the time of a collection from the rank that has set it off to all of them."""
        if (clock := getattr(self._own, "clock", None)) is not None and clock.is_running:
            seconds = time.thread_time() * (1 if phase == "stop" else -1)
            self.collected, clock.now = self.collected + seconds, clock.now - seconds

    def require_running(self) -> None:
        if self.is_interrupted:
            raise KeyboardInterrupt

    def wake(self, rank: int) -> None:
        if self.waiting.pop(rank, None):
            self._ready.append(rank)

    def pass_turn(self) -> None:
        """Let the next rank run. If all that are left wait, one is woken to report the deadlock."""
        if self._ready or self.waiting:
            self._turns[self._ready.popleft() if self._ready else min(self.waiting)].release()

    def await_turn(self, rank: int) -> None:
        self._turns[rank].acquire()

    def sleep(self, rank: int, source: int, lane: Lane) -> None:
        """Let the others run, until a message from `source` or an alarm has come."""
        self.waiting[rank] = source, lane
        if self._ready:
            self.pass_turn()
            self.await_turn(rank)
        chain = [rank]
        while chain[-1] in self.waiting and chain[-1] not in chain[:-1]:
            chain.append(self.waiting[chain[-1]][0])
        self.waiting.pop(rank, None)
        self.require_running()
        if len(chain) > 1:
            raise deadlock(chain)

    def run(self, program: Callable[[ThreadRank], T]) -> list[T]:
        """What ``program(comm)`` returns on each rank. Raises the first error."""
        results: dict[int, T] = {}
        errors: list[BaseException] = []
        finished = threading.Semaphore(0)

        def run(comm: ThreadRank) -> None:
            SIMULATED_RANKS.set(self.size)
            self._own.clock = comm._clock
            self.await_turn(comm.rank)
            try:
                self.require_running()
                comm._clock.start()
                results[comm.rank] = program(comm)
                comm._clock.stop()
            except BaseException as error:
                errors.append(error)
            self.pass_turn()
            finished.release()

        try:
            if self.size == 1:  # It never looks for an alarm, so Ctrl-C must reach it directly.
                self.pass_turn()
                copy_context().run(run, self.ranks[0])
            else:
                self._run_threads(run, finished)
        finally:
            self.has_ended = True
        if errors:
            raise errors[0]
        return [results[rank] for rank in range(self.size)]

    def _run_threads(
        self, run: Callable[[ThreadRank], None], finished: threading.Semaphore
    ) -> None:
        threads = []
        try:
            try:
                for comm in self.ranks:
                    context = copy_context()
                    thread = threading.Thread(target=context.run, args=(run, comm), daemon=True)
                    thread.start()
                    threads.append(thread)
            finally:  # If the system has no more threads, those that have started only end.
                self._ready = deque(range(len(threads)))
                self.is_interrupted = len(threads) < self.size
                self.pass_turn()
            for _ in threads:
                finished.acquire()
        finally:  # After Ctrl-C, each rank stops at its next message or look for an alarm.
            self.is_interrupted = True
            for thread in threads:
                thread.join()


def run_ranks(size: int, program: Callable[[ThreadRank], T]) -> list[T]:
    """What ``program(comm)`` returns on each of `size` simulated ranks. Raises the first error."""
    return _ThreadWorld(size, 0.0, math.inf).run(program)


def simulate(
    ranks: int, function: Callable[[Any], T], *, latency: float = 2e-6, bandwidth: float = 1e10
) -> tuple[T, float]:
    """Run `function` on simulated ranks in this process, and tell how long real ones would take.

    The ranks take turns, so this lasts as long as all their work together, and needs the memory of
    all of them. Each has a clock that advances by all the processor time that it uses, and that
    skips ahead when it waits for a message.

    Parameters
    ----------
    ranks : int
        At most 4096. Each stands for one core.
    function : callable ``comm -> value``
        Called once on each rank. `comm` serves wherever tapebraid takes one, and has `rank`,
        `size`, `Get_rank` and `Get_size`.
    latency : float
        Seconds that any message takes.
    bandwidth : float
        Bytes per second. The defaults are those of a fast cluster network.

    Returns
    -------
    value
        What `function` has returned on rank 0.
    seconds : float
        The simulated time until the last rank has ended.
    """
    if whole_number(ranks, "ranks", 1) > MOST_RANKS:
        raise ValueError(
            f"ranks must be at most {MOST_RANKS}, not {ranks}, as each is a thread of this "
            "process. For more, ask result.predict_speedup."
        )
    if not callable(function):
        raise TypeError(
            "function must be callable, as in lambda comm: tb.solve(problem, p, comm=comm), not "
            f"a {type(function).__name__}."
        )
    world = _ThreadWorld(int(ranks), *network(latency, bandwidth))
    gc.collect()
    gc.callbacks.append(world.collecting)
    try:
        value = world.run(function)[0]
    finally:
        gc.callbacks.remove(world.collecting)
    return value, max(comm._clock.now for comm in world.ranks) + world.collected / world.size


time_ranks = simulate
"""The name by which a released example imports it."""
