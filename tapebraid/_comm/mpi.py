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
"""How long a wait polls without sleeping."""
_PROBE_SECONDS = 0.5
"""How long a wait lasts before it starts to search for a deadlock."""
_REMINDER_SECONDS = 10.0
_yield = getattr(os, "sched_yield", lambda: None)
_abandoned: list["MPITransport"] = []
"""Transports that were closed in mid-flight, kept alive as MPI may still read their buffers."""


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
        """Wait for all ranks to duplicate the communicator, and print a reminder if that is slow.

        It is no error, because a rank that will never come cannot be told from one that is late.
        """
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
        """Drop the send requests that have completed, and tell whether none is left."""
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
        """Search for a deadlock by the edge chasing of Chandy, Misra and Haas.

        A chain is a list of ranks of which each waits for the next. This rank waits for `source`,
        so it appends itself to each chain that it receives, and sends the chain on to `source` as a
        *probe*. A probe also says how many messages its sender has received in the lane that it
        waits on. If this rank has sent more, one is under way, and the probe is dropped. So a chain
        that comes back to one of its members proves a deadlock, however slow ranks or links are.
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

    def probes_sent(self) -> dict[int, int]:
        return dict(self._probes_sent)

    def drop_probes(self, count: int) -> None:
        # MPI may reuse the context of a freed communicator, so a probe that is left unread could
        # turn up in the next one.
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
                # Other ranks may be waiting for this one, so MPI_Finalize would never return. Have
                # mpi4py abort the job at exit instead.
                _abandoned.append(self)
                set_abort_status(128 + signal.SIGINT)
            self.interrupts.remove()

    def _until(self, done: Callable[[], bool]) -> None:
        """Poll until `done`. After a short spin it sleeps, so that ranks can share a core."""
        start = time.perf_counter()
        while not done():
            self.interrupts.check_waiting()
            waited = time.perf_counter() - start
            if waited < _SPIN_SECONDS:
                _yield()
            else:
                time.sleep(min(waited / 50, 1e-3))
