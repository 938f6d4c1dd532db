"""Compiled programs, kept for as long as the function that they came from."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import jax

from tapebraid._backends.jax.fusing import lower_fused

CAPACITY = 256
"""The most programs of one function: one whose code differs in each solve must not fill memory."""

Program = Callable[..., Any]

# Splitting a program as small as a time step only makes it slower to compile.
_QUICK: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}


class Programs:
    """The executables of one function. They hold neither the function nor its data."""

    def __init__(self) -> None:
        self._compiled: OrderedDict[Hashable, Program] = OrderedDict()
        self._lock = threading.Lock()

    def get(
        self, key: Hashable, function: Program, arguments: tuple[Any, ...], *, fuse: bool = False
    ) -> Program:
        """`function` compiled for arguments like these. Equal keys must mean equal programs.

        `fuse` is for a loop over small arrays.
        """
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = _compile(function, arguments, fuse)
                if len(self._compiled) > CAPACITY:
                    self._compiled.popitem(last=False)
            self._compiled.move_to_end(key)
            return self._compiled[key]


def _compile(function: Program, arguments: tuple[Any, ...], fuse: bool) -> Program:
    if fuse and (fused := lower_fused(function, arguments)) is not None:
        with suppress(jax.errors.JaxRuntimeError):
            program: Program = fused.compile(_QUICK)
            return program
    lowered = jax.jit(function).lower(*arguments)
    with suppress(jax.errors.JaxRuntimeError):  # not every release of XLA has these options
        return lowered.compile(_QUICK)
    return lowered.compile()


_BY_ID: dict[int, Programs] = {}


def programs_of(owner: Any) -> Programs:
    """Goes by identity, because a callable object need not be hashable."""
    if id(owner) not in _BY_ID:
        try:
            weakref.finalize(owner, _BY_ID.pop, id(owner), None).atexit = False
        except TypeError:  # there is no telling how long it lives
            return Programs()
    return _BY_ID.setdefault(id(owner), Programs())
