"""Gives machine code enough room on the stack, where it keeps the values that do not fit in
registers.

The stack frame of a long program takes megabytes. A thread may have less: glibc gives it 2 MiB
under ``ulimit -s unlimited``, and a thread of the user's or of JAX's has whatever it was made with.
"""

import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from tapebraid._comm import forks
from tapebraid._vectors.threads import Errand

T = TypeVar("T")

_ON_ANY_THREAD = 2**19
"""A frame of up to this many bytes is run on the caller's own stack."""
_SPARE = 2**23
"""The bytes that are added for the functions that the code calls, the interpreter among them."""
_MOST_AT_ONCE = 4096
_VECTOR = re.compile(r" = [^<\n]*<(\d+) x ")

_sizing = threading.RLock()
forks.wait_for(_sizing)


def frame_bytes(text: str) -> int:
    """An upper bound on the stack frame of LLVM's `text`: 8 bytes for each lane of each value."""
    return 8 * (text.count(" = ") + sum(map(int, _VECTOR.findall(text))))


@cache
def _pool(stack: int, process: int) -> ThreadPoolExecutor:
    """The threads with a `stack` of so many bytes. A new one is started only when none is idle.

    Threads do not survive a fork, so the id of the `process` is part of the cache's key.
    """
    return ThreadPoolExecutor(_MOST_AT_ONCE, "tapebraid-stack")


def with_room(frame: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call ``function(*arguments)`` on a thread whose stack has room for `frame` bytes."""
    if frame <= _ON_ANY_THREAD:
        return function(*arguments)
    errors: dict[str, Any] = dict(np.geterr())
    stack, errand = 2 ** (frame + _SPARE).bit_length(), Errand()
    # Python has one stack size for all new threads, so it is changed only briefly, under a lock.
    with _sizing:
        usual = threading.stack_size(stack)
        try:
            work = np.errstate(**errors)(function)
            run = _pool(stack, os.getpid()).submit(errand.run, work, *arguments)
        finally:
            threading.stack_size(usual)
    with errand:
        result: T = run.result()
    return result
