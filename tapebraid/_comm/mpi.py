"""Messages over MPI. Importing this module loads the MPI library."""

import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from mpi4py.run import set_abort_status
from mpi4py.util import pkl5

from tapebraid._comm.transport import ALL_RANKS, Alarm, Lane, Transport, deadlock

_SPIN_SECONDS = 2e-3
_PROBE_SECONDS = 0.5
_REMINDER_SECONDS = 10.0
_yield = getattr(os, "sched_yield", lambda: None)
_abandoned: list["MPITransport"] = []
"""MPI may still read the buffers of their unfinished messages."""


class MPITransport(Transport):
    """Works on a duplicate of `comm`, so that the user's own messages are never touched.

    pkl5 sends arrays as raw buffers of any size; only the few bytes around them are pickled.
    Every wait is a polling loop, which alarms and Ctrl-C can both end.
    """

    def __init__(self, comm: MPI.Intracomm, call: str) -> None:
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._pending: list[pkl5.Request] = []
        self._sent: Counter[tuple[int, Lane]] = Counter()
        self._received: Counter[tuple[int, Lane]] = Counter()
        self._probes_sent: Counter[int] = Counter()
        self._probes_read = 0
        self.interrupts.install()
        try:
            self._private, request = comm.Idup()
            self._join(request, call)
        except BaseException:
            self.close(orderly=False)
            raise
        self._comm = pkl5.Intracomm(self._private)

    def _join(self, request: MPI.Request, call: str) -> None:
        """A rank that will never come cannot be told from a late one, so this is no error."""
        if self.rank == 0:
            late = time.perf_counter() + _REMINDER_SECONDS
            self._until(lambda: request.Test() or time.perf_counter() > late)
            if not request.Test():
                reminder = f"tapebraid: rank 0 is still waiting for the others at {call}."
                print(reminder, ALL_RANKS, file=sys.stderr, flush=True)
        self._until(request.Test)

    def post(self, message: Any, dest: int, lane: Lane) -> None:
        self._pending.append(self._comm.isend(message, dest, lane))
        self._sent[dest, lane] += 1
        self._flushed()

    def _flushed(self) -> bool:
        while self._pending and self._pending[0].test()[0]:
            del self._pending[0]
        return not self._pending

    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        late = time.perf_counter() + _PROBE_SECONDS
        chains = [[self.rank]]

        def arrived() -> bool:
            if self._comm.Iprobe(source, lane):
                return True
            if alert and self.alarmed():
                raise Alarm
            if alert and time.perf_counter() > late:
                self._chase(chains, source, lane)
            return False

        self._until(arrived)
        self._received[source, lane] += 1
        return self._comm.recv(None, source, lane)

    def _chase(self, chains: list[list[int]], source: int, lane: Lane) -> None:
        """Pass on to `source` the chains of ranks that wait for each other, and then for this one.

        This is the edge chasing of Chandy, Misra and Haas. A link holds only if no message for it
        is under way, so a chain that closes proves a deadlock, however slow ranks or links are.
        """
        while self._comm.Iprobe(MPI.ANY_SOURCE, Lane.PROBE):
            chain, its_lane, received = self._read_probe()
            if self._sent[chain[-1], its_lane] == received:
                if self.rank in chain:
                    raise deadlock([*chain, self.rank])
                chains.append([*chain, self.rank])
        while chains:
            self.post((chains.pop(), lane, self._received[source, lane]), source, Lane.PROBE)
            self._probes_sent[source] += 1

    def _read_probe(self) -> Any:
        self._probes_read += 1
        return self._comm.recv(None, MPI.ANY_SOURCE, Lane.PROBE)

    def probes_sent(self) -> Counter[int]:
        return self._probes_sent.copy()

    def drop_probes(self, count: int) -> None:
        # A message that is left unread may turn up in the next communicator.
        while self._probes_read < count:
            self._until(lambda: self._comm.Iprobe(MPI.ANY_SOURCE, Lane.PROBE))
            self._read_probe()
        self._probes_sent.clear()
        self._probes_read = 0

    def alarmed(self) -> bool:
        return self._comm.Iprobe(MPI.ANY_SOURCE, Lane.ALARM)

    def close(self, *, orderly: bool) -> None:
        freed = False
        try:
            if orderly:
                self._until(self._flushed)
                self._comm.Free()
                freed = True
        finally:
            if not freed:
                # Other ranks may be waiting for this one, so MPI_Finalize would never return.
                _abandoned.append(self)
                set_abort_status(128 + signal.SIGINT)
            self.interrupts.remove()

    def _until(self, done: Callable[[], bool]) -> None:
        """Spin briefly, then sleep between polls, so that ranks on one core let others run."""
        start = time.perf_counter()
        while not done():
            self.interrupts.check_waiting()
            waited = time.perf_counter() - start
            if waited < _SPIN_SECONDS:
                _yield()
            else:
                time.sleep(min(waited / 50, 1e-3))
