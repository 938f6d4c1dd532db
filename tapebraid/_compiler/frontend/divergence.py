"""Compares a traced call with a plain call of the same function, and finds the line where they
part.
"""

import linecache
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.convert import values_of
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.locations import Place, is_user_frame

_MOST_LINES, _MOST_ENTRIES = 20_000, 256

Variables = dict[str, Any]
"""For each local variable that holds numbers, a sample of its entries."""


class Record(NamedTuple):
    """A line that has run, with the local variables before and after it."""

    code: CodeType
    place: Place
    before: Variables
    after: Variables


def first_different_line(plain: Callable[[], object], traced: Callable[[], object]) -> Place | None:
    """The first of the user's lines that assigns other numbers or takes another branch.

    The two arguments run the function, plainly and traced. Both are followed with `sys.settrace`.
    """
    own, other = _records(plain), _records(traced)
    # A library that is not recognised as one counts as the user's code, but may run in only one of
    # the two calls. So only the code that both have run is compared.
    shared = {line.code for line in own} & {line.code for line in other}
    own, other = ([line for line in run if line.code in shared] for run in (own, other))
    last = None
    for a, b in zip(own, other, strict=False):
        if a.place != b.place:
            return last
        if "empty" not in linecache.getline(*a.place) and _differs(a, b):
            return a.place
        last = a.place
    return None


def _differs(a: Record, b: Record) -> bool:
    """Whether two runs of one line have assigned different numbers.

    Only the entries that the line has changed count, as ``np.empty`` leaves anything in the rest.
    """
    for name in a.after.keys() & b.after.keys():
        x, y = a.after[name], b.after[name]
        if x.shape != y.shape:
            return True
        changed = _changed(a.before.get(name), x) | _changed(b.before.get(name), y)
        scale = np.max(abs(x), where=changed & np.isfinite(x), initial=0)
        if not np.allclose(x[changed], y[changed], 0, 1e-9 * scale, equal_nan=True):
            return True
    return False


def _changed(old: Any, new: Any) -> Any:
    if old is None or old.shape != new.shape:
        return np.ones(new.shape, bool)
    return ~np.isclose(old, new, 0, 0, equal_nan=True)


def _records(run: Callable[[], object]) -> list[Record]:
    records: list[Record] = []
    running: dict[FrameType, tuple[Place, Variables]] = {}

    def on_event(frame: FrameType, event: str, value: Any) -> Any:
        if not is_user_frame(frame) or len(records) >= _MOST_LINES:
            return None
        if event in ("line", "return"):
            now = _numbers({**frame.f_locals, "the result": value})
            if frame in running:
                records.append(Record(frame.f_code, *running.pop(frame), now))
            if event == "line":
                running[frame] = (frame.f_code.co_filename, frame.f_lineno), now
        return on_event

    earlier = sys.gettrace()
    sys.settrace(on_event)
    try:
        # An error only ends the record. The lines up to it can still be compared.
        with suppress(Exception), np.errstate(all="ignore"):
            run()
    finally:
        sys.settrace(earlier)
    return records


def _numbers(names: dict[str, Any]) -> Variables:
    found = {}
    for name, value in names.items():
        if isinstance(value, (Traced, np.ndarray, np.generic, int, float, complex)):
            # A variable that cannot be read as numbers, such as an array of objects, is left out.
            with suppress(Exception):
                flat = np.asarray(values_of(value)).ravel()
                found[name] = flat[:: 1 + flat.size // _MOST_ENTRIES].astype(complex)
    return found


def _are_identical(x: Any, y: Any) -> bool:
    x, y = np.asarray(x), np.asarray(y)
    return bool(x.dtype == y.dtype and x.tobytes() == y.tobytes())


def agree(
    found: Sequence[Any], expected: Sequence[Any], given: Sequence[Any], is_step: bool = False
) -> bool:
    """Whether the arrays `found` and `expected` differ by no more than round-off.

    `given` are the arguments, which only set the precision. But with `is_step`, each result is a
    small update of the matching argument, and the error is judged against the size of that update.
    """
    if len(found) == len(expected) and all(map(_are_identical, found, expected)):
        return True
    eps = max(float(np.finfo(np.result_type(x, 1.0)).eps) for x in (*given, *expected, 1.0))
    for i, (x, y) in enumerate(zip(found, expected, strict=True)):
        x, y = np.ravel(x), np.ravel(y)
        finite = np.isfinite(y)
        if x.shape != y.shape or not np.array_equal(finite, np.isfinite(x)):
            return False
        if finite.any():
            change = y - np.ravel(given[i]) if is_step else y
            allowed = 1e3 * eps * abs(y[finite]).max() + math.sqrt(eps) * abs(change[finite]).max()
            if abs(x - y)[finite].max() > allowed:
                return False
    return True
