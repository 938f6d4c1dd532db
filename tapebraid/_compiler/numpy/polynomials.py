"""The series of np.polynomial, evaluated at traced values."""

from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.ir.types import Array


def _evaluate(series: Any, arg: Array) -> Array:
    """Map the domain to the window, and call a function such as `chebval`, which can be traced."""
    offset, scale = series.mapparms()
    return call(series._val, offset + scale * as_array(arg), series.coef)


_CLASSES = "Polynomial Chebyshev Legendre Laguerre Hermite HermiteE"
POLYNOMIALS: dict[str, Entry] = {
    f"{getattr(np.polynomial, name).__module__}.{name}.__call__": _evaluate
    for name in _CLASSES.split()
}
"""The entry for a call of each kind of series, by name. It takes the series first."""
