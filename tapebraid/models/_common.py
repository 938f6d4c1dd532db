"""What the models share."""

import importlib
from numbers import Integral
from typing import Any

import numpy as np

Array = Any
"""A number or an array, plain or traced by a backend."""


def grid(end: float, steps: int) -> Array:
    """The times of `steps` equal steps from 0 to `end`."""
    if isinstance(steps, bool) or not isinstance(steps, Integral):
        raise TypeError(f"steps must be an integer, got {steps!r}")
    if steps < 1:
        raise ValueError(f"steps must be at least 1, got {steps}")
    return np.linspace(0.0, end, steps + 1)


def array_library() -> Any:
    """``autograd.numpy`` if it is installed, so that ``autograd.grad`` works too; else NumPy."""
    try:
        return importlib.import_module("autograd.numpy")
    except ImportError:
        return np
