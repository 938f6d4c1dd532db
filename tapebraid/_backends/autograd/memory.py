"""Keeps a trace of large arrays small, since fresh memory costs more than the arithmetic on it."""

from typing import Any

import numpy as np

LARGE = 2048
"""From this many entries on, it pays to drop an array that no rule reads."""

_NAN: Any = b"\xff" * 32
"""NaN in any floating type, so that reading an outline by mistake cannot go unnoticed."""


def outline(value: Any) -> Any:
    """For a large array, one of the same shape and dtype that takes no memory; else `value`."""
    if type(value) is np.ndarray and value.size >= LARGE and value.dtype.kind in "fc":
        return np.ndarray(value.shape, value.dtype, _NAN, 0, (0,) * value.ndim)
    return value


def is_outline(value: Any) -> bool:
    return type(value) is np.ndarray and value.base is _NAN
