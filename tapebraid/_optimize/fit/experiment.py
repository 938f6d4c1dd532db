"""Measurements as users have them, and as a fit needs them."""

import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._errors import TapebraidError
from tapebraid._optimize.columns import column_names, columns_of, spread
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import has_own_meaning, is_setting, kind_of
from tapebraid._vectors.tree import Tree, tree_map


@dataclass(eq=False, repr=False)
class Experiment:
    """One run of a model and what was measured in it. `fit` checks it, and names it in errors.

    Each function may return a list of numbers. The arguments are kept as attributes.

    Parameters
    ----------
    u0 : state, or callable ``p -> state``
        The state at `start`. A flat list of numbers is an array.
    times : array_like of shape (m,)
        In any order, and they may repeat.
    data : array_like of shape (m, ...)
        A row for each time, shaped like what is observed. NaN or a blank is a missing value.
        The columns of a DataFrame, a structured array or a dict are matched by name with what is
        observed, where that has names too.
    observe : optional
        None is the whole state; an index, a slice, a list of indices or a key picks a part.
        Otherwise a function ``(u, p)`` of one state.
    sigma : array_like, or callable ``p -> array_like``, optional
        Standard deviations, broadcast against `data`, or named like its columns.
    start : float
    breaks : array_like
        Further times that the grid must hold, such as those of doses.
    fixed : dict, optional
        This experiment's conditions, which all functions see as entries of a dict `p`.
    """

    u0: Any
    times: Any
    data: Any
    _: KW_ONLY
    observe: Any = None
    sigma: Any = None
    start: float = 0.0
    breaks: Any = ()
    fixed: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        # Keep copies, since a loop that makes several experiments may reuse its arrays.
        for name in ("u0", "times", "data", "sigma", "breaks"):
            if isinstance(value := getattr(self, name), (list, dict)) or hasattr(value, "shape"):
                setattr(self, name, deepcopy(value))
        if isinstance(fixed := named(self.fixed), Mapping):
            self.fixed = dict(fixed)

    def __repr__(self) -> str:
        conditions = f", with {self.fixed}" if self.fixed else ""
        return f"<Experiment: {np.size(self.times)} times from t = {self.start}{conditions}>"


class Measurements:
    """An experiment's numbers, checked and in double precision."""

    start: float
    data: Data
    """A row for each of the user's times, with NaN for a missing value."""
    columns: list[Hashable]
    """The names of the columns of `data`, if it has any."""
    present: NDArray[np.bool_]
    """Which values of `data` are not missing."""
    rows: NDArray[np.bool_]
    """Which rows of `data` hold at least one value."""
    times: Data
    """The times of those rows."""
    breaks: Data

    def __init__(self, experiment: Experiment) -> None:
        start = numbers(experiment.start, "start")
        if start.shape or not np.isfinite(start):
            raise ValueError(f"start must be a finite number, not {experiment.start!r}.")
        self.start = float(start)
        times, self.data = flat(experiment.times, "times"), numbers(experiment.data, "data")
        self.data, self.columns = np.atleast_1d(self.data), column_names(experiment.data)
        if len(self.data) != len(times):
            raise ValueError(
                f"data must have a row for each of the {len(times)} times, but has shape "
                f"{self.data.shape}. Time is its first axis."
            )
        if np.isinf(self.data).any():
            raise ValueError("data holds infinity. Mark a missing value with NaN.")
        self.present = ~np.isnan(self.data)
        if not self.present.any():
            raise ValueError("data holds no value that is not missing, so there is nothing to fit.")
        self.rows = np.asarray(self.present.reshape(len(times), -1).any(axis=1))
        self.times = self.checked(np.where(self.rows, times, self.start), "times")[self.rows]
        self.breaks = flat(experiment.breaks, "breaks")
        if np.isnan(self.breaks).any():
            raise ValueError(f"breaks must be times, but one is missing: {self.breaks}.")

    def checked(self, times: Data, name: str) -> Data:
        early = times < self.start - 4 * np.spacing(abs(self.start))
        if (wrong := np.flatnonzero(early | ~np.isfinite(times))).size:
            raise ValueError(
                f"{name}[{wrong[0]}] is {times[wrong[0]]}, but must be a finite time from "
                f"start={self.start} on."
            )
        return times

    def spread(self, shape: tuple[int, ...]) -> Data:
        """For each value that is present, its flat index in a `sigma` of this shape."""
        return np.asarray(spread(shape, self.data, "sigma")[self.present])


