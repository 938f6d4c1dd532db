"""What carries messages between ranks."""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import cached_property
from typing import Any

from tapebraid._comm.interrupts import Interrupts

ALL_RANKS = (
    "Make collective calls on all ranks, in the same order, and not under `if comm.rank == 0`."
)


class Lane(IntEnum):
    """Messages keep their order within a lane. The lanes are the only MPI tags in use."""

    DATA = 0
    COLLECTIVE = 1
    ALARM = 2
    SETTLE = 3


class Alarm(BaseException):
    """Another rank has failed. Not an Exception, so that no user code swallows it."""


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
        """Receive the next message. With `alert`, raise Alarm when one is raised meanwhile."""

    @abstractmethod
    def alarmed(self) -> bool:
        """Whether a message is waiting in the alarm lane."""

    @abstractmethod
    def close(self, *, orderly: bool) -> None:
        """Give back what the connection holds. If `orderly`, every message has been received."""
