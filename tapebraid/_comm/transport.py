"""What carries messages between ranks."""

from abc import ABC, abstractmethod
from collections import Counter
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
    """Messages keep their order within a lane. The lanes are the only MPI tags in use."""

    DATA = 0
    COLLECTIVE = 1
    ALARM = 2
    SETTLE = 3
    PROBE = 4


class Alarm(BaseException):
    """Another rank has failed. Not an Exception, so that no user code swallows it."""


def deadlock(ranks: Sequence[int]) -> TapebraidError:
    """The error for `ranks` of which each waits for the next, and the last will never send."""
    if ranks[-1] in ranks[:-1]:  # Ranks that only wait for a cycle are not at fault.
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
        """A transport between processes installs this, and checks it while it waits."""
        return Interrupts()

    @abstractmethod
    def post(self, message: Any, dest: int, lane: Lane) -> None:
        """Send without waiting. Arrays in `message` must not change afterwards."""

    @abstractmethod
    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        """Receive the next message. With `alert`, an alarm or a `deadlock` ends the wait."""

    def probes_sent(self) -> Counter[int]:
        """How many messages each rank was sent in search of a deadlock, since `drop_probes`."""
        return Counter()

    def drop_probes(self, count: int) -> None:  # noqa: B027
        """Take what is left of the `count` probes that all ranks together have sent to this one."""

    @abstractmethod
    def alarmed(self) -> bool:
        """Whether a message is waiting in the alarm lane."""

    @abstractmethod
    def close(self, *, orderly: bool) -> None:
        """Give back what the connection holds. If `orderly`, every message has been received."""
