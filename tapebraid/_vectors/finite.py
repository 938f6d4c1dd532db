"""Whether all entries of an array are finite, by the quickest test for its size."""

import cmath
from typing import Any

import numpy as np

_MOST_FOR_BLAS = 8192
"""On longer vectors BLAS wakes its threads, which then keep a core busy for a tenth of a second."""


def all_finite(x: Any) -> bool:
    # A sum of squares is finite only if every entry is. But it may also overflow.
    if x.size <= _MOST_FOR_BLAS and cmath.isfinite(np.vdot(x, x)):
        return True
    return bool(np.isfinite(x).all())
