"""Messages and collective operations that an error on any rank can interrupt.

With plain MPI, a rank that raises leaves the others waiting for ever. Here all communication takes
place inside a scope, ``with channel.together()``, and a failure is handled in four steps:

    1. The rank that fails sends an alarm to every rank.
    2. A rank that sees an alarm, while it waits or in a loop under `watch`, raises `Alarm`, and so
       reaches the end of its scope.
    3. There the ranks *settle*: they agree on which error to raise, and discard all messages that
       are still under way, so that the channel can be used again.
    4. Every rank raises that error.
"""

import hashlib
import itertools
import operator
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from tapebraid._comm.cores import Placement, placement
from tapebraid._comm.failure import Failure
from tapebraid._comm.launch import Alone
from tapebraid._comm.lone import LoneRank
from tapebraid._comm.threads import ThreadRank
from tapebraid._comm.transport import ALL_RANKS, Alarm, Lane, Transport
from tapebraid._errors import TapebraidError

T = TypeVar("T")

_WORK_LANES = (Lane.DATA, Lane.COLLECTIVE)
"""The lanes of the computation itself. An alarm ends a wait in one of them."""
_VOTE_EVERY = 4
"""After `keep_in_step`, ranks vote at every fourth check for an alarm, as a vote costs a `dot`."""
_Kinds = tuple[tuple[int, Any], ...]
"""Pairs (rank, value): that of the first of some ranks, and of the first whose value differs."""


class _End:
    """Marks the end of a lane after a failure: its sender will send nothing more in this scope."""


