"""Tables whose columns have names, and the errors of the values in a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tapebraid._vectors.space import Data


def columns_of(table: Any) -> list[tuple[Any, Any]] | None:
    """The names and columns of a DataFrame, a structured array or a dict; else None."""
    if isinstance(table, Mapping) or (hasattr(table, "iloc") and table.ndim == 2):
        return list(table.items())
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in names]
    return None


def column_names(table: Any) -> list[Any]:
    return [name for name, _ in columns_of(table) or ()]


def match(names: Sequence[Any], columns: Sequence[Any], subject: str) -> list[int] | None:
    """For each of the data's `columns`, its place among the `names` of `subject`.

    None if the names do not settle it, and positions count. Only a string is a name, because the
    columns of a DataFrame are numbered by default.
    """
    shared = [column for column in columns if isinstance(column, str) and column in names]
    if not shared:
        return None
    if len(shared) == len(columns):
        in_order = list(names) == list(columns)  # This allows for names that repeat.
        return [i if in_order else names.index(x) for i, x in enumerate(columns)]
    if all(i < len(names) and names[i] == x for i, x in enumerate(columns) if x in shared):
        return None
    raise ValueError(
        f"The columns of data are {list(columns)}, but {subject} has the names {list(names)}, "
        "which match them only in part and in another order. Use the same names in both."
    )


def aligned(
    given: Any, subject: str, columns: Sequence[Any], aliases: Sequence[Any] = ()
) -> list[Any] | None:
    """The value or the column of `given` for each of the data's `columns`, if it names them.

    `aliases` are other names for the same columns. None means that `given` is taken as an array.
    """
    is_series = hasattr(given, "iloc") and given.ndim == 1
    items = list(given.items()) if is_series else columns_of(given) or []
    names = [name for name, _ in items]
    places = match(names, columns, subject) or match(names, aliases, subject)
    if places is not None:
        return [items[i][1] for i in places]
    if not isinstance(given, Mapping):
        return [column for _, column in items] if items and not hasattr(given, "iloc") else None
    if not names or names != list(columns):
        raise ValueError(
            f"{subject} has the names {names}, but the columns of data have "
            f"{list(columns) or 'none'}. Use the same names in both, or give {subject} as an array."
        )
    return [column for _, column in items]


def spread(shape: tuple[int, ...], data: Data, subject: str) -> Data:
    """For each value of `data`, its place in a flattened array of `shape` that is broadcast."""
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    if places.size == data.size == len(data):  # A flat array may stand for a column.
        return places.reshape(data.shape)
    try:
        return np.broadcast_to(places, data.shape)
    except ValueError:
        remedy = f"For one to each time, add an axis: {subject}[:, None]."
        if shape in [(n, n) for n in (len(data), data[0].size, data.size)]:
            remedy = (
                "A covariance matrix, or its inverse, is not supported: errors are taken to be "
                "independent. To ignore the correlations in a covariance matrix C, take "
                "np.sqrt(np.diag(C)) as the standard deviations."
            )
        raise ValueError(
            f"The shape {shape} of {subject} does not broadcast against data of shape "
            f"{data.shape}. {remedy}"
        ) from None
