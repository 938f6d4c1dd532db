"""The table that says what to do when a function is called on traced arrays."""

from collections.abc import Callable
from typing import Any

Entry = Callable[..., Any]
FUNCTIONS: dict[Any, Entry] = {}
"""The entry to call in place of each function. The `numpy` stage fills the table.

Most keys are functions of NumPy. A few stand for a whole protocol: `np.ufunc` for all ufuncs, the
module `operator` for Python's operators, and `getattr` for attributes and methods.
"""
NO_ENTRY = "a function without an entry"
"""The key of the entry that takes ``(function, *args, **kwargs)`` if `function` has none."""
ANY_FUNCTION = "any function"
"""The key of the entry that takes every ``(function, *args, **kwargs)`` and finds its own entry."""

SHARING: set[Any] = set()
"""The functions that write to their first argument, or may give a view of it."""
COPYING: set[Any] = set()
"""The functions whose result is in C order if they are given ``order="C"``."""
KEEPING_ORDER: set[Any] = set()
"""The functions whose result is in C order if all their arguments are."""


def implements(*functions: Any, sharing: bool = False) -> Callable[[Entry], Entry]:
    """A decorator that makes a function the entry of `functions`. For `sharing`, see `SHARING`."""

    def register(implementation: Entry) -> Entry:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        SHARING.update(functions if sharing else ())
        return implementation

    return register


def by_entry(entry: Entry, args: Any, kwargs: Any) -> Any:
    """Call `entry`, or return NotImplemented if its signature does not take these arguments.

    An entry need not support every option of the original. Python rejects such a call before the
    entry has a frame, which tells that TypeError from one that is raised inside.
    """
    try:
        return entry(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next:
            raise
        return NotImplemented
