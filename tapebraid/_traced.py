"""Recognises the values of autograd and JAX without importing either."""

import sys
from typing import Any

import numpy as np

PLAIN = frozenset({np.ndarray, float, int, complex, np.float64, np.float32, np.complex128})


def is_box(value: Any) -> bool:
    """Whether autograd is tracing `value`."""
    if type(value) in PLAIN:
        return False
    return isinstance(value, getattr(sys.modules.get("autograd.tracer"), "Box", ()))


def is_jax(value: Any) -> bool:
    """Whether `value` is a JAX array, traced or not."""
    if type(value) in PLAIN:
        return False
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def is_traced(value: Any) -> bool:
    """Whether autograd or JAX is tracing `value`."""
    if type(value) in PLAIN:
        return False
    return is_box(value) or isinstance(value, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def hides_traced(value: Any) -> bool:
    """Whether `value` is a list, tuple or array of objects with a traced value inside."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    return isinstance(value, (list, tuple)) and any(is_traced(v) or hides_traced(v) for v in value)
