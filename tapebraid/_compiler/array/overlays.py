"""Lets a plain NumPy array take traced values.

A function may write a traced value into an array from ``np.zeros``, whose memory can hold only
numbers. From then on a `Store`, called its overlay, holds the entries of that memory, and all views
of the array read and write the overlay.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._compiler.array.store import Store
from tapebraid._compiler.ir.core import constant
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import NDArray


def base_of(array: NDArray) -> Any:
    """The array that owns the memory of `array`."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def new_overlay(base: NDArray) -> Store:
    """Make the store that holds the entries of `base` from now on, in their order in memory."""
    if id(base) in current.get().exposed:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Take "
            "a copy of that array with np.array first"
        )
    store = Store(constant(base.ravel("K")))
    current.get().overlays[id(base)] = base, store
    return store


def expose(values: Sequence[Any]) -> None:
    """Note the plain arrays among the arguments that the function passes to a library.

    The function holds these unwrapped, so it would read their memory and miss an overlay.
    """
    for base in (base_of(x) for x in values if type(x) is np.ndarray):
        current.get().exposed[id(base)] = base


def is_view(result: Any, array: NDArray) -> bool:
    """Whether `result`, or each array in a list of results, shares memory with `array`."""
    if isinstance(result, (list, tuple)):
        return all(is_view(part, array) for part in result)
    return type(result) is np.ndarray and np.may_share_memory(result, array)


def places_in(base: NDArray, view: NDArray) -> Any:
    """For each entry of `view`, its flat position in the memory of `base`."""
    if not base.flags.forc or base.dtype != view.dtype:
        raise Untraceable("it writes to an array that shares memory with one of another layout")
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    strides = [stride // base.itemsize * 8 for stride in view.strides]
    return as_strided(positions((base.size,))[start:], view.shape, strides, writeable=False)
