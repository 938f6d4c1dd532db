"""TODO"""

from collections.abc import Callable
from typing import Any

Entry = Callable[..., Any]
FUNCTIONS: dict[Any, Entry] = {}
"""What to do in place of each function of NumPy. The modules in `operations` fill it."""
NO_ENTRY = "a function without an entry"
"""The key for ``(function, *args, **kwargs)`` where `function` has no entry of its own."""
ANY_FUNCTION = "any function"
"""The key of the entry that takes every ``(function, *args, **kwargs)`` and finds its own entry."""

SHARING: set[Any] = set()
"""The functions that write to their first argument, or may give a view of it."""
COPYING: set[Any] = set()
"""The functions whose result is in C order if they are given ``order="C"``."""
KEEPING_ORDER: set[Any] = set()
"""The functions whose result is in C order if all their arguments are."""


def implements(*functions: Any, sharing: bool = False) -> Callable[[Entry], Entry]:
    def register(implementation: Entry) -> Entry:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        SHARING.update(functions if sharing else ())
        return implementation

    return register


def by_entry(entry: Entry, args: Any, kwargs: Any) -> Any:
    try:
        return entry(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next:
            raise
        return NotImplemented  # it does not take these arguments
