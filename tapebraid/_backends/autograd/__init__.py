"""Derivatives of functions written with autograd.

Autograd's primitives report to a trace of our own (`trace`, `box`). Its operations are
differentiated by the rules in `elementwise`, `indexing` and `rules`, or else by those registered
with autograd (`borrowed`). `sweeps` runs through a trace, and `codegen` compiles the reverse sweep
of one that keeps coming up.
"""

from collections.abc import Callable
from typing import Any

from tapebraid._backends import PointAdjoint
from tapebraid._backends.autograd.derivative import Derivative
from tapebraid._backends.autograd.programs import Programs
from tapebraid._backends.autograd.recall import RecallingAdjoint
from tapebraid._vectors.tree import Tree

# A program holds nothing of the function that it came from, so all functions and solves share them.
_PROGRAMS = Programs()


def vjp(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...], bar: Tree
) -> tuple[Tree, ...]:
    """The bar of each of `args`, given the bar of ``function(*args, *constants)``."""
    return Derivative(function, _PROGRAMS).vjp(args, constants, bar)


def jvp(
    function: Callable[..., Tree],
    args: tuple[Tree, ...],
    constants: tuple[Any, ...],
    tangents: tuple[Tree, ...],
) -> Tree:
    """The derivative of ``function(*args, *constants)`` along `tangents`.

    Raises
    ------
    NoTangentError
        If the result depends on a primitive that has no forward rule.
    """
    return Derivative(function, _PROGRAMS).jvp(args, constants, tangents)


def repeated_adjoint(function: Callable[..., Tree]) -> PointAdjoint:
    """The adjoint of ``function(u, p, at)``, for the many calls of one solve."""
    return RecallingAdjoint(function, _PROGRAMS)
