"""The one interface behind which all backends stand, hand-written derivatives too."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from tapebraid._compiler.ir.recording import Transform
from tapebraid._errors import NoTangentError
from tapebraid._vectors.tree import Tree

Call = Callable[..., Tree]
PointAdjoint = Callable[[Tree, Tree, Any, Tree], Any]
"""``(u, p, at, bar) -> (u_bar, p_bar)``"""


class Backend(ABC):
    """Derivatives of ``function(*args, *constants)`` with respect to the trees in `args`.

    Leaves are NumPy arrays and scalars, coming in and going out. Adjoints are transposes under
    the real inner product Re<x, y>. What a function ignores gets zeros.
    """

    name: str
    """As `result.stats.engine` gives it."""
    kernel: Any = None
    """Its subclass of `Kernel`, if it has a way of its own to run a function on blocks."""
    numpy: Any = np
    """The module of array functions that it follows."""

    @abstractmethod
    def vjp(self, function: Call, args: Tree, constants: Any, bar: Tree) -> Any:
        """The bar of each of `args`, given the bar of the result."""

    @abstractmethod
    def jvp(self, function: Call, args: Tree, constants: Any, tangents: Tree) -> Tree:
        """The derivative of the result along `tangents`, computed forwards, or `NoTangentError`."""

    def dual(self, function: Call, values: list[Any], dots: list[Any]) -> tuple[Tree, Tree]:
        """The value and the tangent of `function`, which takes and returns a list of leaves.

        It is called inside another function of this backend, on that backend's own arrays. So
        unlike the result of `jvp`, this tangent can be differentiated in its turn.
        """
        raise NoTangentError("its derivatives cannot be differentiated")

    def repeated_adjoint(self, function: Call, *, doubted: bool = False) -> PointAdjoint:
        """The adjoint of ``function(u, p, at)``, for the many calls of one solve.

        With `doubted`, the backend has been seen to follow this function wrongly.
        """
        return lambda u, p, at, bar: self.vjp(function, (u, p), (at,), bar)

    def plain(self, function: Call, *args: Any, convert: bool = True) -> Tree:
        """One call of ``function(u, p, at, ...)``, from and to NumPy.

        With `convert`, the function is given this backend's own arrays. Without, it may have been
        written for plain NumPy, as one with a hand-written adjoint often is.
        """
        return function(*args)

    def merged(self, function: Call) -> Call:
        """`function`, wrapped so that a trace joins its branches as soon as it returns.

        Otherwise the paths through a step would multiply with each call, as in a Runge-Kutta step.
        """
        return function

    def precision(self) -> AbstractContextManager[Any]:
        """A context in which its arrays may have double precision."""
        return nullcontext()

    def compiled(self, kernel: Any, example: Any, times: Any, p: Any, threads: int) -> Any:
        """See `fastest_kernel`."""
        return kernel

    def transforms(self, function: Call, args: Tree, constants: Any) -> list[Transform]:
        """The Fourier transforms of one call, in order; none if they cannot be seen."""
        return []
