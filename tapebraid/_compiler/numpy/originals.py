"""Keeps functions that a trace writes in other terms faithful to NumPy's originals.

In an eager trace the values are known, so the original is called too. It raises its own errors, so
that a handler in the user's function is taken. Its result replaces the trace's own where the two
differ by round-off, so that the trace takes the same branches as the plain function.

A symbolic trace can do neither. It records a fault where the original might raise an error.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.convert import values_of
from tapebraid._compiler.array.dispatch import FUNCTIONS, by_entry
from tapebraid._compiler.array.traced import Traced, traced
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.primitives.elementwise import Alias

_ROUNDING_OTHERWISE = """mean var std average prod cumsum cumprod dot vdot inner tensordot einsum
convolve correlate interp linspace quantile percentile median sinc sort"""
"""The functions whose entries may round differently from NumPy."""
_FAILING = "solve inv cholesky eigh eigvalsh eig eigvals svd pinv lstsq"
"""The functions of np.linalg that raise a LinAlgError where their entries give NaN."""


def as_original(
    original: Callable[..., Any], restatement: Callable[..., Any], *args: Any, **options: Any
) -> Any:
    """``restatement(*args, **options)``, with the errors and the last digits of the `original`."""
    trace = current.get(None)
    try:
        given = None if trace is None or trace.symbolic else values_of((args, options))
    # This is inside the equation of a solve, whose unknown has no value.
    except LookupError:
        given = None
    if trace is None or given is None:
        return by_entry(restatement, args, options)
    expected = original(*given[0], **given[1])
    with trace.internal_arithmetic():
        result = by_entry(restatement, args, options)
    if type(result) is not Traced or not result.varies or np.shape(expected) != result.shape:
        return result
    node, value = result.node, np.asarray(expected)
    if value.dtype != node.dtype or value.tobytes() == node.value.tobytes():
        return result
    with np.errstate(all="ignore"):
        if not _is_round_off(value - node.value, value, given[0]):
            # A real difference must not be covered up. It comes to light when the whole trace is
            # compared with a plain call of the user's function.
            return result
    new = traced(Node(Alias(None), (node,), node.shape, node.dtype, value), weak=result.weak)
    new.layout_known = result.layout_known
    return new


def from_scipy(name: str) -> Any:
    """A function such as "linalg.solve". SciPy is optional, so it is imported only when needed."""
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(f"scipy.{module}"), function)


def as_in_scipy(name: str, restatement: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`as_original` for the function of SciPy that has this `name`."""
    return as_original(from_scipy(name), restatement, *args, **options)


def _is_round_off(difference: Any, value: Any, args: Any) -> bool:
    """Whether `difference` is small beside the result or the arguments, as terms may have
    cancelled.
    """
    numbers = [x for x in args if isinstance(x, (np.ndarray, np.generic, float))]
    scale = max(np.max(np.abs(x), initial=0) for x in (value, *numbers))
    return bool(np.max(abs(difference)) <= np.sqrt(np.finfo(value.dtype).eps) * scale)


def may_fail(
    original: Callable[..., Any], restatement: Callable[..., Any], *args: Any, **options: Any
) -> Any:
    """Like `as_original`, for an `original` that raises where the `restatement` gives NaN."""
    trace = current.get()
    if not (trace.symbolic and trace.in_user_code):
        return as_original(original, restatement, *args, **options)
    with trace.internal_arithmetic():
        result = by_entry(restatement, args, options)
    if type(first := result[0] if isinstance(result, tuple) else result) is Traced:
        require(np.isfinite(first))
    return result


def hold_to_originals() -> None:
    """Wrap the entries of the functions that are listed above. The table must be full by now."""
    for wrapper, module, names in (
        (as_original, np, _ROUNDING_OTHERWISE),
        (as_original, np.linalg, "norm det"),
        (may_fail, np.linalg, _FAILING),
    ):
        for function in (getattr(module, name) for name in names.split()):
            FUNCTIONS[function] = partial(wrapper, function, FUNCTIONS[function])
