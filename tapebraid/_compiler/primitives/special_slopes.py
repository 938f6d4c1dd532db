"""The derivatives of SciPy's special functions that take more than a short formula."""

import importlib
import math
from typing import NoReturn

import numpy as np

from tapebraid._compiler.ir.types import Array
from tapebraid._errors import AdjointError

ROOT_PI = math.sqrt(math.pi)


def special(name: str, *args: Array) -> Array:
    """Call the function `name` of scipy.special, which is imported only when it is needed."""
    return getattr(importlib.import_module("scipy.special"), name)(*args)


def by_order(z: Array, order: Array, x: Array) -> NoReturn:
    raise AdjointError(
        "Cannot differentiate a Bessel or zeta function of scipy.special by its order, which "
        "depends on u or p. Give a constant order, or give your function an adjoint with "
        "def_adjoint."
    )


def real_only(name: str, x: Array) -> Array:
    """`x`, for a rule of the function `name` that does not hold for complex values."""
    if x.dtype.kind == "c":
        raise AdjointError(
            f"Cannot differentiate scipy.special.{name} at a complex value. Give it a real one, or "
            "give your function an adjoint with def_adjoint."
        )
    return x


def neighbours(name: str, sign: int, order: Array, x: Array) -> Array:
    """(Cᵥ₋₁(x) ± Cᵥ₊₁(x)) / 2, by which the Bessel function C of this `name` is differentiated.

    Unlike the forms with ν Cᵥ(x) / x, it holds at zero, and so do its own derivatives.
    """
    return (special(name, order - 1, x) + sign * special(name, order + 1, x)) / 2


def exprel_slope(z: Array, x: Array) -> Array:
    """(eˣ - z) / x. That cancels near zero, where the Taylor series takes its place."""
    is_small = abs(x) < 0.5
    near: Array = np.where(is_small, x, 0)
    series = 0.0
    for n in reversed(range(16)):
        series = series * near + (n + 1) / math.factorial(n + 2)
    return np.where(is_small, series, (np.exp(x) - z) / np.where(is_small, 1, x))


def erfcx_slope(z: Array, x: Array) -> Array:
    """2 x z - 2 / √π, whose terms cancel for large x.

    There z = 1 / (√π (x + r)), with the continued fraction r = ½ / (x + 1 / (x + ³⁄₂ / (x + …))).
    So the slope is -2 r z.
    """
    is_large = np.real(x) > 6
    far: Array = np.where(is_large, x, 6)
    rest = 0.0
    for n in range(20, 0, -1):
        rest = (n / 2) / (far + rest)
    return np.where(is_large, -2 * rest * z, 2 * x * z - 2 / ROOT_PI)
