"""What an experiment observes of a state, in the order of the columns of its data."""

from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from tapebraid._optimize.columns import match
from tapebraid._optimize.observation import select
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree, items_of


def observer(
    observe: Any, columns: Sequence[Hashable], xp: ModuleType
) -> Callable[[Tree, Tree], Data]:
    """An experiment's `observe`, as a function ``(u, p)`` that gives an array like a row of data.

    `columns` are the names of the data's columns, and `xp` is the backend's NumPy module.
    """

    def by_name(names: list[Any], values: list[Any]) -> Any:
        places = match(names, columns, "what is observed")
        return None if places is None else xp.asarray([values[i] for i in places])

    def seen(u: Tree, p: Tree) -> Any:
        if callable(observe) or observe is None:
            whole = u if observe is None else observe(u, p)
            items = items_of(whole) or {}
            if (row := by_name(list(items), list(items.values()))) is not None:
                return row
            if observe is None:
                return select(u, None, batch=False)
            if isinstance(whole, dict):
                raise ValueError(
                    f"observe returns a dict with the keys {list(whole)}, so data needs columns "
                    f"of those names, but has {list(columns) or 'none'}. Or return a list."
                )
            return xp.asarray(whole)
        if isinstance(observe, list) and (state := items_of(u)) is not None:
            values = [select(u, key, batch=False) for key in observe]
            # An index into a named tuple stands for the name of that field.
            fields = None if isinstance(u, dict) else list(state)
            names = [fields[key] if fields and not isinstance(key, str) else key for key in observe]
            row = by_name(names, values)
            return xp.asarray(values) if row is None else row
        return select(u, xp.asarray(observe) if isinstance(observe, list) else observe, batch=False)

    return seen


def check_observed(seen: Data, data: Data) -> None:
    if np.asarray(seen).dtype.kind not in "biuf":
        raise TypeError(f"observe must give a real number, or a list or array of them, not {seen}.")
    ours, theirs = data.shape[1:], np.shape(seen)
    if theirs != ours and {ours, theirs} != {(), (1,)}:
        raise ValueError(
            f"A row of data has shape {ours}, but what is observed of the state has shape "
            f"{theirs}. Give data one row for each time, and let observe pick what was measured."
        )
