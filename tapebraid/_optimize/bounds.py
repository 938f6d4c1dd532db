"""The forms that bounds may take, read into a lower and an upper array for each leaf of p."""

from typing import Any

import numpy as np

from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree, flatten

Limits = list[Data]
"""For each leaf, an array of shape (2, ...): its lower and its upper bounds."""

_FORMS = (
    "Give (lower, upper), each None, a number or shaped like p; a list with a pair "
    "(lower, upper) for each entry; or, for a dict p, a dict of these for some of its keys."
)


class _Misfit(Exception):
    """The bounds cannot be read in the way that was tried."""


def read_bounds(bounds: Any, p: Tree) -> Limits:
    try:
        return _read(bounds, p, "p")
    except _Misfit as error:
        raise ValueError(f"bounds do not fit p: {error}. {_FORMS}") from None


def _read(bounds: Any, p: Tree, path: str) -> Limits:
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = tuple(np.squeeze(side) for side in (bounds.lb, bounds.ub))
    if isinstance(bounds, dict):
        parts = _parts(bounds, p, path)
        return [limits for part in parts for limits in _read(*part)]
    if not (isinstance(bounds, (tuple, list)) or np.ndim(bounds)):
        raise _Misfit(f"{path} has {bounds!r} in place of a pair")
    if len(bounds) != 2:
        return _by_entry(bounds, p, path)
    try:
        by_entry = _by_entry(bounds, p, path)
    except _Misfit:
        return _by_side(bounds, p, path)
    try:
        by_side = _by_side(bounds, p, path)
    except _Misfit:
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
    """(lower, upper)"""
    sides = _side(bounds[0], p, path, -np.inf), _side(bounds[1], p, path, np.inf)
    return [np.stack(pair) for pair in zip(*sides, strict=True)]


def _by_entry(bounds: Any, p: Tree, path: str) -> Limits:
    """[(lower, upper), ...]"""
    if isinstance(p, (dict, tuple, list)):
        return [limits for part in _parts(bounds, p, path) for limits in _read(*part)]
    pairs = np.array(bounds, object)
    if pairs.shape != (np.size(p), 2):
        raise _Misfit(f"{path} has {np.size(p)} entries, but its bounds have shape {pairs.shape}")
    return _by_side([side.reshape(np.shape(p)) for side in pairs.T], p, path)


def _side(side: Any, p: Tree, path: str, absent: float) -> list[Data]:
    """One array for each leaf of `p`. A number or None stands for a whole subtree."""
    if isinstance(p, (dict, tuple, list)) and (
        isinstance(side, (dict, tuple, list)) or np.ndim(side)
    ):
        return [array for part in _parts(side, p, path) for array in _side(*part, absent)]
    try:
        values = np.asarray(side)
        if values.dtype == object:
            values = np.where(values == np.array(None), absent, values).astype(float)
        values = values.astype(float, casting="same_kind")
        return [np.broadcast_to(values, np.shape(leaf)) for leaf in flatten(p)[0]]
    except (TypeError, ValueError):
        raise _Misfit(f"{path} has shape {np.shape(p)}, but a bound of it is {side!r}") from None


def _parts(given: Any, p: Tree, path: str) -> list[tuple[Any, Tree, str]]:
    """Each child of `p`, between its part of `given` and its path."""
    if isinstance(given, dict) and isinstance(p, dict):
        if unknown := [key for key in given if key not in p]:
            raise _Misfit(f"they name {unknown}, but the keys of {path} are {list(p)}")
        return [(given.get(key), p[key], f"{path}[{key!r}]") for key in p]
    if isinstance(given, dict) or isinstance(p, dict):
        raise _Misfit(f"{path} is a {type(p).__name__}, but has a {type(given).__name__} of bounds")
    if len(given) != len(p):
        raise _Misfit(f"{path} has {len(p)} items, but {len(given)} bounds")
    return [(given[i], p[i], f"{path}[{i}]") for i in range(len(p))]
