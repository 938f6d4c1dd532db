"""Messages and collective operations that an error on any rank can interrupt."""

import hashlib
import operator
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from tapebraid._comm.failure import Failure
from tapebraid._comm.launch import Alone
from tapebraid._comm.threads import ThreadRank, lone_rank
from tapebraid._comm.transport import Alarm, Lane, Transport

T = TypeVar("T")


class Channel:
    """One rank's end of a connection. Use it inside `together`.

    Collectives are binomial trees of ordinary messages, because MPI's own cannot be cancelled
    when a rank fails. Their order of summation is fixed, and every rank gets the same bits.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.rank, self.size = transport.rank, transport.size
        self._sent: Counter[tuple[int, Lane]] = Counter()
        self._received: Counter[tuple[int, Lane]] = Counter()
        self._unread: dict[int, deque[Any]] = defaultdict(deque)
        self.settled = True

    @property
    def messages(self) -> int:
        """How many messages this rank has sent."""
        return self._sent.total()

    def send(self, message: Any, dest: int, lane: Lane = Lane.DATA) -> None:
        """Send without waiting. Arrays in `message` must not change afterwards."""
        self._transport.post(message, dest, lane)
        self._sent[dest, lane] += 1

    def recv(self, source: int, lane: Lane = Lane.DATA) -> Any:
        if lane == Lane.DATA and self._unread[source]:
            return self._unread[source].popleft()
        message = self._transport.wait(source, lane, alert=lane != Lane.SETTLE)
        self._received[source, lane] += 1
        return message

    def unread(self, source: int, messages: list[Any]) -> None:
        """Put back `messages`, which `recv` will then give again."""
        self._unread[source].extendleft(reversed(messages))

    def watch(self, items: Iterable[T]) -> Iterable[T]:
        """`items`, cut short when another rank fails. Wrap every long loop in this."""
        return items if self.size == 1 else self._watch(items)

    def _watch(self, items: Iterable[T]) -> Iterator[T]:
        alarmed = self._transport.alarmed
        for item in items:
            if alarmed():
                raise Alarm
            yield item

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

    @contextmanager
    def together(self) -> Iterator[None]:
        """Either the body succeeds on all ranks, or one and the same error is raised on all.

        The channel is empty and usable afterwards. These scopes do not nest.
        """
        if self.size == 1:
            yield
            return
        self.settled = False
        error = None
        try:
            yield
            self.allreduce(0)  # wait for the others here, where an alarm is heard
        except Alarm:
            pass
        except BaseException as caught:
            error = caught
        failure = self._settle(None if error is None else Failure.of(error, self.rank))
        if failure is not None:
            raise error if error is not None and failure.rank == self.rank else failure.rebuild()

    def _settle(self, failure: Failure | None) -> Failure | None:
        """Agree on the failure to raise, if any, and take the messages still under way."""
        if failure is not None:
            for rank in range(self.size):
                self.send(None, rank, Lane.ALARM)
        failures = self._tree([] if failure is None else [failure], operator.add, Lane.SETTLE)
        if failures:
            self._unread.clear()
            for source, sent in enumerate(self._tree([+self._sent], operator.add, Lane.SETTLE)):
                for lane in (Lane.DATA, Lane.COLLECTIVE, Lane.ALARM):
                    while self._received[source, lane] < sent[self.rank, lane]:
                        self._transport.wait(source, lane, alert=False)
                        self._received[source, lane] += 1
        self.settled = True
        return min(failures, key=lambda each: not each.interrupt, default=None)


def digest(*parts: Any) -> bytes:
    """A fingerprint of arrays, by their bytes, and of other things, by their repr."""
    state = hashlib.blake2b(digest_size=16)
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.digest()


@contextmanager
def connect(comm: Any) -> Iterator[Channel]:
    """A channel among the ranks of `comm`. Collective."""
    transport = _transport(comm)
    channel = Channel(transport)
    try:
        yield channel
    finally:
        transport.close(orderly=channel.settled)


def _transport(comm: Any) -> Transport:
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
    from tapebraid._comm.mpi import MPITransport

    return MPITransport(comm)
