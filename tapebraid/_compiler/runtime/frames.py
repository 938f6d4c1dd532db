"""Room on the stack for machine code, which keeps there the values that outnumber the registers.

The frame of a long step takes megabytes. A thread may have less: glibc gives it 2 MiB under
``ulimit -s unlimited``, and a thread of the user's or of JAX's has whatever it was made with.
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

T = TypeVar("T")

_ON_ANY_THREAD = 2**19
"""The largest bound on a frame that is left to the caller's own stack."""
_SPARE = 2**23
"""For the functions that the code calls, Python among them."""
_MOST_AT_ONCE = 4096
_VECTOR = re.compile(r" = [^<\n]*<(\d+) x ")

_sizing = threading.RLock()
forks.wait_for(_sizing)


def frame_bytes(text: str) -> int:
    """A bound on the frame of LLVM's `text`: a slot for each value, of 8 bytes for each lane."""
    return 8 * (text.count(" = ") + sum(map(int, _VECTOR.findall(text))))


@cache
def _pool(stack: int, process: int) -> ThreadPoolExecutor:
    """It starts a thread only when none is idle. A forked process gets a pool of its own."""
    return ThreadPoolExecutor(_MOST_AT_ONCE, "tapebraid-stack")


def with_room(frame: int, function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)``, on a thread whose stack holds a frame of so many bytes."""
    if frame <= _ON_ANY_THREAD:
        return function(*arguments)
    errors: dict[str, Any] = dict(np.geterr())
    stack = 2 ** (frame + _SPARE).bit_length()
    with _sizing:  # Python has one setting for all new threads
        usual = threading.stack_size(stack)
        try:
            run = _pool(stack, os.getpid()).submit(np.errstate(**errors)(function), *arguments)
        finally:
            threading.stack_size(usual)
    return run.result()
