"""Running sums, finite differences and ramps along an axis."""

from typing import Any

import numpy as np

from tapebraid._backends.autograd.linear import Partial
from tapebraid._backends.autograd.rules.table import require, rule


@rule("cumsum", linear=True)
def _cumsum(ans: Any, x: Any, axis: Any = None, dtype: Any = None) -> list[Partial]:
    def pull(g: Any) -> Any:
        return np.flip(np.cumsum(np.flip(g, axis), axis), axis).reshape(x.shape)

    return [(lambda dx: np.cumsum(dx, axis), pull)]


@rule("diff", linear=True)
def _diff(ans: Any, x: Any, n: int = 1, axis: int = -1) -> list[Partial]:
    before = (slice(None),) * (axis % x.ndim)
    require(n <= x.shape[axis], "more differences than entries")

    def pull(g: Any) -> Any:
        for _ in range(n):
            shape = list(g.shape)
            shape[axis] += 1
            bar = np.zeros(shape, g.dtype)
            bar[(*before, slice(1, None))] = g
            bar[(*before, slice(-1))] -= g
            g = bar
        return g

    return [(lambda dx: np.diff(dx, n, axis), pull)]


@rule("gradient", linear=True)
def _gradient(
    ans: Any, x: Any, *spacing: Any, axis: Any = None, edge_order: Any = 1
) -> list[Partial]:
    require(not isinstance(ans, (tuple, list)), "several axes in one call")
    along = 0 if axis is None else int(np.ravel(axis)[0])

    def differences(a: Any, axis: int) -> Any:
        return np.gradient(a, *spacing, axis=axis, edge_order=edge_order)

    def pull(g: Any) -> Any:
        # Row i of the matrix has its entries in three adjacent columns, from first[i]. These
        # differ modulo 3, so the products with three combs of ones give them all.
        n = x.shape[along]
        rows = np.arange(n)
        first = np.clip(rows - 1, 0, max(n - 3, 0))
        combs = differences(1.0 * (rows[:, None] % 3 == np.arange(3)), 0)
        g = np.moveaxis(g, along, 0)
        bar = np.zeros(g.shape, g.dtype)
        for columns in (first + offset for offset in range(min(n, 3))):
            np.add.at(bar, columns, (g.T * combs[rows, columns % 3]).T)
        return np.moveaxis(bar, 0, along)

    return [(lambda dx: differences(dx, along), pull)]


@rule("linspace")
def _linspace(ans: Any, start: Any, stop: Any, *args: Any, **kwargs: Any) -> list[Partial]:
    require(len(args) <= 2 and "axis" not in kwargs, "an axis")
    w = np.linspace(0.0, 1.0, *args, **kwargs)
    w = w.reshape(w.shape + (1,) * (ans.ndim - 1))
    return [
        (lambda d: (1 - w) * d, lambda g: (1 - w) * g),
        (lambda d: w * d, lambda g: w * g),
    ]