class Channel:
    """One rank's end of a connection. Use it inside `together`.

    Collective operations are binomial trees of ordinary messages, because MPI's own cannot be
    cancelled when a rank fails. Their order of summation is fixed, and every rank gets the same
    bits.
    """

    def __init__(self, transport: Transport, call: str) -> None:
        self._unconfirmed: str | None = call
        """The name of the user's call, until the first scope has checked that all ranks made it."""
        self._transport, self._interrupts = transport, transport.interrupts
        self.rank, self.size = transport.rank, transport.size
        self.placements: Mapping[Placement, int] = {}
        """How many ranks run where. The first scope fills it, if there are several ranks."""
        self.messages = 0
        """How many messages this rank has sent."""
        self.settled = True
        """Whether this rank is outside any scope, so that no message is under way."""
        self._unread: dict[int, deque[Any]] = defaultdict(deque)
        self._ended: set[tuple[int, Lane]] = set()
        self._anywhere: Callable[[bool], bool] | None = None
        self._looks = 0

    def keep_in_step(self, anywhere: Callable[[bool], bool]) -> None:
        """Stop at the same call as the partners of this rank, when a state is distributed in space.

        Partners hold the other parts of this rank's states, and have channels of their own. They
        meet this rank in collective calls inside the user's functions, so if one of them stopped a
        call earlier than the rest, the rest would wait there for ever. From now on, neither an
        alarm nor Ctrl-C therefore takes effect when it arrives. A loop under `watch` ends only by a
        vote of the partners, and a wait ends only when the sender has ended its lane. Neither
        depends on timing.

        ``anywhere(flag)`` is collective among the partners, and tells whether any of them set the
        flag.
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
        """The next message from `source`.

        Raises `Alarm` if a failure means that it may not come.
        """
        if lane == Lane.DATA and self._unread[source]:
            return self._unread[source].popleft()
        alert = lane in _WORK_LANES and self._anywhere is None and not self.settled
        message = self._next(source, lane, alert=alert)
        if message is _End:
            raise Alarm
        self._interrupts.check()
        return message

    def _next(self, source: int, lane: Lane, *, alert: bool) -> Any:
        """Wait for one message. Ctrl-C is put off meanwhile, so that none is left half read."""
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
        """`items`, with a check before each that raises `Alarm` if another rank has failed.

        Wrap every long loop in this, or a failure is noticed only when the loop has ended.
        """
        # A result may recompute states after its solve has ended. Its kernels still call this, but
        # the channel is settled by then and must not be polled.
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
        """Raise if this rank or a partner has seen an alarm or Ctrl-C; see `keep_in_step`."""
        self._looks += 1
        # Poll even when no vote is due: MPI moves large messages only while it is being called.
        alarmed = self._transport.alarmed()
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
        """Python's floats are quicker to send than an array is."""
        return self.allreduce(list(map(float, numbers)), lambda a, b: [*map(operator.add, a, b)])

    def require_same(self, **described: Any) -> None:
        """Raise on all ranks if an argument differs between them. Collective.

        Each keyword is the name to use in the error. Its value is a sequence of parts for `digest`.
        """
        if self.size == 1:
            return
        own = {name: digest(*parts) for name, parts in described.items()}
        kinds: _Kinds = ((self.rank, own),)
        kinds = self.allreduce(kinds, _first_two_kinds)
        (_, first), (rank, other) = kinds[0], kinds[-1]
        if other.keys() != first.keys():
            raise _different_calls(f"a comparison of {list(first)}", rank, f"one of {list(other)}")
        for name in first:
            if other[name] != first[name]:
                raise ValueError(
                    f"{name} differs between rank 0 and rank {rank}. It must be the same on "
                    "every rank: seed random numbers alike, or share it with comm.bcast."
                )

    def _tree(self, value: T, combine: Callable[[T, T], T], lane: Lane) -> T:
        """Reduce up a binomial tree to rank 0, and broadcast the result down the same tree."""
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
        """A scope whose body succeeds on all ranks, or else raises the same error on all of them.

        The channel is empty and usable afterwards. These scopes do not nest.
        """
        return _CollectiveScope(self)

    def _begin(self) -> None:
        """Enter a scope. The first one also checks that all ranks are in the same user's call."""
        self.settled = False
        try:
            self._interrupts.allowed = self._anywhere is None
            self._interrupts.check()
            if self._unconfirmed is not None:
                call, self._unconfirmed = self._unconfirmed, None
                kinds: _Kinds = ((self.rank, call),)
                kinds, self.placements = self.allreduce(
                    (kinds, {placement(): 1}),
                    lambda a, b: (_first_two_kinds(a[0], b[0]), _added(a[1], b[1])),
                )
                if len(kinds) > 1:
                    raise _different_calls(kinds[0][1], *kinds[1])
        except BaseException as error:
            self._end(error)
            raise

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """Synchronise the ranks and put off Ctrl-C, while they use another connection.

        An alarm cannot interrupt the making of a connection. So the ranks first meet on this
        channel, where they learn of a rank that has failed and will never join.
        """
        allowed, self._interrupts.allowed = self._interrupts.allowed, False
        try:
            self.allreduce(0)
            yield
        finally:
            self._interrupts.allowed = allowed
        self._interrupts.check()

    def _end(self, error: BaseException | None) -> None:
        """Leave a scope, whose body raised `error` on this rank, or None if it succeeded.

        This returns if no rank failed, or if `error` is the one that all ranks are to raise, which
        the ``with`` statement then does. Otherwise it raises the error that the ranks agreed on.
        """
        try:
            if error is None:
                # Wait for the others in a work lane, where an alarm ends the wait.
                self.allreduce(0)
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
        """Agree on the failure to raise, if any, and discard the messages still under way.

        An interrupt takes precedence over an ordinary error, and then the lowest rank does.
        """
        ranks, own = range(self.size), []
        if error is not None:
            if not isinstance(error, Alarm):
                own.append(Failure.of(error, self.rank))
                for rank in ranks:
                    self.send(None, rank, Lane.ALARM)
            self._end_lanes()
        # Sum over the ranks: how many have stopped early, their failures, and how many deadlock
        # probes each rank has been sent.
        mine: Any = (int(error is not None), own, self._transport.probes_sent())
        stopped, failures, probes = self._tree(
            mine, lambda a, b: (a[0] + b[0], a[1] + b[1], _added(a[2], b[2])), Lane.SETTLE
        )
        self._transport.drop_probes(probes.get(self.rank, 0))
        if stopped:
            if error is None:
                self._end_lanes()
            # Every rank has now ended its lanes, so reading up to the marks empties them.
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
    """The context manager of `Channel.together`.

    It is a class because `contextmanager` uses a generator, which would turn a StopIteration that
    came from another rank into a RuntimeError.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def __enter__(self) -> None:
        if self._channel.size > 1:
            self._channel._begin()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._channel.size > 1:
            self._channel._end(error)


def _first_two_kinds(lower: _Kinds, higher: _Kinds) -> _Kinds:
    """The `_Kinds` of two neighbouring groups of ranks together."""
    return (*lower, *(each for each in higher if each[1] != lower[0][1]))[:2]


def _added(a: Mapping[T, int], b: Mapping[T, int]) -> dict[T, int]:
    """The sum of two `Counter`s, as the plain dict that is several times as quick to send."""
    return {key: a.get(key, 0) + b.get(key, 0) for key in {**a, **b}}


def _different_calls(first: str, rank: int, other: str) -> TapebraidError:
    return TapebraidError(f"Rank 0 is at {first}, but rank {rank} is at {other}. {ALL_RANKS}")


def digest(*parts: Any) -> bytes:
    """A hash of `parts`: of the bytes of each array, and of the repr of anything else."""
    # SHA-256 is the fastest choice, since most processors compute it in hardware.
    state = hashlib.sha256()
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.digest()


_open: dict[Channel, Any] = {}
"""The channels in use, oldest first, each with its communicator."""


@contextmanager
def connect(comm: Any, call: str = "a check") -> Iterator[Channel]:
    """A channel among the ranks of `comm`. Collective, and allowed inside another channel's scope.

    `call` names what the user has called, such as "tb.solve". The channel's first scope raises if
    it differs between the ranks.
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
        return comm.connected()
    if comm is None or isinstance(comm, Alone):
        return LoneRank()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        raise TypeError(
            f"comm must be an mpi4py intracommunicator, tb.world() or None, not {comm!r}."
        )
    if comm == mpi.COMM_NULL:
        raise ValueError("comm is COMM_NULL or has been freed. Call this only on its members.")
    if comm.Get_size() == 1:
        return LoneRank()
    from tapebraid._comm.mpi import MPITransport

    return MPITransport(comm, call)
