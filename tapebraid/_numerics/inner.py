"""Inner solves on plain NumPy arrays: the functions of `owners.Inner` when nothing is traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._numerics import sparse
from tapebraid._numerics.batch import batch_size
from tapebraid._numerics.exponential import expm
from tapebraid._numerics.factors import solution
from tapebraid._numerics.lapack import solve_banded
from tapebraid._numerics.matrices import product
from tapebraid._numerics.plain import find
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree

__all__ = [
    "conjugate",
    "constant",
    "expm",
    "product",
    "solution",
    "solve",
    "solve_banded",
    "solve_sparse",
    "sparse_product",
]


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    layout, x = find(function, x0, args, settings, batch_size.get())
    return layout.unpack(x)


def sparse_product(pattern: sparse.Pattern, values: Any, x: Any) -> Any:
    return pattern.matrix(values) @ x


def solve_sparse(pattern: sparse.Pattern, values: Any, b: Any) -> Any:
    if not np.isfinite(values).all():
        return np.full(b.shape, np.nan)
    return solution(sparse.factors(pattern, values), b, False)


conjugate: Callable[..., Any] = np.conjugate
constant: Callable[..., Any] = np.asarray
