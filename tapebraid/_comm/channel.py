"""Messages and collective operations that an error on any rank can interrupt."""

import hashlib
import itertools
import operator
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from tapebraid._comm.cores import Placement, placement
from tapebraid._comm.failure import Failure
from tapebraid._comm.launch import Alone
from tapebraid._comm.threads import ThreadRank, lone_rank
from tapebraid._comm.transport import ALL_RANKS, Alarm, Lane, Transport
from tapebraid._errors import TapebraidError

T = TypeVar("T")

_WORK_LANES = (Lane.DATA, Lane.COLLECTIVE)
_VOTE_EVERY = 4
"""Ranks that keep in step vote at every so many looks for an alarm, as a vote costs a `dot`."""


class _End:
    """The last message in a lane, from a rank that has left a failed scope."""


class Channel:
    """One rank's end of a connection. Use it inside `together`.

    Collectives are binomial trees of ordinary messages, because MPI's own cannot be cancelled
    when a rank fails. Their order of summation is fixed, and every rank gets the same bits.
    """

    def __init__(self, transport: Transport, call: str) -> None:
        self._unconfirmed: str | None = call
        """The user's call, until all ranks are known to be in the same."""
        self._transport, self._interrupts = transport, transport.interrupts
        self.rank, self.size = transport.rank, transport.size
        self.placements: Sequence[Placement] = ()
        """Where each of several ranks runs, once the first scope has begun."""
        self.waited = 0.0
        """Seconds spent waiting for messages."""
        self.messages = 0
        """How many messages this rank has sent."""
        self.settled = True
        self._unread: dict[int, deque[Any]] = defaultdict(deque)
        self._ended: set[tuple[int, Lane]] = set()
        self._anywhere: Callable[[bool], bool] | None = None
        self._looks = 0

    def keep_in_step(self, anywhere: Callable[[bool], bool]) -> None:
        """Stop at the same call as the ranks of other channels that share a state with this one.

        They meet in the user's collectives, where none may be left waiting. ``anywhere(flag)``
        tells whether the flag is set on any of them. From now on, a loop ends only by their
        vote, and a wait only when its message will never come, which no timing can change.
        """
        self._anywhere = anywhere
        self._interrupts.allowed = False

    def send(self, message: Any, dest: int, lane: Lane = Lane.DATA) -> None:
        """Send without waiting. Arrays in `message` must not change afterwards."""
        self._interrupts.busy = True
        try:
            self._transport.post(message, dest, lane)
        finally:
            self._interrupts.busy = False
        self.messages += 1
        self._interrupts.check()

    def recv(self, source: int, lane: Lane = Lane.DATA) -> Any:
        if lane == Lane.DATA and self._unread[source]:
            return self._unread[source].popleft()
        start = time.perf_counter()
        alert = lane in _WORK_LANES and self._anywhere is None and not self.settled
        message = self._next(source, lane, alert=alert)
        self.waited += time.perf_counter() - start
        if message is _End:
            raise Alarm
        self._interrupts.check()
        return message

    def _next(self, source: int, lane: Lane, *, alert: bool) -> Any:
        if (source, lane) in self._ended:
            return _End
        self._interrupts.busy = True
        try:
            message = self._transport.wait(source, lane, alert=alert)
            if message is _End:
                self._ended.add((source, lane))
        finally:
            self._interrupts.busy = False
        return message

    def unread(self, source: int, messages: list[Any]) -> None:
        """Put back `messages`, which `recv` will then give again."""
        self._unread[source].extendleft(reversed(messages))

    def watch(self, items: Iterable[T]) -> Iterable[T]:
        """`items`, cut short when another rank fails. Wrap every long loop in this."""
        # A result may step again after its solve has ended, with kernels that still ask.
        return items if self.size == 1 or self.settled else self._watch(items)

    def _watch(self, items: Iterable[T]) -> Iterator[T]:
        alarmed = self._transport.alarmed
        for item in items:
            if self._anywhere is not None:
                self._vote(self._anywhere)
            elif alarmed():
                raise Alarm
            yield item

    def _vote(self, anywhere: Callable[[bool], bool]) -> None:
        self._looks += 1
        alarmed = self._transport.alarmed()  # also lets MPI get on with large messages
        if self._looks % _VOTE_EVERY or not anywhere(alarmed or self._interrupts.pending):
            return
        if self._interrupts.pending:
            self._interrupts.deliver()
        raise Alarm

    def allreduce(self, value: T, combine: Callable[[T, T], T] = operator.add) -> T:
        """`value` combined over the ranks, in their order. `combine` must not work in place."""
        return self._tree(value, combine, Lane.COLLECTIVE)

    def allgather(self, value: T) -> list[T]:
        return self.allreduce([value])

    def sum(self, *numbers: float) -> list[float]:
        return [float(total) for total in self.allreduce(np.array(numbers, float))]

    def require_same(self, **described: Any) -> None:
        """Refuse arguments that differ between ranks. Each is given as a tuple of parts."""
        if self.size == 1:
            return
        first, *others = self.allgather({name: digest(*v) for name, v in described.items()})
        for rank, other in enumerate(others, 1):
            if other.keys() != first.keys():
                raise _apart(f"a comparison of {list(first)}", rank, f"one of {list(other)}")
            for name in first:
                if other[name] != first[name]:
                    raise ValueError(
                        f"{name} differs between rank 0 and rank {rank}. It must be the same on "
                        "every rank: seed random numbers alike, or share it with comm.bcast."
                    )

    def _tree(self, value: T, combine: Callable[[T, T], T], lane: Lane) -> T:
        span = 1
        while span < self.size and not self.rank & span:
            if self.rank + span < self.size:
                value = combine(value, self.recv(self.rank + span, lane))
            span *= 2
        if self.rank:
            self.send(value, self.rank - span, lane)
            value = self.recv(self.rank - span, lane)
        while span := span // 2:
            if self.rank + span < self.size:
                self.send(value, self.rank + span, lane)
        return value

    def together(self) -> AbstractContextManager[None]:
        """Either the body succeeds on all ranks, or one and the same error is raised on all.

        The channel is empty and usable afterwards. These scopes do not nest.
        """
        return _CollectiveScope(self)

    def _begin(self) -> None:
        self.settled = False
        try:
            self._interrupts.allowed = self._anywhere is None
            self._interrupts.check()
            if self._unconfirmed is not None:
                call, self._unconfirmed = self._unconfirmed, None
                greetings = self.allgather((call, placement()))
                (first, *others), self.placements = zip(*greetings, strict=True)
                for rank, other in enumerate(others, 1):
                    if other != first:
                        raise _apart(first, rank, other)
        except BaseException as error:
            self._end(error)
            raise

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """Meet, before the same ranks make another connection, which no alarm can stop."""
        allowed, self._interrupts.allowed = self._interrupts.allowed, False
        try:
            self.allreduce(0)
            yield
        finally:
            self._interrupts.allowed = allowed
        self._interrupts.check()

    def _end(self, error: BaseException | None) -> None:
        """Return if all went well, or if `error` is the one to raise; else raise that one."""
        try:
            if error is None:
                self.allreduce(0)  # wait for the others here, where an alarm is heard
            self._interrupts.allowed = False
            own = error
        except BaseException as caught:
            self._interrupts.allowed = False
            own = caught
        failure = self._settle(own)
        if failure is not None and failure.rank != self.rank:
            raise failure.rebuild() from None
        if isinstance(own, Alarm):
            raise TapebraidError(
                "The solve was stopped by a rank that shares a state with this one, and that "
                "failed or was interrupted. See the error raised there."
            ) from None
        if own is not None and own is not error:
            raise own

    def _settle(self, error: BaseException | None) -> Failure | None:
        """Agree on the failure to raise, if any, and take the messages still under way."""
        ranks, own = range(self.size), []
        if error is not None:
            if not isinstance(error, Alarm):
                own.append(Failure.of(error, self.rank))
                for rank in ranks:
                    self.send(None, rank, Lane.ALARM)
            self._end_lanes()
        mine: Any = (int(error is not None), own, self._transport.probes_sent())
        stopped, failures, probes = self._tree(
            mine, lambda a, b: tuple(map(operator.add, a, b)), Lane.SETTLE
        )
        self._transport.drop_probes(probes[self.rank])
        if stopped:
            if error is None:
                self._end_lanes()
            for source, lane in itertools.product(ranks, _WORK_LANES):
                while self._next(source, lane, alert=False) is not _End:
                    pass
            for failure in failures:
                self.recv(failure.rank, Lane.ALARM)
            self._unread.clear()
            self._ended.clear()
        self.settled = True
        if any(failure.interrupt for failure in failures):
            self._interrupts.forget()
        return min(failures, key=lambda each: not each.interrupt, default=None)

    def _end_lanes(self) -> None:
        for dest, lane in itertools.product(range(self.size), _WORK_LANES):
            self.send(_End, dest, lane)