def named(given: Any) -> Any:
    """A pandas Series whose index holds names, such as a row of a table, as a dict."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    return given.to_dict() if is_series and all(isinstance(x, str) for x in given.index) else given


def flat(given: Any, name: str) -> Data:
    """A number, a row or a column of numbers, as a vector."""
    if isinstance(given, Mapping):
        raise TypeError(f"{name} must be a list or an array, not a dict.")
    array = numbers(given, name)
    if array.ndim > 1 and array.size != len(array):
        raise ValueError(f"{name} must be a flat list or array, but has shape {array.shape}.")
    return array.ravel()


def numbers(given: Any, name: str) -> Data:
    """A list, an array or a pandas object in double precision, with NaN for what is blank."""
    if columns := columns_of(given):
        parts = [np.atleast_1d(numbers(x, f"{name}[{key!r}]")) for key, x in columns]
        if len(shapes := {part.shape for part in parts}) > 1:
            raise ValueError(
                f"The columns of {name} must be of one shape, but have {sorted(shapes)}. Fill "
                "them with NaN."
            )
        return np.stack(parts, axis=1)
    try:
        array = np.asarray(list(given) if isinstance(given, (set, Iterator)) else given)
    except ValueError:
        raise ValueError(f"The rows of {name} must be of one length. Fill them with NaN.") from None
    if array.dtype.kind not in "biufOU":
        raise TypeError(
            f"{name} must hold real numbers, not {array.dtype} values. Give a time as a number in "
            "the model's unit, and a complex value as two real ones."
        )
    blank = np.broadcast_to(np.ma.getmask(given), array.shape)
    if array.dtype.kind in "biu" or array.dtype == float:
        return np.where(blank, np.nan, array)
    # Each entry is converted by way of its text. That reads strings, and it turns 0.1 in single
    # precision into the 0.1 that was typed, and not into 0.10000000149.
    values, absent = np.full(array.shape, np.nan), getattr(sys.modules.get("pandas"), "NA", None)
    for index, entry in np.ndenumerate(array):
        if not (blank[index] or entry is None or entry is absent or not str(entry).strip()):
            try:
                values[index] = float(str(entry))
            except ValueError:
                raise ValueError(
                    f"{name}{list(index) or ''} is {str(entry)!r}, which is not a number. Write "
                    "decimals with a point, and leave a missing value blank or NaN."
                ) from None
    return values


def in_double(tree: Tree, name: str) -> Tree:
    """`tree` with its real floating-point leaves in double precision."""

    def convert(leaf: Any) -> Any:
        is_array = kind_of(leaf) == "f" and type(leaf) is not float
        if has_own_meaning(leaf) and np.asarray(leaf).dtype == float:
            return leaf  # A type such as np.matrix is kept, for the checks to call the step with.
        return numbers(leaf, name)[()] if is_array else leaf

    return tree_map(convert, tree, static=is_setting)


@contextmanager
def naming(index: int) -> Iterator[None]:
    """Say of any error which experiment it comes from."""
    try:
        yield
    except Exception as error:
        is_text = len(error.args) == 1 and isinstance(error.args[0], str)
        if is_text and isinstance(error, (ValueError, TypeError, TapebraidError)):
            error.args = (f"In experiment {index}: {error.args[0]}",)
        elif hasattr(error, "add_note"):
            error.add_note(f"In experiment {index}.")
        raise
