"""EagerFunction of a step or an objective call by call, by the compiler's eager tracing."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

from tapebraid._compiler.frontend.eager import EagerFunction, Mode, differentiate, fourier_calls
from tapebraid._compiler.ir.recording import Transform
from tapebraid._engines.backend import PointAdjoint
from tapebraid._engines.compiled.python_numbers import OnNumbers
from tapebraid._vectors.tree import Tree

_CONFIRM_EVERY = 17
"""Besides the 1st, 2nd, 4th, 8th... adjoint, one in so many is compared with a plain call."""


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


def repeated_adjoint(function: Callable[..., Tree], *, doubted: bool = False) -> PointAdjoint:
    """The adjoint for the many calls of one solve.

    Comparing each trace with a plain call would cost a second call every time, so only a sample is
    compared, unless the tracer is `doubted` because it has followed this function wrongly before.
    """
    on_numbers = function if isinstance(function, OnNumbers) else None
    derivatives, calls = EagerFunction(on_numbers.function if on_numbers else function), count(1)

    def adjoint(u: Tree, p: Tree, at: Any, bar: Tree) -> Any:
        n = next(calls)
        confirm = doubted or n.bit_count() == 1 or not n % _CONFIRM_EVERY
        args = on_numbers.arguments(u, p, at) if on_numbers else (u, p)
        return derivatives.at("vjp", args, (at,), bar, confirm)

    return adjoint


def transforms(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...]
) -> list[Transform]:
    """The Fourier transforms of one call, in order, up to its end or its first error."""
    function = function.function if isinstance(function, OnNumbers) else function
    return fourier_calls(function, args, constants)