class _CollectiveScope(AbstractContextManager[None]):
    """Not a generator, which would turn another rank's StopIteration into a RuntimeError."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def __enter__(self) -> None:
        if self._channel.size > 1:
            self._channel._begin()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._channel.size > 1:
            self._channel._end(error)


def _apart(first: str, rank: int, other: str) -> TapebraidError:
    return TapebraidError(f"Rank 0 is at {first}, but rank {rank} is at {other}. {ALL_RANKS}")


def digest(*parts: Any) -> bytes:
    """A fingerprint of arrays, by their bytes, and of other things, by their repr."""
    state = hashlib.sha256()  # which most processors do in hardware
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.digest()


_open: dict[Channel, Any] = {}
"""The channels in use, oldest first, each with its communicator."""


@contextmanager
def connect(comm: Any, call: str = "a check") -> Iterator[Channel]:
    """A channel among the ranks of `comm`. Collective, and possible inside another's scope.

    `call` names what the user has called. The first scope refuses ranks that differ in it.
    """
    outer = [each for each, its in _open.copy().items() if its is comm and not each.settled]
    with outer[-1]._paused() if outer else nullcontext():
        transport = _transport(comm, call)
        channel = Channel(transport, call)
        _open[channel] = comm
        try:
            yield channel
        finally:
            del _open[channel]
            transport.close(orderly=channel.settled)


def _transport(comm: Any, call: str) -> Transport:
    if isinstance(comm, ThreadRank):
        return comm
    if comm is None or isinstance(comm, Alone):
        return lone_rank()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        raise TypeError(
            f"comm must be an mpi4py intracommunicator, tb.world() or None, not {comm!r}."
        )
    if comm == mpi.COMM_NULL:
        raise ValueError("comm is COMM_NULL or has been freed. Call this only on its members.")
    if comm.Get_size() == 1:
        return lone_rank()
    from tapebraid._comm.mpi import MPITransport

    return MPITransport(comm, call)
