"""The types of values, and of the constant arrays that are parameters of operations."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
DType = np.dtype[Any]
NDArray = np.ndarray[Any, Any]
"""A plain NumPy array, which is never traced."""
Array = Any
"""A number or an array that may be plain or traced.

Code that takes an `Array` is written in NumPy. It computes when it is given plain values, and
records operations when it is given traced ones.
"""
Derivatives = Sequence[Array | None]
"""A tangent or a cotangent for each of several values. None stands for zero."""


class ArrayType(NamedTuple):
    """The type of a value in a program."""

    shape: Shape
    dtype: DType

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.dtype}{list(self.shape) or ''}"


OBJECT = np.dtype(object)
SMALL_BYTES = 4096
"""An array of up to this many bytes is compared by its bytes, and not by a digest of them."""


class ConstantArray:
    """A constant array among the parameters of an operation.

    Operations are keys of dictionaries, so this wrapper is hashable and is compared by content.
    """

    __slots__ = ("_key", "array")

    def __init__(self, array: NDArray) -> None:
        self.array = array
        self._key: Any = None

    @property
    def key(self) -> Any:
        if self._key is None:
            array = np.ascontiguousarray(self.array)
            content = (
                array.tobytes()
                if array.nbytes <= SMALL_BYTES
                else hashlib.sha1(array.data).digest()
            )
            self._key = self.array.shape, array.dtype, content
        return self._key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConstantArray) and self.key == other.key
