"""Conversions between traced values, plain arrays and Python's numbers."""

from typing import Any

import numpy as np

from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.array.traced import (
    NUMBERS,
    PartialArray,
    Traced,
    is_plain,
    node_of,
    traced,
)
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.static import has_own_meaning


class TracedObject(PartialArray):
    """The base of what stands for a library's object, such as a sparse matrix, of traced values."""

    refuse: Any
    """Raises the error for a use that has no rule."""

    def example(self) -> Any:
        """Some object of the class that it stands for."""
        raise NotImplementedError

    def on_values(self) -> Any:
        """The library's own object with these values. `LookupError` if they are not known."""
        raise NotImplementedError


def as_array(value: Any) -> Array:
    """`value` as a plain or traced array, like ``np.asarray``."""
    if type(value) is Traced:
        return value
    if isinstance(value, TracedObject):
        value.refuse()
    if type(value) is not np.ndarray and has_own_meaning(value):
        _note_lookalike(value)
    return np.asarray(value) if is_plain(value) else FUNCTIONS[np.array](value)


def _note_lookalike(value: Any) -> None:
    """Note an array-like object, such as a pandas table, that is taken for its plain numbers.

    Its own operations may mean something else. If the trace then differs from the function, the
    message can name this object as the likely cause.
    """
    trace, found = current.get(), Unusual.of(value, "x")
    if not any(known.type_name == found.type_name for known in trace.lookalikes):
        trace.lookalikes[found] = None
    if isinstance(value, (np.matrix, np.ma.MaskedArray)):
        raise Untraceable(f"it computes with a {found.type_name}. Use an ordinary array")


def as_python(x: Array) -> Array:
    """The one entry of `x`, as a value that behaves like a Python number."""
    return traced(node_of(np.reshape(x, ()) if np.ndim(x) else x), weak=True)


def is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, or stands for one."""
    return value.weak if type(value) is Traced else type(value) in NUMBERS


def values_of(tree: Any) -> Any:
    """`tree` with plain copies in place of its traced values. `LookupError` if one has no value."""
    if type(tree) is Traced:
        if (value := tree.node.value) is None:
            raise LookupError("a traced value is symbolic")
        return value.item() if tree.weak else value[()] if tree.scalar else value.copy()
    if isinstance(tree, TracedObject):
        return tree.on_values()
    if isinstance(tree, dict):
        return {key: values_of(item) for key, item in tree.items()}
    if isinstance(tree, (tuple, list)):
        items = map(values_of, tree)
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree if is_plain(tree) else values_of(as_array(tree))
