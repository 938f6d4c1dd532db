"""The hook through which a trace reaches derivative rules that users have given to autograd.

The compiler does not import autograd. The engine that knows that library registers a loader here.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

from tapebraid._vectors.tree import Tree


class AutogradBridge(Protocol):
    """What the compiler needs to know about the functions of autograd."""

    def is_own(self, function: Any) -> bool:
        """Whether `function` is part of autograd, or was made by it."""

    def in_numpy(self, value: Any, module: ModuleType | None = None, name: str = "") -> Any:
        """The function of NumPy that `value` wraps in ``autograd.numpy``, or None."""

    def primitive_for(self, function: Any) -> Any:
        """The primitive of autograd that has a sound rule for `function`, or None."""

    def jvp(self, function: Callable[..., Tree], args: Tree, constants: Any, tangents: Tree) -> Any:
        """The tangent of ``function(*args, *constants)``, computed by autograd."""

    def vjp(self, function: Callable[..., Tree], args: Tree, constants: Any, bar: Tree) -> Any:
        """The cotangent of each of `args`, computed by autograd."""


_load: Callable[[], AutogradBridge | None] | None = None


def register_autograd_bridge(load: Callable[[], AutogradBridge | None]) -> None:
    """`load` is called whenever the bridge is needed, as the user may import autograd later."""
    global _load
    _load = load


def autograd_bridge() -> AutogradBridge | None:
    """The adapter for ``defvjp`` rules, if autograd is imported."""
    return None if _load is None else _load()
