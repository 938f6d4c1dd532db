"""The parts of a state or of p that are not differentiated, and pass through unchanged."""

import copy
import enum
import hashlib
import numbers
from contextlib import suppress
from typing import Any

import numpy as np

_PLAIN = (str, bytes, int, slice, range, enum.Enum, np.generic, type(None))


class Static:
    """A value that compares by content. As a leaf of a tree, it asks that its value be fixed."""

    _given: Any = None
    """The user's own object, where `value` is a plain array that may mean something else."""

    def __init__(self, value: Any) -> None:
        if has_own_meaning(value) and not is_setting(value):
            self._given, value = copy.copy(value), np.asarray(value)
        if isinstance(value, np.ndarray) or (is_whole(value) and not isinstance(value, _PLAIN)):
            value = np.array(value)
            value.flags.writeable = False  # every call shares it
        self.value = value

    def as_given(self) -> "Static":
        """The same, with a copy of the user's own object as its value."""
        if self._given is None:
            return self
        own = Static(None)
        own.value = copy.copy(self._given)
        return own

    def __getstate__(self) -> dict[str, Any]:
        """A result can be pickled even if the user's types cannot."""
        return {"value": self.value}

    def admits(self, other: Any) -> bool:
        """Whether `other` is this value, or stands for its derivative: None, or 0.0."""
        if other is self.value or other is None:
            return True
        with suppress(Exception):  # what cannot be compared is not known to be the same
            if isinstance(self.value, (int, np.ndarray, np.generic)):
                array = np.asarray(other)
                zero = array.dtype.kind == "f" and not array.any()
                return zero or np.array_equal(array, self.value)
            return (other == self.value) is True
        return False

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Static) and type(other.value) is type(self.value)):
            return False
        return self.admits(other.value)

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        """The same in every process, so it holds no address."""
        value = self.value
        if isinstance(value, np.ndarray):
            content = hashlib.blake2b(value.tobytes(), digest_size=4).hexdigest()
            return f"<fixed {value.dtype}{list(value.shape)} {content}>"
        if isinstance(value, _PLAIN):
            return repr(value)
        return f"<{getattr(value, '__name__', type(value).__name__)}>"


def kind_of(leaf: Any) -> str:
    """NumPy's letter for the type of a number or an array, and "" for anything else."""
    if isinstance(leaf, (enum.Enum, str, bytes, type)):
        return ""
    if hasattr(leaf, "_trace"):  # a value that a library is tracing
        return str(getattr(getattr(leaf, "dtype", None), "kind", "f"))
    if isinstance(leaf, np.generic) or hasattr(leaf, "__array_function__"):
        return str(getattr(leaf.dtype, "kind", ""))
    with suppress(TypeError):
        if isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__"):
            return np.asarray(leaf).dtype.kind
        return np.asarray(memoryview(leaf)).dtype.kind
    return "i" if isinstance(leaf, range) else ""


def has_own_meaning(array: Any) -> bool:
    """Whether `array` is of a type whose operations may differ from those of a plain array.

    The arrays of JAX and PyTorch, known by DLPack, follow NumPy and only hold the numbers.
    """
    kind = type(array)
    if kind is np.ndarray or isinstance(array, (float, np.generic)):
        return False
    if isinstance(array, np.ndarray) or hasattr(kind, "iloc"):
        return True
    return hasattr(kind, "__array_wrap__") and not hasattr(kind, "__dlpack__")


def is_setting(leaf: Any) -> bool:
    """Whether `leaf` is no number at all, such as a string, a function or a sparse matrix."""
    return kind_of(leaf) in ("", "U", "S")


def is_whole(leaf: Any) -> bool:
    """Whether `leaf` holds integers or booleans."""
    return kind_of(leaf) in ("b", "i", "u")


def is_fixed(leaf: Any) -> bool:
    """For the arguments of a call, in which all that varies is in floating point already."""
    return kind_of(leaf) not in ("f", "c")


def static_in_p(leaf: Any) -> bool:
    return isinstance(leaf, (bool, np.bool_)) or is_setting(leaf)


def static_in_state(leaf: Any) -> bool:
    """Only what no step can change in place, unseen."""
    return is_setting(leaf) and (isinstance(leaf, _PLAIN) or callable(leaf))
