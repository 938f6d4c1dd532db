"""A function with copies of the arrays that it reads.

Autograd's rules hold on to the arrays of a call, whose owner may refill them before the reverse
pass.
"""

import copy
import operator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from tapebraid._compiler.ir.locations import is_library

_MOST_SEARCHED = 1000
"""Items of a container, which may be a large cache."""


def snapshot(value: Any) -> Any:
    """`value` with its own arrays. Whatever holds no array stays the object that it is."""
    seen: dict[int, tuple[Any, Any]] = {}

    def one(x: Any) -> Any:
        if id(x) not in seen:
            seen[id(x)] = x, x  # until it is copied, for what refers to itself
            seen[id(x)] = x, _copied(x, one)
        return seen[id(x)][1]

    return one(value)


def _copied(x: Any, one: Any) -> Any:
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
        with suppress(Exception):  # not all can be copied
            other = copy.copy(x)
            vars(other).update(one(vars(x)))
            return other
    return x


def _function(f: FunctionType, one: Any) -> FunctionType:
    def cell(old: CellType) -> CellType:
        with suppress(ValueError):  # not assigned yet
            if one(old.cell_contents) is not old.cell_contents:
                return CellType(one(old.cell_contents))
        return old

    names = f.__globals__
    read = {name: names[name] for name in _names(f.__code__) if name in names}
    if one(read) is not read:
        names = names | one(read)
    closure = tuple(map(cell, f.__closure__ or ()))
    twin = FunctionType(f.__code__, names, f.__name__, one(f.__defaults__), closure)
    twin.__kwdefaults__, twin.__dict__ = one(f.__kwdefaults__), f.__dict__
    return twin


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if type(c) is CodeType))
