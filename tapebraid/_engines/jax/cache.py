"""Compiled programs, kept for as long as the function that they came from."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

CAPACITY = 256
"""The most programs kept for one function, whose trace may be different in every solve."""

Program = Callable[..., Any]


class Programs:
    """The compiled programs of one function, of which the least recently used is dropped first.

    They hold no reference to the function or to its data, so they keep neither alive.
    """

    def __init__(self) -> None:
        self._compiled: OrderedDict[Hashable, Program] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, function: Program, arguments: tuple[Any, ...]) -> Program:
        """`function` compiled for arguments like these. Equal keys must mean equal programs."""
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = jax.jit(function).lower(*arguments).compile()
                if len(self._compiled) > CAPACITY:
                    self._compiled.popitem(last=False)
            self._compiled.move_to_end(key)
            return self._compiled[key]


_BY_ID: dict[int, Programs] = {}


def programs_of(owner: Any) -> Programs:
    """The programs of the function `owner`, found by its id since it need not be hashable."""
    if id(owner) not in _BY_ID:
        try:
            weakref.finalize(owner, _BY_ID.pop, id(owner), None).atexit = False
        # Without a weak reference we cannot learn when its id is reused, so nothing is kept.
        except TypeError:
            return Programs()
    return _BY_ID.setdefault(id(owner), Programs())
