"""Tracks whether a traced array lies in memory as the real one would.

NumPy's `reshape` and `ravel` give a view or a copy, depending on the order in memory, and that
decides what a later write changes. A store is always in C order. NumPy's result is too if all the
arguments were, and in other cases a trace admits that it does not know.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import NUMBERS, Traced, arrays_in


def is_in_rows(x: Any) -> bool:
    """Whether the argument `x` gives NumPy no reason to make a result that is not in C order."""
    if type(x) is Traced:
        if len(x._shape) < 2:
            return True
        if x._cut_from is not None and x.layout_known and is_in_rows(x._cut_from[0]):
            return True  # Slicing keeps the order of the strides.
        if not x.layout_known or x._view is None:
            return x.layout_known
        x = x._view
    elif type(x) in NUMBERS:
        return True
    if isinstance(x, np.ndarray):
        if x.flags.c_contiguous:
            return True
        strides = [abs(stride) for stride, n in zip(x.strides, x.shape, strict=True) if n > 1]
        return strides == sorted(strides, reverse=True)
    if isinstance(x, (tuple, list)):
        return all(map(is_in_rows, x))
    if isinstance(x, str):
        return x not in ("F", "f")
    return isinstance(x, type) or len(getattr(x, "shape", ())) < 2


def laid_out(result: Any, given: Sequence[Any], keeps_order: bool = True) -> Any:
    """Set `layout_known` on a new `result` from the arguments `given`, and return it.

    `keeps_order` says that the function gives a result in C order for arguments in C order.
    """
    if type(result) is not Traced:
        for part in arrays_in(result):
            laid_out(part, given, keeps_order)
        return result
    view = result._view
    if view is None and len(result._shape) < 2:
        return result
    if result._store is None and all(
        x.layout_known and not x._located()[0] for x in arrays_in(given)
    ):
        # NumPy itself has made it from plain arrays, so its layout is the real one.
        return result
    for x in given:
        if x is result:
            return result
        keeps_order = keeps_order and is_in_rows(x)
    result.layout_known = (keeps_order or len(result._shape) < 2) and (
        view is None or view.flags.c_contiguous
    )
    return result
