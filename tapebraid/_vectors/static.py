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
    """Wraps a value that is not differentiated, and compares by its content.

    A `Static` may also be put into a tree, to keep its value from being differentiated.
    """

    _given: Any = None
    """The user's own object, such as a pandas Series, if `value` is a plain array made from it."""

    def __init__(self, value: Any) -> None:
        if has_own_meaning(value) and not is_setting(value):
            self._given, value = copy.copy(value), np.asarray(value)
        if isinstance(value, np.ndarray) or (is_whole(value) and not isinstance(value, _PLAIN)):
            value = np.array(value)
            # All calls of the user's functions get this one array, so none may change it.
            value.flags.writeable = False
        self.value = value

    def as_given(self) -> "Static":
        """A `Static` whose value is a copy of the user's own object, and not the plain array."""
        if self._given is None:
            return self
        own = Static(None)
        own.value = copy.copy(self._given)
        return own

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the user's object, so that a result can be pickled even if that cannot."""
        return {"value": self.value}

    def admits(self, other: Any) -> bool:
        """Whether a function may return `other` for this part: its value, or a zero derivative.

        A zero derivative is None, or floating-point zeros in place of integers.
        """
        if other is self.value or other is None:
            return True
        # Comparing arbitrary objects may raise anything. They then count as different.
        with suppress(Exception):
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
        """It holds no memory address, because ranks compare their arguments by their reprs."""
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

    The arrays of JAX and PyTorch, which are recognised by ``__dlpack__``, count as plain.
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
    """Whether `leaf` is not floating point.

    This finds the static parts among the arguments of a call, where every integer that is
    differentiated has been converted to a float already.
    """
    return kind_of(leaf) not in ("f", "c")


def static_in_p(leaf: Any) -> bool:
    """Whether `leaf` is static in p: a boolean, or anything that is not a number."""
    return isinstance(leaf, (bool, np.bool_)) or is_setting(leaf)


def static_in_state(leaf: Any) -> bool:
    """Whether `leaf` is static in a state: a function, or an immutable value that is no number.

    Other objects are refused, because a step could change them in place without being noticed.
    """
    return is_setting(leaf) and (isinstance(leaf, _PLAIN) or callable(leaf))
