"""Correlation with a kernel in any number of dimensions, which all linear filters are built on."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import Traced, is_plain, plain, wrap
from tapebraid._compiler.ir.types import Array, NDArray, Shape

_MOST_SHIFTS, _MOST_IN_A_ROW = 300, 48
"""The most weights, in all and along one axis, that are written out as a sum of shifted slices.

Beyond these, matrix products take less time to compile or to run.
"""


def outline_of(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The result of a filter of SciPy, with ones in place of symbolic values.

    It has the shape and dtype of the true result. SciPy also raises its own errors for bad options.
    """

    def known(x: Any) -> Any:
        if type(x) is not Traced:
            return [*map(known, x)] if isinstance(x, (list, tuple)) else x
        value = np.ones(x.shape, x.dtype) if x.node.value is None else x.node.value
        return value.item() if x.weak else value[()]

    with np.errstate(all="ignore"):
        return original(*map(known, args), **{key: known(x) for key, x in options.items()})


def weight_count(weights: Array) -> int:
    """The number of terms in a correlation with `weights`."""
    return int(np.count_nonzero(bare) if is_plain(bare := plain(weights)) else weights.size)


def correlation(
    x: Array, weights: Array, before: Sequence[int], shape: Shape, mode: str, fill: Array = 0
) -> Array:
    """The array of this `shape` whose entry i is Σⱼ weights[j] × x[i + j - before].

    `x` is continued beyond its edges as by `np.pad` in this `mode`, with `fill` for a constant. The
    result has the dtype of `x`, which must be able to hold it.
    """
    after = [
        n + m - 1 - low - k
        for n, m, low, k in zip(shape, weights.shape, before, x.shape, strict=True)
    ]
    widths = [(max(low, 0), max(high, 0)) for low, high in zip(before, after, strict=True)]
    if np.any(widths):
        x = XP.pad(x, widths, mode, **({"constant_values": fill} if mode == "constant" else {}))
    first = np.maximum(np.negative(before), 0)
    count = weight_count(weights)
    if count > _MOST_SHIFTS or min(count, max(weights.shape)) > _MOST_IN_A_ROW:
        return _by_products(_window(x, first, np.add(shape, weights.shape) - 1), weights)
    weights = plain(weights)
    places = np.argwhere(weights) if is_plain(weights) else np.ndindex(weights.shape)
    terms = [weights[tuple(j)] * _window(x, first + j, shape) for j in places]
    return reduce(operator.add, terms) if terms else np.zeros(shape, x.dtype)


def _window(x: Array, first: NDArray, shape: Any) -> Array:
    return x[tuple(slice(int(i), int(i + n)) for i, n in zip(first, shape, strict=True))]


def _by_products(x: Array, weights: Array) -> Array:
    """The correlation where the kernel fits inside `x`, by matrix products along its longest axis.

    That axis of `x` is cut into blocks as long as the kernel. Each block of the result is then the
    product of two neighbouring blocks with a Toeplitz matrix. Unlike with an FFT, a small entry of
    the result does not get the round-off of large ones elsewhere.
    """
    axis = int(np.argmax(weights.shape))
    x, weights = (wrap(np.moveaxis(a, axis, -1)) for a in (x, weights))
    *shape, n = np.subtract(x.shape, weights.shape) + 1
    m = weights.shape[-1]
    count = -(-n // m)
    x = XP.pad(x, [(0, 0)] * len(shape) + [(0, (count + 1) * m - x.shape[-1])])
    blocks = x.reshape(*x.shape[:-1], count + 1, m)
    pairs = XP.concatenate([blocks[..., :-1, :], blocks[..., 1:, :]], -1)
    lag = np.arange(2 * m)[:, None] - np.arange(m)
    terms = (
        _window(pairs, np.array(row), shape) @ XP.where(lag == lag % m, weights[row][lag % m], 0)
        for row in np.ndindex(weights.shape[:-1])
    )
    return np.moveaxis(reduce(operator.add, terms).reshape(*shape, -1)[..., :n], -1, axis)
