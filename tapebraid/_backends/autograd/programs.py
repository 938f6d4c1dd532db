"""Chooses between the plain reverse sweep and a compiled one, and keeps the compiled ones."""

import threading
from collections.abc import Sequence
from typing import Any

from tapebraid._backends.autograd import sweeps
from tapebraid._backends.autograd.codegen import Program, write_reverse
from tapebraid._backends.autograd.trace import Trace


class Programs:
    """Compiled sweeps, one for each path through a function that comes up often.

    Parameters
    ----------
    patience : int
        A path is compiled once it has been swept this often. Compiling costs about as much as the
        default number of sweeps, so no sequence of paths can waste more than half of the time.
        One sweep over large arrays costs as much.
    capacity : int
        The most slots to keep, over all programs. The oldest make room.
    """

    def __init__(self, patience: int = 16, capacity: int = 50_000) -> None:
        self._patience, self._capacity = patience, capacity
        self._programs: dict[Any, Program] = {}
        self._counts: dict[int, int] = {}
        self._lock = threading.Lock()

    def reverse(
        self, trace: Trace, outputs: Sequence[int], seeds: Sequence[Any], inputs: int
    ) -> list[Any]:
        """As `sweeps.reverse`."""
        program = self.find(trace, outputs, inputs)
        if program is None:
            return sweeps.reverse(trace, outputs, seeds, inputs)
        return program(trace.values, trace.linears, seeds)

    def find(self, trace: Trace, outputs: Sequence[int], inputs: int) -> Program | None:
        """The compiled sweep, if this path has come up often enough to have one."""
        path = tuple(trace.ops), tuple(trace.shapes), tuple(outputs)
        program = self._programs.get(path)
        if program is None:
            if len(trace.ops) > self._capacity or not self._is_frequent(hash(path), trace.lean):
                return None
            program = write_reverse(trace, outputs, inputs)
            self._store(path, program)
        return program

    def _is_frequent(self, digest: int, large: bool) -> bool:
        count = self._counts.pop(digest, 0)
        if count >= (min(self._patience, 1) if large else self._patience):
            return True
        if len(self._counts) >= 4096:
            self._counts.clear()
        self._counts[digest] = count + 1
        return False

    def _store(self, path: Any, program: Program) -> None:
        with self._lock:
            self._programs[path] = program
            size = sum(len(ops) for ops, _, _ in self._programs)
            while size > self._capacity:
                oldest = next(iter(self._programs))
                del self._programs[oldest]
                size -= len(oldest[0])
