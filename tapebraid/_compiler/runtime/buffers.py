"""Memory for the fields of a large grid, which is used again as soon as a field is dropped."""

import weakref
from collections import defaultdict

import numpy as np

from tapebraid._compiler.ir.types import NDArray
from tapebraid._vectors.memory import address, aligned_bytes

_PAGE, _STAGGER = 4096, 9 * 64
"""Buffers start at different places in a page, or their entries would compete for the cache."""


class BufferPool:
    """Fresh pages cost more than a step does, so all stretches of a solve share one pool.

    `expected` bytes are allocated in one piece, for which the system can use its large pages.
    """

    def __init__(self, expected: int = 0) -> None:
        self._unused = aligned_bytes(expected)
        self._free: dict[int, list[memoryview]] = defaultdict(list)
        self._count = 0

    def take(self, size: int) -> NDArray:
        """A buffer of so many doubles, whose memory comes back when it has no views left."""
        free = self._free[size]
        memory = free.pop() if free else self._new(8 * size)
        buffer = np.frombuffer(memory)
        weakref.finalize(buffer, free.append, memory).atexit = False
        return buffer

    def _new(self, nbytes: int) -> memoryview:
        if nbytes < 4 * _PAGE:
            return aligned_bytes(nbytes).data
        room = self._unused if len(self._unused) >= nbytes + _PAGE else aligned_bytes(nbytes + _PAGE)
        self._count += 1
        start = (self._count * _STAGGER - address(room)) % _PAGE
        if room is self._unused:
            self._unused = room[start + nbytes :]
        return room[start : start + nbytes].data
