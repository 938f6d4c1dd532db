"""Generated derivatives. A backend is imported when it is first needed."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, Protocol

from tapebraid._extras import require
from tapebraid._vectors.tree import Tree

_FOLDERS = {"autograd": ("trace", None), "jax": ("jax", "jax")}
"""For each value of ``backend=``, its folder and the library that it needs."""
NAMES = tuple(_FOLDERS)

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


def load(name: str, part: str = "") -> Any:
    """The `Backend` called `name`, or the module `part` of its folder."""
    folder, needs = _FOLDERS[name]
    if needs:
        require(needs, needs, f"A function with backend={name!r}")
    return importlib.import_module(f"{__name__}.{folder}.{part}".rstrip("."))


def lender() -> Any:
    """The backend that lends a trace its users' own derivative rules, if it is in use."""
    in_use = sys.modules.get("autograd") is not None
    return importlib.import_module(f"{__name__}.autograd") if in_use else None


def load_jax() -> Any:
    """The JAX backend, which also sets the precision that its functions are called in."""
    return load("jax")
