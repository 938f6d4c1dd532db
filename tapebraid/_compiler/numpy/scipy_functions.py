"""The table of SciPy's functions, and its Fourier transforms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy import (
    scipy_distances,
    scipy_linalg,
    scipy_ndimage,
    scipy_signal,
    special,
    splines,
)


def _transform(function: Callable[..., Any], x: Array, *args: Any, **options: Any) -> Array:
    """A function of scipy.fft. Its options `overwrite_x` and `workers` do not change the result."""
    options = {key: x for key, x in options.items() if key not in ("overwrite_x", "workers")}
    return function(x, *args[:3], **options)


SCIPY: dict[str, Entry] = {
    **scipy_distances.ENTRIES,
    **scipy_linalg.ENTRIES,
    **scipy_ndimage.ENTRIES,
    **scipy_signal.ENTRIES,
    **special.ENTRIES,
    **splines.ENTRIES,
    **{
        f"scipy.fft.{name}": partial(_transform, getattr(np.fft, name))
        for name in dir(np.fft)
        if "fft" in name and not name.startswith("_")
    },
}
"""The entry for each function of SciPy. The keys are names, because SciPy may not be installed.

The entry of a method takes the object first. An entry returns NotImplemented for arguments that it
has no rule for.
"""
