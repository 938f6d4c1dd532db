"""The matrix exponential, and its derivative in terms of itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._extras import require


def expm(a: NDArray[Any]) -> NDArray[Any]:
    """The exponential of each matrix in a stack (..., n, n); NaN for one that is not finite."""
    linalg = require("scipy.linalg", "scipy", "tb.linalg.expm")
    finite = np.isfinite(a).all(axis=(-2, -1), keepdims=True)
    return np.where(finite, linalg.expm(np.where(finite, a, 0)), np.nan)


def frechet(xp: Any, expm: Callable[[Any], Any], a: Any, da: Any, held: Any) -> Any:
    """The Fréchet derivative of `expm` along `da`: the upper right block of exp [[A, dA], [0, A]].

    The error of an exponential grows with the norm of the matrix, so dA is scaled to 1 first. The
    scale is taken from `held`, which is the value of `da` detached from any differentiation.
    """
    n, size = a.shape[-1], np.max(abs(held), (-2, -1), keepdims=True)
    size = np.where(size > np.finfo(size.dtype).tiny, size, 1)
    rows = [xp.concatenate(pair, -1) for pair in ([a, da / size], [np.zeros(a.shape, a.dtype), a])]
    return expm(xp.concatenate(rows, -2))[..., :n, n:] * size
