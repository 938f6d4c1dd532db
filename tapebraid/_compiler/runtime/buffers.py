"""Memory for the fields of a large grid, which is used again as soon as a field is dropped."""

import weakref
from collections import defaultdict
from itertools import count

import numpy as np

from tapebraid._vectors.memory import address, aligned_bytes, paged_bytes
from tapebraid._vectors.space import Data

_PAGE = 4096
_OFFSETS = count(0, 25 * 64)
"""Buffers start at different places in a page, or their entries would compete for the cache."""


class BufferPool:
    """Fresh pages cost more than a step does, so all stretches of a solve share one pool.

    `expected` bytes are allocated in one piece, so that small buffers too get large pages.
    """

    def __init__(self, expected: int = 0) -> None:
        self._unused = paged_bytes(expected)
        self._free: dict[int, list[memoryview]] = defaultdict(list)

    def take(self, size: int) -> Data:
        """A buffer of so many doubles, whose memory comes back when it has no views left."""
        free = self._free[size]
        memory = free.pop() if free else self._new(8 * size)
        buffer = np.frombuffer(memory)
        weakref.finalize(buffer, free.append, memory).atexit = False
        return buffer

    def _new(self, nbytes: int) -> memoryview:
        if nbytes < 4 * _PAGE:
            return aligned_bytes(nbytes).data
        room = self._unused if len(self._unused) >= nbytes + _PAGE else paged_bytes(nbytes + _PAGE)
        start = (next(_OFFSETS) - address(room)) % _PAGE
        if room is self._unused:
            self._unused = room[start + nbytes :]
        return room[start : start + nbytes].data
