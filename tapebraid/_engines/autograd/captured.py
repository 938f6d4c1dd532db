"""Copies a function together with the arrays that it reads from closures, globals and attributes.

Autograd's rules keep references to the arrays of a call. If the user refills one of these as a
buffer before the reverse pass, the derivative would silently be wrong.
"""

import copy
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from tapebraid._compiler.ir.locations import is_library, nested_code

_MOST_SEARCHED = 1000
"""A container with more items than this is taken for a cache, and is not searched for arrays."""


def snapshot(value: Any) -> Any:
    """A copy of `value` that shares no array with it. Parts that hold no array are not copied."""
    seen: dict[int, tuple[Any, Any]] = {}

    def one(x: Any) -> Any:
        if id(x) not in seen:
            # The first entry ends the recursion if x refers to itself. Keeping x keeps its id
            # unique.
            seen[id(x)] = x, x
            seen[id(x)] = x, _copied(x, one)
        return seen[id(x)][1]

    return one(value)


def _copied(x: Any, one: Callable[[Any], Any]) -> Any:
    """`x` with `one` applied to each of its parts, or `x` itself if that changes none."""
    kind = type(x)
    if kind is np.ndarray:
        return x.copy()
    if isinstance(x, (tuple, list, dict)) and len(x) <= _MOST_SEARCHED:
        old = list(x.values() if isinstance(x, dict) else x)
        new = list(map(one, old))
        if all(map(operator.is_, old, new)):
            return x
        if not isinstance(x, dict):
            return kind(*new) if hasattr(x, "_fields") else kind(new)
        twin = copy.copy(x)
        twin.update(zip(x, new, strict=True))
        return twin
    if kind is partial:
        return partial(one(x.func), *one(x.args), **one(x.keywords))
    if kind is MethodType:
        return MethodType(one(x.__func__), one(x.__self__))
    if kind is FunctionType and not is_library(x.__globals__.get("__name__")):
        return _function(x, one)
    is_users = kind is SimpleNamespace or not is_library(kind.__module__)
    if is_users and hasattr(x, "__dict__") and one(vars(x)) is not vars(x):
        # A class may refuse to be copied with any error. Its instance is then shared.
        with suppress(Exception):
            other = copy.copy(x)
            vars(other).update(one(vars(x)))
            return other
    return x


def _function(f: FunctionType, one: Callable[[Any], Any]) -> FunctionType:
    def cell(old: CellType) -> CellType:
        # The cell is empty if its variable has not been assigned yet.
        with suppress(ValueError):
            if one(old.cell_contents) is not old.cell_contents:
                return CellType(one(old.cell_contents))
        return old

    names = f.__globals__
    read = {x: names[x] for code in nested_code(f.__code__) for x in code.co_names if x in names}
    if one(read) is not read:
        names = names | one(read)
    closure = tuple(map(cell, f.__closure__ or ()))
    twin = FunctionType(f.__code__, names, f.__name__, one(f.__defaults__), closure)
    twin.__kwdefaults__, twin.__dict__ = one(f.__kwdefaults__), f.__dict__
    return twin
