"""Inner solves on plain arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._backends.batch import batch_size
from tapebraid._numerics.factors import solution
from tapebraid._numerics.lapack import solve_banded
from tapebraid._numerics.matrices import product
from tapebraid._numerics.plain import find
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree

__all__ = ["constant", "product", "solution", "solve", "solve_banded"]


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    layout, x = find(function, x0, args, settings, batch_size.get())
    return layout.unpack(x)


def constant(value: Any) -> Any:
    return np.asarray(value)
