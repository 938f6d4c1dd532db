"""Messages over MPI. Importing this module loads the MPI library."""

import os
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from tapebraid._comm.transport import Alarm, Lane, Transport

_SPIN_SECONDS = 2e-3
_yield = getattr(os, "sched_yield", lambda: None)


class MPITransport(Transport):
    """Works on a duplicate of `comm`, so that the user's own messages are never touched.

    pkl5 sends arrays as raw buffers of any size; only the few bytes around them are pickled.
    Every wait is a polling loop, which alarms and Ctrl-C can both end.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        private, request = comm.Idup()
        _until(request.Test)
        self._comm = pkl5.Intracomm(private)
        self._pending: list[pkl5.Request] = []

    def post(self, message: Any, dest: int, lane: Lane) -> None:
        self._pending.append(self._comm.isend(message, dest, lane))
        self._flushed()

    def _flushed(self) -> bool:
        while self._pending and self._pending[0].test()[0]:
            del self._pending[0]
        return not self._pending

    def wait(self, source: int, lane: Lane, *, alert: bool) -> Any:
        def arrived() -> bool:
            if self._comm.Iprobe(source, lane):
                return True
            if alert and self.alarmed():
                raise Alarm
            return False

        _until(arrived)
        return self._comm.recv(None, source, lane)

    def alarmed(self) -> bool:
        # A result may step again after its solve has ended, with kernels that still ask.
        return bool(self._comm) and self._comm.Iprobe(MPI.ANY_SOURCE, Lane.ALARM)

    def close(self, *, orderly: bool) -> None:
        if orderly:
            _until(self._flushed)
            self._comm.Free()


def _until(done: Callable[[], bool]) -> None:
    """Spin briefly, then sleep between polls, so that ranks which share a core let others run."""
    start = time.perf_counter()
    while not done():
        waited = time.perf_counter() - start
        if waited < _SPIN_SECONDS:
            _yield()
        else:
            time.sleep(min(waited / 50, 1e-3))
