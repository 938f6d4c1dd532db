"""Checks and defaults of arguments, for use in every layer."""

import math
import numbers
from typing import Any


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`, or an error that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def tolerance(value: Any, name: str) -> float:
    """`value` as a finite float of at least 0, or an error that calls it `name`."""
    if not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}.")
    return float(value)


def byte_count(value: Any, name: str) -> int:
    """`value` as a whole number of bytes, or an error that calls it `name`. It may be infinite."""
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a number of bytes, such as 2e9, or None, not {value!r}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be a positive number of bytes, such as 2e9, not {value}.")
    return int(min(float(value), 2.0**62))


def network(latency: Any, bandwidth: Any) -> tuple[float, float]:
    """The seconds that any message takes and the bytes per second, as floats; or an error."""
    if not (isinstance(latency, numbers.Real) and 0 <= float(latency) < math.inf):
        raise ValueError(f"latency must be seconds, 0 or more, such as 2e-6, not {latency!r}.")
    if not (isinstance(bandwidth, numbers.Real) and float(bandwidth) > 0):
        raise ValueError(f"bandwidth must be bytes per second, such as 1e10, not {bandwidth!r}.")
    return float(latency), float(bandwidth)


class Default:
    """Marks the default of an option, to tell it from an equal value that the user passed."""


def default(plain: Any) -> Any:
    """A copy of `plain` that is also an instance of `Default`.

    It compares and prints like `plain`, so a signature shows the real default. Its attribute
    ``plain`` is the original.
    """
    return type("Default", (type(plain), Default), {"plain": plain})(plain)
