"""What the models share."""

from numbers import Integral
from typing import Any

import numpy as np

from tapebraid._extras import require

Array = Any
"""A number or an array, plain or traced by a backend."""


def grid(end: float, steps: int) -> Array:
    """The times of `steps` equal steps from 0 to `end`."""
    if isinstance(steps, bool) or not isinstance(steps, Integral):
        raise TypeError(f"steps must be an integer, got {steps!r}")
    if steps < 1:
        raise ValueError(f"steps must be at least 1, got {steps}")
    return np.linspace(0.0, end, steps + 1)


def autograd_numpy(model: str) -> Any:
    """The module `autograd.numpy`, which a model loads only when it is built."""
    return require("autograd.numpy", "autograd", f"The {model} model")
