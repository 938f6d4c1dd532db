"""``x[index]``, whose transpose adds into part of an array."""

from types import EllipsisType, NoneType
from typing import Any

import numpy as np

VIEW = "view"
"""The rule of an index of integers and slices, which reaches no entry twice."""

GATHER = "gather"
"""The rule of any other index."""

_BASIC = frozenset({int, slice, NoneType, EllipsisType, np.int64, np.int32})


def is_basic(index: Any) -> bool:
    """Whether the rule of `index` is `VIEW`."""
    if type(index) is tuple:
        return _BASIC.issuperset(map(type, index))
    return type(index) in _BASIC


def scatter_add(total: Any, index: Any, bar: Any) -> None:
    """``total[index] += bar``, counting an entry as often as `index` names it."""
    if isinstance(index, (list, np.ndarray)) and np.size(index):
        index = np.asarray(index)
        # np.add.at is several times slower than += on whole rows.
        if index.dtype == bool or (total.ndim > 1 and _distinct(index, len(total))):
            total[index] += bar
            return
    np.add.at(total, index, bar)


def _distinct(rows: Any, length: int) -> bool:
    return bool(np.bincount(rows.ravel().astype(np.intp) % length, minlength=1).max() <= 1)
