"""Finds the user's line on which NaN or infinity first arises in a plain call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tapebraid._compiler.ir.locations import caller, shown
from tapebraid._errors import NonFiniteError


@contextmanager
def naming_the_line() -> Iterator[None]:
    """Add the line of the first floating-point error to a `NonFiniteError` from the block.

    NumPy reports those errors to a callback, so the function need not be called again. Only the
    kinds that would be ignored are watched, and none if the user has a callback already.
    """
    found: list[str] = []
    outside = caller()

    def note(kind: str, flag: int) -> None:
        if not found and (place := caller()) != outside:
            found.append(f" NumPy's first floating-point error there was: {kind}.{shown(place)}")

    ignored = (kind for kind, mode in np.geterr().items() if mode == "ignore" and kind != "under")
    watched: dict[str, Any] = {"call": note, **dict.fromkeys(ignored, "call")}
    try:
        with np.errstate(**({} if np.geterrcall() else watched)):
            yield
    except NonFiniteError as error:
        if found:
            error.args = (f"{error}{found[0]}",)
        raise
