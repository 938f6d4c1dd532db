"""TODO"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._compiler.array.store import Store
from tapebraid._compiler.ir.core import constant
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.static_gather import positions


def base_of(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def new_overlay(base: Any) -> Store:
    """From now on, a store holds the entries of this plain array."""
    if id(base) in current.get().exposed:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Take "
            "a copy of that array with np.array first"
        )
    store = Store(constant(base.ravel("K")))
    current.get().overlays[id(base)] = base, store
    return store


def expose(values: Sequence[Any]) -> None:
    """Note the plain arrays among what the function has passed to a library."""
    for base in (base_of(x) for x in values if type(x) is np.ndarray):
        current.get().exposed[id(base)] = base


def is_view(result: Any, array: Any) -> bool:
    if isinstance(result, (list, tuple)):
        return all(is_view(part, array) for part in result)
    return type(result) is np.ndarray and np.may_share_memory(result, array)


def places_in(base: Any, view: Any) -> Any:
    """Where in the memory of `base` each entry of `view` lies."""
    if not base.flags.forc or base.dtype != view.dtype:
        raise Untraceable("it writes to an array that shares memory with one of another layout")
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    strides = [stride // base.itemsize * 8 for stride in view.strides]
    return as_strided(positions((base.size,))[start:], view.shape, strides, writeable=False)
