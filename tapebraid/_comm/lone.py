"""The transport of a process that works alone."""

from collections import defaultdict, deque
from typing import Any

from tapebraid._comm.interrupts import Interrupts
from tapebraid._comm.transport import Lane, Transport, deadlock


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
