"""Lifts traced values out of arguments and closures, to become arguments of a primitive."""

import dis
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from tapebraid._traced import is_box

Builder = Callable[[Sequence[Any]], Any]
"""Makes an object again, with the given values in place of those lifted out of it."""

# A closure may hold a large cache, which is too slow to search in every step.
_LARGEST_SEARCHED = 1000


def lift(item: Any) -> tuple[list[Any], Builder]:
    """The traced values and the arrays within `item`, and its builder.

    Arrays are lifted, and closures copied, because a rule may call the function after an array
    has been refilled or a loop variable has moved on.
    """
    values: list[Any] = []
    return values, _lift(item, values, (), True) or (lambda _: item)


def _lift(item: Any, values: list[Any], within: tuple[int, ...], arrays: bool) -> Builder | None:
    """Add what `item` holds to `values`. None if the item itself can be used again."""
    if is_box(item) and not hasattr(item, "shape"):
        item = {key: item[key] for key in item} if hasattr(item, "keys") else _sequence(item)
    if is_box(item) or (arrays and type(item) is np.ndarray and item.dtype.kind in "biufc"):
        index = len(values)
        values.append(item)
        return lambda new: new[index]
    if id(item) in within:
        return None
    within = (*within, id(item))
    if type(item) is FunctionType:
        return _lift_function(item, values, within)
    if type(item) is partial:
        parts = _lift((item.func, item.args, item.keywords), values, within, arrays)
        return parts and (lambda new: _partial(*parts(new)))
    if not isinstance(item, (dict, tuple, list)):
        return None
    keys, children = (
        (list(item), list(item.values())) if isinstance(item, dict) else (None, list(item))
    )
    builders = [_lift(child, values, within, arrays) for child in children]
    if not any(builders):
        return None
    # Keep no traced value alive in the builder.
    slots = [(b, None if b else child) for b, child in zip(builders, children, strict=True)]
    kind: Any = type(item)

    def build(new: Sequence[Any]) -> Any:
        items = [builder(new) if builder else child for builder, child in slots]
        if keys is not None:
            return dict(zip(keys, items, strict=True))
        return kind(*items) if hasattr(kind, "_fields") else kind(items)

    return build


def _lift_function(
    function: FunctionType, values: list[Any], within: tuple[int, ...]
) -> Builder | None:
    code, scope = function.__code__, function.__globals__
    defaults = (function.__defaults__, function.__kwdefaults__)
    build_defaults = _lift(defaults, values, within, False) if any(defaults) else None
    if not function.__closure__ and not build_defaults:
        return None
    cells: list[tuple[Builder | None, CellType]] = []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            content = cell.cell_contents
        except ValueError:  # not assigned yet
            cells.append((None, cell))
            continue
        if name in _assigned(code):
            cells.append((None, cell))
        else:
            # A dict or list may be a cache or a log, to be kept as it is unless it is traced.
            mutable = isinstance(content, (dict, list))
            large = mutable and len(content) > _LARGEST_SEARCHED
            builder = None if large else _lift(content, values, within, not mutable)
            cells.append((builder, CellType(None if builder else content)))

    def build(new: Sequence[Any]) -> Any:
        closure = tuple(CellType(builder(new)) if builder else cell for builder, cell in cells)
        copy = FunctionType(code, scope, closure=closure)
        copy.__defaults__, copy.__kwdefaults__ = build_defaults(new) if build_defaults else defaults
        vars(copy).update(attributes)
        return copy

    attributes = vars(function)
    return build


@lru_cache(maxsize=256)
def _assigned(code: CodeType) -> frozenset[str]:
    """The ``nonlocal`` names that `code` assigns to. Their cells must stay shared."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    return frozenset(own).union(*(_assigned(c) for c in code.co_consts if type(c) is CodeType))


def _sequence(box: Any) -> Any:
    from autograd.builtins import type as type_within

    kind, items = type_within(box), [box[i] for i in range(len(box))]
    return kind(*items) if hasattr(kind, "_fields") else kind(items)


def _partial(function: Callable[..., Any], args: Any, keywords: Any) -> Any:
    return partial(function, *args, **keywords)
