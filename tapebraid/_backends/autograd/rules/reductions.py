"""Reductions, whose derivative is a weighted sum over the same axes: d ans = Re Σ w dx."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._backends.autograd.linear import Partial
from tapebraid._backends.autograd.rules.table import require, rule

Axes = tuple[int, ...]


def _weighted(
    ans: Any, x: Any, axis: Any, out: Any, weights: Callable[[Any, Axes], Any] | None
) -> list[Partial]:
    """``weights(ans, axes)`` gives w from the result with its axes kept; None stands for ones."""
    require(out is None, "out=")
    if axis is None or not x.ndim:
        axes, kept = tuple(range(x.ndim)), (1,) * x.ndim
    else:
        axes = tuple(i % x.ndim for i in (axis if isinstance(axis, tuple) else (axis,)))
        kept = tuple(1 if i in axes else n for i, n in enumerate(x.shape))

    def push(dx: Any) -> Any:
        terms = dx * weights(ans.reshape(kept), axes) if weights else dx
        return np.sum(terms, axes).reshape(ans.shape)

    def pull(g: Any) -> Any:
        g = g.reshape(kept) * weights(ans.reshape(kept), axes) if weights else g.reshape(kept)
        if g.shape == x.shape:
            return g
        bar = np.empty(x.shape, g.dtype)
        bar[...] = g
        return bar

    return [(push, pull)]


def _count(x: Any, axes: Axes) -> int:
    return math.prod(x.shape[i] for i in axes)


@rule("sum", linear=True)
def _sum(
    ans: Any, x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: Any = False
) -> list[Partial]:
    return _weighted(ans, x, axis, out, None)


@rule("mean", linear=True)
def _mean(
    ans: Any, x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: Any = False
) -> list[Partial]:
    return _weighted(ans, x, axis, out, lambda _, axes: 1 / _count(x, axes))


@rule("prod")
def _prod(
    ans: Any, x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: Any = False
) -> list[Partial]:
    def others(_: Any, axes: Axes) -> Any:
        """The product of the other entries, which is not ans / x where one is zero."""
        zero = x == 0
        safe = np.where(zero, 1, x)
        other_zeros = np.sum(zero, axes, keepdims=True) - zero
        return np.where(other_zeros, 0, np.prod(safe, axes, keepdims=True) / safe)

    return _weighted(ans, x, axis, out, others)


@rule("max min amax amin")
def _extreme(
    ans: Any,
    x: Any,
    axis: Any = None,
    out: Any = None,
    keepdims: Any = False,
    initial: Any = None,
) -> list[Partial]:
    def shares(extreme: Any, axes: Axes) -> Any:
        chosen = x == extreme
        return chosen / np.maximum(np.sum(chosen, axes, keepdims=True), 1)

    return _weighted(ans, x, axis, out, shares)


def _spread(root: bool) -> Callable[..., list[Partial]]:
    def spread(
        ans: Any,
        x: Any,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        ddof: Any = 0,
        keepdims: Any = False,
    ) -> list[Partial]:
        def weights(result: Any, axes: Axes) -> Any:
            count = _count(x, axes)
            w = np.conj(x - np.mean(x, axes, keepdims=True)) / (count - ddof)
            return w / result if root and count > 1 else 2 * w

        return _weighted(ans, x, axis, out, weights)

    return spread


rule("var")(_spread(root=False))
rule("std")(_spread(root=True))


@rule("linalg.norm")
def _norm(
    ans: Any, x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False
) -> list[Partial] | None:
    if ord in (None, "fro"):
        return _weighted(ans, x, axis, None, lambda norm, _: np.conj(x) / norm)
    if ord == "nuc" and axis is None and not keepdims:
        return None
    of_matrix = x.ndim == 2 if axis is None else np.size(axis) == 2
    require(not of_matrix and ord >= 1, f"ord={ord!r}")

    def weights(norm: Any, axes: Axes) -> Any:
        size = np.abs(x)
        direction = np.conj(x) / (size + (size == 0))
        if ord == math.inf:
            return direction * (size == norm) / np.sum(size == norm, axes, keepdims=True)
        return direction if ord == 1 else direction * (size / norm) ** (ord - 1)

    return _weighted(ans, x, axis, None, weights)
