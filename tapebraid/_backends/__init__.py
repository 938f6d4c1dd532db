"""Generated derivatives. A backend is imported when it is first needed."""

import importlib
from collections.abc import Callable
from typing import Any, Protocol, cast

from tapebraid._extras import require
from tapebraid._vectors.tree import Tree

NAMES = ("autograd", "jax")

PointAdjoint = Callable[[Tree, Tree, Any, Tree], tuple[Tree, Tree]]
"""``(u, p, at, bar) -> (u_bar, p_bar)``"""


class Backend(Protocol):
    """Derivatives of ``function(*args, *constants)`` with respect to the trees in `args`.

    Leaves are NumPy arrays and scalars, coming in and going out. Adjoints are transposes under
    the real inner product Re<x, y>. What a function ignores gets zeros.
    """

    def vjp(
        self,
        function: Callable[..., Tree],
        args: tuple[Tree, ...],
        constants: tuple[Any, ...],
        bar: Tree,
    ) -> tuple[Tree, ...]:
        """The bar of each of `args`, given the bar of the result."""

    def jvp(
        self,
        function: Callable[..., Tree],
        args: tuple[Tree, ...],
        constants: tuple[Any, ...],
        tangents: tuple[Tree, ...],
    ) -> Tree:
        """The derivative of the result along `tangents`, computed forwards."""

    def repeated_adjoint(self, function: Callable[..., Tree]) -> PointAdjoint:
        """The adjoint of ``function(u, p, at)``, for the many calls of one solve."""


def load(name: str) -> Backend:
    """The backend called `name`."""
    require(name, name, f"Generating a derivative with backend={name!r}")
    return cast(Backend, importlib.import_module(f"tapebraid._backends.{name}"))


def load_jax() -> Any:
    """The JAX backend, which also sets the precision that its functions are called in."""
    return load("jax")
