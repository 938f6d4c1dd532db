"""The pairwise distances of ``scipy.spatial.distance``."""

import math
from collections.abc import Callable

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.array.traced import wrap
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast

_METRICS: dict[str, Callable[[Array], Array]] = {
    "euclidean": lambda gap: np.linalg.norm(gap, axis=-1),
    "sqeuclidean": lambda gap: np.sum(gap * gap, -1),
    "cityblock": lambda gap: np.sum(abs(gap), -1),
    "chebyshev": lambda gap: np.max(abs(gap), -1),
}
"""Each distance, from the differences of the coordinates along the last axis."""


def _cdist(XA: Array, XB: Array, metric: str = "euclidean") -> Array:
    a, b = (wrap(cast(x, float)) for x in (XA, XB))
    if metric not in _METRICS or a.ndim != 2 or a.shape[1:] != b.shape[1:]:
        return NotImplemented
    return _METRICS[metric](a[:, None] - b)


def _pdist(X: Array, metric: str = "euclidean") -> Array:
    points = cast(X, float)
    if metric not in _METRICS or points.ndim != 2:
        return NotImplemented
    first, second = np.triu_indices(len(points), 1)
    return _METRICS[metric](points[first] - points[second])


def _squareform(X: Array, force: str = "no", checks: bool = True) -> Array:
    """Converts between a symmetric matrix and the vector of its entries above the diagonal."""
    x = as_array(X)
    if force == "no" and x.ndim == 2 and x.shape[0] == x.shape[1]:
        if checks:
            require((x == x.T).all() & (np.diagonal(x) == 0).all())
        return x[np.triu_indices(len(x), 1)]
    n = (1 + math.isqrt(1 + 8 * x.size)) // 2
    if force != "no" or x.shape != (n * (n - 1) // 2,):
        return NotImplemented
    places = np.zeros((n, n), int)
    places[np.triu_indices(n, 1)] = 1 + np.arange(x.size)
    return XP.concatenate([np.zeros(1, x.dtype), x])[places + places.T]


ENTRIES: dict[str, Entry] = {
    "scipy.spatial.distance.cdist": _cdist,
    "scipy.spatial.distance.pdist": _pdist,
    "scipy.spatial.distance.squareform": _squareform,
}
