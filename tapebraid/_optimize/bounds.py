"""The forms that bounds may take, read into a lower and an upper array for each leaf of p."""

from typing import Any

import numpy as np

from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Structure, Tree, flatten, items_of

Limits = list[Data]
"""For each leaf, an array of shape (2, ...): its lower and its upper bounds."""

_FORMS = (
    "Give (lower, upper), each None, a number or shaped like p; a list with a pair "
    "(lower, upper) for each entry; or, for a dict p, a dict of these for some of its keys."
)


class _UnreadableBounds(Exception):
    """The bounds cannot be read in the way that was tried."""


def read_bounds(bounds: Any, p: Tree) -> Limits:
    try:
        return _read(bounds, p, "p")
    except _UnreadableBounds as error:
        raise ValueError(f"bounds do not fit p: {error}. {_FORMS}") from None


def _read(bounds: Any, p: Tree, path: str) -> Limits:
    if p is None:  # A static part of p has no entries.
        return []
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = tuple(np.squeeze(side) for side in (bounds.lb, bounds.ub))
    if _by_name(bounds, p):
        parts = _parts(bounds, p, path)
        return [limits for part in parts for limits in _read(*part)]
    if not (isinstance(bounds, (tuple, list)) or np.ndim(bounds)):
        raise _UnreadableBounds(f"{path} has {bounds!r} in place of a pair")
    if len(bounds) != 2:
        return _by_entry(bounds, p, path)
    try:
        by_entry = _by_entry(bounds, p, path)
    except _UnreadableBounds:
        return _by_side(bounds, p, path)
    try:
        by_side = _by_side(bounds, p, path)
    except _UnreadableBounds:
        return by_entry
    # Two pairs for two entries: the brackets tell which is meant, as they do in SciPy.
    inner = {isinstance(item, tuple) for item in bounds if item is not None}
    if isinstance(bounds, tuple) and inner == {False}:
        return by_side
    if (isinstance(bounds, list) and inner == {True}) or all(
        map(np.array_equal, by_entry, by_side)
    ):
        return by_entry
    raise ValueError(
        f"The bounds {bounds!r} of {path} can be read in two ways. Write "
        "([lower, lower], [upper, upper]) or [(lower, upper), (lower, upper)]."
    )


def _by_side(bounds: Any, p: Tree, path: str) -> Limits:
    """Read bounds of the form (lower, upper)."""
    sides = _side(bounds[0], p, path, -np.inf), _side(bounds[1], p, path, np.inf)
    return [np.stack(pair) for pair in zip(*sides, strict=True)]


def _by_entry(bounds: Any, p: Tree, path: str) -> Limits:
    """Read bounds of the form [(lower, upper), ...], with a pair for each entry."""
    if items_of(p) is not None:
        return [limits for part in _parts(bounds, p, path) for limits in _read(*part)]
    pairs = np.array(bounds, object)
    if pairs.shape != (np.size(p), 2):
        raise _UnreadableBounds(
            f"{path} has {np.size(p)} entries, but its bounds have shape {pairs.shape}"
        )
    return _by_side([side.reshape(np.shape(p)) for side in pairs.T], p, path)


def _side(side: Any, p: Tree, path: str, absent: float) -> list[Data]:
    """One array for each leaf of `p`. A number or None stands for a whole subtree."""
    if p is None:
        return []
    if items_of(p) is not None and (items_of(side) is not None or np.ndim(side)):
        return [array for part in _parts(side, p, path) for array in _side(*part, absent)]
    try:
        values = np.asarray(side)
        if values.dtype == object:
            values = np.where(values == np.array(None), absent, values).astype(float)
        values = values.astype(float, casting="same_kind")
        return [np.broadcast_to(values, np.shape(leaf)) for leaf in flatten(p)[0]]
    except (TypeError, ValueError):
        raise _UnreadableBounds(
            f"{path} has shape {np.shape(p)}, but a bound of it is {side!r}"
        ) from None


def _by_name(given: Any, p: Tree) -> bool:
    """Whether `given` is a dict, or an object of the class of `p` with named fields."""
    is_record = type(given) is type(p) and type(p) not in (tuple, list)
    return isinstance(given, dict) or (is_record and items_of(p) is not None)


def _parts(given: Any, p: Tree, path: str) -> list[tuple[Any, Tree, str]]:
    """For each child of `p`: its part of `given`, the child itself, and its path."""
    items, structure = items_of(p) or {}, Structure.of(p)
    if _by_name(given, p) and (structure.named or type(given) is type(p)):
        parts = items_of(given) or {}
        if unknown := [key for key in parts if key not in items]:
            raise _UnreadableBounds(
                f"they name {unknown}, but the keys of {path} are {list(items)}"
            )
    elif (
        isinstance(given, dict) or not isinstance(p, (tuple, list)) or not hasattr(given, "__len__")
    ):
        raise _UnreadableBounds(
            f"{path} is a {type(p).__name__}, but has a {type(given).__name__} of bounds"
        )
    elif len(given) != len(p):
        raise _UnreadableBounds(f"{path} has {len(p)} items, but {len(given)} bounds")
    else:
        parts = dict(zip(items, given, strict=True))
    return [(parts.get(key), item, path + structure.path_to(key)) for key, item in items.items()]
