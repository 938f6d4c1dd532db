"""The interface of what carries messages between ranks: MPI, or threads that simulate it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

from tapebraid._comm.interrupts import Interrupts
from tapebraid._errors import TapebraidError

ALL_RANKS = (
    "Make collective calls on all ranks, in the same order, and not under `if comm.rank == 0`."
)


class Lane(IntEnum):
    """Independent streams of messages, each kept in order. They are the only MPI tags in use."""

    DATA = 0
    """States and other messages from one rank to another."""
    COLLECTIVE = 1
    """The messages of reductions."""
    ALARM = 2
    """Empty messages, by which a rank says that it has failed."""
    SETTLE = 3
    """The reduction at the end of a scope, in which the ranks agree on the error to raise."""
    PROBE = 4
    """The search for a deadlock."""


class Alarm(BaseException):
    """Another rank has failed. Not an Exception, so that no user code swallows it."""


def deadlock(ranks: Sequence[int]) -> TapebraidError:
    """The error for a chain of `ranks`, of which each waits for the next.

    The last one has finished, or occurs earlier in the chain and so closes a cycle.
    """
    # Name only the ranks of the cycle: those that wait for it from outside are not at fault.
    if ranks[-1] in ranks[:-1]:
        ranks = ranks[ranks.index(ranks[-1]) :]
    chain = ", which waits for ".join(f"rank {rank}" for rank in ranks[1:])
    source = "itself" if ranks[1] == ranks[0] else chain
    return TapebraidError(
        f"Deadlock: rank {ranks[0]} waits for a value from {source}, and it will never come. "
        "Give every tape.recv a tape.send that comes before it."
    )


class Transport(ABC):
    """A private connection among `size` ranks."""

    rank: int
    size: int

    @cached_property
    def interrupts(self) -> Interrupts:
        """The handler of Ctrl-C. Only a transport between processes installs it."""
        return Interrupts()

    @abstractmethod
    def post(self, message: Any, dest: int, lane: Lane) -> None:
        """Send without waiting. Arrays in `message` must not change afterwards."""

    @abstractmethod
    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        """Receive the next message. With `alert`, raise on an alarm or a `deadlock` meanwhile."""

    def probes_sent(self) -> dict[int, int]:
        """How many deadlock probes this rank has sent to each rank since `drop_probes`."""
        return {}

    def drop_probes(self, count: int) -> None:  # noqa: B027
        """Discard unread probes, given that the ranks have sent `count` in all to this one."""

    @abstractmethod
    def alarmed(self) -> bool:
        """Whether a message is waiting in the alarm lane."""

    @abstractmethod
    def close(self, *, orderly: bool) -> None:
        """Free the connection. `orderly` says that every message has been received."""
