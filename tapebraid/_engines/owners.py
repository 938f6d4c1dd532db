"""Finds the rules by which `tb.root`, `tb.fixed_point` and `tb.linalg` act on some values.

These functions are called inside a user's step, on plain arrays or on the traced values of any
backend. The backend that the values belong to is their owner, and has its own rules for them. It is
found without importing a library that is not in use.
"""

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Protocol, cast

import numpy as np

from tapebraid._numerics import inner as plain
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.factors import Factors
from tapebraid._numerics.settings import Settings
from tapebraid._numerics.sparse import Pattern
from tapebraid._vectors.tree import Tree

OWNERS = (
    ("tapebraid._compiler.array.traced", "Traced", "tapebraid._compiler.frontend.inner"),
    ("autograd.tracer", "Box", "tapebraid._engines.autograd.inner"),
    ("jax", "Array", "tapebraid._engines.jax.inner"),
)
"""For each backend: the module and the name of its class of values, and the module of its rules.

The first backend that owns any of the values is chosen.
"""


class Inner(Protocol):
    """A backend's rules for inner solves. Any argument may also be a plain value."""

    def solve(
        self, function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
    ) -> Tree:
        """The root or the fixed point of ``function(x, *args)``."""

    def product(self, matrix: Any, x: Any, transposed: bool) -> Any:
        """A x or Aᵀx. The matrix is dense, sparse, or a value that the backend may refuse."""

    def solution(self, factors: Factors, b: Any, transposed: bool) -> Any:
        """A⁻¹b or A⁻ᵀb."""

    def solve_banded(self, bands: Bands, ab: Any, b: Any) -> Any:
        """A⁻¹b, with the shapes of `tb.linalg.solve_banded`."""

    def sparse_product(self, pattern: Pattern, values: Any, x: Any) -> Any:
        """A x, for a matrix with these values."""

    def solve_sparse(self, pattern: Pattern, values: Any, b: Any) -> Any:
        """A⁻¹b, for a matrix with these values."""

    def expm(self, a: Any) -> Any:
        """The exponential of each matrix of a stack."""

    def conjugate(self, x: Any) -> Any:
        """The complex conjugate."""

    def constant(self, value: Any) -> Any:
        """`value`, which may be a nested list, as a NumPy array; None if it is not a constant."""


PLAIN: Inner = plain
"""The rules for values that belong to no backend."""


def owner(*values: Any) -> Inner:
    """The rules for `values`, which are searched through containers and arrays of objects."""
    leaves = list(_leaves(values))
    for module, name, rules in OWNERS:
        own = getattr(sys.modules.get(module), name, ())
        if any(isinstance(leaf, own) for leaf in leaves):
            return cast(Inner, importlib.import_module(rules))
    return PLAIN


def _leaves(values: Any) -> Iterator[Any]:
    for value in values:
        if isinstance(value, (dict, tuple, list)):
            yield from _leaves(value.values() if isinstance(value, dict) else value)
        elif not isinstance(value, np.ndarray):
            yield value
        elif value.dtype == object:
            yield from _leaves(value.flat)


class _Captured(BaseException):
    """Ends a plain solve, because its function has returned a value that belongs to a backend."""


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    """The root or the fixed point of ``function(x, *args)``, by the rules of the values' owner.

    The arguments may all be plain while the function has traced values in its closure. That shows
    only in its result, and the solve then starts again with the rules for that result.
    """
    rules = owner(x0, args)

    def watched(*arguments: Any) -> Tree:
        nonlocal rules
        result = function(*arguments)
        if (rules := owner(result)) is not PLAIN:
            raise _Captured
        return result

    if rules is PLAIN:
        with suppress(_Captured):
            return PLAIN.solve(watched, x0, args, settings)
    return rules.solve(function, x0, args, settings)
