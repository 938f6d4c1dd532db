"""Derivatives of a step or an objective call by call, by the compiler's eager tracing."""

import weakref
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from tapebraid._compiler.frontend.eager import (
    EagerCall,
    EagerFunction,
    Mode,
    differentiate,
    fourier_calls,
)
from tapebraid._compiler.ir.recording import Transform
from tapebraid._engines.backend import PointAdjoint
from tapebraid._engines.compiled.python_numbers import OnNumbers
from tapebraid._engines.python.kernel import TracingAdjoint
from tapebraid._vectors.tree import Tree

_Keep = Callable[[EagerCall], None]

_CONFIRM_EVERY = 17
"""Besides the 1st, 2nd, 4th, 8th... adjoint, one in so many is compared with a plain call."""
_MOST_KEPT_BYTES = 2**25
"""For all the traces of one function that are kept at a time."""
_MOST_BYTES_PER_NODE = 2**14
"""On larger arrays, tracing takes little time beside the arithmetic, and a trace is not kept."""


def _differentiate(
    mode: Mode,
    function: Callable[..., Tree],
    args: tuple[Tree, ...],
    constants: tuple[Any, ...],
    seed: Tree,
) -> Tree:
    """Trace the user's own function, on the types of numbers that its plain call was given."""
    if isinstance(function, OnNumbers):
        args, function = function.arguments(*args, *constants), function.function
    return differentiate(mode, function, args, constants, seed)


vjp = partial(_differentiate, "vjp")
jvp = partial(_differentiate, "jvp")


class _RepeatedAdjoint(TracingAdjoint):
    """The adjoint for the many calls of one solve.

    Comparing each trace with a plain call would cost a second call every time, so only a sample is
    compared, unless the tracer is `doubted` because it has followed this function wrongly before.
    """

    def __init__(self, function: Callable[..., Tree], *, doubted: bool = False) -> None:
        self._on_numbers = function if isinstance(function, OnNumbers) else None
        self._function = EagerFunction(self._on_numbers.function if self._on_numbers else function)
        self._doubted, self._calls = doubted, count(1)
        self._room = _MOST_KEPT_BYTES

    def __call__(self, u: Tree, p: Tree, at: Any, bar: Tree, keep: _Keep | None = None) -> Any:
        n = next(self._calls)
        confirm = self._doubted or n.bit_count() == 1 or not n % _CONFIRM_EVERY
        args = self._on_numbers.arguments(u, p, at) if self._on_numbers else (u, p)
        return self._function.at("vjp", args, (at,), bar, confirm, keep)

    def keeping(self) -> PointAdjoint:
        traces: dict[Any, EagerCall | None] = {}
        sizes: list[int] = []

        def adjoint(u: Tree, p: Tree, at: Any, bar: Tree) -> Any:
            key = at.index.tobytes() if type(at.index) is np.ndarray else at.index
            if (trace := traces.get(key)) is not None:
                return trace.vjp(bar)
            if key in traces or self._room <= 0:
                return self(u, p, at, bar)
            made: list[EagerCall] = []
            result, traces[key] = self(u, p, at, bar, made.append), None
            for trace in made:
                nodes, nbytes = trace.size()
                if nbytes <= nodes * _MOST_BYTES_PER_NODE:
                    traces[key], self._room = trace, self._room - nbytes
                    sizes.append(nbytes)
            return result

        weakref.finalize(adjoint, self._release, sizes)
        return adjoint

    def _release(self, sizes: list[int]) -> None:
        self._room += sum(sizes)


repeated_adjoint: Callable[..., PointAdjoint] = _RepeatedAdjoint


def transforms(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...]
) -> list[Transform]:
    """The Fourier transforms of one call, in order, up to its end or its first error."""
    function = function.function if isinstance(function, OnNumbers) else function
    return fourier_calls(function, args, constants)
